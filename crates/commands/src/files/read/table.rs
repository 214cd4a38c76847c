//! Reads the rows below a header, for both delimited text and worksheets.

use super::cell::{Cell, Visit};
use super::header::{Header, RawRow};
use super::input::Input;
use crate::files::cells::{self, ESCAPED};
use crate::grammar::{Import, RowPolicy};
use crate::text::{counted, excerpt};
use crate::{Failure, Result};

pub(super) struct Table {
    pub(super) header: Header,
    repeated_header: Option<RowPolicy>,
}

/// How many rows had some oddity, and the line of the first.
#[derive(Default)]
struct Occurrences {
    count: u64,
    first: u64,
}

impl Occurrences {
    fn add(&mut self, line: u64) {
        self.first = if self.count == 0 { line } else { self.first };
        self.count += 1;
    }
}

/// One pass over a table.
pub(super) struct Pass<'a> {
    table: &'a Table,
    input: &'a Input,
    /// The index of the `asof.escaped` column, if there is one.
    escaped: Option<usize>,
    /// The most cells that a row may have, which is set by the header and the first data row.
    room: Option<usize>,
    has_title: bool,
    short: Occurrences,
    repeats: Occurrences,
    apostrophes: Occurrences,
}

impl Table {
    pub(super) fn new(
        input: &Input,
        header: Header,
        import: &Import,
        keys: &[String],
    ) -> Result<Self> {
        header.check(keys).map_err(|failure| input.place(header.raw.line, failure))?;
        Ok(Self { header, repeated_header: import.repeated_header })
    }

    pub(super) fn pass<'a>(&'a self, input: &'a Input) -> Pass<'a> {
        Pass {
            table: self,
            input,
            escaped: self.header.names.iter().position(|name| name == ESCAPED),
            room: None,
            has_title: false,
            short: Occurrences::default(),
            repeats: Occurrences::default(),
            apostrophes: Occurrences::default(),
        }
    }
}

impl Pass<'_> {
    /// Takes the next row that is not blank, and visits it if it is data.
    pub(super) fn take(&mut self, raw: &RawRow, visit: Visit<'_>) -> Result<()> {
        let header = &self.table.header;
        let (line, length, columns) = (raw.line, raw.length(), header.names.len());
        let first = raw.cells().next().unwrap_or_default();
        if line <= header.raw.line {
            self.has_title |= line < header.raw.line && !first.to_lowercase().starts_with("sep=");
            return Ok(());
        }
        if length == 1 && columns > 1 && first.trim() == "```" {
            return Ok(());
        }
        if self.repeats_header(raw).map_err(|failure| self.input.place(line, failure))? {
            self.repeats.add(line);
            return Ok(());
        }
        self.check_length(raw).map_err(|failure| self.input.place(line, failure))?;
        if length < columns {
            self.short.add(line);
        }
        let escaped = match self.escaped {
            Some(place) => raw.cells().nth(place).is_some_and(cells::is_true),
            None => header.exported,
        };
        if !header.exported && raw.cells().any(|text| cells::unguard(text).len() < text.len()) {
            self.apostrophes.add(line);
        }
        let texts = raw.cells().chain(std::iter::repeat(""));
        let row = header.names.iter().zip(texts).map(|(name, text)| {
            let text = if escaped { cells::unguard(text) } else { text };
            match header.raw.carriage_return && text.contains('\r') {
                true => Cell::new(name, text.replace("\r\n", "\n").replace('\r', "\n")),
                false => Cell::new(name, text),
            }
        });
        let mut row: Vec<_> = row.collect();
        raw.typed.iter().filter(|&&place| place < columns).for_each(|&at| row[at].typed = true);
        visit(line, &mut row)
    }

    /// Whether a row repeats the header, as happens when files are concatenated.
    fn repeats_header(&self, raw: &RawRow) -> Result<bool> {
        /// Strips quotes and the byte-order mark of an appended file, which keeps the parser from
        /// seeing the opening quote.
        fn bare(cell: &str) -> &str {
            cell.trim().trim_matches(['\u{feff}', '"'])
        }
        let Table { header, repeated_header } = self.table;
        let columns = header.names.len();
        if *repeated_header == Some(RowPolicy::Keep) || raw.width() != columns {
            return Ok(false);
        }
        let [ours, theirs] = [&header.raw, raw].map(|row| row.cells().take(columns).map(bare));
        if ours.clone().zip(theirs.clone()).all(|(a, b)| a.eq_ignore_ascii_case(b)) {
            if columns > 1 || repeated_header.is_some() {
                return Ok(true);
            }
            let name = excerpt(header.names[0].as_bytes(), 40);
            return Err(Failure::invalid(format!("\"{name}\" may be the header again, or a row"))
                .advise(
                    "nothing was changed; give --repeated-header skip or --repeated-header keep",
                ));
        }
        let is_name = |cell: &str| !cell.is_empty() && ours.clone().any(|name| name == cell);
        if theirs.clone().all(is_name) && ours.clone().all(|a| theirs.clone().any(|b| a == b)) {
            return Err(Failure::invalid("this may be the header in another order, or a row").advise(
                "nothing was changed; import each part by itself, or give --repeated-header keep",
            ));
        }
        Ok(false)
    }

    fn check_length(&mut self, raw: &RawRow) -> Result<()> {
        let header = &self.table.header;
        let (length, columns) = (raw.length(), header.names.len());
        // Trailing blank cells are allowed if the header or the first row has them too. Otherwise
        // they indicate a stray separator.
        let room = *self.room.get_or_insert(length.max(header.raw.length()));
        if raw.width() <= columns && length <= room && (length > 1 || columns <= 2) {
            return Ok(());
        }
        let (cells, names) = (counted(length as u64, "cell"), counted(columns as u64, "column"));
        let fault = Failure::invalid(format!("the row has {cells}, and the header has {names}"));
        Err(if raw.backslash_quote {
            fault.advise("nothing was changed; if \\\" stands for a quote, give --escape backslash")
        } else if self.input.sheet.is_some() {
            fault.advise("nothing was changed; give each column a name, or clear its cells")
        } else if length > 1 {
            fault.advise("nothing was changed; put quotes around a cell that holds the separator")
        } else {
            fault
        })
    }

    /// What was left out or filled in.
    pub(super) fn notes(self) -> Vec<String> {
        let line = |line| self.input.line(line);
        let title = self.has_title.then(|| {
            let line = line(self.table.header.raw.line);
            format!("the header is on {line}; what is above it is left out")
        });
        let oddities = [
            (&self.short, "had too few cells", "the rest are empty"),
            (&self.repeats, "repeated the header", "those are left out"),
            (
                &self.apostrophes,
                "had an apostrophe before = + - or @",
                "it stays, unless you give --strip-apostrophes",
            ),
        ];
        let oddities = oddities.into_iter().filter(|(rows, ..)| rows.count > 0);
        let oddities = oddities.map(|(rows, what, outcome)| {
            format!(
                "{} {what}, first on {}; {outcome}",
                counted(rows.count, "row"),
                line(rows.first)
            )
        });
        title.into_iter().chain(oddities).collect()
    }
}
