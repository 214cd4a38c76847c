//! What shards must keep: the caches, their horizons and their pins, as one value.
//!
//! Meta stamps each retention with its log index, and a shard replaces its own only by one with a
//! higher index, so a delayed message can neither move a horizon back nor remove a pin.

use std::collections::BTreeMap;

use asof_types::{CacheId, CacheSettings, Epoch, LeaseId};
use bytes::Bytes;

use crate::codec::layout;

/// The caches of a cluster and what is readable in each.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    /// The meta log index at which this retention took effect.
    pub index: u64,
    /// Every cache that is live, or dropped but still pinned.
    pub caches: BTreeMap<CacheId, CacheRetention>,
}

layout!(struct Retention { index, caches });

/// What is readable in one cache.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CacheRetention {
    /// The cache's settings.
    pub settings: CacheSettings,
    /// The write-time when it was created. No write to it lands in an earlier epoch.
    pub created: Epoch,
    /// The oldest epoch that is readable without a pin.
    pub horizon: Epoch,
    /// The pinned epochs, ascending, without duplicates.
    pub pins: Vec<Epoch>,
    /// A dropped cache takes no writes, and is readable only at its pins.
    pub dropped: bool,
    /// While a backup is being restored, no cache takes writes.
    pub restoring: bool,
    /// The staged loads, each with the prefix that it holds.
    pub stages: BTreeMap<LeaseId, Option<Bytes>>,
}

layout!(struct CacheRetention {
    settings, created, horizon, pins, dropped, restoring since 2, stages since 2,
});

impl CacheRetention {
    /// The epoch after which every write is kept. Normally this is the horizon. A new cache's
    /// horizon is its first epoch, whose writes must all be kept, so there it is the epoch before.
    pub fn complete_after(&self) -> Epoch {
        match self {
            Self { dropped: true, .. } => Epoch(u64::MAX),
            Self { horizon, created, .. } if horizon <= created => created.previous(),
            Self { horizon, .. } => *horizon,
        }
    }

    #[inline]
    pub fn takes_writes(&self) -> bool {
        !self.dropped && !self.restoring
    }

    /// Whether the versions visible at `epoch` are kept.
    pub fn covers(&self, epoch: Epoch) -> bool {
        (!self.dropped && epoch >= self.horizon) || self.pins.binary_search(&epoch).is_ok()
    }
}

/// A retention, encoded as a delta from an earlier one that has the same caches and pins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Horizons {
    /// The index of the last retention in which more than horizons changed.
    pub base: u64,
    /// The index of the retention that results from applying this delta.
    pub index: u64,
    /// The caches whose horizons have ever risen, grouped by horizon.
    pub raised: BTreeMap<Epoch, Vec<CacheId>>,
}

layout!(struct Horizons { base, index, raised });
