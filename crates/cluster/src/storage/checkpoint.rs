//! A group's checkpoint file.
//!
//! It is `asofckpt`, the format version as 4 bytes, and then frames of
//! `length (4), CRC-32 (4), bytes`, all little-endian. The first frame names the group and how much
//! of the log the file covers, the next ones are the state machine's chunks, and an empty one ends
//! the file.

use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asof_core::FormatVersion;
use asof_core::meta::Group;
use asof_format::log::{Coverage, end};
use parking_lot::Mutex;

use super::errors::{damaged, unreadable, with_path};
use super::identity::IdentityFile;
use crate::env::{Disk, File};

const MAGIC: &[u8; 8] = b"asofckpt";
/// The extension of a file that is still being written.
pub(super) const DRAFT: &str = "draft";
/// The bytes between fsyncs of a draft. One large fsync at the end would delay the log's fsyncs.
const SYNC_EVERY: usize = 1 << 20;

pub(crate) struct CheckpointFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    group: Group,
    identity: Arc<IdentityFile>,
    /// How many log entries the file covers; `u64::MAX` once retired, so that no draft replaces it.
    covers: Mutex<u64>,
}

/// A checkpoint that is being written. It is deleted on drop, unless [`CheckpointFile::adopt`] has
/// put it in place.
pub(crate) struct Draft {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    file: Box<dyn File>,
    covers: u64,
    unsynced: usize,
}

impl CheckpointFile {
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        folder: &Path,
        group: Group,
        identity: Arc<IdentityFile>,
    ) -> Self {
        let name = format!("{group}.checkpoint").replace(' ', "-");
        Self { disk, path: folder.join(name), group, identity, covers: Mutex::new(0) }
    }

    /// How many log entries it covers. Returns 0, rather than block, while a draft is being
    /// adopted.
    pub(crate) fn covers(&self) -> u64 {
        self.covers.try_lock().map_or(0, |covers| *covers)
    }

    /// Reads the file, which must cover at least the `needed` entries that the log has purged.
    /// `build` constructs the state from the chunks.
    pub(crate) fn load<T>(
        &self,
        needed: u64,
        build: impl FnOnce(
            FormatVersion,
            &mut dyn Iterator<Item = io::Result<Vec<u8>>>,
        ) -> io::Result<T>,
    ) -> io::Result<Option<(Coverage, T)>> {
        let unreadable = |error: io::Error| unreadable(&self.path, error);
        let mut file = match self.disk.read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && needed == 0 => {
                return Ok(None);
            }
            file => BufReader::new(file.map_err(unreadable)?),
        };
        if &read_array(&mut file).map_err(unreadable)? != MAGIC {
            return Err(damaged(&self.path, "it is no checkpoint"));
        }
        let version = FormatVersion(u32::from_le_bytes(read_array(&mut file).map_err(unreadable)?));
        version.known().map_err(|error| with_path(&self.path, error))?;

        let mut frames = std::iter::from_fn(|| read_frame(&mut file).transpose());
        let head = frames.next().transpose().map_err(unreadable)?.unwrap_or_default();
        let (group, coverage): (Group, Coverage) =
            asof_format::decode(&head, version).map_err(|error| damaged(&self.path, error))?;
        if group != self.group {
            return Err(damaged(&self.path, format!("it belongs to {group}")));
        }
        let state = build(version, &mut frames).map_err(unreadable)?;
        if end(coverage.applied) < needed {
            return Err(damaged(&self.path, "it is older than the start of the log"));
        }
        *self.covers.lock() = end(coverage.applied);
        Ok(Some((coverage, state)))
    }

    pub(crate) fn draft(&self, coverage: &Coverage, version: FormatVersion) -> io::Result<Draft> {
        self.identity.raise_format(version)?;
        let path = self.path.with_extension(format!("{:016x}.{DRAFT}", fastrand::u64(..)));
        let file = self.disk.create(&path).map_err(|error| with_path(&path, error))?;
        let (disk, covers) = (self.disk.clone(), end(coverage.applied));
        let mut draft = Draft { disk, path, file, covers, unsynced: 0 };
        draft.file.write_all(&[&MAGIC[..], &version.0.to_le_bytes()].concat())?;
        draft.push(&asof_format::encode(&(self.group, coverage), version)?)?;
        Ok(draft)
    }

    /// Atomically replaces the checkpoint with a finished draft, if the draft covers more entries.
    /// Returns whether it does.
    pub(crate) fn adopt(&self, draft: Draft) -> io::Result<bool> {
        let mut covers = self.covers.lock();
        let is_newer = draft.covers > *covers;
        if is_newer {
            self.disk
                .rename_durably(&draft.path, &self.path)
                .map_err(|error| with_path(&self.path, error))?;
            *covers = draft.covers;
        }
        Ok(is_newer)
    }

    pub(crate) fn retire(&self) -> io::Result<()> {
        *self.covers.lock() = u64::MAX;
        match self.disk.remove(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(with_path(&self.path, error))
            }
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
            self.file.sync()?;
        }
        Ok(())
    }

    pub(crate) fn finish(&mut self) -> io::Result<()> {
        self.file.write_all(&[0; 8])?;
        self.file.sync()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        _ = self.disk.remove(&self.path);
    }
}

fn read_array<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).map(|()| bytes)
}

/// The next frame, or `None` for the empty one that ends the file.
fn read_frame(file: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let length = u32::from_le_bytes(read_array(file)?);
    let checksum = u32::from_le_bytes(read_array(file)?);
    let mut frame = Vec::with_capacity((length as usize).min(2 * SYNC_EVERY));
    if file.take(length.into()).read_to_end(&mut frame)? < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    if crc32fast::hash(&frame) != checksum {
        return Err(io::Error::other("a checksum is wrong"));
    }
    Ok((length > 0).then_some(frame))
}
