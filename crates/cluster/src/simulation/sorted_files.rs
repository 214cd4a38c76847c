//! Sorted files on the simulated disk: the records, and then a checksum of them all.

use std::io::{self, Read, Write};
use std::path::Path;

use asof_core::FormatVersion;
use asof_core::archive::{MemoryFile, SortedFile};
use bytes::Bytes;

use super::coverage::note;
use super::disk::Mount;
use crate::env::{Disk, File, SortedFiles, SortedWriter};

type Records = Vec<(Bytes, Bytes)>;

impl SortedFiles for Mount {
    fn create(&self, path: &Path) -> io::Result<Box<dyn SortedWriter>> {
        Ok(Box::new(Writer { file: Disk::create(self, path)?, records: Vec::new() }))
    }

    fn open(&self, path: &Path) -> io::Result<(Box<dyn SortedFile>, u64)> {
        let mut bytes = Vec::new();
        self.read(path)?.read_to_end(&mut bytes)?;
        let is_sound =
            |(body, sum): &(&[u8], &[u8; 4])| crc32fast::hash(body).to_le_bytes() == **sum;
        let Some((body, _)) = bytes.split_last_chunk().filter(is_sound) else {
            note("archive: a file was damaged");
            return Err(io::ErrorKind::InvalidData.into());
        };
        let (records, mut file): (Records, _) =
            (asof_format::decode(body, FormatVersion::NEWEST)?, MemoryFile::default());
        records.iter().for_each(|(key, value)| file.push(key, value));
        Ok((Box::new(file), bytes.len() as u64))
    }

    fn cached_bytes(&self) -> u64 {
        0
    }
}

struct Writer {
    file: Box<dyn File>,
    records: Records,
}

impl SortedWriter for Writer {
    fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.records.push((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let mut bytes = asof_format::encode(&self.records, FormatVersion::NEWEST)?;
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        self.file.write_all(&bytes)?;
        self.file.sync()
    }
}
