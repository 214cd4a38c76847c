//! The interface between a command and the front end that runs it.

use std::io::Read;
use std::sync::Arc;

use asof_client::{ChangesetId, Client, DEFAULT_CACHE};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde_json::Value;

use crate::{Failure, Result, text};

/// Where and how a command runs.
#[derive(Clone)]
pub struct Session {
    /// The cluster.
    pub client: Client,
    /// The cache that commands on keys work in.
    pub cache: String,
    /// Whether to print one JSON object per line, instead of text and tables.
    pub json: bool,
    /// Whether to go ahead without asking.
    pub yes: bool,
    /// The front end that shows the output.
    pub frontend: Arc<dyn Frontend>,
}

/// Shows a command's answers and asks its questions.
pub trait Frontend: Send + Sync {
    /// Shows part of the output. The command waits for this, so a slow reader slows it down.
    /// Returning [`Failure::OutputClosed`] ends the command.
    fn show(&self, output: Output) -> BoxFuture<'_, Result<()>>;

    /// Shows a note, separately from the output. The text is safe to print.
    fn note(&self, text: String);

    /// Reports the progress of a long operation. It is called often, and from any thread.
    fn progress(&self, _progress: Progress) {}

    /// Asks for a yes or a no. `None` means that there is nobody to ask.
    fn confirm(&self, _question: Question) -> BoxFuture<'_, Option<bool>> {
        Box::pin(async { None })
    }

    /// The width that a table should fit in, in columns. With `None`, nothing is truncated.
    fn width(&self) -> Option<usize> {
        None
    }

    /// The input for the file name `-`, if there is one. It is read on a blocking thread.
    fn stdin(&self) -> Option<Box<dyn Read + Send>> {
        None
    }
}

/// A piece of a command's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Lines for a person: sentences, or the aligned rows of a table. They are safe to print.
    Lines(Vec<Vec<Span>>),
    /// Bytes for a program: a bare value, JSON lines, an export. They are not safe to print.
    Data(Bytes),
}

impl Output {
    /// The output as lines that are safe to print.
    pub fn into_lines(self) -> Vec<Vec<Span>> {
        match self {
            Self::Lines(lines) => lines,
            Self::Data(data) => {
                let data = data.strip_suffix(b"\n").unwrap_or(&data);
                data.split(|&byte| byte == b'\n').map(|line| vec![Tone::Plain.on(line)]).collect()
            }
        }
    }
}

/// A run of text in one tone, safe to print.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The text.
    pub text: String,
    /// How to show it.
    pub tone: Tone,
}

/// What a run of text means. The front end picks the colour, if any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tone {
    /// Ordinary text.
    #[default]
    Plain,
    /// A heading or a name.
    Strong,
    /// Detail.
    Faint,
    /// Added, or healthy.
    Good,
    /// Changed, or worth a look.
    Warning,
    /// Removed, or broken.
    Bad,
}

impl Tone {
    /// Any bytes in this tone, made safe to print.
    pub fn on(self, bytes: impl AsRef<[u8]>) -> Span {
        Span { text: text::visible(bytes.as_ref()).into_owned(), tone: self }
    }
}

/// The progress of one stage of a long operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// The stage, such as `checking` or `writing`.
    pub stage: &'static str,
    /// How much of it is done.
    pub done: u64,
    /// How much there is, if that is known.
    pub total: Option<u64>,
    /// What is counted.
    pub unit: Unit,
}

/// What [`Progress`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Unit {
    Rows,
    Bytes,
    Steps,
}

/// A confirmation prompt, shown before data is destroyed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question {
    /// What would happen, line by line. It may be empty.
    pub preview: Vec<Vec<Span>>,
    /// The question, which states how much data is affected. It is safe to print.
    pub text: String,
}

impl Session {
    pub(crate) async fn show(&self, lines: Vec<Vec<Span>>) -> Result<()> {
        self.frontend.show(Output::Lines(lines)).await
    }

    pub(crate) async fn show_json(&self, objects: impl IntoIterator<Item = Value>) -> Result<()> {
        let mut lines = Vec::new();
        for object in objects {
            // Serializing a `Value` into a `Vec` cannot fail.
            let _ = serde_json::to_writer(&mut lines, &object);
            lines.push(b'\n');
        }
        if lines.is_empty() { Ok(()) } else { self.frontend.show(Output::Data(lines.into())).await }
    }

    /// Answers with one object or one sentence.
    pub async fn answer(&self, object: Value, sentence: String) -> Result<()> {
        if self.json {
            return self.show_json([object]).await;
        }
        self.show(vec![vec![Tone::Plain.on(sentence)]]).await
    }

    /// The `--cache` flag to append to a suggested command. Empty for the default cache.
    pub(crate) fn cache_flag(cache: &str) -> String {
        if cache == DEFAULT_CACHE { String::new() } else { format!(" --cache {cache}") }
    }

    /// The command that undoes a changeset of `cache`.
    pub fn undo_line(changeset: ChangesetId, cache: &str) -> String {
        format!("revert --changeset {changeset}{}", Self::cache_flag(cache))
    }

    /// Says how to undo a changeset. A program finds its id in the JSON instead.
    pub(crate) fn offer_undo(&self, changeset: Option<ChangesetId>) {
        if let Some(changeset) = changeset.filter(|_| !self.json) {
            self.note(format!("to undo this: {}", Self::undo_line(changeset, &self.cache)));
        }
    }

    pub(crate) fn stdin(&self) -> Result<Box<dyn Read + Send>> {
        self.frontend
            .stdin()
            .ok_or_else(|| Failure::invalid("- means stdin, and there is none here"))
    }

    /// Shows a note, separately from the output.
    pub fn note(&self, text: impl AsRef<str>) {
        self.frontend.note(text::visible(text.as_ref().as_bytes()).into_owned());
    }

    pub(crate) fn progress(&self, stage: &'static str, unit: Unit, done: u64, total: Option<u64>) {
        self.frontend.progress(Progress { stage, done, total, unit });
    }

    /// Asks for confirmation. If there is nobody to ask, goes ahead only if `unattended` is set.
    pub async fn ask(
        &self,
        preview: Vec<Vec<Span>>,
        question: &str,
        unattended: bool,
    ) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        let text = text::visible(question.as_bytes()).into_owned();
        match self.frontend.confirm(Question { preview, text }).await {
            Some(true) => Ok(()),
            Some(false) => Err(Failure::Declined),
            None if unattended => Ok(()),
            None => {
                Err(Failure::invalid(format!("there is no terminal on which to ask: {question}"))
                    .advise("nothing was changed; add --yes to go ahead"))
            }
        }
    }
}
