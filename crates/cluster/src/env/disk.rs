//! What a node asks of a disk.
//!
//! What is written to a file can be lost in a power cut until the file is synced. The making,
//! renaming or removing of a file can be lost until its folder is synced.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

pub(crate) type RawKey = [u8; 11];
/// Bytes that are cheap to clone.
pub(crate) type Slice = fjall::Slice;
/// The writes of one commit; `None` deletes. fjall gives no order to two writes of a key in one.
pub(crate) type Batch = BTreeMap<RawKey, Option<Slice>>;
/// Keys with their values, in the order of the keys.
pub(crate) type Records<'a> = Box<dyn Iterator<Item = io::Result<(Slice, Slice)>> + 'a>;
/// Keeps other nodes out of a folder until it is dropped.
pub(crate) type FolderLock = Box<dyn Send + Sync>;

pub(crate) trait Disk: Send + Sync {
    /// Makes a data folder if need be, locks it, and keeps other users from its `own_names`.
    fn claim(&self, folder: &Path, own_names: &[&str]) -> io::Result<FolderLock>;
    fn create_folder(&self, folder: &Path) -> io::Result<()>;
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
    /// The bytes that this user can still write on the disk of `path`.
    fn free_bytes(&self, path: &Path) -> u64;

    fn read(&self, path: &Path) -> io::Result<Box<dyn Read>>;
    /// Makes an empty file, in place of any that is there.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens a file that exists, to write over it.
    fn overwrite(&self, path: &Path) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Opens a database, or makes an empty one.
    fn open_database(&self, path: &Path) -> io::Result<Box<dyn Database>>;
    /// Opens a database that a crash may have left torn. If `check` refuses what it then holds, its
    /// files are left as they were found.
    fn recover_database(
        &self,
        path: &Path,
        check: &mut dyn FnMut(Records) -> io::Result<()>,
    ) -> io::Result<Box<dyn Database>>;

    fn rename_durably(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.rename(from, to)?;
        self.sync_folder(to.parent().unwrap_or(to))
    }
}

pub(crate) trait File: Write + Send {
    fn write_at_start(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

/// A sorted table of keys and values. After a crash it has every commit up to some point, which is
/// no earlier than the last that was synced.
pub(crate) trait Database: Send + Sync {
    /// After a failure, it takes no other commit until it is opened again. The error is
    /// [`io::ErrorKind::BrokenPipe`] if an earlier write failed, in the background, for any reason.
    fn commit(&self, batch: &Batch, sync: bool) -> io::Result<()>;
    fn range(&self, keys: Range<RawKey>) -> Records<'_>;
}
