//! Asks before something is destroyed or set in motion, and says how much is at stake.

use asof_client::{Op, Record};
use asof_commands::text;
use tokio::sync::oneshot;

use crate::job::Work;
use crate::keymap::Command;
use crate::model::Effect;
use crate::paint::{Canvas, Cut, Rect, cells, height_of};
use crate::part::Part;
use crate::text::{Line, Tone};
use crate::values;
use crate::world::World;

enum Then {
    /// Tell the command that asked. Dropping the sender tells it no.
    Answer(oneshot::Sender<bool>),
    Start(Work),
    Run(Vec<String>),
    Quit,
}

pub(crate) struct Confirm {
    preview: Vec<Line>,
    question: String,
    then: Option<Then>,
}

impl Confirm {
    fn new(question: String, then: Then) -> Self {
        Self { preview: Vec::new(), question, then: Some(then) }
    }

    pub(crate) fn asked(question: asof_commands::Question, verdict: oneshot::Sender<bool>) -> Self {
        let preview = question.preview.into_iter().map(Line::from).collect();
        Self { preview, ..Self::new(question.text, Then::Answer(verdict)) }
    }

    /// The delete holds only if the key is still at the version that is shown.
    pub(crate) fn delete(record: &Record, world: &World) -> Self {
        let op = Op::delete(record.key.clone()).when(record.unchanged());
        let (key, cache) = (text::excerpt(&record.key, 60), world.cache.clone());
        let question = format!("Delete 1 key, {key}, at version {}, from {cache}?", record.version);
        let preview =
            record.value.iter().map(|value| Tone::Bad.on("- ") + values::brief(value)).collect();
        Self { preview, ..Self::new(question, Then::Start(Work::Delete { cache, op })) }
    }

    pub(crate) fn drain(node: &str, world: &World) -> Self {
        let shards = world.status().into_iter().flat_map(|status| &status.shards);
        let held = shards.filter(|shard| shard.replicas.iter().any(|name| name == node));
        let (copies, bytes) =
            held.fold((0, 0), |(copies, bytes), shard| (copies + 1, bytes + shard.bytes));
        let (copies, bytes) = (text::counted(copies, "shard"), text::size(bytes));
        let question =
            format!("Move the copies of {copies} ({bytes}) off {node}? It stays a member.");
        Self::new(question, Then::Run(["cluster", "drain", "--", node].map(String::from).into()))
    }

    pub(crate) fn rebalance() -> Self {
        let question = "Spread copies and leaders evenly, over drained nodes too?";
        Self::new(question.into(), Then::Run(vec!["cluster".into(), "rebalance".into()]))
    }

    /// Quits, and asks first if a job is running.
    pub(crate) fn quit(world: &mut World) {
        let Some(job) = world.jobs.first() else { return world.out.effects.push(Effect::Quit) };
        let question = format!("Still at work: {}. Quit all the same?", job.title);
        world.open(Self::new(question, Then::Quit));
    }
}

impl Part for Confirm {
    fn offers(&self, _: &World) -> Vec<Command> {
        vec![Command::Yes, Command::No, Command::Back]
    }

    fn command(&mut self, command: Command, world: &mut World) {
        world.close();
        match self.then.take().filter(|_| command == Command::Yes) {
            Some(Then::Answer(verdict)) => verdict.send(true).unwrap_or_default(),
            Some(Then::Start(work)) => world.start(work),
            Some(Then::Run(words)) => world.run(&words),
            Some(Then::Quit) => world.out.effects.push(Effect::Quit),
            None => {}
        }
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        let keys = world.key(Command::Yes) + " yes   " + world.key(Command::No) + " no";
        let question = [Tone::Strong.on(&self.question), Line::default(), keys];
        let widest = |lines: &[Line]| cells(lines.iter().map(Line::width).max().unwrap_or(0));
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
