//! What nodes ask of each other. Each request names the type of its reply.
//!
//! These types are sent as postcard, which numbers variants and fields by position: add variants at
//! the end, and change nothing else without raising [`PROTOCOL`].

use std::time::Duration;

use asof_core::meta::{self, Group, Member};
use asof_core::shard::{BatchId, Command, Query, Usage};
use asof_core::{CacheId, Epoch, Memory, NodeId, ShardId, Traffic, WallTime};
use serde::{Deserialize, Serialize};

use crate::disk::Admission;
use crate::raft::stored::{Coverage, Vote};
use crate::raft::{Leadership, RaftCall, Seat};

/// The version of these messages, and of all the types inside them.
pub(super) const PROTOCOL: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Answers [`Pong`].
    Ping,
    /// Answers [`Report`].
    Report,
    /// Answers `Result<Welcome>`. It is all that a node of no cluster may ask.
    Join { id: NodeId, member: Member, shards: Option<u16> },
    /// Answers `Option<RaftReply>`.
    Raft(Group, RaftCall),
    /// Answers `Result<(shard::Reply, Epoch), Refusal>`, with the floor of the answering node.
    Submit { shard: ShardId, floor: Epoch, command: Command },
    /// Answers `Result<(Answer, Epoch), Refusal>`, likewise.
    Query(ShardId, Question),
    /// Answers `Result<MetaAnswer, Refusal>`.
    Meta(MetaCall),
    /// Whether the node is still coordinating this batch. Answers `bool`.
    AtWork(BatchId),
    /// The caller is about to stop. Answers `true` once the node has no client's request under way
    /// to it, and will send no more.
    Farewell,
}

/// A query, and what the replica that answers it must make sure of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Question {
    pub(crate) cache: CacheId,
    pub(crate) need: Need,
    pub(crate) query: Query,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Need {
    /// It leads, and has every acknowledged write.
    Latest,
    /// It has closed this epoch.
    Closed(Epoch),
    /// It has closed `last`, and has every version that arrived after `after`.
    Changes { after: Epoch, last: Epoch },
}

/// What only the meta leader can do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum MetaCall {
    Submit {
        actor: String,
        command: meta::Command,
    },
    /// Finds out how far the log is committed.
    Confirm,
    /// Has the clock tick, if need be, until the present write-time is published.
    Tick,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MetaAnswer {
    /// How many entries a node must have applied in order to see the result.
    pub(crate) applied: u64,
    pub(crate) write_time: Epoch,
    pub(crate) reply: meta::Reply,
}

/// What a node tells each of its peers twice a second.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pong {
    pub(crate) now: WallTime,
    /// Whether it has started, and is not about to stop.
    pub(crate) willing: bool,
    /// Whether it has links of its own to the caller. A firewall can block one way only.
    pub(crate) linked: bool,
    /// How many meta entries it has applied, and whether the caller is a member as of those.
    pub(crate) meta: (u64, bool),
    /// The groups that it leads.
    pub(crate) leads: Vec<(Group, Leadership)>,
}

/// What a node tells for a status.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) memory: Memory,
    pub(crate) traffic: Traffic,
    pub(crate) meta: Seat,
    pub(crate) shards: Vec<ReplicaReport>,
    /// While it runs the clock: how often it ticks, and how long the last tick's steps took.
    pub(crate) clock: Option<(Duration, [Duration; 3])>,
    pub(crate) problems: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ReplicaReport {
    pub(crate) shard: ShardId,
    pub(crate) seat: Seat,
    pub(crate) write_time: Epoch,
    pub(crate) closed: Epoch,
    pub(crate) usage: Vec<(CacheId, Usage)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) admission: Admission,
    pub(crate) members: Vec<(NodeId, String)>,
}

/// The first chunk of a checkpoint that is sent. The last is empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) group: Group,
    pub(crate) vote: Vote,
    pub(crate) coverage: Coverage,
}
