//! What the meta log holds, and what applying it answers.

use std::time::Duration;

use super::roster::{Group, Member};
use crate::codec::{FormatVersion, layout};
use asof_types::{CacheChange, Epoch, Keep, Lease, LeaseId, NodeId, Reshape, Snapshot, WallTime};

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
    /// Makes the cluster, with its first member and the cache `default`. Only the first counts.
    Found { id: NodeId, member: Member, shards: u16, replicas: u16, history: Keep },
    /// Closes `epoch` and opens the next, if `epoch` is open and the one before is published.
    Open { epoch: Epoch },
    /// Raises read-time to `epoch`, which every shard has closed, and ages the horizons.
    Publish { epoch: Epoch },
    /// Raises every horizon to `to`, or to read-time, because `node` is short of memory.
    Shed { node: NodeId, to: Epoch },
    /// Drops the snapshots and leases whose time is over.
    Lapse,
    /// Makes a cache.
    CreateCache { name: String, settings: CacheChange },
    /// Changes a cache's settings.
    ChangeCache { name: String, change: CacheChange },
    /// Drops a cache, which stays readable at its pins.
    DropCache { name: String },
    /// Makes a named snapshot. Answers `Snapshot`.
    CreateSnapshot { name: String, target: Target, ttl: Option<Duration> },
    /// Drops a named snapshot. Answers `Snapshot`.
    DropSnapshot { name: String },
    /// Takes a leased pin. Answers `Lease`.
    Pin { target: Target, term: Duration },
    /// Starts a lease's term again.
    Renew(LeaseId),
    /// Ends a lease.
    Release(LeaseId),
    /// Adds a member, in place of the dead members `replaces`. An empty name is given one.
    Join { id: NodeId, member: Member, replaces: Vec<NodeId> },
    /// Notes a member's new address, and the number of replicas that it was started with.
    Announce { id: NodeId, address: String, replicas: Option<u16> },
    /// Notes why a member can take no more data, or that it can again.
    Full { id: NodeId, reason: Option<String> },
    /// Changes the placement. `down` are the members that the proposer cannot reach.
    Reshape { reshape: Reshape, down: Vec<NodeId> },
    /// Notes that a group's membership is what that generation of its placement asks for.
    Placed { group: Group, generation: u64 },
    /// Adds to the audit log something that was done elsewhere, in `epoch` or else just now.
    Record { action: String, epoch: Option<Epoch> },
    /// Raises the cluster's version, which every member must be able to read.
    Upgrade(FormatVersion),
}

/// What a pin is to hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// The epoch; or read-time as it is when the pin is made, which no horizon can have passed.
    pub epoch: Option<Epoch>,
    /// The caches; or all that are readable at that epoch, if none are named.
    pub caches: Vec<String>,
}

/// The answer to a [`Command`] that was not refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Snapshot(Snapshot),
    Lease(Lease),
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
    8 CreateSnapshot { name, target, ttl },
    9 DropSnapshot { name },
    10 Pin { target, term },
    11 Renew(lease),
    12 Release(lease),
    13 Join { id, member, replaces },
    14 Announce { id, address, replicas },
    15 Full { id, reason },
    16 Reshape { reshape, down },
    17 Placed { group, generation },
    18 Record { action, epoch },
    19 Upgrade(version) since 2,
});
layout!(struct Target { epoch, caches });
layout!(enum Reply { 0 Done, 1 Snapshot(snapshot), 2 Lease(lease) });
