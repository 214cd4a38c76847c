//! The commands of the meta log, and their replies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::catalog::{Hold, Shortage, StageEntry};
use super::closing_times::ClosingTimes;
use super::contents::Contents;
use super::erasure::Erasure;
use super::roster::{Group, Member};
use crate::codec::{FormatVersion, layout};
use asof_types::{
    CacheChange, CacheId, ChangesetId, Closed, Epoch, Keep, Lease, LeaseId, NodeId, Reshape,
    ShardId, Snapshot, WallTime,
};

/// One log entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The leader's wall time.
    pub now: WallTime,
    /// Who asked, for the audit log.
    pub actor: String,
    /// What to do.
    pub command: Command,
}

/// A change to meta.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Creates the cluster, with its first member and the cache `default`. Repeats have no effect.
    Found { id: NodeId, member: Member, shards: u16, replicas: u16, history: Keep },
    /// Closes `epoch` and opens the next, if `epoch` is open and the one before is published.
    Open { epoch: Epoch },
    /// Raises read-time to `epoch`, which every shard has closed, and advances the horizons.
    Publish { epoch: Epoch },
    /// Raises every horizon to `to`, or to read-time, because `node` is short of memory. Only a
    /// cluster that is still in format 1 does this.
    Shed { node: NodeId, to: Epoch },
    /// Drops the snapshots and leases that have expired.
    Lapse,
    /// Creates a cache.
    CreateCache { name: String, settings: CacheChange },
    /// Changes a cache's settings.
    ChangeCache { name: String, change: CacheChange },
    /// Drops a cache, which stays readable at its pins.
    DropCache { name: String },
    /// Creates a named snapshot. Answers `Snapshot`.
    CreateSnapshot { name: String, target: Target, ttl: Option<Duration>, message: Option<String> },
    /// Drops a named snapshot. Answers `Snapshot`.
    DropSnapshot { name: String },
    /// Takes a leased pin. Answers `Lease`.
    Pin { target: Target, term: Duration },
    /// Restarts a lease's term.
    Renew(LeaseId),
    /// Ends a lease.
    Release(LeaseId),
    /// Adds a member, replacing the dead members in `replaces`. If its name is empty, one is
    /// assigned.
    Join { id: NodeId, member: Member, replaces: Vec<NodeId> },
    /// Records a member's new address, and the replication factor that it was started with.
    Announce { id: NodeId, address: String, replicas: Option<u16> },
    /// Records why a member can accept no more data, or with `None` that it can again.
    Full { id: NodeId, reason: Option<String> },
    /// Changes the placement. `down` are the members that the proposer cannot reach.
    Reshape { reshape: Reshape, down: Vec<NodeId> },
    /// Records that a group's membership matches this generation of its placement.
    Placed { group: Group, generation: u64 },
    /// Adds to the audit log an action that was done outside meta, in `epoch` or else just now.
    Record { action: String, epoch: Option<Epoch>, changeset: Option<ChangesetId> },
    /// Raises the cluster's format version, which every member must be able to read.
    Upgrade(FormatVersion),
    /// Raises one cache's horizon to `to`, or to read-time, unless it keeps its history for ever.
    GiveUp { cache: CacheId, to: Epoch, shortage: Shortage },
    /// Takes a lease that holds horizons back. Answers `Lease`.
    Hold { hold: Hold, term: Duration },
    /// Keeps the two sides of a cache's newest load readable, even if its horizon passes them.
    KeepUndo { cache: CacheId, before: Epoch, after: Epoch },
    /// Ends that early.
    GiveUpUndo { cache: CacheId, shortage: Shortage },
    /// Records that a backup is complete.
    BackedUp { at: Closed, place: String },
    /// Stops all writes, and makes the caches of a backup, unseen for now. Answers `Lease`.
    BeginRestore { contents: Box<Contents>, term: Duration },
    /// Adds the backup's closing times, from that of `first` on.
    RestoreTimes { lease: LeaseId, first: Epoch, times: ClosingTimes },
    /// Puts the restored caches in place.
    FinishRestore(LeaseId),
    /// Takes the next id for a changeset. Answers `Changeset`.
    NumberChangeset,
    /// Opens a staged load. Answers `Lease`.
    BeginStage { stage: Box<StageEntry>, term: Duration },
    /// Closes a staged load to further rows, and keeps it under a name.
    NameStage { id: LeaseId, name: String },
    /// Forgets a staged load. The audit log says so, unless it has been published.
    DropStage { id: LeaseId, is_published: bool },
    /// Records that these shards have erased keys, each under a number of its own. Answers `Erasure`.
    Erased { erasure: Arc<Erasure>, shards: BTreeMap<ShardId, u64> },
    /// Records that a member's files have no key of the erasures up to this number.
    Scrubbed { id: NodeId, erasure: u64 },
    /// Sets which keyspace notifications are sent.
    Notify { classes: String },
}

/// The epoch and the caches that a pin keeps readable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// The epoch. `None` means read-time when the pin is created, which no horizon can have passed.
    pub epoch: Option<Epoch>,
    /// The caches. If empty, all that are readable at that epoch.
    pub caches: Vec<String>,
}

/// The answer to a [`Command`] that was not refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Snapshot(Snapshot),
    Lease(Lease),
    Changeset(ChangesetId),
    Erasure(u64),
}

layout!(struct Entry { now, actor, command });
layout!(enum Command {
    0 Found { id, member, shards, replicas, history },
    1 Open { epoch },
    2 Publish { epoch },
    3 Shed { node, to },
    4 Lapse,
    5 CreateCache { name, settings },
    6 ChangeCache { name, change },
    7 DropCache { name },
    8 CreateSnapshot { name, target, ttl, message since 2 },
    9 DropSnapshot { name },
    10 Pin { target, term },
    11 Renew(lease),
    12 Release(lease),
    13 Join { id, member, replaces },
    14 Announce { id, address, replicas },
    15 Full { id, reason },
    16 Reshape { reshape, down },
    17 Placed { group, generation },
    18 Record { action, epoch, changeset since 2 },
    19 Upgrade(version) since 2,
    20 GiveUp { cache, to, shortage } since 2,
    21 Hold { hold, term } since 2,
    22 KeepUndo { cache, before, after } since 2,
    23 GiveUpUndo { cache, shortage } since 2,
    24 BackedUp { at, place } since 2,
    25 BeginRestore { contents, term } since 2,
    26 RestoreTimes { lease, first, times } since 2,
    27 FinishRestore(lease) since 2,
    28 NumberChangeset since 2,
    29 BeginStage { stage, term } since 2,
    30 NameStage { id, name } since 2,
    31 DropStage { id, is_published } since 2,
    32 Erased { erasure, shards } since 2,
    33 Scrubbed { id, erasure } since 2,
    34 Notify { classes } since 2,
});
layout!(struct Target { epoch, caches });
layout!(enum Reply {
    0 Done,
    1 Snapshot(snapshot),
    2 Lease(lease),
    3 Changeset(id) since 2,
    4 Erasure(number) since 2,
});
