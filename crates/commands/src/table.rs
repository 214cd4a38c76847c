//! Aligned tables that can be printed a few rows at a time.

use crate::{Span, Tone, text};

/// When cells are not truncated, a column is padded to at most this width. A longer cell misaligns
/// only its own row.
const WIDEST_PADDING: usize = 100;
const NARROWEST: usize = 6;
const GAP: &str = "  ";

pub(crate) struct Table {
    columns: Vec<Column>,
    /// The width to fit in, if any.
    room: Option<usize>,
    headed: bool,
}

struct Column {
    heading: Span,
    width: usize,
    /// Numbers are right-aligned, and never truncated.
    numeric: bool,
}

impl Table {
    pub(crate) fn new(room: Option<usize>) -> Self {
        Self { columns: Vec::new(), room, headed: false }
    }

    /// A table with these headings, of which a leading `#` marks a column of numbers.
    pub(crate) fn of(room: Option<usize>, headings: &[&str]) -> Self {
        let mut table = Self::new(room);
        for heading in headings {
            table.add(heading.trim_start_matches('#'), heading.starts_with('#'));
        }
        table
    }

    /// Adds a column. The headings are printed again above the next rows.
    pub(crate) fn add(&mut self, heading: &str, numeric: bool) {
        let heading = Tone::Strong.on(heading);
        self.columns.push(Column { width: text::width(&heading.text), heading, numeric });
        self.headed = false;
    }

    /// A cell for bytes of any length.
    pub(crate) fn cell(&self, tone: Tone, bytes: &[u8]) -> Span {
        match self.room {
            Some(room) => Span { text: text::excerpt(bytes, room), tone },
            None => tone.on(bytes),
        }
    }

    /// Formats the next rows. Column widths never shrink, so later rows mostly line up.
    pub(crate) fn lines(&mut self, rows: Vec<Vec<Span>>) -> Vec<Vec<Span>> {
        for row in &rows {
            for (column, cell) in self.columns.iter_mut().zip(row) {
                let widest = self.room.unwrap_or(WIDEST_PADDING);
                column.width = column.width.max(text::width(&cell.text).min(widest));
            }
        }
        let headings = (!self.headed && !rows.is_empty())
            .then(|| self.columns.iter().map(|column| column.heading.clone()).collect());
        self.headed |= headings.is_some();
        let widths = self.widths();
        headings.into_iter().chain(rows).map(|row| self.line(row, &widths)).collect()
    }

    /// Narrows the widest columns of text until all fit.
    fn widths(&self) -> Vec<usize> {
        let capped = |cap: usize| {
            self.columns.iter().map(move |c| if c.numeric { c.width } else { c.width.min(cap) })
        };
        let Some(room) = self.room else { return capped(usize::MAX).collect() };
        let gaps = GAP.len() * self.columns.len().saturating_sub(1);
        let cap = (NARROWEST..=room).rev().find(|&cap| capped(cap).sum::<usize>() + gaps <= room);
        capped(cap.unwrap_or(NARROWEST)).collect()
    }

    fn line(&self, mut row: Vec<Span>, widths: &[usize]) -> Vec<Span> {
        while row.pop_if(|cell| cell.text.is_empty()).is_some() {}
        let last = row.len().saturating_sub(1);
        for (place, ((cell, column), &width)) in
            row.iter_mut().zip(&self.columns).zip(widths).enumerate()
        {
            let shown = text::cut(&cell.text, if self.room.is_some() { width } else { usize::MAX });
            let padding = " ".repeat(width.saturating_sub(text::width(&shown)));
            cell.text = match (column.numeric, place == last) {
                (true, true) => format!("{padding}{shown}"),
                (true, false) => format!("{padding}{shown}{GAP}"),
                (false, true) => shown.into_owned(),
                (false, false) => format!("{shown}{padding}{GAP}"),
            };
        }
        row
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(room: Option<usize>) -> Vec<String> {
        let rows = [["漢字", "7", "a long value indeed"], ["e\u{301}\t", "1200", ""]];
        let rows = rows.map(|row| row.map(|cell| Tone::Plain.on(cell)).to_vec()).to_vec();
        let lines = Table::of(room, &["key", "#n", "value"]).lines(rows);
        lines.iter().map(|line| line.iter().map(|span| span.text.as_str()).collect()).collect()
    }

    #[test]
    fn columns_line_up_and_the_widest_gives_way() {
        let whole = ["key      n  value", "漢字     7  a long value indeed", "e\u{301}\\t   1200"];
        assert_eq!(printed(None), whole);
        assert_eq!(printed(Some(22))[1], "漢字     7  a long va…");
    }
}
