//! What shards must keep: the caches, their horizons and their pins, as one value.
//!
//! Meta stamps each retention with its log index, and a shard replaces its own only by one with a
//! higher index, so a late message can neither bring back a horizon nor take away a pin.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{CacheId, CacheSettings, Epoch};

/// The caches of a cluster and what is readable in each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// The meta log index at which this was so.
    pub index: u64,
    /// Every cache that is live, or dropped but still pinned.
    pub caches: BTreeMap<CacheId, CacheRetention>,
}

/// What is readable in one cache.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheRetention {
    /// The cache's settings.
    pub settings: CacheSettings,
    /// The write-time when it was made. No write to it lands in an earlier epoch.
    pub created: Epoch,
    /// The oldest epoch that is readable without a pin.
    pub horizon: Epoch,
    /// The pinned epochs, ascending, each once.
    pub pins: Vec<Epoch>,
    /// A dropped cache takes no writes, and is readable only at its pins.
    pub dropped: bool,
}

impl CacheRetention {
    /// Whether the versions visible at `epoch` are kept.
    pub fn covers(&self, epoch: Epoch) -> bool {
        (!self.dropped && epoch >= self.horizon) || self.pins.binary_search(&epoch).is_ok()
    }
}
