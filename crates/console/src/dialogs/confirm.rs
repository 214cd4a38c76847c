//! Asks for confirmation before a delete or another consequential action, and says what it affects.

use asof_client::{ClientInfo, Op, Record};
use asof_commands::{text, who};
use bytes::Bytes;
use tokio::sync::oneshot;

use crate::context::{Component, Context};
use crate::job::Task;
use crate::keymap::Command;
use crate::paint::{Canvas, Rect, RectExt, cells, height_of};
use crate::request::Effect;
use crate::text::{StyledLine, Tone};
use crate::values;

enum OnYes {
    /// Answer the job that asked. Dropping the sender answers no.
    Answer(oneshot::Sender<bool>),
    Start(Task),
    Run(Vec<String>),
    Quit,
}

pub(crate) struct Confirm {
    preview: Vec<StyledLine>,
    question: String,
    on_yes: Option<OnYes>,
}

impl Confirm {
    fn new(question: String, on_yes: OnYes) -> Self {
        Self { preview: Vec::new(), question, on_yes: Some(on_yes) }
    }

    pub(crate) fn for_question(
        question: asof_commands::Question,
        answer: oneshot::Sender<bool>,
    ) -> Self {
        let preview = question.preview.into_iter().map(StyledLine::from).collect();
        Self { preview, ..Self::new(question.text, OnYes::Answer(answer)) }
    }

    /// The delete succeeds only if the key is still at the version that is shown.
    pub(crate) fn delete(record: &Record, context: &Context) -> Self {
        let op = Op::delete(record.key.clone()).when(record.unchanged());
        let (key, cache) = (text::excerpt(&record.key, 60), context.cache.clone());
        let question = format!("Delete 1 key, {key}, at version {}, from {cache}?", record.version);
        let preview = vec![Tone::Bad.on("- ") + values::brief_of(record)];
        Self { preview, ..Self::new(question, OnYes::Start(Task::Delete { cache, ops: vec![op] })) }
    }

    /// Deletes whatever version the key has by then.
    pub(crate) fn delete_key(key: Bytes, context: &Context) -> Self {
        let cache = context.cache.clone();
        let question = format!("Delete 1 key, {}, from {cache}?", text::excerpt(&key, 60));
        Self::new(question, OnYes::Start(Task::Delete { cache, ops: vec![Op::delete(key)] }))
    }

    /// Nothing is deleted unless every key is still at the version at which it was selected.
    pub(crate) fn delete_all<'a>(
        records: impl Iterator<Item = &'a Record>,
        context: &Context,
    ) -> Self {
        let (ops, preview): (Vec<_>, _) = records
            .map(|record| {
                let op = Op::delete(record.key.clone()).when(record.unchanged());
                (op, Tone::Bad.on("- ") + text::excerpt(&record.key, 60))
            })
            .unzip();
        let (keys, cache) =
            (text::counted(ops.len() as u64, "selected key"), context.cache.clone());
        let question = format!("Delete {keys} from {cache}?");
        Self { preview, ..Self::new(question, OnYes::Start(Task::Delete { cache, ops })) }
    }

    pub(crate) fn kill(client: &ClientInfo) -> Self {
        let ClientInfo { id, address, node, .. } = client;
        let who = who::connected(client);
        let question = format!(
            "Close the connection of {who}, from {address} to {node}? It may connect again."
        );
        Self::new(question, OnYes::Run(vec!["clients".into(), "kill".into(), id.to_string()]))
    }

    pub(crate) fn drain(node: &str, context: &Context) -> Self {
        let shards = context.cluster.status().into_iter().flat_map(|status| &status.shards);
        let held = shards.filter(|shard| shard.replicas.iter().any(|name| name == node));
        let (copies, bytes) =
            held.fold((0, 0), |(copies, bytes), shard| (copies + 1, bytes + shard.bytes));
        let (copies, bytes) = (text::counted(copies, "shard"), text::size(bytes));
        let question =
            format!("Move the copies of {copies} ({bytes}) off {node}? It stays a member.");
        Self::new(question, OnYes::Run(["cluster", "drain", "--", node].map(String::from).into()))
    }

    pub(crate) fn rebalance() -> Self {
        let question = "Spread copies and leaders evenly, over drained nodes too?";
        Self::new(question.into(), OnYes::Run(vec!["cluster".into(), "rebalance".into()]))
    }

    /// Quits, and asks first if a job is running.
    pub(crate) fn quit(context: &mut Context) {
        let Some(job) = context.jobs.first() else { return context.out.effects.push(Effect::Quit) };
        let question = format!("Still at work: {}. Quit all the same?", job.title);
        context.open(Self::new(question, OnYes::Quit));
    }
}

impl Component for Confirm {
    fn commands(&self, _: &Context) -> Vec<Command> {
        vec![Command::Yes, Command::No, Command::Back]
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        context.close();
        match self.on_yes.take().filter(|_| command == Command::Yes) {
            Some(OnYes::Answer(answer)) => answer.send(true).unwrap_or_default(),
            Some(OnYes::Start(task)) => context.start(task),
            Some(OnYes::Run(words)) => context.run(&words),
            Some(OnYes::Quit) => context.out.effects.push(Effect::Quit),
            None => {}
        }
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let keys = context.key(Command::Yes) + " yes   " + context.key(Command::No) + " no";
        let question = [Tone::Strong.on(&self.question), StyledLine::default(), keys];
        let widest =
            |lines: &[StyledLine]| cells(lines.iter().map(StyledLine::width).max().unwrap_or(0));
        let width = widest(&question).min(area.width.saturating_sub(10)).min(90);
        let width = width.max(widest(&self.preview)).min(area.inside().width);
        let asking = height_of(&question, width);
        let preview = cells(self.preview.len() + usize::from(!self.preview.is_empty()));
        let inside = canvas.dialog(
            area,
            (width, preview.saturating_add(asking)),
            Tone::Warning,
            "Are you sure?",
        );
        let (preview, rest) = inside.cut_bottom(asking);
        let (preview, gap) = preview.cut_bottom(1);
        canvas.lines(preview, &self.preview);
        if self.preview.len() > preview.height.into() {
            canvas.line(gap, &Tone::Dim.on("… and more"));
        }
        canvas.paragraph(rest, &question);
    }
}
