//! The reports of all nodes, and what they say together about each group.

use std::collections::BTreeMap;

use asof_core::meta::Group;
use asof_core::{NodeId, ShardId};
use asof_format::peer::{ReplicaReport, Report};

/// The reports of the nodes that answered.
pub(super) struct NodeReports(pub(super) BTreeMap<NodeId, Report>);

impl NodeReports {
    pub(super) fn is_up(&self, node: NodeId) -> bool {
        self.0.contains_key(&node)
    }

    pub(super) fn replicas(
        &self,
        shard: ShardId,
    ) -> impl Iterator<Item = (NodeId, &ReplicaReport)> {
        self.0.iter().filter_map(move |(&node, report)| {
            Some((node, report.shards.iter().find(|replica| replica.shard == shard)?))
        })
    }

    /// The node that reports leading a group with a quorum, in the highest term.
    pub(super) fn leader(&self, group: Group) -> Option<NodeId> {
        let groups: Vec<_> = match group {
            Group::Meta => self.0.iter().map(|(&node, report)| (node, &report.meta)).collect(),
            Group::Shard(shard) => self.replicas(shard).map(|(node, r)| (node, &r.raft)).collect(),
        };
        let leading = groups.into_iter().filter(|(_, raft)| raft.leading);
        leading.max_by_key(|(_, raft)| raft.term).map(|(node, _)| node)
    }

    /// The leader's replica, or else the one that is furthest ahead.
    pub(super) fn most_advanced(&self, shard: ShardId) -> Option<&ReplicaReport> {
        let replicas = self.replicas(shard).map(|(_, replica)| replica);
        replicas.max_by_key(|r| (r.raft.leading, r.raft.term, r.raft.applied))
    }
}
