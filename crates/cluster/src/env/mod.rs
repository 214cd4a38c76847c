//! What every part of a node may know: who the node is, what time it is, and whether it runs.

mod deadline;
mod lifecycle;
mod options;
mod wall_clock;

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use asof_core::meta::Group;
use asof_core::{FormatVersion, NodeId, ShardId, WallTime};
use asof_format::folder::Admission;

pub use deadline::with_deadline;
pub(crate) use deadline::{PATIENCE, give_up_at};
pub(crate) use lifecycle::{Lifecycle, Phase};
pub use options::{Dialer, Options, Signer, StartError};
pub(crate) use wall_clock::{SKEW_MS, WallClock};

pub(crate) struct Env {
    pub(crate) id: NodeId,
    pub(crate) admission: Admission,
    pub(crate) options: Options,
    pub(crate) wall: WallClock,
    pub(crate) life: Lifecycle,
    version: AtomicU32,
}

impl Env {
    pub(crate) fn new(
        id: NodeId,
        admission: Admission,
        options: Options,
        version: FormatVersion,
    ) -> Self {
        let (wall, life) =
            (WallClock::new(options.clock_offset_ms), Lifecycle::new(&admission.name));
        Self { id, admission, options, wall, life, version: version.0.into() }
    }

    pub(crate) fn name(&self) -> &str {
        &self.admission.name
    }

    pub(crate) fn now(&self) -> WallTime {
        self.wall.now()
    }

    pub(crate) fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.admission.shards).map(ShardId)
    }

    pub(crate) fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        self.shards().map(Group::Shard).chain([Group::Meta])
    }

    /// The cluster's format version, as far as this node has heard. It writes nothing newer.
    pub(crate) fn version(&self) -> FormatVersion {
        FormatVersion(self.version.load(SeqCst))
    }

    /// Takes note of an entry, a checkpoint or a command that was made in `version`.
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
        Self::new(NodeId(1), admission, Options::for_tests(), FormatVersion::NEWEST).into()
    }
}

/// A number of bytes, for a person.
pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}
