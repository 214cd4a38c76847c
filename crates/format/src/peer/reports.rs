//! What a node tells its peers about itself.

use std::time::Duration;

use asof_types::{ArchiveSpace, CacheId, Epoch, Memory, NodeId, ShardId, Traffic, WallTime};

use crate::codec::layout;
use crate::meta::Group;
use crate::shard::Usage;

/// The reply to a ping. A node pings each of its peers four times a second.
#[derive(Clone, Debug, Default)]
pub struct Pong {
    /// Its wall clock, uncorrected.
    pub now: WallTime,
    /// Whether it can lead a group: it serves, and its disk is not full.
    pub can_lead: bool,
    /// Whether it has links of its own to the caller. A firewall can block one way only.
    pub linked: bool,
    /// How many meta entries it has applied.
    pub meta_applied: u64,
    /// Whether the caller is a member as of `meta_applied`.
    pub is_member: bool,
    /// The groups that it leads.
    pub leads: Vec<(Group, Leadership)>,
    /// Whether its wall clock is far ahead, so that it should lead only where nobody else can.
    pub clock_is_ahead: bool,
    /// The `forever` caches for whose history it has no more room, each with the reason.
    pub full_caches: Vec<(CacheId, String)>,
}

/// Who leads a group, as one replica sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Leadership {
    pub term: u64,
    pub leader: Option<NodeId>,
}

/// A node's contribution to the cluster status.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub memory: Memory,
    pub traffic: Traffic,
    pub meta: RaftStatus,
    pub shards: Vec<ReplicaReport>,
    /// If it runs the clock: the tick interval, and the duration of each step of the last tick.
    pub clock: Option<(Duration, [Duration; 3])>,
    pub problems: Vec<String>,
    pub archive: ArchiveSpace,
}

#[derive(Clone, Debug, Default)]
pub struct ReplicaReport {
    pub shard: ShardId,
    pub raft: RaftStatus,
    pub write_time: Epoch,
    pub closed: Epoch,
    pub usage: Vec<(CacheId, Usage)>,
    pub archived: Vec<(CacheId, ArchiveUsage)>,
}

/// What a replica has of one cache in its archive.
#[derive(Clone, Copy, Debug, Default)]
pub struct ArchiveUsage {
    pub versions: u64,
    pub bytes: u64,
}

/// A replica's Raft state, and its view of the membership.
#[derive(Clone, Debug, Default)]
pub struct RaftStatus {
    pub term: u64,
    /// Whether it is the leader, and has recently heard from a quorum.
    pub leading: bool,
    pub voters: Vec<NodeId>,
    pub learners: Vec<NodeId>,
    /// How many entries it has applied.
    pub applied: u64,
}

layout!(struct Pong {
    now, can_lead, linked, meta_applied, is_member, leads,
    clock_is_ahead hint 2,
    full_caches hint 2,
});
layout!(struct Leadership { term, leader });
layout!(struct Report { memory, traffic, meta, shards, clock, problems, archive hint 2 });
layout!(struct ArchiveUsage { versions, bytes });
layout!(struct ReplicaReport { shard, raft, write_time, closed, usage, archived hint 2 });
layout!(struct RaftStatus { term, leading, voters, learners, applied });
