//! Detects a file's type from its first bytes.

use crate::{Failure, Result};

/// How a backup starts.
pub(crate) const BACKUP_MAGIC: &[u8] = b"asof backup\n";

const DUMP: &str = "a Redis or Valkey dump (RDB), which asof does not read";
const FROM_DUMP: &str = "start such a server on it, and run `import redis://HOST`";
const PACKED: &str = "unpack it first; gzip is the only compression that is read";

/// Unsupported formats that users may try to import: the magic bytes, a description, and what to do
/// instead.
const FOREIGN: [(&[u8], &str, &str); 16] = [
    (b"REDIS00", DUMP, FROM_DUMP),
    (b"VALKEY0", DUMP, FROM_DUMP),
    (b"PK\x03\x04", "a spreadsheet or a zip archive", "save or unpack it as JSON Lines"),
    (
        b"\xd0\xcf\x11\xe0",
        "an Excel workbook in the old format, or one with a password",
        "save it as .xlsx without a password, or as CSV",
    ),
    (b"\x1f\x8b", "compressed twice", "unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd", PACKED),
    (b"\xfd7zXZ\0", "compressed with xz", PACKED),
    (b"BZh91AY&SY", "compressed with bzip2", PACKED),
    (b"7z\xbc\xaf", "a 7-Zip archive", PACKED),
    (b"SQLite format 3\0", "an SQLite database", "export a table as CSV or JSON"),
    (b"PAR1\x15", "a Parquet file", "convert it to CSV or JSON Lines"),
    (b"%PDF-", "a PDF document", "find the data as CSV or JSON"),
    (b"\xff\xfe\0\0", "in UTF-32", "save it as UTF-8"),
    (b"<!doctype html", "a web page", "use the address of the raw file"),
    (b"<?xml ", "XML", "convert it to CSV or JSON Lines"),
    (BACKUP_MAGIC, "a backup", "load it with `snapshot load`"),
];

pub(super) fn is_gzip(start: &[u8]) -> bool {
    start.starts_with(b"\x1f\x8b")
}

pub(super) fn is_zip(start: &[u8]) -> bool {
    start.starts_with(b"PK\x03\x04")
}

/// Refuses a file in a known unsupported format, and names that format.
pub(super) fn refuse_foreign(name: &str, start: &[u8]) -> Result<()> {
    let starts =
        |magic: &[u8]| start.get(..magic.len()).is_some_and(|s| s.eq_ignore_ascii_case(magic));
    let is_tar = matches!(start.get(257..263), Some(b"ustar\0" | b"ustar ")) && start.contains(&0);
    let (what, remedy) = match FOREIGN.iter().find(|(magic, ..)| starts(magic)) {
        Some(&(_, what, remedy)) => (what, remedy),
        None if is_tar => ("a tar archive", "unpack it, and name the file that holds the rows"),
        None => return Ok(()),
    };
    Err(Failure::invalid(format!("{name} is {what}")).advise(remedy))
}
