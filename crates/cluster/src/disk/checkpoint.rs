//! A group's checkpoint file.
//!
//! It is `asofckpt`, the format as 4 bytes, and then frames of `length (4), CRC-32 (4), bytes`, all
//! little-endian. The first frame names the group and how much of the log the file stands for, the
//! next ones are the state machine's chunks, and an empty one ends the file.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use asof_core::meta::Group;
use parking_lot::Mutex;

use super::{damaged, naming, newer, rename_durably};
use crate::raft::stored::{Coverage, end};
use crate::raft::{Loaded, Loader};

const MAGIC: &[u8; 8] = b"asofckpt";
const FORMAT: u32 = 1;
const DRAFT: &str = "draft";
/// Syncing as it goes keeps one large flush from holding up the log's.
const SYNC_EVERY: usize = 1 << 20;

/// Makes the folder of checkpoints, and clears it of the drafts of an earlier run.
pub(super) fn prepare(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder).map_err(|error| naming(folder, error))?;
    for file in fs::read_dir(folder)? {
        let path = file?.path();
        if path.extension().is_some_and(|extension| extension == DRAFT) {
            fs::remove_file(&path).map_err(|error| naming(&path, error))?;
        }
    }
    Ok(())
}

pub(crate) struct CheckpointFile {
    path: PathBuf,
    group: Group,
    /// How many entries the file stands for; `u64::MAX` once retired, so that no draft replaces it.
    covers: Mutex<u64>,
}

/// A checkpoint that is being written. Unless it is adopted, it is deleted.
pub(crate) struct Draft {
    path: PathBuf,
    file: File,
    covers: u64,
    unsynced: usize,
}

impl CheckpointFile {
    pub(super) fn new(folder: &Path, group: Group) -> Self {
        let name = format!("{group}.checkpoint").replace(' ', "-");
        Self { path: folder.join(name), group, covers: Mutex::new(0) }
    }

    /// How many entries it stands for. While a draft is being adopted, none are promised.
    pub(crate) fn covers(&self) -> u64 {
        self.covers.try_lock().map_or(0, |covers| *covers)
    }

    /// Reads the file, which must stand for at least the `needed` entries that the log has purged.
    pub(crate) fn load(
        &self,
        needed: u64,
        loader: Loader,
    ) -> io::Result<Option<(Coverage, Loaded)>> {
        let mut file = match File::open(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(naming(&self.path, error));
            }
            Err(_) if needed == 0 => return Ok(None),
            Err(_) => return Err(damaged(&self.path, "it is missing")),
            Ok(file) => BufReader::new(file),
        };
        let damage = |error: io::Error| match error.kind() {
            io::ErrorKind::UnexpectedEof => damaged(&self.path, "it is cut short"),
            _ => damaged(&self.path, error),
        };
        if &read_array(&mut file).map_err(damage)? != MAGIC {
            return Err(damaged(&self.path, "it is no checkpoint"));
        }
        match u32::from_le_bytes(read_array(&mut file).map_err(damage)?) {
            FORMAT => {}
            format => return Err(newer(&self.path, format)),
        }
        let (coverage, loaded) = self.read_frames(&mut file, loader).map_err(damage)?;
        if end(coverage.applied) < needed {
            return Err(damaged(&self.path, "it is older than the start of the log"));
        }
        *self.covers.lock() = end(coverage.applied);
        Ok(Some((coverage, loaded)))
    }

    fn read_frames(
        &self,
        file: &mut impl Read,
        mut loader: Loader,
    ) -> io::Result<(Coverage, Loaded)> {
        let mut frame = Vec::new();
        read_frame(file, &mut frame)?;
        let (group, coverage): (Group, Coverage) =
            postcard::from_bytes(&frame).map_err(io::Error::other)?;
        if group != self.group {
            return Err(io::Error::other(format!("it belongs to {group}")));
        }
        while read_frame(file, &mut frame)? {
            loader.push(&frame)?;
        }
        Ok((coverage, loader.finish()?))
    }

    pub(crate) fn draft(&self, coverage: &Coverage) -> io::Result<Draft> {
        let path = self.path.with_extension(format!("{:08x}.{DRAFT}", fastrand::u32(..)));
        let file = File::create_new(&path).map_err(|error| naming(&path, error))?;
        let mut draft = Draft { path, file, covers: end(coverage.applied), unsynced: 0 };
        draft.file.write_all(&[&MAGIC[..], &FORMAT.to_le_bytes()].concat())?;
        draft.push(&postcard::to_stdvec(&(self.group, coverage)).map_err(io::Error::other)?)?;
        Ok(draft)
    }

    /// Makes a finished draft the checkpoint, unless the one in place is newer.
    pub(crate) fn adopt(&self, draft: Draft) -> io::Result<()> {
        let mut covers = self.covers.lock();
        if draft.covers > *covers {
            rename_durably(&draft.path, &self.path).map_err(|error| naming(&self.path, error))?;
            *covers = draft.covers;
        }
        Ok(())
    }

    pub(crate) fn retire(&self) -> io::Result<()> {
        *self.covers.lock() = u64::MAX;
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(naming(&self.path, error)),
            _ => Ok(()),
        }
    }
}

impl Draft {
    pub(crate) fn push(&mut self, chunk: &[u8]) -> io::Result<()> {
        if chunk.is_empty() {
            return Ok(());
        }
        let length = u32::try_from(chunk.len()).map_err(io::Error::other)?;
        self.file
            .write_all([length, crc32fast::hash(chunk)].map(u32::to_le_bytes).as_flattened())?;
        self.file.write_all(chunk)?;
        self.unsynced += chunk.len();
        if self.unsynced >= SYNC_EVERY {
            self.unsynced = 0;
            self.file.sync_data()?;
        }
        Ok(())
    }

    pub(crate) fn finish(&mut self) -> io::Result<()> {
        self.file.write_all(&[0; 8])?;
        self.file.sync_all()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

fn read_array<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).map(|()| bytes)
}

/// Reads a frame into `frame`, and says whether it has anything in it.
fn read_frame(file: &mut impl Read, frame: &mut Vec<u8>) -> io::Result<bool> {
    let length = u32::from_le_bytes(read_array(file)?);
    let checksum = u32::from_le_bytes(read_array(file)?);
    frame.clear();
    if file.take(length.into()).read_to_end(frame)? < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    if crc32fast::hash(frame) != checksum {
        return Err(io::Error::other("a checksum is wrong"));
    }
    Ok(length > 0)
}
