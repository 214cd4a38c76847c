//! Reads rows from CSV, JSON and workbook files.
//!
//! An [`Input`] is bytes that can be read more than once, a [`Text`] adds their encoding, and a
//! [`Source`] their format. All of this code blocks. It holds one row in memory at a time, except
//! for a JSON object that wraps the rows, and a workbook's shared strings.
//!
//! If a file is ambiguous, the error gives the line, both interpretations and the flag that chooses
//! between them.

mod archive;
mod cell;
mod csv_rows;
mod dates;
mod decimals;
mod delimited;
mod envelope;
mod header;
mod input;
pub(super) mod json;
pub(super) mod redis;
mod signature;
mod source;
mod table;
mod text;
mod totals;
mod workbook;

pub(super) use self::cell::{Cell, require_cell};
pub(super) use self::dates::{DateReader, Dates, parse_date};
pub(super) use self::decimals::{Marks, Treatment, plain_number};
pub(super) use self::input::Input;
pub(super) use self::signature::BACKUP_MAGIC;
pub(super) use self::source::Source;
pub(super) use self::text::Text;
pub(super) use self::totals::Totals;
