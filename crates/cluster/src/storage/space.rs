//! Tracks whether the disk has enough free space for writes, and how much history may take.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asof_core::{ArchiveSpace, Error, Result};

use super::folder::Folder;
use crate::env::{Env, size};

pub(crate) struct DiskSpace {
    env: Arc<Env>,
    folder: Option<Arc<Folder>>,
    is_low: AtomicBool,
}

impl DiskSpace {
    pub(crate) fn new(env: Arc<Env>, folder: Option<Arc<Folder>>) -> Self {
        Self { env, folder, is_low: false.into() }
    }

    pub(crate) fn measure(&self) {
        let free = self.folder.as_ref().map_or(u64::MAX, |folder| folder.free_bytes());
        self.is_low.store(free < self.env.options.min_free_disk, Relaxed);
    }

    /// The limit of an archive that now takes `bytes`. It leaves twice `min_free_disk` free, so that
    /// history is given up before a write is refused.
    pub(crate) fn for_archive(&self, bytes: u64) -> ArchiveSpace {
        let Some(folder) = &self.folder else { return ArchiveSpace::default() };
        let (options, whole) = (&self.env.options, folder.free_bytes().saturating_add(bytes));
        let usable = whole.saturating_sub(options.min_free_disk.saturating_mul(2));
        ArchiveSpace { bytes, limit: options.max_disk.unwrap_or(whole / 2).min(usable) }
    }

    /// The bytes that can be written before the disk is low.
    pub(crate) fn spare(&self) -> u64 {
        let free = self.folder.as_ref().map_or(0, |folder| folder.free_bytes());
        free.saturating_sub(self.env.options.min_free_disk)
    }

    /// Whether less than `min_free_disk` was free when it was last measured.
    pub(crate) fn is_low(&self) -> bool {
        self.is_low.load(Relaxed)
    }

    /// Whether the log cannot be written at all.
    pub(crate) fn is_full(&self) -> bool {
        self.folder.as_ref().is_some_and(|folder| folder.log.is_stalled())
    }

    /// Why the disk accepts no new data, if that is so.
    pub(crate) fn problem(&self) -> Option<String> {
        let folder = self.folder.as_ref()?;
        let (name, path) = (self.env.name(), folder.path.display());
        if self.is_full() {
            return Some(format!(
                "the disk of {name} is full at {path}; it takes no writes until there is room"
            ));
        }
        self.is_low().then(|| {
            let (free, least) = (size(folder.free_bytes()), size(self.env.options.min_free_disk));
            format!(
                "the disk of {name} has {free} free at {path}, less than its min_free_disk of \
                 {least}; it takes only deletes until there is room"
            )
        })
    }

    /// Refuses even small writes while the log cannot be written.
    pub(crate) fn check_not_full(&self) -> Result<()> {
        match self.is_full().then(|| self.problem()).flatten() {
            Some(problem) => Err(Error::Full(problem)),
            None => Ok(()),
        }
    }
}
