//! The context shared by all parts of a node: its identity, options and phase. Tasks, the wall
//! clock, the disk and the network are reached only through here, so that they can be simulated.
//!
//! Monotonic time is tokio's and randomness is fastrand's, both of which a simulation can set.

mod deadline;
mod disk;
mod lifecycle;
mod network;
mod options;
mod platform;
mod tasks;
mod waits;
mod wall_clock;

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::{Error, FormatVersion, NodeId, ShardId, WallTime};
use asof_format::FormatError;
use asof_format::folder::Admission;
use tokio::time::Instant;

pub use deadline::with_deadline;
pub(crate) use deadline::{REQUEST_TIMEOUT, give_up_at};
pub(crate) use disk::{
    Batch, Database, Disk, File, FolderLock, RawKey, Records, Slice, SortedFiles, SortedWriter,
};
pub(crate) use lifecycle::{Lifecycle, Phase};
pub(crate) use network::{Incoming, LinkError, Network};
pub use options::{Dialer, Options, PeerTls, Signer, StartError};
pub(crate) use platform::{LogLimits, Platform};
pub(crate) use tasks::{
    Priority, Thread, run_at_low_priority, spawn, spawn_blocking, start_blocking,
};
pub use waits::{Timing, timed};
pub(crate) use waits::{Wait, waiting};
pub(crate) use wall_clock::{SKEW_MS, WallClock, system_clock};

pub(crate) struct Env {
    pub(crate) id: NodeId,
    pub(crate) admission: Admission,
    pub(crate) options: Options,
    pub(crate) platform: Platform,
    pub(crate) wall: WallClock,
    pub(crate) life: Lifecycle,
    started: Instant,
    version: AtomicU32,
}

impl Env {
    pub(crate) fn new(
        id: NodeId,
        admission: Admission,
        options: Options,
        platform: Platform,
        version: FormatVersion,
    ) -> Self {
        let (wall, life) =
            (WallClock::new(platform.clock.clone()), Lifecycle::new(&admission.name));
        Self {
            id,
            admission,
            options,
            platform,
            wall,
            life,
            started: Instant::now(),
            version: version.0.into(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.admission.name
    }

    pub(crate) fn now(&self) -> WallTime {
        self.wall.now()
    }

    /// The next multiple of `period` since the node started. Loops that poll wait for this, so that an
    /// idle node wakes once for all of them.
    pub(crate) fn beat(&self, period: Duration) -> Instant {
        let beats = self.started.elapsed().as_nanos() / period.as_nanos() + 1;
        self.started + Duration::from_nanos_u128(beats * period.as_nanos())
    }

    pub(crate) fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.admission.shards).map(ShardId)
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        self.shards().map(Group::Shard).chain([Group::Meta])
    }

    /// The cluster's format version, as last seen by this node. The node writes nothing newer.
    pub(crate) fn version(&self) -> FormatVersion {
        FormatVersion(self.version.load(SeqCst))
    }

    /// Fails while the cluster's format cannot express `what`.
    pub(crate) fn check_upgraded(&self, what: &'static str) -> asof_core::Result<()> {
        match self.version() {
            old @ FormatVersion::V1 => {
                // A node that is starting may not have learned the cluster's format yet.
                self.life.check_serving()?;
                Err(Error::Invalid(FormatError::Inexpressible(what, old).to_string()))
            }
            _ => Ok(()),
        }
    }

    /// Records that an entry, a checkpoint or a command in format `version` has been seen.
    pub(crate) fn raise_version(&self, version: FormatVersion) {
        if version > self.version() {
            self.version.fetch_max(version.min(FormatVersion::NEWEST).0, SeqCst);
        }
    }
}

#[cfg(test)]
impl Env {
    pub(crate) fn for_tests() -> std::sync::Arc<Self> {
        let admission = Admission { cluster: 1, name: "test".into(), shards: 1, joined_at: 1 };
        let options = Options::for_tests();
        let platform = crate::node::this_machine(&options);
        Self::new(NodeId(1), admission, options, platform, FormatVersion::NEWEST).into()
    }
}

/// Formats a number of bytes in human-readable units.
pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}
