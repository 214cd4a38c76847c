//! The fjall database that holds the logs of all groups.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fjall::config::{CompressionPolicy, FilterPolicy};
use fjall::{AbstractTree, CompressionType, Keyspace, KeyspaceCreateOptions, PersistMode};

use crate::env::{Batch, Database, RawKey, Records};

const MEMTABLE_BYTES: u64 = 4 << 20;
/// Backpressure. Each commit to an oversize memtable adds a message to the queue of fjall's worker,
/// which holds 1,000. The worker also sends to that queue, and would deadlock if it were full.
const MAX_OVERSIZE_COMMITS: u32 = 256;

pub(super) struct Fjall {
    database: fjall::Database,
    log: Keyspace,
    oversize_commits: AtomicU32,
}

impl Fjall {
    pub(super) fn open(path: &Path) -> fjall::Result<Self> {
        // A log is written once and hardly ever read, so it gets little memory and no filters.
        // Nor is it compressed, which release 0.1.0 could not read.
        let builder = fjall::Database::builder(path).journal_compression(CompressionType::None);
        let database = builder.cache_size(1 << 20).worker_threads(1).open()?;
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES)
                .filter_policy(FilterPolicy::disabled())
                .data_block_compression_policy(CompressionPolicy::disabled())
        };
        let log = database.keyspace("log", options)?;
        Ok(Self { database, log, oversize_commits: 0.into() })
    }

    pub(super) fn all(&self) -> Records<'_> {
        records(self.log.iter())
    }

    fn write(&self, batch: &Batch, sync: bool) -> fjall::Result<()> {
        self.wait_for_flush()?;
        let mode = if sync { PersistMode::SyncData } else { PersistMode::Buffer };
        let mut writes = self.database.batch().durability(Some(mode));
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(&self.log, &key[..], value.clone()),
                None => writes.remove(&self.log, &key[..]),
            }
        }
        writes.commit()
    }

    fn wait_for_flush(&self) -> fjall::Result<()> {
        while self.log.tree.active_memtable().size() > MEMTABLE_BYTES {
            if self.oversize_commits.load(Relaxed) < MAX_OVERSIZE_COMMITS {
                self.oversize_commits.fetch_add(1, Relaxed);
                return Ok(());
            }
            // This fails if the worker has died.
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(Duration::from_millis(1));
        }
        self.oversize_commits.store(0, Relaxed);
        Ok(())
    }
}

impl Database for Fjall {
    fn commit(&self, batch: &Batch, sync: bool) -> io::Result<()> {
        self.write(batch, sync).map_err(|error| match error {
            fjall::Error::Poisoned => {
                io::Error::new(io::ErrorKind::BrokenPipe, "an earlier write has failed")
            }
            error => io_error(error),
        })
    }

    fn range(&self, keys: Range<RawKey>) -> Records<'_> {
        records(self.log.range(keys))
    }
}

fn records(found: fjall::Iter) -> Records<'static> {
    Box::new(found.map(|record| record.into_inner().map_err(io_error)))
}

/// Preserves the kind of an OS error, which is how corruption is told from other failures.
pub(super) fn io_error(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        fjall::Error::Locked => io::ErrorKind::ResourceBusy.into(),
        error => io::Error::new(io::ErrorKind::InvalidData, format!("{error:?}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With no worker, nothing ever takes the messages off the queue.
    #[test]
    fn commits_are_held_back_before_they_can_fill_the_queue_of_a_busy_worker() {
        let folder = tempfile::tempdir().unwrap();
        drop(Fjall::open(folder.path()).unwrap());
        let idle =
            fjall::Database::builder(folder.path()).worker_threads_unchecked(0).open().unwrap();
        let log = idle.keyspace("log", KeyspaceCreateOptions::default).unwrap();
        let database = Fjall { database: idle, log, oversize_commits: 0.into() };
        let batch = |bytes| Batch::from([([0; 11], Some(vec![0; bytes].into()))]);
        database.commit(&batch(MEMTABLE_BYTES as usize + 1), false).unwrap();
        (0..MAX_OVERSIZE_COMMITS).for_each(|_| database.commit(&batch(1), false).unwrap());

        std::thread::scope(|scope| {
            let held = scope.spawn(|| {
                database.commit(&batch(1), false).unwrap();
                database.log.sealed_memtable_count()
            });
            assert_eq!(database.oversize_commits.load(Relaxed), MAX_OVERSIZE_COMMITS);
            database.log.rotate_memtable().unwrap();
            assert_eq!(held.join().unwrap(), 1, "it came after the rotation");
        });
    }
}
