//! `node.json`, which says whose a data folder is and what format it has.

use asof_types::NodeId;
use serde::{Deserialize, Serialize};

use crate::codec::{FormatVersion, layout};

/// Who a node is. A folder keeps one identity for life.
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

/// How far a node has come in becoming a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// It has an id, which a cluster may already have admitted.
    Joining,
    /// It is making a cluster.
    Founding(Admission),
    Member(Admission),
}

/// What a node is told when a cluster takes it in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admission {
    pub cluster: u64,
    pub name: String,
    pub shards: u16,
    /// A meta that has applied this many entries and lacks the node has removed it.
    pub joined_at: u64,
}
layout!(struct Admission { cluster, name, shards, joined_at });
