//! Reads CSV and similar formats: detects the separator, and checks that no stray quote merges
//! rows.
//!
//! Many programs write cells without quoting them. If one cell starts with `"` and a later one ends
//! with it, as `12"` does, everything between them parses as one valid quoted cell.

use std::io::Read;

use super::cell::Visit;
use super::csv_rows::{CsvRows, Dialect};
use super::header::{Header, Rank, RawRow, SEARCHED_ROWS};
use super::table::Table;
use super::text::Text;
use crate::grammar::{Import, Quote};
use crate::text::counted;
use crate::{Failure, Result};

const SEPARATORS: [u8; 4] = *b",;\t|";
const SEARCHED_BYTES: u64 = 1 << 20;

pub(crate) struct Delimited {
    pub(super) text: Text,
    pub(super) table: Table,
    dialect: Dialect,
    /// Whether `--quote` or the header has shown that this file quotes its cells.
    quoting_settled: bool,
}

/// A suspicious row: if its quotes were ordinary text, it would parse as one or more complete rows.
struct SuspectRow {
    line: u64,
    /// How many non-blank lines it spans, and how many of them would be complete rows.
    lines: usize,
    whole: usize,
}

impl Delimited {
    pub(super) fn open(text: Text, import: &Import, keys: &[String]) -> Result<Self> {
        let mut start = Vec::new();
        let read = text.reader(None)?.take(SEARCHED_BYTES).read_to_end(&mut start);
        read.map_err(|error| text.input.unreadable(&error))?;
        let quote = match import.quote {
            None | Some(Quote::Double) => Some(b'"'),
            Some(Quote::Single) => Some(b'\''),
            Some(Quote::None) => None,
        };
        let (mut best, mut broken): (Option<(Rank, Header, Dialect)>, _) = (None, None);
        for &separator in stated_separator(&start).unwrap_or(&SEPARATORS) {
            for spaced in [true, false] {
                let dialect = Dialect { separator, spaced, quote, escape: import.escape };
                let mut reader = CsvRows::new(&text.input, start.as_slice(), dialect);
                let (mut rows, mut raw) = (Vec::new(), RawRow::default());
                while rows.len() < SEARCHED_ROWS {
                    match reader.next(&mut raw) {
                        Ok(true) => rows.push(raw.clone()),
                        Ok(false) => break,
                        Err(failure) => {
                            broken.get_or_insert(failure);
                            break;
                        }
                    }
                }
                let eligible = |raw: &RawRow| !spaced || (raw.spaced && raw.width() > 1);
                if let Some((rank, header)) =
                    Header::best(&rows, keys, import.strip_apostrophes, eligible)
                    && best.as_ref().is_none_or(|(best, ..)| rank > *best)
                {
                    best = Some((rank, header, dialect));
                }
            }
        }
        let no_rows = || Failure::invalid(format!("{} has no header and no rows", text.input.name));
        let (_, header, dialect) = best.ok_or_else(|| broken.unwrap_or_else(no_rows))?;
        let quoting_settled = import.quote.is_some() || header.raw.starts_quoted || header.exported;
        let table = Table::new(&text.input, header, import, keys)?;
        Ok(Self { text, table, dialect, quoting_settled })
    }

    pub(super) fn separator(&self) -> u8 {
        self.dialect.separator
    }

    pub(super) fn rows(&self, stage: &'static str, visit: Visit<'_>) -> Result<Vec<String>> {
        let input = &self.text.input;
        let mut reader = CsvRows::new(input, self.text.reader(Some(stage))?, self.dialect);
        let (mut pass, mut raw) = (self.table.pass(input), RawRow::default());
        let (mut doubtful, mut quotes_elsewhere) = (None, false);
        while reader.next(&mut raw)? {
            if raw.needs_quotes && !self.quoting_settled && raw.line > self.table.header.raw.line {
                match self.suspect_row(&raw) {
                    // One or two lines of an address or a note may look like rows by chance.
                    Some(swallow) if swallow.whole > 2 && swallow.whole == swallow.lines => {
                        return Err(self.ambiguous(&swallow));
                    }
                    Some(swallow) => _ = doubtful.get_or_insert(swallow),
                    None => quotes_elsewhere = true,
                }
            }
            pass.take(&raw, visit)?;
        }
        match doubtful {
            Some(swallow) if !quotes_elsewhere => Err(self.ambiguous(&swallow)),
            _ => Ok(pass.notes()),
        }
    }

    /// Detects a [`SuspectRow`], by counting the cells that each line of the row would have if its
    /// quotes were ordinary text.
    fn suspect_row(&self, raw: &RawRow) -> Option<SuspectRow> {
        let (separator, header) = (char::from(self.dialect.separator), &self.table.header);
        let is_whole = |cells| (header.names.len()..=header.raw.length()).contains(&cells);
        if is_whole(raw.length()) && !raw.cells().any(|cell| cell.contains(['\r', '\n'])) {
            return None;
        }
        let text = raw.cells().collect::<Vec<_>>().join(&separator.to_string());
        let lines = text.split(['\r', '\n']).filter(|line| !line.is_empty());
        let whole = lines.clone().filter(|line| is_whole(line.split(separator).count())).count();
        let lines = lines.count();
        (whole * 2 > lines).then_some(SuspectRow { line: raw.line, lines, whole })
    }

    fn ambiguous(&self, swallow: &SuspectRow) -> Failure {
        let as_text = match swallow.lines {
            1 => "the row has all its cells".into(),
            lines => format!("they are {}", counted(lines as u64, "row")),
        };
        let as_quoting = match swallow.lines {
            1 => "enclose a cell of a row that is then too short".into(),
            lines => format!("make one row of {}", counted(lines as u64, "line")),
        };
        let why = format!("the quotes here may {as_quoting}, or be text, so that {as_text}");
        self.text.input.fault(swallow.line, why).advise(
            "nothing was changed; give --quote double if they enclose a cell, or --quote none if they are text",
        )
    }
}

/// The separator that a first line such as `sep=;` names.
fn stated_separator(start: &[u8]) -> Option<&[u8]> {
    let (word, rest) = start.strip_prefix(b"\"").unwrap_or(start).split_at_checked(4)?;
    let is_stated = matches!(rest, [..0x80, b'"' | b'\r' | b'\n', ..]);
    (word.eq_ignore_ascii_case(b"sep=") && is_stated).then(|| &rest[..1])
}
