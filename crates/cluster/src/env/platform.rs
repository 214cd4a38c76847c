//! The machine that a node runs on: a real one, or a simulated one.

use std::sync::Arc;

use asof_core::WallTime;

use super::disk::Disk;
use super::network::Network;

pub(crate) type SystemClock = Arc<dyn Fn() -> WallTime + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Platform {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) clock: SystemClock,
    pub(crate) log_limits: LogLimits,
}

/// How much of a group's log is kept, in bytes. The simulation lowers these, so that its short runs
/// write and send checkpoints.
#[derive(Clone, Copy)]
pub(crate) struct LogLimits {
    /// A log on disk is not checkpointed until it is larger than this.
    pub(crate) min_checkpoint_bytes: u64,
    /// An in-memory log is not trimmed while it is smaller than this.
    pub(crate) min_trim_bytes: u64,
    /// A durable leader caches up to this much in memory for lagging followers.
    pub(crate) cached_for_followers: u64,
    /// Up to this much is kept for a reachable follower that lags, however small the state is.
    pub(crate) kept_for_followers: u64,
}

impl Default for LogLimits {
    fn default() -> Self {
        Self {
            min_checkpoint_bytes: 4 << 20,
            min_trim_bytes: 64 << 10,
            cached_for_followers: 2 << 20,
            kept_for_followers: 128 << 20,
        }
    }
}
