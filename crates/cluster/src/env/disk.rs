//! The disk interface that a node uses.
//!
//! Writes to a file can be lost in a power cut until the file is fsynced. Creating, renaming or
//! removing a file can be lost until its folder is fsynced.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use asof_core::archive::SortedFile;

pub(crate) type RawKey = [u8; 11];
/// Bytes that are cheap to clone.
pub(crate) type Slice = fjall::Slice;
/// The writes of one commit; `None` deletes. It is a map because fjall does not order two writes to
/// the same key within a commit.
pub(crate) type Batch = BTreeMap<RawKey, Option<Slice>>;
/// Keys with their values, in the order of the keys.
pub(crate) type Records<'a> = Box<dyn Iterator<Item = io::Result<(Slice, Slice)>> + 'a>;
/// Keeps other nodes out of a folder until it is dropped.
pub(crate) type FolderLock = Box<dyn Send + Sync>;

pub(crate) trait Disk: Send + Sync {
    /// Creates the data folder if needed, locks it, and denies other users access to the entries
    /// listed in `own_names`.
    fn claim(&self, folder: &Path, own_names: &[&str]) -> io::Result<FolderLock>;
    fn create_folder(&self, folder: &Path) -> io::Result<()>;
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
    /// The bytes that this user can still write on the disk of `path`.
    fn free_bytes(&self, path: &Path) -> u64;

    fn read(&self, path: &Path) -> io::Result<Box<dyn Read>>;
    /// Creates an empty file, truncating any existing one.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens an existing file for writing, without truncating it.
    fn overwrite(&self, path: &Path) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Opens a database, or creates an empty one.
    fn open_database(&self, path: &Path) -> io::Result<Box<dyn Database>>;
    /// Opens a database that may end in a torn write after a crash. If `check` rejects the
    /// recovered records, its journals are left as they were found.
    fn recover_database(
        &self,
        path: &Path,
        check: &mut dyn FnMut(Records) -> io::Result<()>,
    ) -> io::Result<Box<dyn Database>>;

    /// Copies the records of an open database to new files, which have no trace of deleted ones.
    fn copy_database(&self, path: &Path, database: &dyn Database) -> io::Result<()>;
    /// Puts that copy in place of the database, which must be closed. A crash leaves one of the two.
    fn replace_database(&self, path: &Path) -> io::Result<()>;

    /// `cache_bytes` bounds the memory in which the open files keep what they have read.
    fn sorted_files(&self, cache_bytes: u64) -> Box<dyn SortedFiles>;

    fn rename_durably(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.rename(from, to)?;
        self.sync_folder(to.parent().unwrap_or(to))
    }
}

pub(crate) trait File: Write + Send {
    fn write_at_start(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

/// A sorted key-value store. After a crash it holds a prefix of its commits, which includes every
/// commit that was fsynced.
pub(crate) trait Database: Send + Sync {
    /// After a failure, every commit fails until the database is reopened. The error is
    /// [`io::ErrorKind::BrokenPipe`] if an earlier background write failed, whatever the cause.
    fn commit(&self, batch: &Batch, sync: bool) -> io::Result<()>;
    fn range(&self, keys: Range<RawKey>) -> Records<'_>;
}

/// Writes and opens the files of the archive.
pub(crate) trait SortedFiles: Send + Sync {
    fn create(&self, path: &Path) -> io::Result<Box<dyn SortedWriter>>;
    /// The file, and its size in bytes. It must not be renamed or removed while it is open.
    fn open(&self, path: &Path) -> io::Result<(Box<dyn SortedFile>, u64)>;
    fn cached_bytes(&self) -> u64;
}

pub(crate) trait SortedWriter {
    /// Adds a record, whose key must be greater than the one before.
    fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()>;
    /// Completes the file, and fsyncs it.
    fn finish(self: Box<Self>) -> io::Result<()>;
}
