//! Compressed files, and how much they may unpack to.

use std::fs::File;
use std::io::{self, Read, Seek, Write};

use asof_client::Error;
use flate2::read::MultiGzDecoder;
use zip::ZipArchive;

use crate::blocking::no_scratch;
use crate::{Failure, Result, text};

/// The limit on the compression ratio. Real tables compress 5 to 20 times, and a decompression bomb
/// about 1,000 times.
const RATIO: u64 = 200;
const ALWAYS_ALLOWED: u64 = 64 << 20;

/// The limit on the unpacked size of an archive of `size` bytes.
pub(super) fn most_unpacked(size: u64) -> u64 {
    size.saturating_mul(RATIO).max(ALWAYS_ALLOWED)
}

pub(super) fn too_large(name: &str, most: u64) -> Failure {
    let why = format!("{name} unpacks to more than its limit of {}", text::size(most));
    Failure::from(Error::OverLimit(why))
        .advise("nothing was changed; if you trust the file, unpack it or save it as CSV first")
}

pub(super) fn damaged(name: &str, error: impl std::fmt::Display) -> Failure {
    Failure::invalid(format!("{name} is damaged or cut short: {error}"))
        .advise("nothing was changed; fetch or save the file again")
}

/// Unpacks gzip into a temporary file of at most `most` bytes.
pub(super) fn gunzip(packed: impl Read, name: &str, most: u64) -> Result<File> {
    let mut decoder = MultiGzDecoder::new(packed);
    let mut file = tempfile::tempfile().map_err(no_scratch)?;
    let (mut piece, mut size) = (vec![0; 64 << 10], 0);
    loop {
        let read = decoder.read(&mut piece).map_err(|error| damaged(name, error))?;
        size += read as u64;
        match read {
            0 => return Ok(file),
            _ if size > most => return Err(too_large(name, most)),
            _ => file.write_all(&piece[..read]).map_err(no_scratch)?,
        }
    }
}

/// Makes sure that a zip archive is a whole workbook that unpacks to at most `most` bytes. The
/// sizes that an archive declares can be false, so its parts are unpacked and counted.
pub(super) fn check_workbook(packed: impl Read + Seek, name: &str, most: u64) -> Result<()> {
    let mut archive = ZipArchive::new(packed)
        .map_err(|error| damaged(&format!("{name}, a spreadsheet or a zip archive,"), error))?;
    if archive.index_for_name("_rels/.rels").is_none() {
        return Err(Failure::invalid(format!("{name} is a zip archive, and no .xlsx workbook"))
            .advise("unpack it, or if it is a spreadsheet save it as .xlsx or CSV"));
    }
    let mut left = most;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(|error| damaged(name, error))?;
        let size = io::copy(&mut part.take(left + 1), &mut io::sink());
        let size = size.map_err(|error| damaged(name, error))?;
        left = left.checked_sub(size).ok_or_else(|| too_large(name, most))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use zip::ZipWriter;
    use zip::write::SimpleFileOptions;

    use super::*;

    #[test]
    fn the_parts_of_a_workbook_count_together_against_the_limit() {
        let mut archive = ZipWriter::new(io::Cursor::new(Vec::new()));
        for part in ["_rels/.rels", "xl/sharedStrings.xml"] {
            archive.start_file(part, SimpleFileOptions::default()).unwrap();
            archive.write_all(&[b' '; 5000]).unwrap();
        }
        let archive = archive.finish().unwrap();
        assert_eq!(check_workbook(archive.clone(), "a.xlsx", 10_000), Ok(()));
        assert_eq!(check_workbook(archive, "a.xlsx", 9_999), Err(too_large("a.xlsx", 9_999)));
    }
}
