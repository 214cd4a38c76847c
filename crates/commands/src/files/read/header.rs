//! Finds the header among the top rows of a table.
//!
//! The header is the first row that contains every key column's name and is at least as wide as the
//! row after it. That skips titles, export details and a `sep=;` line.

use std::cmp::Reverse;
use std::collections::HashSet;

use asof_client::limits;

use super::cell::{find_column, no_column};
use crate::files::cells::{self, ESCAPED, KEY, VALUE};
use crate::{Failure, Result};

/// How many rows are searched for the header.
pub(super) const SEARCHED_ROWS: usize = 100;
/// The size limit of a row: enough for the largest collection, or for the largest value even if an export
/// has written it twice.
pub(super) const ROW_BYTES: usize = limits::COLLECTION_BYTES + (1 << 20);

/// The cells of one row, before they have names.
#[derive(Clone, Debug, Default)]
pub(super) struct RawRow {
    /// The line on which it starts.
    pub(super) line: u64,
    /// Whether a space followed every separator.
    pub(super) spaced: bool,
    /// Whether it ended with a carriage return, as on Windows.
    pub(super) carriage_return: bool,
    /// Whether its first cell was in quotes.
    pub(super) starts_quoted: bool,
    /// Whether a cell was in quotes and holds a separator, a quote or a line break.
    pub(super) needs_quotes: bool,
    /// Whether a backslash came before the quote that closed a cell.
    pub(super) backslash_quote: bool,
    /// The indexes of the cells that a workbook stores as numbers or dates.
    pub(super) typed: Vec<usize>,
    text: String,
    ends: Vec<usize>,
}

impl RawRow {
    /// Empties it for the row on this line, and keeps its buffers.
    pub(super) fn reset(&mut self, line: u64) {
        (self.line, self.spaced) = (line, true);
        (self.starts_quoted, self.needs_quotes, self.backslash_quote) = (false, false, false);
        self.typed.clear();
        self.text.clear();
        self.ends.clear();
    }

    pub(super) fn push(&mut self, cell: &str) {
        self.text += cell;
        self.ends.push(self.text.len());
    }

    pub(super) fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.text[std::mem::replace(&mut start, end)..end])
    }

    /// How many cells it has.
    pub(super) fn length(&self) -> usize {
        self.ends.len()
    }

    /// The length of all its cells together.
    pub(super) fn bytes(&self) -> usize {
        self.text.len()
    }

    /// How many cells it has, up to the last that is not blank.
    pub(super) fn width(&self) -> usize {
        let solid = self.text.trim_end().len();
        if solid == 0 { 0 } else { self.ends.partition_point(|&end| end < solid) + 1 }
    }
}

#[derive(Clone)]
pub(super) struct Header {
    pub(super) raw: RawRow,
    pub(super) names: Vec<String>,
    /// Whether asof exported the file, judging by its columns or by `--strip-apostrophes`.
    pub(super) exported: bool,
}

/// How likely a row is to be the header. Fields are compared in order, and the greater rank wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub(super) names_the_keys: bool,
    has_several_cells: bool,
    fits_the_next_row: bool,
    line: Reverse<u64>,
    width: usize,
}

impl Header {
    fn new(raw: &RawRow, exported: bool) -> Self {
        let exported = exported || raw.cells().any(|cell| [ESCAPED, KEY, VALUE].contains(&cell));
        let name = |(place, cell): (usize, &str)| match cell.trim() {
            "" => format!("column {}", place + 1),
            name if exported => cells::unguard(name).replace("\r\n", "\n"),
            name => name.replace("\r\n", "\n"),
        };
        let names = raw.cells().take(raw.width()).enumerate().map(name).collect();
        Self { raw: raw.clone(), names, exported }
    }

    /// The likeliest header of those `rows` that are `eligible`.
    pub(super) fn best(
        rows: &[RawRow],
        keys: &[String],
        exported: bool,
        eligible: impl Fn(&RawRow) -> bool,
    ) -> Option<(Rank, Self)> {
        let mut named_above = false;
        let ranked =
            rows.iter().enumerate().filter(|(_, raw)| eligible(raw)).map(|(place, raw)| {
                let (header, width) = (Self::new(raw, exported), raw.width());
                let names_the_keys = keys.iter().all(|key| !matches!(header.find(key), Ok(None)));
                // Below a likely header, a row that is no wider than the one above it is data,
                // whatever it contains.
                let is_data = named_above && rows[place - 1].width() >= width;
                named_above |= names_the_keys && width > 1;
                let fits = !is_data && rows.get(place + 1).is_none_or(|next| next.width() <= width);
                let rank = Rank {
                    names_the_keys,
                    has_several_cells: width > 1,
                    fits_the_next_row: fits,
                    line: Reverse(raw.line),
                    width,
                };
                (rank, header)
            });
        ranked.max_by_key(|(rank, _)| *rank)
    }

    fn find(&self, wanted: &str) -> Result<Option<usize>> {
        find_column(self.names.iter().map(String::as_str), wanted)
    }

    /// Checks that the header has every key column, and no duplicate names.
    pub(super) fn check(&self, keys: &[String]) -> Result<()> {
        for key in keys {
            self.find(key)?.ok_or_else(|| no_column(key, &self.names))?;
        }
        let mut seen = HashSet::new();
        match self.names.iter().find(|name| !seen.insert(*name)) {
            Some(name) => Err(Failure::invalid(format!("two columns are called {name:?}"))),
            None => Ok(()),
        }
    }
}
