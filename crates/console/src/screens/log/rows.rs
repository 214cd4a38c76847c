//! The rows of the Log screen: staged loads, changesets, and each application's plain writes.

use asof_client::{By, ChangesetId, Diff, Epoch, LogEntry, Moment, Stage};
use asof_commands::{text, who};

use super::requests::WriteSpan;
use crate::context::Context;
use crate::dialogs::changes::counts_line;
use crate::paint::Column;
use crate::text::{StyledLine, Tone};
use crate::widgets::Cell;

/// Names a row from one list to the next.
#[derive(Clone, PartialEq)]
pub(super) enum RowId {
    Staged(String),
    Changeset(ChangesetId),
    /// An author and a client.
    Plain(String, String),
}

#[derive(Clone, Copy)]
pub(super) enum Row<'a> {
    Staged(&'a Stage),
    Changeset(&'a LogEntry),
    Plain(&'a WriteSpan),
}

pub(super) fn columns() -> Vec<Column> {
    vec![
        Column::number("#"),
        Column::text("when"),
        Column::elastic("author"),
        Column::elastic("what"),
    ]
}

impl<'a> Row<'a> {
    pub(super) fn id(self) -> RowId {
        match self {
            Self::Staged(stage) => RowId::Staged(stage.name.clone()),
            Self::Changeset(entry) => RowId::Changeset(entry.changeset.id),
            Self::Plain(span) => RowId::Plain(span.author.clone(), span.client.clone()),
        }
    }

    /// Where it stands in the list. Plain writes go by their start, so that they keep their place.
    pub(super) fn epoch(self) -> Epoch {
        match self {
            Self::Staged(_) => Epoch(u64::MAX),
            Self::Changeset(entry) => entry.epoch,
            Self::Plain(span) => span.writes.first,
        }
    }

    /// Its author and its client.
    pub(super) fn writer(self) -> (&'a str, &'a str) {
        match self {
            Self::Staged(stage) => (&stage.author, &stage.author),
            Self::Changeset(entry) => (&entry.author, &entry.client),
            Self::Plain(span) => (&span.author, &span.client),
        }
    }

    pub(super) fn what(self) -> String {
        match self {
            Self::Staged(Stage { name, subject, message, .. }) => {
                format!("{name}: {}", message.as_ref().unwrap_or(subject))
            }
            Self::Changeset(entry) => who::purpose(&entry.changeset),
            Self::Plain(WriteSpan { writes, .. }) => {
                // The common start of `cart:17` and `cart:12` is better cut at its separator.
                let end = writes.prefix.iter().rposition(|byte| !byte.is_ascii_alphanumeric());
                let end =
                    end.filter(|_| writes.count > 1).map_or(writes.prefix.len(), |end| end + 1);
                let keys =
                    Some(text::visible(&writes.prefix[..end])).filter(|keys| !keys.is_empty());
                let keys = keys.map(|keys| format!(" to {keys}")).unwrap_or_default();
                text::counted(writes.count, "write") + &keys
            }
        }
    }

    pub(super) fn cells(self, context: &Context) -> Vec<Cell> {
        let (sign, when) = match self {
            Self::Staged(_) => (Tone::Accent.on("○"), Tone::Accent.on("staged")),
            Self::Changeset(LogEntry { changeset, .. }) => (
                Tone::Strong.on(changeset.id.to_string()),
                context.format_time(changeset.time).into(),
            ),
            Self::Plain(span) => (Tone::Dim.on("·"), Tone::Dim.on(period(span, context))),
        };
        let ((author, client), place) = (self.writer(), -(self.epoch().0 as f64));
        vec![
            Cell::sorted_as(sign, place),
            Cell::sorted_as(when, -place),
            Tone::Plain.on_excerpt(who::writer(author, client)).into(),
            Tone::Plain.on_excerpt(self.what()).into(),
        ]
    }

    /// The title of its details, and the line above its changes.
    pub(super) fn summary(self, context: &Context) -> (String, StyledLine) {
        match self {
            Self::Staged(Stage { name, subject, counts, .. }) => {
                let counts = counts_line([counts.added, counts.changed, counts.removed]);
                let all = context
                    .cache_in_view()
                    .map(|cache| format!(", of {}", text::counted(cache.keys, "key")));
                (format!("{name} · {subject}"), counts + Tone::Dim.on(all.unwrap_or_default()))
            }
            Self::Changeset(&LogEntry { ref changeset, added, changed, removed, .. }) => (
                format!("{} · {}", changeset.id, who::purpose(changeset)),
                counts_line([added, changed, removed]),
            ),
            Self::Plain(WriteSpan { author, client, writes, .. }) => {
                let count = text::counted(writes.count, "plain write");
                let line = format!("{count} in the epochs {} to {}", writes.first, writes.last);
                (who::writer(author, client), line.into())
            }
        }
    }

    /// What it has changed, or would. `writer` is the name that selects its plain writes.
    pub(super) fn diff(self, writer: String) -> Diff {
        let (first, last, by) = match self {
            Self::Staged(stage) => {
                return Diff { staged: Some(stage.name.clone()), ..Diff::default() };
            }
            Self::Changeset(entry) => (entry.epoch, entry.epoch, By::Changeset(entry.changeset.id)),
            Self::Plain(span) => (span.writes.first, span.writes.last, By::Name(writer)),
        };
        let (from, to) = (Moment::Epoch(first.previous()), Moment::Epoch(last));
        Diff { from, to, by: Some(by), ..Diff::default() }
    }
}

/// `16:20–28`, or with the hour or the date again if that differs.
fn period(span: &WriteSpan, context: &Context) -> String {
    let [Some(first), Some(last)] = span.times.map(|time| Some(context.format_time(time?))) else {
        return format!("epoch {}", span.writes.first);
    };
    let [first, last] =
        [&first, &last].map(|time| time.rsplit_once(':').map_or("", |(minute, _)| minute));
    match (first.rsplit_once(':'), last.rsplit_once(':')) {
        _ if first == last => first.into(),
        (Some((hour, _)), Some((same, minute))) if hour == same => format!("{first}–{minute}"),
        _ => format!("{first}–{last}"),
    }
}
