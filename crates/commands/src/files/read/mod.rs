//! Reads rows from files as people really save them.
//!
//! An [`Input`] is bytes that can be read more than once, a [`Text`] knows their encoding, and a
//! [`Source`] their format. Everything here blocks, and holds no more than one row at a time, but
//! for a JSON object around the rows and a workbook's table of strings.
//!
//! Where a file can be read in two ways, reading it fails with the line, both readings and the flag
//! that chooses.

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
