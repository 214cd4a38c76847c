//! Formats values and the differences between them: field by field for a JSON object, and line by
//! line for other text.

use std::time::Duration;

use asof_client::Record;
use asof_client::unpack::{signature, unpack_within};
use asof_commands::members;
use asof_commands::row::{self, Field};
use asof_commands::text::{excerpt, visible};
use similar::{ChangeTag, TextDiff};

use crate::text::{StyledLine, Tone};

/// The most fields or lines that are formatted. No screen shows more.
const MAX_ENTRIES: usize = 200;
/// How many columns of one field or line are shown.
const MAX_VALUE_WIDTH: usize = 2_000;
/// How far a value is unpacked for a cell of a list.
const MAX_BRIEF_BYTES: usize = 16 << 10;
/// How long to search for the smallest diff before accepting a coarser one.
const DIFF_TIMEOUT: Duration = Duration::from_millis(4);

/// A field, or a line of text.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry {
    pub label: StyledLine,
    pub sign: StyledLine,
    pub value: StyledLine,
    /// Drawn at the right edge, if the value leaves room.
    pub note: StyledLine,
}

impl Entry {
    pub(crate) fn new(label: &str, value: impl Into<StyledLine>) -> Self {
        Self {
            label: Tone::Dim.on_excerpt(label),
            sign: StyledLine::from(" "),
            value: value.into(),
            ..Self::default()
        }
    }

    fn signed(label: &str, sign: StyledLine, value: StyledLine) -> Self {
        Self { label: Tone::Strong.on_excerpt(label), sign, value, ..Self::default() }
    }
}

/// Formats one value.
pub(crate) fn show(value: &[u8]) -> Vec<Entry> {
    let plain = |text: &[u8]| StyledLine::from(excerpt(text, MAX_VALUE_WIDTH));
    match row::fields(value).filter(|fields| !fields.is_empty()) {
        Some(fields) => {
            let entry = |field: &Field| Entry::new(&field.name, plain(field.text().as_bytes()));
            fields.iter().take(MAX_ENTRIES).map(entry).collect()
        }
        None if value.is_empty() => vec![Entry::new("", Tone::Dim.on("(empty)"))],
        None => {
            let lines = value.split(|&byte| byte == b'\n').take(MAX_ENTRIES);
            lines.map(|line| Entry { value: plain(line), ..Entry::default() }).collect()
        }
    }
}

/// The changed fields or lines, followed by the unchanged fields. `None` is a missing value.
pub(crate) fn differences(before: Option<&[u8]>, after: Option<&[u8]>) -> Vec<Entry> {
    let whole = |value, sign: StyledLine| {
        show(value).into_iter().map(|entry| Entry { sign: sign.clone(), ..entry }).collect()
    };
    let (before, after) = match (before, after) {
        (Some(before), Some(after)) if before == after => return show(after),
        (Some(before), Some(after)) => (before, after),
        (Some(before), None) => return whole(before, Tone::Bad.on("- ")),
        (None, Some(after)) => return whole(after, Tone::Good.on("+ ")),
        (None, None) => return Vec::new(),
    };
    let Some(changes) = row::changes(before, after) else { return lines(before, after) };
    let mut entries = Vec::new();
    for change in changes.iter().take(MAX_ENTRIES) {
        let (old, new) = sides(change);
        entries.extend(pair(&change.name, old.as_deref(), new.as_deref()));
    }
    let fields = row::fields(after).unwrap_or_default().into_iter().zip(show(after));
    let same = fields.filter(|(field, _)| changes.iter().all(|change| change.name != field.name));
    entries.extend(same.map(|(_, entry)| Entry { sign: "  ".into(), ..entry }));
    entries
}

/// The differences on one line, such as `price: 4.20 → 42.0`.
pub(crate) fn summary(before: Option<&[u8]>, after: Option<&[u8]>) -> StyledLine {
    let arrow = |old: &[u8], new: &[u8]| {
        Tone::Bad.on(excerpt(old, 40)) + Tone::Dim.on(" → ") + Tone::Good.on(excerpt(new, 40))
    };
    match (before, after) {
        (Some(before), Some(after)) => match row::changes(before, after) {
            _ if before == after => Tone::Dim.on("written again, with the same value"),
            None => arrow(before, after),
            Some(changes) => {
                let each = changes.iter().take(4).map(|change| {
                    let (old, new) = sides(change);
                    Tone::Dim.on(excerpt(change.name.as_bytes(), 30) + ": ")
                        + arrow(
                            old.unwrap_or_default().as_bytes(),
                            new.unwrap_or_default().as_bytes(),
                        )
                });
                StyledLine::join(each, "; ")
            }
        },
        _ => before.or(after).map(brief).unwrap_or_default(),
    }
}

/// A record's value on one line, unpacked if it is all there.
pub(crate) fn brief_of(record: &Record) -> StyledLine {
    let value = record.value.as_deref().unwrap_or_default();
    let unpacked = unpack_within(value, MAX_BRIEF_BYTES);
    match signature(value).filter(|_| !unpacked.was_packed()) {
        Some(format) => Tone::Dim.on(format!("({format})")),
        None if let Some(words) = members::describe(record) => {
            Tone::Dim.on(words + "  ") + Tone::Plain.on_excerpt(value)
        }
        None => brief(&unpacked.value),
    }
}

/// A value on one line. A JSON object is shown without its field names.
pub(crate) fn brief(value: &[u8]) -> StyledLine {
    match row::fields(value).filter(|fields| !fields.is_empty()) {
        Some(fields) => {
            let cells =
                fields.iter().take(8).map(|field| excerpt(field.text().as_bytes(), 40).into());
            StyledLine::join(cells, " · ")
        }
        None => Tone::Plain.on_excerpt(value),
    }
}

/// The old and new field as text, or as JSON if only their types differ, as with `"1"` and `1`.
fn sides(change: &row::FieldChange) -> (Option<String>, Option<String>) {
    let both = |show: fn(&Field) -> String| {
        (change.before.as_ref().map(show), change.after.as_ref().map(show))
    };
    let texts = both(|field| field.text().into_owned());
    if texts.0 == texts.1 { both(|field| field.json.to_owned()) } else { texts }
}

/// The old and the new text of one field, with the changed words highlighted.
fn pair(label: &str, old: Option<&str>, new: Option<&str>) -> Vec<Entry> {
    let (old_text, new_text) = (old.unwrap_or(""), new.unwrap_or(""));
    // Skip a long common prefix, which would push the difference off the screen.
    let shared = old_text.bytes().zip(new_text.bytes()).take_while(|(a, b)| a == b).count();
    let skip = if shared > 120 { old_text.floor_char_boundary(shared - 40) } else { 0 };
    let [old_text, new_text] = [old_text, new_text].map(|text| {
        let text = excerpt(text.as_bytes().get(skip..).unwrap_or_default(), MAX_VALUE_WIDTH);
        if skip > 0 { format!("…{text}") } else { text }
    });
    let (mut deleted, mut inserted) = (StyledLine::default(), StyledLine::default());
    let words = TextDiff::configure().timeout(DIFF_TIMEOUT).diff_words(&old_text, &new_text);
    for change in words.iter_all_changes() {
        match (change.tag(), change.value()) {
            (ChangeTag::Equal, word) => {
                (deleted, inserted) =
                    (deleted + Tone::Bad.on(word), inserted + Tone::Good.on(word));
            }
            (ChangeTag::Delete, word) => deleted = deleted + Tone::Deleted.on(word),
            (ChangeTag::Insert, word) => inserted = inserted + Tone::Inserted.on(word),
        }
    }
    let second_label = if old.is_some() { "" } else { label };
    let old = old.map(|_| Entry::signed(label, Tone::Bad.on("- "), deleted));
    let new = new.map(|_| Entry::signed(second_label, Tone::Good.on("+ "), inserted));
    old.into_iter().chain(new).collect()
}

fn lines(before: &[u8], after: &[u8]) -> Vec<Entry> {
    let split = |value: &[u8]| -> Vec<String> {
        value.split(|&byte| byte == b'\n').map(|line| visible(line).into_owned()).collect()
    };
    let (old, new) = (split(before), split(after));
    if let ([old], [new]) = (old.as_slice(), new.as_slice()) {
        return pair("", Some(old), Some(new));
    }
    let [old, new] = [&old, &new].map(|side| side.iter().map(String::as_str).collect::<Vec<_>>());
    let diff = TextDiff::configure().timeout(DIFF_TIMEOUT).diff_slices(&old, &new);
    let near_changes = diff.grouped_ops(2).into_iter().flatten();
    let changes = near_changes.flat_map(|op| diff.iter_changes(&op).collect::<Vec<_>>());
    let entries = changes.take(MAX_ENTRIES).map(|change| {
        let (tone, sign) = match change.tag() {
            ChangeTag::Equal => (Tone::Plain, "  "),
            ChangeTag::Delete => (Tone::Bad, "- "),
            ChangeTag::Insert => (Tone::Good, "+ "),
        };
        Entry::signed(
            "",
            tone.on(sign),
            tone.on(excerpt(change.value().as_bytes(), MAX_VALUE_WIDTH)),
        )
    });
    entries.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(before: &str, after: &str) -> Vec<String> {
        let entries = differences(Some(before.as_bytes()), Some(after.as_bytes()));
        entries.into_iter().map(|entry| (entry.label + entry.sign + entry.value).plain()).collect()
    }

    #[test]
    fn changed_fields_come_first_and_a_change_of_type_shows() {
        let lines = shown(r#"{"a":"x","n":1,"gone":"y"}"#, r#"{"a":"x","n":"1"}"#);
        assert_eq!(lines, ["n- 1", "+ \"1\"", "gone- y", "a  x"]);
    }

    #[test]
    fn a_difference_deep_in_a_long_value_is_brought_into_view() {
        let start = "é".repeat(5_000);
        let lines = shown(&format!("{start} old"), &format!("{start} new"));
        assert!(lines[0].ends_with(" old") && lines[1].ends_with(" new"));
        assert!(lines[0].chars().count() < 60);
    }

    #[test]
    fn text_is_compared_by_line() {
        assert_eq!(shown("a\nb\nc", "a\nB\nc"), ["  a", "- b", "+ B", "  c"]);
    }
}
