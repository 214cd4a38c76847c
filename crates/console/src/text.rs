//! Styled lines of text.
//!
//! Every constructor of a [`StyledLine`] escapes control characters, and text can only be drawn as
//! one. So no data from the cluster reaches the terminal unescaped.

use std::ops::Add;

use asof_commands::text::{excerpt, visible, width};
use unicode_segmentation::UnicodeSegmentation;

/// The role of a piece of text. The theme maps it to a style.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tone {
    Plain,
    Strong,
    Dim,
    Border,
    Accent,
    Key,
    Good,
    Warning,
    Bad,
    Past,
    Inserted,
    Deleted,
    Selected,
    AccentBadge,
    GoodBadge,
    WarningBadge,
    BadBadge,
    PastBadge,
    /// The name of a saved context, in its own colour.
    ContextBadge,
}

impl Tone {
    pub(crate) fn on(self, text: impl AsRef<[u8]>) -> StyledLine {
        StyledLine(vec![(self, visible(text.as_ref()).into_owned())])
    }

    /// Like [`Self::on`], but cuts the text to 200 columns.
    pub(crate) fn on_excerpt(self, text: impl AsRef<[u8]>) -> StyledLine {
        self.on(excerpt(text.as_ref(), 200))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct StyledLine(Vec<(Tone, String)>);

impl StyledLine {
    /// An error message. The sign marks it even without colour.
    pub(crate) fn failure(words: impl Into<Self>) -> Self {
        Tone::Bad.on("✗ ") + words
    }

    /// A success message.
    pub(crate) fn success(words: impl Into<Self>) -> Self {
        Tone::Good.on("✓ ") + words
    }

    /// A dim label, followed by a bold value.
    pub(crate) fn labelled(label: &str, value: impl AsRef<[u8]>) -> Self {
        Tone::Dim.on(format!("{label} ")) + Tone::Strong.on(value)
    }

    /// The active filter as a suffix for a title. It is empty if there is no filter.
    pub(crate) fn filter(text: &str) -> Self {
        if text.is_empty() { Self::default() } else { Tone::Warning.on(format!(" /{text}")) }
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = (Tone, &str)> {
        self.0.iter().map(|(tone, text)| (*tone, text.as_str()))
    }

    pub(crate) fn width(&self) -> usize {
        self.runs().map(|(_, text)| width(text)).sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.runs().all(|(_, text)| text.is_empty())
    }

    /// The text without its tones.
    pub(crate) fn plain(&self) -> String {
        self.runs().map(|(_, text)| text).collect()
    }

    pub(crate) fn join(lines: impl IntoIterator<Item = Self>, between: &str) -> Self {
        let lines = lines.into_iter().filter(|line| !line.is_empty());
        lines.reduce(|left, right| left + Tone::Dim.on(between) + right).unwrap_or_default()
    }

    /// The line without its first `columns` columns.
    pub(crate) fn skip_columns(&self, columns: usize) -> Self {
        let mut passed = 0;
        let runs = self.runs().map(|(tone, run)| {
            let kept = run.grapheme_indices(true).find(|(_, grapheme)| {
                let beyond = passed >= columns;
                passed += width(grapheme);
                beyond
            });
            (tone, kept.map_or("", |(at, _)| &run[at..]).to_owned())
        });
        Self(runs.collect())
    }

    /// Wraps the line into at most `most` rows of `columns`, breaking at a space if one is near.
    pub(crate) fn wrap(&self, columns: usize, most: usize) -> Vec<Self> {
        let mut rows = Vec::new();
        let mut row: Vec<(Tone, &str)> = Vec::new();
        let mut used = 0;
        for piece in self.runs().flat_map(|(tone, run)| run.graphemes(true).map(move |g| (tone, g)))
        {
            let cells = width(piece.1);
            if used + cells > columns && !row.is_empty() {
                let space = row.iter().rposition(|(_, grapheme)| *grapheme == " ");
                let space = space.filter(|at| piece.1 != " " && *at >= row.len() / 2);
                let rest = row.split_off(space.map_or(row.len(), |at| at + 1));
                rows.push(Self::from_graphemes(&std::mem::replace(&mut row, rest)));
                used = row.iter().map(|(_, grapheme)| width(grapheme)).sum();
                if rows.len() >= most {
                    return rows;
                }
                if piece.1 == " " {
                    continue;
                }
            }
            row.push(piece);
            used += cells;
        }
        rows.push(Self::from_graphemes(&row));
        rows
    }

    fn from_graphemes(pieces: &[(Tone, &str)]) -> Self {
        let runs = pieces.chunk_by(|a, b| a.0 == b.0);
        Self(runs.map(|run| (run[0].0, run.iter().map(|(_, text)| *text).collect())).collect())
    }
}

impl From<&str> for StyledLine {
    fn from(text: &str) -> Self {
        Tone::Plain.on(text)
    }
}

impl From<String> for StyledLine {
    fn from(text: String) -> Self {
        Tone::Plain.on(text)
    }
}

impl From<Vec<asof_commands::Span>> for StyledLine {
    fn from(spans: Vec<asof_commands::Span>) -> Self {
        use asof_commands::Tone as CommandTone;
        spans.into_iter().fold(Self::default(), |line, span| {
            let tone = match span.tone {
                CommandTone::Plain => Tone::Plain,
                CommandTone::Strong => Tone::Strong,
                CommandTone::Faint => Tone::Dim,
                CommandTone::Good => Tone::Good,
                CommandTone::Warning => Tone::Warning,
                CommandTone::Bad => Tone::Bad,
            };
            line + tone.on(span.text)
        })
    }
}

impl<T: Into<StyledLine>> Add<T> for StyledLine {
    type Output = Self;

    fn add(mut self, other: T) -> Self {
        self.0.extend(other.into().0);
        self
    }
}

/// Formats a short duration in about three digits: `840 µs`, `4.2 ms`, `12 s`.
pub(crate) fn latency(span: std::time::Duration) -> String {
    match span.as_micros() {
        micros @ 0..1_000 => format!("{micros} µs"),
        micros @ 1_000..10_000 => format!("{:.1} ms", micros as f64 / 1e3),
        _ => asof_commands::time::roughly(span),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrapping_prefers_spaces_and_counts_cells() {
        let wrap = |text: &str| {
            StyledLine::from(text)
                .wrap(8, 3)
                .iter()
                .map(StyledLine::plain)
                .collect::<Vec<_>>()
                .join("|")
        };
        assert_eq!(wrap("shard 3 has no leader"), "shard 3 |has no |leader");
        assert_eq!(wrap("a缓存缓存缓"), "a缓存缓|存缓");
        assert_eq!(wrap(&"x".repeat(99)), "xxxxxxxx|xxxxxxxx|xxxxxxxx");
    }
}
