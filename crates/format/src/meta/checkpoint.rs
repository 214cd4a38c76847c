//! The state of meta, as its checkpoint holds it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use asof_types::{AuditEvent, CacheId, CacheSettings, Closed, Epoch, LeaseId, NodeId, WallTime};

use super::roster::{Group, Member, Placement};
use crate::codec::{FormatVersion, layout};
use crate::{Retention, SlotMap};

pub struct Checkpoint {
    pub timeline: Timeline,
    pub catalog: Catalog,
    pub members: BTreeMap<NodeId, Member>,
    pub placements: BTreeMap<Group, Placement>,
    pub replicas: u16,
    pub audit: VecDeque<AuditEvent>,
    pub retention: Arc<Retention>,
    pub urgent: u64,
    pub shed: Option<(NodeId, WallTime)>,
    pub version: FormatVersion,
    pub slots: SlotMap,
    pub retention_base: u64,
}

pub struct Timeline {
    pub read_time: Epoch,
    /// The epoch of the first closing time.
    pub first: Epoch,
    pub closing: VecDeque<WallTime>,
}

pub struct Catalog {
    pub caches: BTreeMap<CacheId, CacheEntry>,
    pub live: BTreeMap<String, CacheId>,
    pub next_cache: u32,
    pub snapshots: BTreeMap<String, Pin>,
    pub leases: BTreeMap<LeaseId, Pin>,
}

/// A cache that is live, or dropped but still pinned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheEntry {
    pub name: String,
    pub settings: CacheSettings,
    pub created: Epoch,
    pub horizon: Epoch,
    pub dropped: bool,
    pub given_up: Option<GivenUp>,
}

/// Records that a cache has had to give up history before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GivenUp {
    pub shortage: Shortage,
    /// The last time that it did, and the horizon that this left.
    pub at: WallTime,
    pub horizon: Epoch,
    /// The last time that the audit log said so.
    pub audited_at: WallTime,
}

/// What a node has run out of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    Memory(NodeId),
    Disk(NodeId),
}

/// A named snapshot, or a lease.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin {
    pub at: Closed,
    pub caches: Vec<CacheId>,
    pub created: WallTime,
    /// How long it lasts, from `created`. Renewing a lease moves `created`.
    pub term: Option<Duration>,
    /// Who took a lease. Empty for a snapshot, and for a lease that anybody may end.
    pub owner: String,
}

impl Pin {
    pub fn expires_at(&self) -> Option<WallTime> {
        self.term.map(|term| self.created.plus(term))
    }

    pub fn is_over(&self, now: WallTime) -> bool {
        self.expires_at().is_some_and(|end| end <= now)
    }
}

layout!(struct Checkpoint {
    timeline, catalog, members, placements, replicas, audit, retention, urgent, shed,
    version since 2,
    slots hint 2,
    retention_base hint 2,
});
layout!(struct Timeline { read_time, first, closing });
layout!(struct Catalog { caches, live, next_cache, snapshots, leases });
layout!(struct CacheEntry { name, settings, created, horizon, dropped, given_up since 2 });
layout!(struct GivenUp { shortage, at, horizon, audited_at });
layout!(enum Shortage { 0 Memory(node), 1 Disk(node) });
layout!(struct Pin { at, caches, created, term, owner since 2 });
