//! Replaces the log's database with a copy. fjall keeps deleted records in its journal and its
//! tables for as long as it likes, and an erasure cannot wait for that.
//!
//! The copy is made as `log.new`. Then `log` becomes `log.old`, which says that the copy is whole.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::database::{Fjall, io_error};
use crate::env::{Batch, Database};
use crate::storage::errors::invalid;

const BATCH_BYTES: usize = 1 << 20;

fn new_and_old(path: &Path) -> [PathBuf; 2] {
    ["new", "old"].map(|extension| path.with_extension(extension))
}

pub(super) fn copy(path: &Path, database: &dyn Database) -> io::Result<()> {
    settle(path)?;
    let [new, _] = new_and_old(path);
    DirBuilder::new().mode(0o700).create(&new)?;
    let fill = || {
        let (copy, mut batch, mut bytes) = (Fjall::open(&new).map_err(io_error)?, Batch::new(), 0);
        for record in database.range([0; _]..[u8::MAX; _]) {
            let (key, value) = record?;
            bytes += value.len();
            let key =
                key[..].try_into().map_err(|_| invalid("it has a record of an unknown kind"))?;
            batch.insert(key, Some(value));
            if bytes >= BATCH_BYTES {
                copy.commit(&std::mem::take(&mut batch), true)?;
                bytes = 0;
            }
        }
        copy.commit(&batch, true)
    };
    fill().inspect_err(|_| _ = fs::remove_dir_all(&new))
}

pub(super) fn replace(path: &Path) -> io::Result<()> {
    let [_, old] = new_and_old(path);
    sync_parent(path)?;
    fs::rename(path, old)?;
    settle(path)
}

/// Finishes a replacement that has got past its first rename, and removes what any has left.
pub(super) fn settle(path: &Path) -> io::Result<()> {
    let [new, old] = new_and_old(path);
    if old.try_exists()? && !path.try_exists()? {
        fs::rename(&new, path)?;
        sync_parent(path)?;
    }
    for left in [new, old] {
        if left.try_exists()? {
            fs::remove_dir_all(left)?;
            sync_parent(path)?;
        }
    }
    Ok(())
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::env::Disk;
    use crate::storage::LocalDisk;

    #[test]
    fn a_crash_at_any_step_leaves_one_whole_database_and_nothing_else() {
        for renames in 0..=2 {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("log");
            let ([new, old], database) = (new_and_old(&path), Fjall::open(&path).unwrap());
            database.commit(&Batch::from([([1; _], Some("kept".into()))]), true).unwrap();
            copy(&path, &database).unwrap();
            drop(database);
            for (from, to) in [(&path, &old), (&new, &path)].into_iter().take(renames) {
                fs::rename(from, to).unwrap();
            }

            let database = LocalDisk.recover_database(&path, &mut |_| Ok(())).unwrap();
            let values: Vec<_> = database.range([0; _]..[9; _]).map(|it| it.unwrap().1).collect();
            assert_eq!(values, [b"kept"]);
            assert_eq!(LocalDisk.list(folder.path()).unwrap(), [path]);
        }
    }
}
