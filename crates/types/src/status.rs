//! What a node can tell about its cluster, with or without a quorum.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Closed, Epoch, ShardId, WallTime};

/// The state of a cluster, as one node sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The node that answered.
    pub node: String,
    /// The newest epoch that the clock has opened.
    pub write_time: Epoch,
    /// The newest epoch that can be read.
    pub read_time: Epoch,
    /// When read-time's epoch closed.
    pub read_time_closed_at: WallTime,
    /// The oldest epoch that some cache can read without a snapshot.
    pub horizon: Epoch,
    /// The node that runs the clock.
    pub clock: Option<String>,
    /// How often the clock is meant to tick.
    pub tick: Duration,
    /// How long each step of the last tick took: open, advance, publish.
    pub last_tick: [Duration; 3],
    /// Where the present tick stands.
    pub step: TickStep,
    /// How long ago read-time last moved.
    pub clock_lag: Duration,
    /// What is wrong, and what that means, in plain words.
    pub problems: Vec<String>,
    /// What is worth knowing, but needs nobody.
    pub notes: Vec<String>,
    /// The members, by name.
    pub nodes: Vec<NodeStatus>,
    /// The shards, by id.
    pub shards: Vec<ShardStatus>,
    /// The moment of the newest backup.
    pub last_backup: Option<Closed>,
    /// How long ago that was.
    pub last_backup_age: Option<Duration>,
}

impl Status {
    /// Whether nothing is wrong.
    pub fn healthy(&self) -> bool {
        self.problems.is_empty()
    }

    /// The entry of the node that answered.
    pub fn own(&self) -> Option<&NodeStatus> {
        self.nodes.iter().find(|node| node.name == self.node)
    }
}

/// Where a tick stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TickStep {
    /// Every epoch but the open one is published.
    #[default]
    Published,
    /// A new epoch is open, and some shard has not closed the last.
    Advancing,
    /// Every shard has closed the last epoch, and meta has yet to publish it.
    Publishing,
}

/// A member of the cluster. The figures of one that is not up are zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeStatus {
    /// Its name.
    pub name: String,
    /// Where clients and peers reach it.
    pub address: String,
    /// Whether the answering node reaches it.
    pub up: bool,
    /// Whether it is being emptied, or has been.
    pub draining: bool,
    /// Whether it keeps a log on disk.
    pub durable: bool,
    /// How far its wall clock is ahead of the answering node's, in milliseconds.
    pub skew_ms: i64,
    /// Its memory.
    pub memory: Memory,
    /// Its load.
    pub traffic: Traffic,
    /// The history on its disk.
    pub archive: ArchiveSpace,
}

/// The disk space of a node's archive, in bytes. Both are zero for a node that runs in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ArchiveSpace {
    /// What its files take.
    pub bytes: u64,
    /// Its `max_disk`, or less if the disk cannot hold that.
    pub limit: u64,
}

/// A node's memory, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memory {
    /// The latest versions, with their keys and indexes.
    pub latest: u64,
    /// Replaced versions above the horizon, and ones not yet swept.
    pub history: u64,
    /// Versions kept only because a snapshot sees them.
    pub pinned: u64,
    /// The process itself and its log buffers.
    pub overhead: u64,
    /// Its `max_memory`.
    pub limit: u64,
}

impl Memory {
    /// All that counts against the limit.
    pub fn used(&self) -> u64 {
        self.latest + self.history + self.pinned + self.overhead
    }
}

/// The work that a node's shards have done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    /// Reads of single keys since the node started.
    pub reads: u64,
    /// Operations logged as leader since the node started.
    pub writes: u64,
    /// The median time from proposing a recent write to applying it.
    pub write_p50: Duration,
    /// The 99th percentile of the same.
    pub write_p99: Duration,
}

/// A shard. Its figures are the leader's, or else those of the replica furthest ahead.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ShardStatus {
    /// Its id.
    pub id: ShardId,
    /// The node that leads it.
    pub leader: Option<String>,
    /// The nodes that vote in it.
    pub replicas: Vec<String>,
    /// Nodes that are receiving a copy.
    pub joining: Vec<String>,
    /// The epoch that its writes land in.
    pub write_time: Epoch,
    /// The newest epoch that it has closed.
    pub closed: Epoch,
    /// How many log entries its slowest reachable replica is behind.
    pub lag: u64,
    /// Its live keys.
    pub keys: u64,
    /// The versions that it holds.
    pub versions: u64,
    /// The memory that one copy takes.
    pub bytes: u64,
}

/// What a client needs in order to go straight to a key's leader.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    /// The address of each member.
    pub addresses: Vec<String>,
    /// For each shard, the address of its leader as far as it is known.
    pub leaders: Vec<Option<String>>,
}
