//! Lines of text in tones. The only way to make one escapes its text, and the only way to draw
//! text is as a line, so nothing from the cluster can reach the terminal raw.

use std::ops::Add;

use asof_commands::text::{excerpt, visible, width};
use unicode_segmentation::UnicodeSegmentation;

/// What a run of text means. The theme decides what that looks like.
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
    Erased,
    Selected,
    AccentBadge,
    GoodBadge,
    WarningBadge,
    BadBadge,
    PastBadge,
}

impl Tone {
    pub(crate) fn on(self, text: impl AsRef<[u8]>) -> Line {
        Line(vec![(self, visible(text.as_ref()).into_owned())])
    }

    /// The start of what may be a long text: as much as any screen shows on one line.
    pub(crate) fn on_start_of(self, text: impl AsRef<[u8]>) -> Line {
        self.on(excerpt(text.as_ref(), 200))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Line(Vec<(Tone, String)>);

impl Line {
    /// Words on what went wrong. The sign says so where there is no colour.
    pub(crate) fn failure(words: impl Into<Self>) -> Self {
        Tone::Bad.on("✗ ") + words
    }

    /// Words on what went well.
    pub(crate) fn success(words: impl Into<Self>) -> Self {
        Tone::Good.on("✓ ") + words
    }

    /// A figure after its label.
    pub(crate) fn figure(label: &str, value: impl AsRef<[u8]>) -> Self {
        Tone::Dim.on(format!("{label} ")) + Tone::Strong.on(value)
    }

    /// The filter in force, to follow a title; nothing if there is none.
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
    pub(crate) fn beyond(&self, columns: usize) -> Self {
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

    /// Breaks the line into rows of `columns`, after a space where one is near, and stops at
    /// `most` rows.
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
                rows.push(Self::gather(&std::mem::replace(&mut row, rest)));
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
        rows.push(Self::gather(&row));
        rows
    }

    fn gather(pieces: &[(Tone, &str)]) -> Self {
        let runs = pieces.chunk_by(|a, b| a.0 == b.0);
        Self(runs.map(|run| (run[0].0, run.iter().map(|(_, text)| *text).collect())).collect())
    }
}

impl From<&str> for Line {
    fn from(text: &str) -> Self {
        Tone::Plain.on(text)
    }
}

impl From<String> for Line {
    fn from(text: String) -> Self {
        Tone::Plain.on(text)
    }
}

impl From<Vec<asof_commands::Span>> for Line {
    fn from(spans: Vec<asof_commands::Span>) -> Self {
        use asof_commands::Tone as Said;
        spans.into_iter().fold(Self::default(), |line, span| {
            let tone = match span.tone {
                Said::Plain => Tone::Plain,
                Said::Strong => Tone::Strong,
                Said::Faint => Tone::Dim,
                Said::Good => Tone::Good,
                Said::Warning => Tone::Warning,
                Said::Bad => Tone::Bad,
            };
            line + tone.on(span.text)
        })
    }
}

impl<T: Into<Line>> Add<T> for Line {
    type Output = Self;

    fn add(mut self, other: T) -> Self {
        self.0.extend(other.into().0);
        self
    }
}

/// A short span of time, in three figures or so: `840 µs`, `4.2 ms`, `12 s`.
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
            Line::from(text).wrap(8, 3).iter().map(Line::plain).collect::<Vec<_>>().join("|")
        };
        assert_eq!(wrap("shard 3 has no leader"), "shard 3 |has no |leader");
        assert_eq!(wrap("a缓存缓存缓"), "a缓存缓|存缓");
        assert_eq!(wrap(&"x".repeat(99)), "xxxxxxxx|xxxxxxxx|xxxxxxxx");
    }
}
