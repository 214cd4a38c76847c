//! The groups of a cluster, its members, and the placement of the replicas.

use std::fmt;

use asof_types::{NodeId, ShardId};

use crate::codec::layout;

/// A Raft group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Meta,
    Shard(ShardId),
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Meta => f.write_str("meta"),
            Self::Shard(shard) => write!(f, "shard {shard}"),
        }
    }
}

/// A node of the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub address: String,
    pub durable: bool,
    pub standing: MemberState,
    /// Why it can accept no more data, if it is out of memory.
    pub full: Option<String>,
}

/// Whether replicas may be placed on a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MemberState {
    #[default]
    Active,
    /// Its replicas are moved away, but it stays a member.
    Draining,
    /// Its replicas are moved away, and then it is removed from the cluster.
    Leaving,
}

/// Where a group's replicas are, and where they should be.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// The voters that are wanted, the preferred leader first.
    pub target: Vec<NodeId>,
    /// Counts the changes of `target`.
    pub generation: u64,
    /// Every node that may hold a replica: the union of the targets since the group last settled.
    pub holders: Vec<NodeId>,
    /// The voters when the group last settled.
    pub placed: Vec<NodeId>,
    /// Whether the group's voters are known to be `target`.
    pub settled: bool,
}

layout!(enum Group { 0 Meta, 1 Shard(shard) });
layout!(struct Member { name, address, durable, standing, full });
layout!(enum MemberState { 0 Active, 1 Draining, 2 Leaving });
layout!(struct Placement { target, generation, holders, placed, settled });
