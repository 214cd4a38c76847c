//! Tracks whether the disk has enough free space for writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asof_core::{Error, Result};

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
