//! What a backup holds, and which moments of it can be restored.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_types::{CacheId, ChangesetId, Closed, Epoch};

use super::catalog::{CacheEntry, Pin};
use super::erasure::Erasure;
use crate::codec::layout;

/// What one backup holds, together with the earlier ones of its series.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// The id of the cluster that it is of.
    pub cluster: u64,
    /// Every epoch from `since` to `at` can be restored.
    pub since: Closed,
    pub at: Closed,
    pub caches: BTreeMap<CacheId, SavedCache>,
    pub snapshots: BTreeMap<String, Pin>,
    /// No changeset in it has a higher id.
    pub last_changeset: ChangesetId,
    /// How many erasures the cluster had made when it began.
    pub erasures: u64,
    /// The last of those, for as long as the earlier backups of its place may hold their keys.
    pub to_erase: Vec<Arc<Erasure>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedCache {
    pub entry: CacheEntry,
    pub chain: Chain,
}

/// The versions of one cache that have been saved. Each backup adds the writes since the last. If
/// the cache no longer has those, it starts a new chain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    /// Marks its chunks.
    pub id: u64,
    /// It has what is visible at these epochs, and at every epoch from `first` to `last`.
    pub pins: Vec<Epoch>,
    pub first: Epoch,
    pub last: Epoch,
}

impl Chain {
    pub fn covers(&self, epoch: Epoch) -> bool {
        (self.first..=self.last).contains(&epoch) || self.pins.contains(&epoch)
    }
}

impl Contents {
    /// Whether every cache that existed at `epoch` can be restored to it.
    pub fn covers(&self, epoch: Epoch) -> bool {
        let has_it = |SavedCache { entry, chain }: &SavedCache| {
            entry.dropped || entry.created > epoch || chain.covers(epoch)
        };
        (self.since.epoch..=self.at.epoch).contains(&epoch)
            || self.snapshots.values().any(|pin| pin.at.epoch == epoch)
                && self.caches.values().all(has_it)
    }

    /// The caches and snapshots as they are to be after a restore to `at`, which must be covered.
    pub fn cut(mut self, at: Closed) -> Self {
        self.snapshots.retain(|_, pin| pin.at.epoch <= at.epoch);
        self.caches.retain(|id, SavedCache { entry, chain }| {
            entry.dropped = !chain.covers(at.epoch);
            entry.horizon = entry.horizon.max(chain.first).min(at.epoch).max(entry.created);
            let is_pinned = || self.snapshots.values().any(|pin| pin.caches.contains(id));
            entry.created <= at.epoch && (!entry.dropped || is_pinned())
        });
        Self { at, ..self }
    }

    /// The lowest horizon of its live caches.
    pub fn horizon(&self) -> Epoch {
        let live = self.caches.values().filter(|cache| !cache.entry.dropped);
        live.map(|cache| cache.entry.horizon).fold(self.at.epoch, Ord::min)
    }
}

layout!(struct Contents { cluster, since, at, caches, snapshots, last_changeset, erasures, to_erase });
layout!(struct SavedCache { entry, chain });
layout!(struct Chain { id, pins, first, last });
