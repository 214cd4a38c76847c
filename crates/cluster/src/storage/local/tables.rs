//! Sorted files as single tables of `lsm-tree`, outside any tree: compressed, with a checksum on
//! each block, an index and a Bloom filter.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, io};

use asof_core::archive::{Records, SortedFile};
use bytes::Bytes;
use lsm_tree::table::Writer;
use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{
    Cache, Checksum, CompressionType, DescriptorTable, InternalValue, SeqNo, Table, UserKey,
    ValueType,
};

use super::database::io_error;
use crate::env::{SortedFiles, SortedWriter};

const BLOCK_BYTES: u32 = 8 << 10;
/// The most files that stay open. Others are opened when they are read.
const OPEN_FILES: usize = 256;
/// The bytes between fsyncs. One large fsync at the end would delay the log's fsyncs.
const SYNC_EVERY: usize = 8 << 20;

fn table_error(error: lsm_tree::Error) -> io::Error {
    io_error(fjall::Error::Storage(error))
}

/// The size of a table's file. Fails if its list of sections is absurdly long: `lsm-tree` reserves
/// memory for that list before it checks the checksum, and so would abort the process.
fn checked_size(path: &Path) -> io::Result<u64> {
    const MAX_SECTIONS: u32 = 64;
    let file = fs::File::open(path)?;
    let (bytes, mut place, mut sections) = (file.metadata()?.len(), [0; 8], [0; 4]);
    // The file ends with the place and the length of the list, which has its count after a tag.
    file.read_exact_at(&mut place, bytes.saturating_sub(16))?;
    file.read_exact_at(&mut sections, u64::from_le_bytes(place).min(bytes) + 4)?;
    match u32::from_le_bytes(sections) {
        ..=MAX_SECTIONS => Ok(bytes),
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "its list of sections is too long")),
    }
}

pub(super) struct Tables {
    cache: Arc<Cache>,
    descriptors: Arc<DescriptorTable>,
    /// Each opened file poses as the only table of a tree, whose id keeps it apart in the caches.
    next_tree: AtomicU64,
}

impl Tables {
    pub(super) fn new(cache_bytes: u64) -> Self {
        Self {
            cache: Cache::with_capacity_bytes(cache_bytes).into(),
            descriptors: DescriptorTable::new(OPEN_FILES).into(),
            next_tree: AtomicU64::new(0),
        }
    }
}

impl SortedFiles for Tables {
    fn create(&self, path: &Path) -> io::Result<Box<dyn SortedWriter>> {
        // The index and the filter are in parts, so that an open file pins next to no memory.
        let writer = (Writer::new(path.into(), 0, 0).map_err(table_error)?)
            .use_partitioned_index()
            .use_partitioned_filter()
            .use_data_block_size(BLOCK_BYTES)
            .use_data_block_compression(CompressionType::Lz4);
        Ok(Box::new(TableWriter { writer, file: fs::File::open(path)?, unsynced: 0 }))
    }

    fn open(&self, path: &Path) -> io::Result<(Box<dyn SortedFile>, u64)> {
        let (bytes, tree) = (checked_size(path)?, self.next_tree.fetch_add(1, Relaxed));
        let (cache, descriptors) = (self.cache.clone(), self.descriptors.clone());
        let (unused, shared) = (Checksum::from_raw(0), Some(descriptors.clone()));
        let table = Table::recover(path.into(), unused, 0, tree, cache, shared, false, false);
        Ok((Box::new(OpenTable { table: table.map_err(table_error)?, descriptors, tree }), bytes))
    }

    fn cached_bytes(&self) -> u64 {
        self.cache.size()
    }
}

struct TableWriter {
    writer: Writer,
    file: fs::File,
    unsynced: usize,
}

impl SortedWriter for TableWriter {
    fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let record = InternalValue::from_components(key, value, 0, ValueType::Value);
        self.writer.write(record).map_err(table_error)?;
        self.unsynced += key.len() + value.len();
        if self.unsynced >= SYNC_EVERY {
            self.unsynced = 0;
            self.file.sync_data()?;
        }
        Ok(())
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.writer.finish().map(drop).map_err(table_error)
    }
}

struct OpenTable {
    table: Table,
    descriptors: Arc<DescriptorTable>,
    tree: u64,
}

impl SortedFile for OpenTable {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let found = self.table.get(key, SeqNo::MAX, Bloom::get_hash(key)).map_err(table_error)?;
        Ok(found.map(|record| Bytes::from_owner(record.value)))
    }

    fn range(&self, keys: Range<Vec<u8>>) -> Records<'_> {
        let records = self.table.range(UserKey::from(keys.start)..UserKey::from(keys.end));
        Box::new(records.map(|record| {
            let record = record.map_err(table_error)?;
            Ok((Bytes::from_owner(record.key.user_key), Bytes::from_owner(record.value)))
        }))
    }
}

impl Drop for OpenTable {
    /// A removed file takes disk space until its descriptor is closed.
    fn drop(&mut self) {
        self.descriptors.remove_for_table(&(self.tree, 0).into());
    }
}

#[cfg(test)]
mod tests {
    use asof_core::archive::all_after;

    use super::*;

    fn records() -> Vec<(Bytes, Bytes)> {
        let record = |n: u32| (format!("key {n:03}").into(), n.to_string().repeat(200).into());
        (0..60).map(record).collect()
    }

    fn written(tables: &Tables, path: &Path) -> Vec<u8> {
        let mut writer = tables.create(path).unwrap();
        records().iter().for_each(|(key, value)| writer.push(key, value).unwrap());
        writer.finish().unwrap();
        fs::read(path).unwrap()
    }

    /// Reads a file in every way. Whatever does not fail must be right.
    fn read(tables: &Tables, path: &Path) -> io::Result<()> {
        let ((file, _), mut expected) = (tables.open(path)?, records());
        for (key, value) in expected.iter().step_by(20) {
            assert_eq!(file.get(key)?.as_ref(), Some(value));
        }
        assert_eq!(file.range(all_after(None)).collect::<io::Result<Vec<_>>>()?, expected);
        expected.reverse();
        assert_eq!(file.range(all_after(None)).rev().collect::<io::Result<Vec<_>>>()?, expected);
        Ok(())
    }

    #[test]
    fn a_file_with_any_byte_changed_or_cut_off_is_never_misread() {
        let (folder, tables) = (tempfile::tempdir().unwrap(), Tables::new(1 << 20));
        let path = folder.path().join("slice");
        let sound = written(&tables, &path);
        read(&tables, &path).unwrap();
        let mut noticed = 0;
        for place in 0..sound.len() {
            let mut changed = sound.clone();
            changed[place] ^= 0x55;
            fs::write(&path, changed).unwrap();
            noticed += usize::from(read(&tables, &path).is_err());
            fs::write(&path, &sound[..place]).unwrap();
            assert!(read(&tables, &path).is_err(), "it is cut at {place}");
        }
        assert!(noticed > sound.len() * 9 / 10, "{noticed} of {}", sound.len());
    }
}
