//! Runs a task that the user started, and collects its output and progress. Unlike a polled
//! request, a job runs once and may ask for confirmation.

use std::path::Path;
use std::sync::{Arc, Mutex};

use asof_client::{Batch, ChangesetKind, Op, WallTime};
use asof_commands::grammar::{CacheCommand, SnapshotCommand};
use asof_commands::plan::{Applied, Plan};
use asof_commands::{Command, Failure, Output, Progress, Result, Session, Unit, text};
use bytes::Bytes;
use tokio::sync::oneshot;

use crate::options::NodeSwitch;
use crate::paint::bar;
use crate::request::{Outbox, RemoteData, Reply, Request, RequestEvent, explain};
use crate::text::{StyledLine, Tone};

/// The most lines of output that a job keeps. Older ones are dropped.
pub(crate) const MAX_LINES: usize = 10_000;

#[derive(Clone)]
pub(crate) enum Task {
    /// A title, and a shell command.
    Run(String, Box<asof_commands::Line>),
    Delete {
        cache: String,
        ops: Vec<Op>,
    },
    /// A plan can be applied only once, so running the task takes it out of the mutex.
    Apply {
        cache: String,
        plan: Arc<Mutex<Option<Plan>>>,
        excluded: Vec<Bytes>,
    },
    Switch(Arc<dyn NodeSwitch>, String),
}

impl Task {
    fn title(&self) -> String {
        match self {
            Self::Run(title, _) => title.clone(),
            Self::Delete { .. } => "deleting".into(),
            Self::Apply { cache, .. } => format!("writing to {cache}"),
            Self::Switch(_, node) => format!("switching {node}"),
        }
    }

    fn output_kind(&self) -> OutputKind {
        let Self::Run(_, line) = self else { return OutputKind::Report };
        match line.command {
            Command::Watch(_) => OutputKind::Stream,
            Command::Cache(CacheCommand::Create { .. } | CacheCommand::Set { .. })
                if !line.common.json =>
            {
                OutputKind::Settings
            }
            _ => OutputKind::Report,
        }
    }

    fn changes(&self) -> bool {
        !matches!(self, Self::Run(_, line) if !line.command.changes())
    }
}

impl Request for Task {
    type Response = ();

    async fn send(self, session: Session) -> Result<()> {
        let summary = match self {
            Self::Run(_, line) => {
                let asof_commands::Line { common, command } = *line;
                let cache = common.cache.unwrap_or(session.cache);
                let session = Session { cache, json: common.json, yes: common.yes, ..session };
                ask_before_replacing(file_written(&command), &session).await?;
                return asof_commands::run(&session, command).await;
            }
            Self::Delete { cache, ops } => {
                let what = match &ops[..] {
                    [only] => format!("{}; its", text::excerpt(&only.key, 60)),
                    several => format!("{}; their", text::counted(several.len() as u64, "key")),
                };
                let batch = Batch { ops, kind: Some(ChangesetKind::Edit), ..Batch::default() };
                session.client.batch(&cache, batch).await?;
                format!("Deleted {what} history stays.")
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

fn summarize(Applied { counts, epoch, changeset, .. }: &Applied) -> String {
    let [added, changed, removed] = [counts.added, counts.changed, counts.removed].map(text::count);
    let done = format!("{added} added, {changed} changed, {removed} removed");
    let left = match counts.skipped {
        0 => String::new(),
        skipped => format!(", {} left alone", text::count(skipped)),
    };
    match (epoch, changeset) {
        (None, _) => format!("Nothing was written{left}."),
        (Some(epoch), Some(id)) => format!("Epoch {epoch}: {done}{left}, as changeset {id}."),
        (Some(epoch), None) => format!("Epoch {epoch}: {done}{left}."),
    }
}

/// The kind of output that a job has, which decides how it is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OutputKind {
    Report,
    /// Lines that never end. The view follows the newest.
    Stream,
    /// A table of the settings just given. It is too wide for a notice, and is not shown.
    Settings,
}

/// What a reply to a job asks of the job's owner.
pub(crate) enum JobEvent {
    /// The job waits for a yes or a no.
    Confirm(asof_commands::Question, oneshot::Sender<bool>),
    Finished(Result<()>),
}

/// How to tell the user that a job has ended.
pub(crate) enum Report {
    Notice(Vec<StyledLine>),
    Error(String),
    /// The output is too long for a notice, or too important.
    Dialog(Box<Job>),
}

pub(crate) struct Job {
    pub title: String,
    pub lines: Vec<StyledLine>,
    /// The index in `lines` of the first line of output. Notes may come before it.
    answer_at: Option<usize>,
    /// Whether it changes the cluster.
    pub changes: bool,
    output_kind: OutputKind,
    progress: Option<Progress>,
    remote: RemoteData<Task>,
}

impl Job {
    pub(crate) fn start(task: Task, out: &mut Outbox) -> Self {
        let (changes, output_kind) = (task.changes(), task.output_kind());
        let mut job = Self { changes, output_kind, ..Self::finished(&task.title(), Vec::new()) };
        job.remote.send_once(task, out);
        job
    }

    pub(crate) fn finished(title: &str, lines: Vec<StyledLine>) -> Self {
        let (title, remote) = (title.into(), RemoteData::default());
        Self {
            title,
            lines,
            answer_at: None,
            changes: false,
            output_kind: OutputKind::Report,
            progress: None,
            remote,
        }
    }

    pub(crate) fn is_stream(&self) -> bool {
        self.output_kind == OutputKind::Stream
    }

    pub(crate) fn progress(&self) -> StyledLine {
        if self.is_stream() {
            Tone::Dim.on("waiting for writes…")
        } else {
            progress(self.progress)
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        self.remote.is_pending()
    }

    pub(crate) fn cancel(&mut self, out: &mut Outbox) {
        self.remote.cancel(out);
    }

    /// Takes `reply` if it is from this job.
    pub(crate) fn accept(&mut self, reply: &mut Reply, now: WallTime) -> Option<JobEvent> {
        match self.remote.event(reply) {
            Some(RequestEvent::Lines(lines)) => {
                self.answer_at.get_or_insert(self.lines.len());
                self.lines.extend(lines);
            }
            Some(RequestEvent::Note(note)) => self.lines.push(note),
            Some(RequestEvent::Progress(progress)) => self.progress = Some(progress),
            Some(RequestEvent::Confirm(question, answer)) => {
                return Some(JobEvent::Confirm(question, answer));
            }
            None => {}
        }
        self.lines.drain(..self.lines.len().saturating_sub(MAX_LINES));
        self.remote.finish(reply, now).map(JobEvent::Finished)
    }

    /// Whether a job that changes the cluster has printed something, such as how to undo it.
    pub(crate) fn has_notes(&self) -> bool {
        self.changes && !self.lines.is_empty()
    }

    pub(crate) fn into_report(mut self, outcome: Result<()>) -> Report {
        let done = StyledLine::from(format!("Done: {}", self.title));
        match outcome {
            Err(Failure::Declined) => Report::Notice(vec!["Nothing was changed.".into()]),
            Err(failure) if self.has_notes() => {
                self.lines.push(StyledLine::failure(explain(&failure)));
                Report::Dialog(Box::new(self))
            }
            Err(failure) => Report::Error(explain(&failure)),
            Ok(()) if self.output_kind == OutputKind::Settings => {
                Report::Notice(vec![StyledLine::success(done)])
            }
            Ok(()) if self.lines.len() > 3 => Report::Dialog(Box::new(self)),
            Ok(()) => {
                let mut lines = self.lines;
                let first = self
                    .answer_at
                    .filter(|at| *at < lines.len())
                    .map_or(done, |at| lines.remove(at));
                let rest = lines.into_iter().map(|line| StyledLine::from("  ") + line);
                Report::Notice([StyledLine::success(first)].into_iter().chain(rest).collect())
            }
        }
    }

    /// The job's title and progress, on one line.
    pub(crate) fn status_line(&self) -> StyledLine {
        let title = Tone::Strong.on(text::excerpt(self.title.as_bytes(), 30));
        StyledLine::join([title, self.progress()], "  ")
    }
}

pub(crate) fn progress(progress: Option<Progress>) -> StyledLine {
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
