//! Opens a data folder: locks it, and checks its log.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asof_core::meta::Group;
use asof_format::folder::Identity;
use parking_lot::Mutex;

use super::checkpoint::{CheckpointFile, DRAFT};
use super::errors::{damaged, with_path};
use super::identity::{self, IdentityFile};
use super::log_writer::{self, LogWriter};
use super::recovery::Recovered;
use crate::env::{Disk, FolderLock};

const CHECKPOINTS: &str = "checkpoints";
pub(super) const ARCHIVE: &str = "archive";
const OWN_NAMES: [&str; 6] = [
    identity::NAME,
    identity::DRAFT,
    log_writer::DATABASE,
    log_writer::SYNC_MARKER,
    CHECKPOINTS,
    ARCHIVE,
];

pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) identity: Arc<IdentityFile>,
    pub(crate) log: Arc<LogWriter>,
    pub(super) disk: Arc<dyn Disk>,
    lock: Mutex<Option<FolderLock>>,
}

/// What a folder held when it was opened.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) identity: Option<Identity>,
    pub(crate) groups: BTreeMap<Group, Recovered>,
}

impl Folder {
    /// Creates the folder if needed.
    pub(crate) fn open(disk: Arc<dyn Disk>, path: &Path) -> io::Result<(Self, Contents)> {
        let lock = Some(disk.claim(path, &OWN_NAMES)?).into();
        let identity = Arc::new(IdentityFile::open(disk.clone(), path)?);
        let (log, groups) = match identity.get() {
            Some(_) => LogWriter::open(disk.clone(), path, identity.clone())?,
            None => (LogWriter::create(disk.clone(), path, identity.clone())?, BTreeMap::new()),
        };
        let (checkpoints, archive) = (path.join(CHECKPOINTS), path.join(ARCHIVE));
        prepare(&*disk, &checkpoints)?;
        prepare(&*disk, &archive)?;
        if identity.get().is_none() && !disk.list(&archive)?.is_empty() {
            return Err(damaged(&path.join(identity::NAME), "it is missing"));
        }
        // A process that was killed may have renamed a file without syncing its folder. This one is
        // about to rely on that file, so a power cut must not undo the rename.
        for folder in [path, &checkpoints, &archive] {
            disk.sync_folder(folder).map_err(|error| with_path(folder, error))?;
        }
        let contents = Contents { identity: identity.get(), groups };
        Ok((Self { path: path.into(), identity, log, disk, lock }, contents))
    }

    /// Whether a node has been started on this folder. Nothing is created.
    pub(crate) fn exists(disk: &dyn Disk, path: &Path) -> io::Result<bool> {
        Ok(identity::read(disk, &path.join(identity::NAME))?.is_some())
    }

    pub(crate) fn checkpoint(&self, group: Group) -> CheckpointFile {
        let folder = self.path.join(CHECKPOINTS);
        CheckpointFile::new(self.disk.clone(), &folder, group, self.identity.clone())
    }

    /// The files in the folders of the checkpoints and of the archive.
    pub(crate) fn files(&self) -> io::Result<Vec<PathBuf>> {
        Ok([
            self.disk.list(&self.path.join(CHECKPOINTS))?,
            self.disk.list(&self.path.join(ARCHIVE))?,
        ]
        .concat())
    }

    pub(super) fn free_bytes(&self) -> u64 {
        self.disk.free_bytes(&self.path)
    }

    /// Flushes and closes the log, and releases the folder's lock.
    pub(crate) async fn close(&self) {
        self.log.close().await;
        self.lock.lock().take();
    }
}

pub(super) fn is_draft(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == DRAFT)
}

/// Creates a subfolder, and deletes any drafts left by an earlier run.
fn prepare(disk: &dyn Disk, folder: &Path) -> io::Result<()> {
    disk.create_folder(folder).map_err(|error| with_path(folder, error))?;
    for path in disk.list(folder)? {
        if is_draft(&path) {
            disk.remove(&path).map_err(|error| with_path(&path, error))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::LocalDisk;

    #[test]
    fn a_first_start_that_was_interrupted_can_be_made_again() {
        let folder = tempfile::tempdir().unwrap();
        drop(Folder::open(Arc::new(LocalDisk), folder.path()).unwrap());
        assert!(Folder::open(Arc::new(LocalDisk), folder.path()).unwrap().1.identity.is_none());
    }
}
