//! The groups of a cluster, its members, and where the copies are.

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
    /// Why it can take no more data.
    pub full: Option<String>,
}

/// Whether a member is given copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MemberState {
    #[default]
    Active,
    /// It is to hold nothing, but stays a member.
    Draining,
    /// It is to hold nothing, and ceases to be a member once that is so.
    Leaving,
}

/// Where a group's copies are, and where they should be.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// The voters that are wanted, the preferred leader first.
    pub target: Vec<NodeId>,
    /// Counts the changes of `target`.
    pub generation: u64,
    /// Every node that may hold a copy: those of each target since the group was last placed.
    pub holders: Vec<NodeId>,
    /// The voters when the group was last placed.
    pub placed: Vec<NodeId>,
    /// Whether the group's voters are known to be `target`.
    pub settled: bool,
}

layout!(enum Group { 0 Meta, 1 Shard(shard) });
layout!(struct Member { name, address, durable, standing, full });
layout!(enum MemberState { 0 Active, 1 Draining, 2 Leaving });
layout!(struct Placement { target, generation, holders, placed, settled });
