//! `node.json`, which records the node that owns a data folder, and the folder's format version.

use asof_types::NodeId;
use serde::{Deserialize, Serialize};

use crate::codec::{FormatVersion, layout};

/// A node's identity. A folder keeps the same one for its whole life.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    /// The newest format of anything in the folder.
    pub format: FormatVersion,
    #[serde(with = "NodeNumber")]
    pub node: NodeId,
    pub stage: Stage,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "NodeId")]
struct NodeNumber(u64);

/// A node's progress towards membership of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// It has an id, which a cluster may already have admitted.
    Joining,
    /// It is creating a new cluster.
    Founding(Admission),
    Member(Admission),
    /// `asof recover` is making it a cluster of one, and has found this so far.
    Recovering {
        admission: Admission,
        read_time: u64,
        missing_shards: Vec<u16>,
    },
}

/// What a node is told when a cluster admits it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admission {
    pub cluster: u64,
    pub name: String,
    pub shards: u16,
    /// If meta has applied at least this many entries and does not list the node, it was removed.
    pub joined_at: u64,
}
layout!(struct Admission { cluster, name, shards, joined_at });
