//! Restricts a data folder to one node, by a lock, and to one user, by permissions.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::Mode;

use crate::storage::errors::with_path;

const LOCK: &str = "lock";
/// The permissions of the group and of others.
const SHARED: u32 = 0o077;

/// A locked file, unlocked explicitly on drop. Closing it is not enough while a child process that
/// is being spawned holds a copy of the descriptor.
pub(super) struct Lock(File);

impl Drop for Lock {
    fn drop(&mut self) {
        _ = self.0.unlock();
    }
}

/// Creates the folder if needed, and locks it.
pub(super) fn claim(folder: &Path, own_names: &[&str]) -> io::Result<Lock> {
    // fjall creates its own files, so only the umask can set their mode.
    let mask = rustix::process::umask(Mode::RWXG | Mode::RWXO);
    rustix::process::umask(mask | Mode::RWXG | Mode::RWXO);
    create_durably(folder).map_err(|error| with_path(folder, error))?;
    let lock = File::create(folder.join(LOCK)).map_err(|error| with_path(folder, error))?;
    if let Err(error) = lock.try_lock() {
        return Err(io::Error::other(match error {
            fs::TryLockError::WouldBlock => format!(
                "another node is running on {}; stop it, or give this one a folder of its own",
                folder.display()
            ),
            fs::TryLockError::Error(error) => with_path(folder, error).to_string(),
        }));
    }
    if let Err(error) = keep_to_owner(folder, own_names) {
        tracing::warn!("other users may be able to read {}: {error}", folder.display());
    }
    Ok(Lock(lock))
}

/// Fails if a folder is another user's, whose node could not read the files that this one writes.
pub(crate) fn check_owner(folder: &Path) -> io::Result<()> {
    let owner = fs::metadata(folder).map_err(|error| with_path(folder, error))?.uid();
    if owner == rustix::process::geteuid().as_raw() {
        return Ok(());
    }
    let why = format!("{} belongs to the user {owner}; run this as that user", folder.display());
    Err(io::Error::other(why))
}

/// A power cut can lose a new folder, with all its contents, until its parent is fsynced.
fn create_durably(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let missing = folder.ancestors().take_while(|path| !path.exists()).count();
    fs::create_dir_all(&folder)?;
    // A parent that is writable but not readable cannot be opened for fsync, and is skipped.
    let parents = folder.ancestors().skip(1).take(missing);
    parents.flat_map(File::open).try_for_each(|parent| parent.sync_all())
}

/// Removes group and other permissions from the node's files, and from the folder too unless it
/// also holds unrelated files.
fn keep_to_owner(folder: &Path, own_names: &[&str]) -> io::Result<()> {
    let mut is_shared = false;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match own_names.iter().chain([&LOCK]).any(|&name| entry.file_name() == name) {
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
