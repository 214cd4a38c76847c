//! What a replica reports of its size.

use asof_types::WallTime;

use crate::codec::layout;

/// What one cache holds in one shard. The counters are updated incrementally, never by a scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Keys whose latest version is a value.
    pub keys: u64,
    /// Versions held.
    pub versions: u64,
    /// Allocated bytes: the latest versions, with keys and indexes.
    pub latest: u64,
    /// Allocated bytes: superseded versions that are not swept yet, except the pinned ones.
    pub history: u64,
    /// Allocated bytes: versions that a sweep kept only because of a pin.
    pub pinned: u64,
    /// Keys whose latest version expires.
    pub expiring: u64,
    /// The mean expiry time of those keys.
    pub mean_expiry: WallTime,
}

impl Usage {
    /// All its allocated bytes.
    pub fn bytes(&self) -> u64 {
        self.latest + self.history + self.pinned
    }
}

layout!(struct Usage { keys, versions, latest, history, pinned, expiring hint 2, mean_expiry hint 2 });
