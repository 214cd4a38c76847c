//! Opens a data folder: locks it, keeps it to its owner, and checks its log.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asof_core::meta::Group;
use asof_format::folder::Identity;
use rustix::fs::Mode;

use super::checkpoint::{self, CheckpointFile};
use super::files::naming;
use super::identity::{self, IdentityFile};
use super::log_writer::{self, LogWriter};
use super::recovery::Recovered;

const LOCK: &str = "lock";
const CHECKPOINTS: &str = "checkpoints";
const OWN_NAMES: [&str; 6] =
    [identity::NAME, identity::DRAFT, LOCK, log_writer::DATABASE, log_writer::MARK, CHECKPOINTS];
/// The permissions of the group and of others.
const SHARED: u32 = 0o077;

pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) identity: Arc<IdentityFile>,
    pub(crate) log: Arc<LogWriter>,
    lock: File,
}

/// What a folder held when it was opened.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) identity: Option<Identity>,
    pub(crate) groups: BTreeMap<Group, Recovered>,
}

impl Folder {
    /// Makes the folder if need be.
    pub(crate) fn open(path: &Path) -> io::Result<(Self, Contents)> {
        // fjall makes its files itself, so only the mask of the process can set their mode.
        let mask = rustix::process::umask(Mode::RWXG | Mode::RWXO);
        rustix::process::umask(mask | Mode::RWXG | Mode::RWXO);
        fs::create_dir_all(path).map_err(|error| naming(path, error))?;
        let lock = File::create(path.join(LOCK)).map_err(|error| naming(path, error))?;
        if let Err(error) = lock.try_lock() {
            return Err(io::Error::other(match error {
                fs::TryLockError::WouldBlock => format!(
                    "another node is running on {}; stop it, or give this one a folder of its own",
                    path.display()
                ),
                fs::TryLockError::Error(error) => naming(path, error).to_string(),
            }));
        }
        if let Err(error) = keep_to_owner(path) {
            tracing::warn!("other users may be able to read {}: {error}", path.display());
        }
        let identity = Arc::new(IdentityFile::open(path)?);
        let (log, groups) = match identity.get() {
            Some(_) => LogWriter::open(path, identity.clone())?,
            None => (LogWriter::create(path, identity.clone())?, BTreeMap::new()),
        };
        checkpoint::prepare(&path.join(CHECKPOINTS))?;
        let contents = Contents { identity: identity.get(), groups };
        Ok((Self { path: path.into(), identity, log, lock }, contents))
    }

    pub(crate) fn checkpoint(&self, group: Group) -> CheckpointFile {
        CheckpointFile::new(&self.path.join(CHECKPOINTS), group, self.identity.clone())
    }

    /// Writes out what is queued, and lets another node have the folder.
    pub(crate) fn close(&self) {
        self.log.close();
        _ = self.lock.unlock();
    }
}

/// Takes the node's files from other users, and the folder too unless it holds anything of theirs.
fn keep_to_owner(folder: &Path) -> io::Result<()> {
    let mut is_shared = false;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match OWN_NAMES.iter().any(|&name| entry.file_name() == name) {
            true => restrict_tree(&entry.path())?,
            false => is_shared |= entry.file_name() != "lost+found",
        }
    }
    if is_shared { Ok(()) } else { restrict(folder) }
}

fn restrict_tree(path: &Path) -> io::Result<()> {
    if !path.is_symlink() && path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| restrict_tree(&entry?.path()))?;
    }
    restrict(path)
}

fn restrict(path: &Path) -> io::Result<()> {
    match fs::metadata(path)?.permissions().mode() {
        mode if mode & SHARED == 0 => Ok(()),
        mode => fs::set_permissions(path, PermissionsExt::from_mode(mode & !SHARED)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_start_that_was_interrupted_can_be_made_again() {
        let folder = tempfile::tempdir().unwrap();
        drop(Folder::open(folder.path()).unwrap());
        assert!(Folder::open(folder.path()).unwrap().1.identity.is_none());
    }
}
