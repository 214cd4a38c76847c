//! Splits delimited text into rows and cells.
//!
//! `csv_core` does the parsing, but it never reports an error: an unclosed quote would silently
//! swallow the rest of the file. So this module drives it one field at a time and checks each
//! field.

use std::borrow::Cow;
use std::io::BufRead;

use asof_client::Error;
use csv_core::ReadFieldResult;

use super::header::{ROW_BYTES, RawRow};
use super::input::Input;
use super::text::count_lines;
use crate::grammar::Escape;
use crate::text::excerpt;
use crate::{Failure, Result};

const ROW_CELLS: usize = 100_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub(super) separator: u8,
    /// Whether a space follows each separator.
    pub(super) spaced: bool,
    /// The quote character, or `None` if quotes are ordinary text.
    pub(super) quote: Option<u8>,
    /// What `--escape` says.
    pub(super) escape: Option<Escape>,
}

impl Dialect {
    fn ends_cell(&self, byte: &u8) -> bool {
        [self.separator, b'\r', b'\n'].contains(byte)
    }

    /// The text of a cell that starts with a quote. `raw` is the cell as it is in the file, and
    /// `parsed` is what `csv_core` returned for it.
    fn unquote<'a>(&self, quote: u8, raw: &'a [u8], parsed: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let quotes = |bytes| memchr::memchr_iter(quote, bytes).count();
        let solid = raw.trim_ascii_end();
        let inner = solid.get(1..).and_then(|rest| rest.strip_suffix(&[quote]));
        if self.escape == Some(Escape::Backslash) {
            if let Some(text) = inner.and_then(|inner| unescape(inner, quote)) {
                return Ok(text.into());
            }
        } else if inner.is_some() && quotes(raw) == 2 * quotes(parsed) + 2 {
            return Ok(parsed[..parsed.len().saturating_sub(raw.len() - solid.len())].into());
        }
        if self.escape.is_none() && raw.windows(2).any(|pair| pair == [b'\\', quote]) {
            return Err(Failure::invalid(format!(
                "in {}, a backslash may escape the quote after it, or be text",
                excerpt(raw, 40)
            ))
            .advise("nothing was changed; give --escape backslash or --escape none"));
        }
        if quotes(raw) % 2 == 0 && !raw.iter().any(|byte| self.ends_cell(byte)) {
            // As in `"Big" Corp`, where the quotes are part of the text.
            return Ok(raw.into());
        }
        Err(Failure::invalid("a quote opens here, and is not closed at the end of its cell").advise(
            "nothing was changed; close it, or give --quote none if the file's quotes are only text",
        ))
    }
}

/// Unescapes the text between a cell's quotes. Returns `None` if it contains an unescaped quote.
/// `csv_core` cannot do this: it drops every backslash, which would turn `C:\temp` into `C:temp`.
fn unescape(mut inner: &[u8], quote: u8) -> Option<Vec<u8>> {
    let mut text = Vec::with_capacity(inner.len());
    loop {
        let (byte, rest) = match inner {
            [] => return Some(text),
            [b'\\', next, rest @ ..] if [b'\\', quote].contains(next) => (next, rest),
            [one, other, rest @ ..] if [*one, *other] == [quote; 2] => (one, rest),
            [b'\\'] => return None,
            [byte, ..] if *byte == quote => return None,
            [byte, rest @ ..] => (byte, rest),
        };
        text.push(*byte);
        inner = rest;
    }
}

pub(super) struct CsvRows<'t, R> {
    input: &'t Input,
    reader: R,
    parser: csv_core::Reader,
    dialect: Dialect,
    line: u64,
    last_byte: u8,
    /// The raw bytes of the current field, if it starts with a quote. `field` holds the parsed
    /// bytes.
    quoted: Vec<u8>,
    field: Vec<u8>,
}

impl<'t, R: BufRead> CsvRows<'t, R> {
    pub(super) fn new(input: &'t Input, reader: R, dialect: Dialect) -> Self {
        let parser = csv_core::ReaderBuilder::new()
            .delimiter(dialect.separator)
            .quoting(dialect.quote.is_some())
            .quote(dialect.quote.unwrap_or(b'"'))
            .escape((dialect.escape == Some(Escape::Backslash)).then_some(b'\\'))
            .build();
        let (quoted, field) = (Vec::new(), vec![0; 1024]);
        Self { input, reader, parser, dialect, line: 1, last_byte: 0, quoted, field }
    }

    /// Reads the next row that is not blank, and returns whether there was one.
    pub(super) fn next(&mut self, row: &mut RawRow) -> Result<bool> {
        loop {
            while self.skip(|byte| matches!(byte, b'\r' | b'\n'))? {}
            row.reset(self.line);
            loop {
                let Some(last) = self.field(row)? else { return Ok(false) };
                if last {
                    break;
                }
                row.spaced &= self.dialect.spaced && self.skip(|byte| byte == b' ')?;
            }
            row.carriage_return = self.last_byte == b'\r';
            if row.width() > 0 {
                return Ok(true);
            }
        }
    }

    /// Adds a field to the row, and returns whether it is the row's last. `None` at the end of the
    /// file.
    fn field(&mut self, row: &mut RawRow) -> Result<Option<bool>> {
        let (line, dialect, mut length) = (self.line, self.dialect, 0);
        let quote = self.peek()?.filter(|&first| Some(first) == dialect.quote);
        self.quoted.clear();
        let last = loop {
            let bytes = self.reader.fill_buf().map_err(|error| self.input.unreadable(&error))?;
            let (result, read, written) = self.parser.read_field(bytes, &mut self.field[length..]);
            if quote.is_some() {
                self.quoted.extend_from_slice(&bytes[..read]);
            }
            count_lines(&bytes[..read], &mut self.line, &mut self.last_byte);
            self.reader.consume(read);
            length += written;
            if row.bytes() + length > ROW_BYTES || row.length() > ROW_CELLS {
                let cause = if quote.is_some() { "; is a quote left open?" } else { "" };
                let why = format!("the row is far past the limit of 16 MiB on a value{cause}");
                return Err(self.input.place(line, Error::OverLimit(why).into()));
            }
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::OutputFull => self.field.resize(length * 2, 0),
                ReadFieldResult::Field { record_end } => break record_end,
                ReadFieldResult::End => return Ok(None),
            }
        };
        let mut field = Cow::Borrowed(&self.field[..length]);
        if let Some(quote) = quote {
            let ended = self.quoted.split_last().filter(|(end, _)| dialect.ends_cell(end));
            let raw = ended.map_or(&self.quoted[..], |(_, raw)| raw);
            let unquoted = dialect.unquote(quote, raw, &self.field[..length]);
            field = unquoted.map_err(|failure| self.input.place(line, failure))?;
            row.starts_quoted |= row.length() == 0;
            row.needs_quotes |= field.len() < raw.len()
                && field.iter().any(|byte| dialect.ends_cell(byte) || *byte == quote);
            row.backslash_quote |= dialect.escape.is_none() && field.ends_with(b"\\");
        }
        row.push(&String::from_utf8_lossy(&field));
        Ok(Some(last))
    }

    fn peek(&mut self) -> Result<Option<u8>> {
        let bytes = self.reader.fill_buf().map_err(|error| self.input.unreadable(&error))?;
        Ok(bytes.first().copied())
    }

    fn skip(&mut self, wanted: fn(u8) -> bool) -> Result<bool> {
        let Some(byte) = self.peek()?.filter(|&byte| wanted(byte)) else { return Ok(false) };
        count_lines(&[byte], &mut self.line, &mut self.last_byte);
        self.reader.consume(1);
        Ok(true)
    }
}
