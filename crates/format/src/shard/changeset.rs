//! What a shard records of a changeset.

use std::sync::Arc;

use asof_types::{ChangesetId, Epoch, Origin};

use crate::codec::layout;

/// What one changeset did in one shard. The parts of all shards add up to its entry in the log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChangesetPart {
    pub origin: Arc<Origin>,
    pub epoch: Epoch,
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
}

impl ChangesetPart {
    pub fn id(&self) -> ChangesetId {
        self.origin.changeset_id().unwrap_or_default()
    }
}

layout!(struct ChangesetPart { origin, epoch, added, changed, removed });
