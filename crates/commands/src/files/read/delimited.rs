//! The rows of delimited text.
//!
//! `csv_core` does the parsing. It is driven a field at a time because it forgives everything: a
//! quote that is never closed would swallow the rest of the file without a word.

use std::io::BufRead;

use asof_client::{Error, limits};
use csv_core::ReadFieldResult;

use super::Text;
use crate::Result;

/// Room for the largest value, even when an export has spelt it out twice.
const ROW_BYTES: usize = 3 * limits::VALUE_BYTES;
const ROW_CELLS: usize = 100_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub(super) separator: u8,
    /// Whether a space follows each separator.
    pub(super) spaced: bool,
}

/// The cells of one row, before they have names.
#[derive(Clone, Debug, Default)]
pub(super) struct RawRow {
    /// The line on which it starts.
    pub(super) line: u64,
    /// Whether every separator had its space.
    pub(super) spaced: bool,
    /// Whether it ended as Windows ends a line.
    pub(super) carriage_return: bool,
    text: String,
    ends: Vec<usize>,
}

impl RawRow {
    pub(super) fn cells(&self) -> impl ExactSizeIterator<Item = &str> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.text[std::mem::replace(&mut start, end)..end])
    }

    /// How many cells it has, up to the last that is not blank.
    pub(super) fn width(&self) -> usize {
        let solid = self.text.trim_end().len();
        if solid == 0 { 0 } else { self.ends.partition_point(|&end| end < solid) + 1 }
    }
}

pub(super) struct RawRows<'t, R> {
    text: &'t Text,
    reader: R,
    parser: csv_core::Reader,
    dialect: Dialect,
    line: u64,
    last_byte: u8,
    /// The present field as it stands in the file if it starts with a quote, and as it reads.
    quoted: Vec<u8>,
    field: Vec<u8>,
}

impl<'t, R: BufRead> RawRows<'t, R> {
    pub(super) fn new(text: &'t Text, reader: R, dialect: Dialect) -> Self {
        let parser = csv_core::ReaderBuilder::new().delimiter(dialect.separator).build();
        let (quoted, field) = (Vec::new(), vec![0; 1024]);
        Self { text, reader, parser, dialect, line: 1, last_byte: 0, quoted, field }
    }

    /// Reads the next row that is not blank, and says whether there was one.
    pub(super) fn next(&mut self, row: &mut RawRow) -> Result<bool> {
        loop {
            while self.skip(|byte| matches!(byte, b'\r' | b'\n'))? {}
            row.text.clear();
            row.ends.clear();
            (row.line, row.spaced) = (self.line, true);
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

    /// Adds a field to the row, and says whether it is the last. At the file's end, `None`.
    fn field(&mut self, row: &mut RawRow) -> Result<Option<bool>> {
        let (line, mut length) = (self.line, 0);
        let is_quoted = self.peek()? == Some(b'"');
        self.quoted.clear();
        let last = loop {
            let input =
                self.reader.fill_buf().map_err(|error| self.text.input.unreadable(&error))?;
            let (result, read, written) = self.parser.read_field(input, &mut self.field[length..]);
            if is_quoted {
                self.quoted.extend_from_slice(&input[..read]);
            }
            count_lines(&input[..read], &mut self.line, &mut self.last_byte);
            self.reader.consume(read);
            length += written;
            if row.text.len() + length > ROW_BYTES || row.ends.len() > ROW_CELLS {
                let cause = if is_quoted { "; is a quote left open?" } else { "" };
                let why = format!("the row is far past the limit of 16 MiB on a value{cause}");
                return Err(self.text.place(line, Error::OverLimit(why).into()));
            }
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::OutputFull => self.field.resize(length * 2, 0),
                ReadFieldResult::Field { record_end } => break record_end,
                ReadFieldResult::End => return Ok(None),
            }
        };
        let mut field = &self.field[..length];
        if is_quoted {
            let ends = |byte: &u8| [self.dialect.separator, b'\r', b'\n'].contains(byte);
            let raw = self
                .quoted
                .split_last()
                .filter(|(end, _)| ends(end))
                .map_or(&self.quoted[..], |(_, raw)| raw);
            let quotes = |bytes| memchr::memchr_iter(b'"', bytes).count();
            let closed =
                raw.trim_ascii_end().ends_with(b"\"") && quotes(raw) == 2 * quotes(field) + 2;
            if closed {
                field = &field[..length.saturating_sub(raw.len() - raw.trim_ascii_end().len())];
            } else if quotes(raw) % 2 == 0 && !raw.iter().any(ends) {
                // As in `"Big" Corp`, where the quotes are part of the text.
                field = raw;
            } else {
                return Err(self
                    .text
                    .fault(line, "a quote opens here, and is not closed at the end of its cell"));
            }
        }
        row.text += &String::from_utf8_lossy(field);
        row.ends.push(row.text.len());
        Ok(Some(last))
    }

    fn peek(&mut self) -> Result<Option<u8>> {
        let input = self.reader.fill_buf().map_err(|error| self.text.input.unreadable(&error))?;
        Ok(input.first().copied())
    }

    fn skip(&mut self, wanted: fn(u8) -> bool) -> Result<bool> {
        let Some(byte) = self.peek()?.filter(|&byte| wanted(byte)) else { return Ok(false) };
        count_lines(&[byte], &mut self.line, &mut self.last_byte);
        self.reader.consume(1);
        Ok(true)
    }
}

/// Counts CR, LF and CRLF as one line end each.
pub(super) fn count_lines(bytes: &[u8], line: &mut u64, last_byte: &mut u8) {
    for &byte in bytes {
        *line += u64::from(byte == b'\r' || (byte == b'\n' && *last_byte != b'\r'));
        *last_byte = byte;
    }
}
