//! Finds the separator and the header of delimited text, and reads the rows below it.
//!
//! The key columns are the clue. The header is the first line that names them all and is as wide
//! as the line after it, which passes over titles, export details and a `sep=;` line alike.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::io::{BufRead, Read};

use super::delimited::{Dialect, RawRow, RawRows};
use super::{Cell, Text, Visit};
use crate::files::cells::{self, RESERVED};
use crate::text::{counted, excerpt, nearest};
use crate::{Failure, Result};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down the header can be.
const SEARCHED_ROWS: usize = 100;
const SEARCHED_BYTES: u64 = 1 << 20;

pub(super) struct Header {
    dialect: Dialect,
    line: u64,
    names: Vec<String>,
    /// How many cells it has, with the blank ones at its end.
    cells: usize,
    /// Whether lines end in CRLF, which a line break within a cell then does too.
    carriage_returns: bool,
}

/// A line that could be the header. Of two, the greater rank wins.
struct Candidate {
    rank: (bool, bool, bool, Reverse<u64>, usize),
    dialect: Dialect,
    raw: RawRow,
}

impl Header {
    pub(super) fn find(text: &Text, keys: &[String]) -> Result<Self> {
        let mut start = Vec::new();
        let read = text.reader(None)?.take(SEARCHED_BYTES).read_to_end(&mut start);
        read.map_err(|error| text.input.unreadable(&error))?;
        let stated = match start.strip_prefix(b"\"").unwrap_or(&start) {
            [
                b's' | b'S',
                b'e' | b'E',
                b'p' | b'P',
                b'=',
                separator @ ..0x80,
                b'"' | b'\r' | b'\n',
                ..,
            ] => Some([*separator]),
            _ => None,
        };
        let (mut best, mut broken): (Option<Candidate>, _) = (None, None);
        for &separator in stated.as_ref().map_or(&SEPARATORS[..], |stated| stated) {
            for spaced in [true, false] {
                let dialect = Dialect { separator, spaced };
                let mut raw_rows = RawRows::new(text, start.as_slice(), dialect);
                let (mut rows, mut raw) = (Vec::new(), RawRow::default());
                while rows.len() < SEARCHED_ROWS {
                    match raw_rows.next(&mut raw) {
                        Ok(true) => rows.push(raw.clone()),
                        Ok(false) => break,
                        Err(failure) => {
                            broken.get_or_insert(failure);
                            break;
                        }
                    }
                }
                for found in candidates(&rows, dialect, keys) {
                    if best.as_ref().is_none_or(|best| found.rank > best.rank) {
                        best = Some(found);
                    }
                }
            }
        }
        let no_rows = || Failure::invalid(format!("{} has no header and no rows", text.input.name));
        let Candidate { dialect, raw, .. } = best.ok_or_else(|| broken.unwrap_or_else(no_rows))?;
        let (line, names) = (raw.line, names(&raw));
        for key in keys {
            let found = find_column(names.iter().map(String::as_str), key);
            let found = found.and_then(|found| found.ok_or_else(|| no_column(key, &names)));
            found.map_err(|failure| text.place(line, failure))?;
        }
        let mut seen = HashSet::new();
        if let Some(name) = names.iter().find(|name| !seen.insert(*name)) {
            return Err(text.fault(line, format!("two columns are called {name:?}")));
        }
        let cells = raw.cells().len();
        Ok(Self { dialect, line, names, cells, carriage_returns: raw.carriage_return })
    }

    pub(super) fn separator(&self) -> u8 {
        self.dialect.separator
    }

    pub(super) fn names(&self) -> &[String] {
        &self.names
    }

    pub(super) fn rows(
        &self,
        text: &Text,
        reader: impl BufRead,
        visit: Visit<'_>,
    ) -> Result<Vec<String>> {
        let (mut raw_rows, mut raw) = (RawRows::new(text, reader, self.dialect), RawRow::default());
        let columns = self.names.len();
        let (mut above, mut short, mut first_short, mut room) = (0, 0, 0, None);
        while raw_rows.next(&mut raw)? {
            let (line, length, width) = (raw.line, raw.cells().len(), raw.width());
            let first = raw.cells().next().unwrap_or_default();
            if line <= self.line {
                above += u64::from(line < self.line && !first.to_lowercase().starts_with("sep="));
                continue;
            }
            if length == 1 && columns > 1 && first.trim() == "```" {
                continue;
            }
            // Blank cells past the last column are a habit of every row, or else a stray separator.
            let room = *room.get_or_insert(length.max(self.cells));
            if width > columns || length > room || (length == 1 && columns > 2) {
                let (cells, names) =
                    (counted(length as u64, "cell"), counted(columns as u64, "column"));
                let fault =
                    text.fault(line, format!("the row has {cells}, and the header has {names}"));
                return Err(match length {
                    1 => fault,
                    _ => fault.advise(
                        "nothing was changed; put quotes around a cell that holds the separator",
                    ),
                });
            }
            if length < columns {
                (short, first_short) = (short + 1, if short == 0 { line } else { first_short });
            }
            let texts = raw.cells().chain(std::iter::repeat(""));
            let mut row: Vec<_> =
                self.names.iter().zip(texts).map(|(name, text)| self.cell(name, text)).collect();
            visit(line, &mut row)?;
        }
        let notes = [
            (above > 0).then(|| {
                format!("the header is on line {}; what is above it is left out", self.line)
            }),
            (short > 0).then(|| {
                let rows = counted(short, "row");
                format!("{rows} had too few cells, first on line {first_short}; the rest are empty")
            }),
        ];
        Ok(notes.into_iter().flatten().collect())
    }

    fn cell<'a>(&self, name: &'a str, text: &'a str) -> Cell<'a> {
        let text = cells::unguard(text);
        let text = match self.carriage_returns && text.contains('\r') {
            true => text.replace("\r\n", "\n").replace('\r', "\n").into(),
            false => text.into(),
        };
        Cell { name: name.into(), text, json: None }
    }
}

fn candidates<'a>(
    rows: &'a [RawRow],
    dialect: Dialect,
    keys: &'a [String],
) -> impl Iterator<Item = Candidate> + 'a {
    let (places, mut named_above) = (rows.iter().enumerate(), false);
    places.filter(move |(_, raw)| !dialect.spaced || (raw.spaced && raw.width() > 1)).map(
        move |(place, raw)| {
            let (names, width) = (names(raw), raw.width());
            let has = |key: &String| {
                !matches!(find_column(names.iter().map(String::as_str), key), Ok(None))
            };
            let named = keys.iter().all(has);
            // Below a likely header, a row in the midst of its equals is data, whatever it holds.
            let is_data = named_above && rows[place - 1].width() >= width;
            let fits = !is_data && rows.get(place + 1).is_none_or(|next| next.width() <= width);
            named_above |= named && width > 1;
            Candidate {
                rank: (named, width > 1, fits, Reverse(raw.line), width),
                dialect,
                raw: raw.clone(),
            }
        },
    )
}

fn names(header: &RawRow) -> Vec<String> {
    let name = |(place, cell): (usize, &str)| match cells::unguard(cell.trim()) {
        "" => format!("column {}", place + 1),
        name => name.replace("\r\n", "\n"),
    };
    header.cells().take(header.width()).enumerate().map(name).collect()
}

/// The place of the column that `wanted` names: exactly, or else but for case and spacing.
pub(crate) fn find_column<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    wanted: &str,
) -> Result<Option<usize>> {
    if let Some(place) = names.clone().position(|name| name == wanted) {
        return Ok(Some(place));
    }
    let loose = |name: &'_ str| -> String {
        let letters = name.chars().filter(|c| !c.is_whitespace() && !matches!(c, '_' | '-'));
        letters.flat_map(char::to_lowercase).collect()
    };
    for spelling in [loose(wanted), loose(&format!("{RESERVED}{wanted}"))] {
        let mut alike = names.clone().enumerate().filter(|(_, name)| loose(name) == spelling);
        match (alike.next(), alike.next()) {
            (Some((_, one)), Some((_, other))) => {
                return Err(Failure::invalid(format!(
                    "{wanted:?} could mean the column {one:?} or {other:?}"
                ))
                .advise("spell it exactly"));
            }
            (Some((place, _)), None) => return Ok(Some(place)),
            _ => {}
        }
    }
    Ok(None)
}

pub(crate) fn no_column(wanted: &str, names: &[String]) -> Failure {
    let listed: Vec<_> = names.iter().take(30).map(|name| excerpt(name.as_bytes(), 40)).collect();
    let listed = listed.join(", ");
    if wanted == cells::KEY {
        return Failure::invalid(format!("no key column was named; the columns are {listed}"))
            .advise("say which one holds the key, with --key COLUMN");
    }
    let failure =
        Failure::invalid(format!("there is no column {wanted:?}; the columns are {listed}"));
    match nearest(wanted, names) {
        Some(nearest) => failure.advise(format!("nothing was changed; the nearest is {nearest:?}")),
        None => failure,
    }
}
