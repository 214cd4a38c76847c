//! What the archive needs of a file: records sorted by key, written once.

use std::io;
use std::ops::Range;

use asof_format::archive::Span;
use bytes::Bytes;

/// Keys with their values, in the order of the keys.
pub type Records<'a> = Box<dyn DoubleEndedIterator<Item = io::Result<(Bytes, Bytes)>> + 'a>;

/// Adds a record to a new file. Its key is greater than the one before.
pub type Put<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> io::Result<()>;

/// An immutable file of sorted records. A damaged record is an error, never wrong bytes.
pub trait SortedFile: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;
    fn range(&self, keys: Range<Vec<u8>>) -> Records<'_>;
}

/// Why the archive could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    /// The slice for this span is missing or damaged.
    #[error("{1}")]
    Unreadable(Span, io::Error),
    /// A slice has been thinned for a later horizon than this replica knows of yet.
    #[error("this replica is behind its archive")]
    Thinned,
    #[error(transparent)]
    Unwritable(#[from] io::Error),
}

/// A sorted file in memory, for tests and the simulation.
#[derive(Default)]
pub struct MemoryFile {
    records: Vec<(Bytes, Bytes)>,
}

impl MemoryFile {
    /// Adds a record, whose key must be greater than the one before.
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        let last = self.records.last();
        assert!(last.is_none_or(|(last, _)| last < key), "the records are not in order");
        self.records.push((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> u64 {
        let each = self.records.iter().map(|(key, value)| key.len() + value.len());
        (each.sum::<usize>() + size_of_val(&self.records[..])) as u64
    }

    fn count_before(&self, key: &[u8]) -> usize {
        self.records.partition_point(|(other, _)| other < key)
    }
}

impl SortedFile for MemoryFile {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let found = self.records.get(self.count_before(key)).filter(|(other, _)| other == key);
        Ok(found.map(|(_, value)| value.clone()))
    }

    fn range(&self, keys: Range<Vec<u8>>) -> Records<'_> {
        let places = self.count_before(&keys.start)..self.count_before(&keys.end);
        Box::new(self.records.get(places).unwrap_or_default().iter().cloned().map(Ok))
    }
}
