//! `node.json`: the node's identity, and the format version of its folder.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asof_core::FormatVersion;
use asof_format::folder::Identity;
use parking_lot::Mutex;
use serde::Deserialize;

use super::errors::{damaged, with_path};
use crate::env::Disk;

pub(super) const NAME: &str = "node.json";
pub(super) const DRAFT: &str = "node.json.new";

pub(crate) struct IdentityFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    stored: Mutex<Option<Identity>>,
}

impl IdentityFile {
    pub(crate) fn open(disk: Arc<dyn Disk>, folder: &Path) -> io::Result<Self> {
        let path = folder.join(NAME);
        Ok(Self { stored: read(&*disk, &path)?.into(), disk, path })
    }

    pub(crate) fn get(&self) -> Option<Identity> {
        self.stored.lock().clone()
    }

    pub(crate) fn save(&self, mut identity: Identity) -> io::Result<()> {
        let mut stored = self.stored.lock();
        identity.format = stored.iter().map(|old| old.format).fold(identity.format, Ord::max);
        let draft = self.path.with_file_name(DRAFT);
        let write = || {
            let mut file = self.disk.create(&draft)?;
            serde_json::to_writer_pretty(&mut file, &identity)?;
            file.write_all(b"\n")?;
            file.sync()?;
            self.disk.rename_durably(&draft, &self.path)
        };
        write().map_err(|error| with_path(&self.path, error))?;
        *stored = Some(identity);
        Ok(())
    }

    /// Must be called before anything in that format is written to the folder. An older release
    /// then rejects the folder as too new, instead of reporting it as damaged.
    pub(super) fn raise_format(&self, format: FormatVersion) -> io::Result<()> {
        let older = self.stored.lock().as_ref().filter(|old| old.format < format).cloned();
        older.map_or(Ok(()), |older| self.save(Identity { format, ..older }))
    }
}

pub(super) fn read(disk: &dyn Disk, path: &Path) -> io::Result<Option<Identity>> {
    #[derive(Deserialize)]
    struct Format {
        format: FormatVersion,
    }

    let mut text = Vec::new();
    match disk.read(path).and_then(|mut file| file.read_to_end(&mut text)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| with_path(path, error))?,
    };
    let Format { format } = serde_json::from_slice(&text).map_err(|error| damaged(path, error))?;
    format.known().map_err(|error| with_path(path, error))?;
    serde_json::from_slice(&text).map_err(|error| damaged(path, error))
}
