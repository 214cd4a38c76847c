//! Caches, snapshots, members and status.

use std::time::Duration;

use asof_types::{
    ArchiveSpace, AuditEvent, BackupPart, Cache, CacheChange, CacheSettings, Eviction, Keep,
    Layout, Lease, Memory, NewSnapshot, NodeStatus, Reshape, ReshapeProgress, Result, ShardStatus,
    Snapshot, Status, TickStep, Topology, Traffic, Verified,
};

use super::{Wire, always_there, invalid, message, variants};
use crate::v1::status_response::Tick;
use crate::v1::{self, keep, reshape_request};

message!(CacheChange <=> v1::CacheSettings { layout, bitemporal, history, eviction, race_window });
message!(Cache <=> v1::Cache { name, settings, horizon, keys, versions, bytes, kept_since, archive_bytes });
message!(NewSnapshot <=> v1::CreateSnapshotRequest { name, at, ttl, only, message });
message!(Snapshot <=> v1::Snapshot { name, at, created, expires_at, caches, bytes, message });
message!(Lease <=> v1::Lease { id, at, term });
message!(BackupPart <=> v1::BackupPart { chunk, versions, contents });
message!(Verified <=> v1::VerifyResponse { epoch, keys, digest, replicas });
message!(ReshapeProgress <=> v1::ReshapeProgress { moved, remaining });
message!(AuditEvent <=> v1::AuditEvent { time, epoch, actor, action, changeset });
message!(Status <=> v1::StatusResponse {
    node, write_time, read_time, read_time_closed_at, horizon, clock, tick, last_tick, step,
    clock_lag, problems, notes, nodes, shards, last_backup, last_backup_age
});
message!(NodeStatus <=> v1::NodeStatus {
    name, address, up, draining, durable, skew_ms, memory, traffic, archive
});
message!(ArchiveSpace <=> v1::ArchiveSpace { bytes, limit });
message!(Memory <=> v1::Memory { latest, history, pinned, overhead, limit });
message!(Traffic <=> v1::Traffic { reads, writes, write_p50, write_p99 });
message!(ShardStatus <=> v1::ShardStatus {
    id, leader, replicas, joining, write_time, closed, lag, keys, versions, bytes
});
variants!(Layout <=> v1::cache_settings::Layout { Marker, Split });
variants!(Eviction <=> v1::cache_settings::Eviction { None, Lru });
variants!(TickStep <=> v1::status_response::TickStep { Published, Advancing, Publishing });
always_there!(CacheChange => v1::CacheSettings, Memory => v1::Memory, Traffic => v1::Traffic);
always_there!(ArchiveSpace => v1::ArchiveSpace);

impl Wire<Option<v1::CacheSettings>> for CacheSettings {
    fn into_wire(self) -> Option<v1::CacheSettings> {
        CacheChange::from(self).into_wire()
    }

    fn from_wire(wire: Option<v1::CacheSettings>) -> Result<Self> {
        Ok(Self::default().with(Wire::from_wire(wire)?))
    }
}

impl Wire<v1::Keep> for Keep {
    fn into_wire(self) -> v1::Keep {
        let kind = match self {
            Self::For(span) => keep::Kind::Span(span.into_wire()),
            Self::Forever => keep::Kind::Forever(true),
        };
        v1::Keep { kind: Some(kind) }
    }

    fn from_wire(wire: v1::Keep) -> Result<Self> {
        match wire.kind {
            Some(keep::Kind::Span(span)) => Wire::from_wire(span).map(Self::For),
            Some(keep::Kind::Forever(true)) => Ok(Self::Forever),
            _ => Err(invalid("a history is kept for a span, or forever")),
        }
    }
}

impl Wire<Option<Tick>> for [Duration; 3] {
    fn into_wire(self) -> Option<Tick> {
        let [open, advance, publish] = self.map(Wire::into_wire);
        Some(Tick { open, advance, publish })
    }

    fn from_wire(wire: Option<Tick>) -> Result<Self> {
        let Tick { open, advance, publish } = wire.unwrap_or_default();
        Ok([Wire::from_wire(open)?, Wire::from_wire(advance)?, Wire::from_wire(publish)?])
    }
}

impl Wire<v1::ReshapeRequest> for Reshape {
    fn into_wire(self) -> v1::ReshapeRequest {
        let kind = match self {
            Self::Drain(node) => reshape_request::Kind::Drain(node),
            Self::Remove(node) => reshape_request::Kind::Remove(node),
            Self::Rebalance => reshape_request::Kind::Rebalance(v1::Empty {}),
        };
        v1::ReshapeRequest { kind: Some(kind) }
    }

    fn from_wire(wire: v1::ReshapeRequest) -> Result<Self> {
        match wire.kind {
            Some(reshape_request::Kind::Drain(node)) => Ok(Self::Drain(node)),
            Some(reshape_request::Kind::Remove(node)) => Ok(Self::Remove(node)),
            Some(reshape_request::Kind::Rebalance(_)) => Ok(Self::Rebalance),
            None => Err(invalid("choose one of drain, remove and rebalance")),
        }
    }
}

impl Wire<v1::TopologyResponse> for Topology {
    fn into_wire(self) -> v1::TopologyResponse {
        let leaders = self.leaders.into_iter().map(Option::unwrap_or_default).collect();
        v1::TopologyResponse { addresses: self.addresses, leaders, ..Default::default() }
    }

    fn from_wire(wire: v1::TopologyResponse) -> Result<Self> {
        let known = |leader: String| (!leader.is_empty()).then_some(leader);
        Ok(Self {
            addresses: wire.addresses,
            leaders: wire.leaders.into_iter().map(known).collect(),
        })
    }
}
