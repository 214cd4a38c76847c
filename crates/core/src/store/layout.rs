//! The two ways to arrange a key's versions, behind one interface.
//!
//! ```text
//! marker   a → [latest: v3 | v1 v2]          split   latest      a → v3              b → v1
//!          b → v1                                    versioned   a → [v1 v2 v3]      b → v1
//! ```
//!
//! `marker` has one entry for each version. `split` spends five more bytes on each key, so that
//! reading the latest version never touches a history. Both only point into the arena.

use super::KeyId;
use super::arena::Place;
use super::cells::Column;
use super::runs::Runs;
use crate::Layout;

/// The versions of every key, by position, oldest first.
pub(super) enum Histories {
    Marker(Runs),
    Split { latest: Column<Latest>, versioned: Runs },
}

/// An entry of the latest table.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Latest(Place);

impl Default for Latest {
    fn default() -> Self {
        Self(Place([u8::MAX; 5]))
    }
}

impl Histories {
    pub(super) fn new(layout: Layout) -> Self {
        match layout {
            Layout::Marker => Self::Marker(Runs::default()),
            Layout::Split => Self::Split { latest: Column::default(), versioned: Runs::default() },
        }
    }

    #[inline(always)]
    pub(super) fn latest(&self, key: KeyId) -> Option<Place> {
        match self {
            Self::Marker(table) => table.latest(key),
            Self::Split { latest, .. } => {
                Some(latest.get(key)).filter(|&found| found != Latest::default()).map(|l| l.0)
            }
        }
    }

    /// Prefetches what [`Histories::latest`] reads first.
    #[inline]
    pub(super) fn peek(&self, key: KeyId) -> u8 {
        match self {
            Self::Marker(table) => table.peek(key),
            Self::Split { latest, .. } => latest.get(key).0.0[0],
        }
    }

    #[inline]
    pub(super) fn len(&self, key: KeyId) -> usize {
        self.versions().len(key)
    }

    #[inline]
    pub(super) fn get(&self, key: KeyId, position: usize) -> Place {
        self.versions().get(key, position)
    }

    #[inline]
    pub(super) fn push(&mut self, key: KeyId, place: Place) {
        if let Self::Split { latest, .. } = self {
            latest.set(key, Latest(place));
        }
        self.versions_mut().push(key, place);
    }

    /// Updates the place of a version that compaction has moved.
    pub(super) fn set(&mut self, key: KeyId, position: usize, place: Place) {
        if let Self::Split { latest, versioned } = self
            && position + 1 == versioned.len(key)
        {
            latest.set(key, Latest(place));
        }
        self.versions_mut().set(key, position, place);
    }

    /// Removes a version that is not the latest.
    pub(super) fn remove(&mut self, key: KeyId, position: usize) {
        self.versions_mut().remove(key, position);
    }

    /// Removes every version of a key. `emptied` says whether removing the key emptied its page.
    pub(super) fn clear(&mut self, key: KeyId, emptied: bool) {
        if let Self::Split { latest, .. } = self {
            latest.clear(key, emptied);
        }
        self.versions_mut().clear(key, emptied);
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Marker(table) => table.bytes(),
            Self::Split { latest, versioned } => latest.bytes() + versioned.bytes(),
        }
    }

    #[inline]
    fn versions(&self) -> &Runs {
        let (Self::Marker(runs) | Self::Split { versioned: runs, .. }) = self;
        runs
    }

    #[inline]
    fn versions_mut(&mut self) -> &mut Runs {
        let (Self::Marker(runs) | Self::Split { versioned: runs, .. }) = self;
        runs
    }
}
