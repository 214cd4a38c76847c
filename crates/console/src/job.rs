//! Work that the user started: it reports as it goes, may ask a question, and is done once.

use std::path::Path;
use std::sync::{Arc, Mutex};

use asof_client::Op;
use asof_commands::grammar::{CacheCommand, SnapshotCommand};
use asof_commands::plan::{Applied, Plan};
use asof_commands::{Command, Failure, Output, Progress, Result, Session, Unit, text};
use bytes::Bytes;

use crate::NodeSwitch;
use crate::dialogs::{Confirm, Printout};
use crate::paint::bar;
use crate::remote::{Aside, Question, Remote, Reply, explain};
use crate::text::{Line, Tone};
use crate::world::World;

/// The most lines of output that are kept; older ones give way.
pub(crate) const MOST_LINES: usize = 10_000;

#[derive(Clone)]
pub(crate) enum Work {
    /// A command of the command line, and what to call it.
    Run(String, Box<asof_commands::Line>),
    Delete {
        cache: String,
        op: Op,
    },
    /// A plan can be applied only once, so the one who runs it takes it out.
    Apply {
        cache: String,
        plan: Arc<Mutex<Option<Plan>>>,
        excluded: Vec<Bytes>,
    },
    Switch(Arc<dyn NodeSwitch>, String),
}

impl Work {
    fn title(&self) -> String {
        match self {
            Self::Run(title, _) => title.clone(),
            Self::Delete { .. } => "deleting".into(),
            Self::Apply { cache, .. } => format!("writing to {cache}"),
            Self::Switch(_, node) => format!("switching {node}"),
        }
    }

    fn manner(&self) -> Manner {
        let Self::Run(_, line) = self else { return Manner::Report };
        match line.command {
            Command::Watch(_) => Manner::Stream,
            Command::Cache(CacheCommand::Create { .. } | CacheCommand::Set { .. })
                if !line.common.json =>
            {
                Manner::Echo
            }
            _ => Manner::Report,
        }
    }

    fn changes(&self) -> bool {
        !matches!(self, Self::Run(_, line) if !line.command.changes())
    }
}

impl Question for Work {
    type Answer = ();

    async fn ask(self, session: Session) -> Result<()> {
        let summary = match self {
            Self::Run(_, line) => {
                let asof_commands::Line { common, command } = *line;
                let cache = common.cache.unwrap_or(session.cache);
                let session = Session { cache, json: common.json, yes: common.yes, ..session };
                ask_before_replacing(file_written(&command), &session).await?;
                return asof_commands::run(&session, command).await;
            }
            Self::Delete { cache, op } => {
                let key = text::excerpt(&op.key, 60);
                session.client.write(&cache, op).await?;
                format!("Deleted {key}; its history stays.")
            }
            Self::Apply { cache, plan, excluded } => {
                let plan = plan.lock().ok().and_then(|mut plan| plan.take());
                let session = Session { cache, ..session.clone() };
                summarize(&plan.ok_or(Failure::Declined)?.apply(&session, &excluded).await?)
            }
            Self::Switch(switch, node) => switch.toggle(node).await.map_err(Failure::invalid)?,
        };
        let summary = asof_commands::Tone::Plain.on(summary);
        session.frontend.show(Output::Lines(vec![vec![summary]])).await
    }
}

/// The file that a command writes.
pub(crate) fn file_written(command: &Command) -> Option<&Path> {
    match command {
        Command::Export(export) => export.output.as_deref(),
        Command::Snapshot(SnapshotCommand::Save { file, .. }) => Some(file),
        _ => None,
    }
}

pub(crate) async fn size_of_file(path: Option<&Path>) -> Option<u64> {
    let found = tokio::fs::metadata(path?).await.ok()?;
    found.is_file().then_some(found.len())
}

async fn ask_before_replacing(path: Option<&Path>, session: &Session) -> Result<()> {
    let Some((path, bytes)) = path.zip(size_of_file(path).await).filter(|_| !session.yes) else {
        return Ok(());
    };
    let name = text::visible(path.as_os_str().as_encoded_bytes());
    let text = format!("Replace the file {name}, which has {}?", text::size(bytes));
    match session.frontend.confirm(asof_commands::Question { preview: Vec::new(), text }).await {
        Some(true) => Ok(()),
        _ => Err(Failure::Declined),
    }
}

fn summarize(Applied { counts, epochs, .. }: &Applied) -> String {
    let [added, changed, removed] = [counts.added, counts.changed, counts.removed].map(text::count);
    let done = format!("{added} added, {changed} changed, {removed} removed");
    let left = match counts.skipped {
        0 => String::new(),
        skipped => format!(", {} left alone", text::count(skipped)),
    };
    match epochs {
        None => format!("Nothing was written{left}."),
        Some((first, last)) if first == last => format!("Epoch {last}: {done}{left}."),
        Some((first, last)) => format!("Epochs {first} to {last}: {done}{left}."),
    }
}

/// What a job prints.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Manner {
    Report,
    /// Lines without end, of which the newest matter most.
    Stream,
    /// A table of the settings that it was just given, which is too wide for a notice.
    Echo,
}

pub(crate) struct Job {
    pub title: String,
    pub lines: Vec<Line>,
    /// Where the answer starts among the lines, after any early notes.
    answer_at: Option<usize>,
    changes: bool,
    manner: Manner,
    progress: Option<Progress>,
    remote: Remote<Work>,
}

impl Job {
    pub(crate) fn start(work: Work, world: &mut World) -> Self {
        let (changes, manner) = (work.changes(), work.manner());
        let mut job = Self { changes, manner, ..Self::finished(&work.title(), Vec::new()) };
        job.remote.ask(work, &mut world.out);
        job
    }

    pub(crate) fn finished(title: &str, lines: Vec<Line>) -> Self {
        let (title, remote) = (title.into(), Remote::default());
        Self {
            title,
            lines,
            answer_at: None,
            changes: false,
            manner: Manner::Report,
            progress: None,
            remote,
        }
    }

    /// Whether its newest lines matter most.
    pub(crate) fn is_endless(&self) -> bool {
        self.manner == Manner::Stream
    }

    pub(crate) fn progress(&self) -> Line {
        if self.is_endless() {
            Tone::Dim.on("waiting for writes…")
        } else {
            progress(self.progress)
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        self.remote.is_pending()
    }

    pub(crate) fn cancel(&mut self, world: &mut World) {
        self.remote.cancel(&mut world.out);
    }

    /// Takes `reply` if it is from this job, and returns how the job ended if it has.
    pub(crate) fn accept(&mut self, reply: &mut Reply, world: &mut World) -> Option<Result<()>> {
        match self.remote.aside(reply) {
            Some(Aside::Lines(lines)) => {
                self.answer_at.get_or_insert(self.lines.len());
                self.lines.extend(lines);
            }
            Some(Aside::Note(note)) => self.lines.push(note),
            Some(Aside::Progress(progress)) => self.progress = Some(progress),
            Some(Aside::Confirm(question, verdict)) => {
                world.open(Confirm::asked(question, verdict))
            }
            None => {}
        }
        self.lines.drain(..self.lines.len().saturating_sub(MOST_LINES));
        let outcome = self.remote.finish(reply, world.now())?;
        if self.changes && outcome != Err(Failure::Declined) {
            world.changed_something();
        }
        Some(outcome)
    }

    /// Whether it has said something of a change, such as how far that came and how to undo it.
    pub(crate) fn has_notes(&self) -> bool {
        self.changes && !self.lines.is_empty()
    }

    /// Tells the user how it ended: in a notice if that is short, and else in a dialog.
    pub(crate) fn report(mut self, outcome: Result<()>, world: &mut World) {
        let done = Line::from(format!("Done: {}", self.title));
        match outcome {
            Err(Failure::Declined) => world.say("Nothing was changed."),
            Err(failure) if self.has_notes() => {
                self.lines.push(Line::failure(explain(&failure)));
                Printout::after(self, world);
            }
            Err(failure) => world.complain(explain(&failure)),
            Ok(()) if self.manner == Manner::Echo => world.say(Line::success(done)),
            Ok(()) if self.lines.len() > 3 => Printout::after(self, world),
            Ok(()) => {
                let mut lines = self.lines;
                let first = self
                    .answer_at
                    .filter(|at| *at < lines.len())
                    .map_or(done, |at| lines.remove(at));
                let rest = lines.into_iter().map(|line| Line::from("  ") + line);
                world.say_all([Line::success(first)].into_iter().chain(rest).collect());
            }
        }
    }

    /// How far it has come, in one line.
    pub(crate) fn state(&self) -> Line {
        let title = Tone::Strong.on(text::excerpt(self.title.as_bytes(), 30));
        Line::join([title, self.progress()], "  ")
    }
}

pub(crate) fn progress(progress: Option<Progress>) -> Line {
    const WIDTH: usize = 16;
    let Some(Progress { stage, done, total, unit }) = progress else {
        return Tone::Dim.on("working…");
    };
    let amount = if unit == Unit::Bytes { text::size } else { text::count };
    let Some(total) = total.filter(|total| *total > 0) else {
        return format!("{stage} {}…", amount(done)).into();
    };
    let filled = bar(done as f64 / total as f64, WIDTH);
    let rest = "▁".repeat(WIDTH.saturating_sub(filled.chars().count()));
    Tone::Accent.on(filled)
        + Tone::Border.on(rest)
        + format!(" {stage} {} of {}", amount(done), amount(total))
}
