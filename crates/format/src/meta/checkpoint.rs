//! The state of meta, as its checkpoint holds it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use asof_types::{AuditEvent, CacheId, ChangesetId, Closed, Epoch, LeaseId, NodeId, WallTime};

use super::catalog::{CacheEntry, Pin, StageEntry};
use super::closing_times::ClosingTimes;
use super::contents::Contents;
use super::erasure::ErasureLog;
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
    pub last_backup: Option<Closed>,
    pub last_changeset: ChangesetId,
    pub erasures: ErasureLog,
    pub notified_classes: String,
}

pub struct Timeline {
    pub read_time: Epoch,
    /// The epoch of the first closing time.
    pub first: Epoch,
    pub closing: ClosingTimes,
}

pub struct Catalog {
    pub caches: BTreeMap<CacheId, CacheEntry>,
    pub live: BTreeMap<String, CacheId>,
    pub next_cache: u32,
    pub snapshots: BTreeMap<String, Pin>,
    pub leases: BTreeMap<LeaseId, Pin>,
    pub undos: BTreeMap<CacheId, (Pin, Pin)>,
    pub restore: Option<Restore>,
    pub stages: BTreeMap<LeaseId, StageEntry>,
}

/// A restore that is under way. It is abandoned if its lease ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restore {
    pub lease: LeaseId,
    /// Each cache of the backup has this much added to its id.
    pub first_cache: u32,
    pub contents: Contents,
    /// The closing times that have been loaded, from the lowest horizon of `contents` on.
    pub closing: ClosingTimes,
}

layout!(struct Checkpoint {
    timeline, catalog, members, placements, replicas, audit, retention, urgent, shed,
    version since 2,
    slots hint 2,
    retention_base hint 2,
    last_backup since 2,
    last_changeset since 2,
    erasures since 2,
    notified_classes since 2,
});
layout!(struct Timeline { read_time, first, closing });
layout!(struct Catalog {
    caches, live, next_cache, snapshots, leases, undos since 2, restore since 2, stages since 2,
});
layout!(struct Restore { lease, first_cache, contents, closing });
