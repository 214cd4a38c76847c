//! Writes an export or a backup atomically, so that a partial file never appears.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::blocking::blocking;
use crate::{Failure, Result};

/// A file that appears under its name only once it is complete and on disk.
pub(super) struct NewFile {
    draft: NamedTempFile,
    path: PathBuf,
}

impl NewFile {
    pub(super) async fn create(path: &Path) -> Result<Self> {
        let given = path.to_owned();
        blocking(move || {
            // Resolve symlinks, so that the rename replaces the target and not the link. Refuse
            // devices, which the rename would destroy.
            let path = given.canonicalize().unwrap_or(given);
            if path.exists() && !path.is_file() {
                return Err(Failure::invalid(format!("{} is not a plain file", path.display())));
            }
            let draft = tempfile::Builder::new().prefix(".asof-").tempfile_in(folder(&path));
            // Leave the temporary file's name out of the error.
            let draft = draft.map_err(|error| unwritable(&path, &error.kind().into()))?;
            Ok(Self { draft, path })
        })
        .await
    }

    pub(super) async fn append(mut self, bytes: Vec<u8>) -> Result<Self> {
        blocking(move || match self.draft.as_file_mut().write_all(&bytes) {
            Ok(()) => Ok(self),
            Err(error) => Err(unwritable(&self.path, &error)),
        })
        .await
    }

    pub(super) async fn publish(self) -> Result<()> {
        let Self { draft, path } = self;
        blocking(move || {
            let publish = || {
                draft.as_file().sync_all()?;
                draft.persist(&path)?;
                std::fs::File::open(folder(&path))?.sync_all()
            };
            publish().map_err(|error| unwritable(&path, &error))
        })
        .await
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::io(format_args!("write {}", path.display()), error)
}
