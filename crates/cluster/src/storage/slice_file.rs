//! The files in `archive/`. A file's name says what it holds, as in
//! `shard-3.cache-1.after-120.through-188.serial-57.slice`, so no manifest can disagree with them.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use asof_core::archive::{Records, Slice, SliceId, SortedFile, Span};
use asof_core::{CacheId, Epoch, FormatVersion, ShardId};
use asof_format::archive::SliceName;
use bytes::Bytes;

use super::checkpoint::DRAFT;
use super::errors::with_path;
use super::folder::{ARCHIVE, Folder};
use super::identity::IdentityFile;
use crate::env::{Disk, SortedFiles, SortedWriter};

fn file_name(SliceName { id: SliceId { shard, cache, span }, serial }: SliceName) -> String {
    let Span { after, through } = span;
    format!("shard-{shard}.cache-{cache}.after-{after}.through-{through}.serial-{serial}.slice")
}

pub(super) fn parse_name(text: &str) -> Option<SliceName> {
    let mut numbers = text.split(['.', '-']).filter_map(|part| part.parse::<u64>().ok());
    let shard = ShardId(numbers.next()?.try_into().ok()?);
    let cache = CacheId(numbers.next()?.try_into().ok()?);
    let span = Span { after: Epoch(numbers.next()?), through: Epoch(numbers.next()?) };
    let name = SliceName { id: SliceId { shard, cache, span }, serial: numbers.next()? };
    (file_name(name) == text && span.after < span.through).then_some(name)
}

pub(super) struct SliceFolder {
    pub(super) path: PathBuf,
    disk: Arc<dyn Disk>,
    identity: Arc<IdentityFile>,
    files: Box<dyn SortedFiles>,
}

impl SliceFolder {
    pub(super) fn new(folder: &Folder, cache_bytes: u64) -> Self {
        let (disk, identity) = (folder.disk.clone(), folder.identity.clone());
        let files = disk.sorted_files(cache_bytes);
        Self { path: folder.path.join(ARCHIVE), disk, identity, files }
    }

    pub(super) fn cached_bytes(&self) -> u64 {
        self.files.cached_bytes()
    }

    pub(super) fn names(&self) -> io::Result<Vec<SliceName>> {
        let paths = self.disk.list(&self.path).map_err(|error| with_path(&self.path, error))?;
        Ok(paths.iter().filter_map(|path| parse_name(path.file_name()?.to_str()?)).collect())
    }

    pub(super) fn path_of(&self, name: SliceName) -> PathBuf {
        self.path.join(file_name(name))
    }

    /// A handle by which a file can be removed, whether or not it can be opened.
    pub(super) fn handle(&self, name: SliceName) -> Arc<Handle> {
        Handle::new(self.disk.clone(), self.path_of(name), false)
    }

    pub(super) fn open(&self, id: SliceId, handle: &Arc<Handle>) -> io::Result<Opened> {
        let (file, bytes) = self.files.open(&handle.path)?;
        let file = Arc::new(OpenFile { file, _handle: handle.clone() });
        Ok(Opened { slice: Arc::new(Slice::open(id, file.clone(), bytes)?), file })
    }

    pub(super) fn draft(&self, id: SliceId) -> io::Result<SliceDraft> {
        self.identity.raise_format(FormatVersion::NEWEST)?;
        let path = self.path.join(format!("{:016x}.{DRAFT}", fastrand::u64(..)));
        let handle = Handle::new(self.disk.clone(), path, true);
        let writer = self.files.create(&handle.path).map_err(|error| handle.error(error))?;
        Ok(SliceDraft { id, writer: Some(writer), handle })
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.disk.sync_folder(&self.path).map_err(|error| with_path(&self.path, error))
    }

    /// Gives a finished draft its name, so that it outlasts a power cut.
    pub(super) fn name(&self, draft: &SliceDraft, name: SliceName) -> io::Result<()> {
        let path = self.path_of(name);
        self.disk.rename_durably(&draft.handle.path, &path).map_err(|error| with_path(&path, error))
    }
}

/// Removes a file that is no longer wanted, once its last reader has let go of it.
pub(super) struct Handle {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    is_unwanted: AtomicBool,
}

impl Handle {
    fn new(disk: Arc<dyn Disk>, path: PathBuf, is_unwanted: bool) -> Arc<Self> {
        Arc::new(Self { disk, path, is_unwanted: is_unwanted.into() })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn discard(&self) {
        self.is_unwanted.store(true, SeqCst);
    }

    fn error(&self, error: io::Error) -> io::Error {
        with_path(&self.path, error)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if *self.is_unwanted.get_mut() {
            // A file that is left behind is removed at the next start.
            _ = self.disk.remove(&self.path);
        }
    }
}

#[derive(Clone)]
pub(super) struct Opened {
    pub(super) slice: Arc<Slice>,
    pub(super) file: Arc<dyn SortedFile>,
}

struct OpenFile {
    file: Box<dyn SortedFile>,
    _handle: Arc<Handle>,
}

impl SortedFile for OpenFile {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.file.get(key)
    }

    fn range(&self, keys: Range<Vec<u8>>) -> Records<'_> {
        self.file.range(keys)
    }
}

/// A slice that is being written. It is removed on drop, unless the archive has adopted it.
pub(crate) struct SliceDraft {
    pub(super) id: SliceId,
    writer: Option<Box<dyn SortedWriter>>,
    pub(super) handle: Arc<Handle>,
}

impl SliceDraft {
    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let writer = self.writer.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        writer.push(key, value).map_err(|error| self.handle.error(error))
    }

    pub(super) fn finish(&mut self) -> io::Result<()> {
        let writer = self.writer.take().ok_or(io::ErrorKind::BrokenPipe)?;
        writer.finish().map_err(|error| self.handle.error(error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_that_the_archive_would_give_is_taken_for_a_slice() {
        let text = "shard-3.cache-1.after-120.through-188.serial-57.slice";
        assert_eq!(parse_name(text).map(file_name).as_deref(), Some(text));
        for other in [format!("{text}.bak"), text.replace("188", "120"), ".DS_Store".into()] {
            assert_eq!(parse_name(&other), None, "{other}");
        }
    }
}
