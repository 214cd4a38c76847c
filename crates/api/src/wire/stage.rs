//! Staged loads and erasures.

use asof_types::{
    Bound, Checks, Confirmations, Erase, LeaseId, NewStage, Publish, Published, Receipt, Result,
    RowCounts, Stage, StageRef,
};
use bytes::Bytes;

use super::{Wire, always_there, invalid, join, message, split};
use crate::v1::{self, bound};

message!(NewStage <=> v1::BeginStageRequest { kind, subject, message, holds });
message!(RowCounts <=> v1::RowCounts { added, changed, removed, skipped });
message!(Stage <=> v1::Stage { name, cache, subject, author, message, created, replaces, counts, bytes });
message!(Checks <=> v1::Checks { max_changed, max_removed, of_timeline });
message!(Publish <=> v1::PublishRequest { checks, message });
message!(Published <=> v1::Published { epoch, changeset, counts, spared, is_final });
message!(Receipt <=> v1::Receipt { erasure, keys, versions, confirmations });
message!(Confirmations <=> v1::Confirmations { replicas, pending, is_under_way });
always_there!(RowCounts => v1::RowCounts, Checks => v1::Checks, Confirmations => v1::Confirmations);

impl v1::PublishRequest {
    /// The request to publish this load.
    pub fn new(stage: StageRef, publish: Publish) -> Self {
        match stage {
            StageRef::Name(name) => Self { name, ..publish.into_wire() },
            StageRef::Lease(LeaseId(lease)) => Self { lease, ..publish.into_wire() },
        }
    }

    /// The load that it names.
    pub fn stage(&self) -> Result<StageRef> {
        match (self.name.is_empty(), self.lease) {
            (false, 0) => Ok(StageRef::Name(self.name.clone())),
            (true, lease @ 1..) => Ok(StageRef::Lease(LeaseId(lease))),
            _ => Err(invalid("give the name of a staged load, or else its lease")),
        }
    }
}

impl Wire<v1::Bound> for Bound {
    fn into_wire(self) -> v1::Bound {
        let kind = match self {
            Self::Rows(rows) => bound::Kind::Rows(rows),
            Self::Share(share) => bound::Kind::Millionths(share),
        };
        v1::Bound { kind: Some(kind) }
    }

    fn from_wire(wire: v1::Bound) -> Result<Self> {
        Ok(match wire.kind.ok_or_else(|| invalid("a bound needs rows or millionths"))? {
            bound::Kind::Rows(rows) => Self::Rows(rows),
            bound::Kind::Millionths(share) => Self::Share(share),
        })
    }
}

impl Wire<v1::EraseRequest> for Erase {
    fn into_wire(self) -> v1::EraseRequest {
        let Self { keys: keys_bytes, prefix, message, dry_run } = self;
        let (prefix, prefix_bytes) = split(prefix);
        v1::EraseRequest {
            keys_bytes,
            prefix,
            prefix_bytes,
            message,
            dry_run,
            ..Default::default()
        }
    }

    fn from_wire(wire: v1::EraseRequest) -> Result<Self> {
        let keys = wire.keys.into_iter().map(Bytes::from).chain(wire.keys_bytes).collect();
        let prefix = join(wire.prefix, wire.prefix_bytes)?;
        Ok(Self { keys, prefix, message: wire.message, dry_run: wire.dry_run })
    }
}
