//! The reports of all nodes, and what they say together about each group.

use std::collections::BTreeMap;

use asof_core::meta::{CacheEntry, Group, Meta};
use asof_core::{Cache, CacheId, NodeId, ShardId};
use asof_format::peer::{ReplicaReport, Report};

/// The reports of the nodes that answered.
pub(super) struct NodeReports(pub(super) BTreeMap<NodeId, Report>);

impl NodeReports {
    /// Describes a cache, with what the most advanced replica of each shard holds of it.
    pub(super) fn cache(&self, meta: &Meta, id: CacheId) -> Option<Cache> {
        let CacheEntry { name, settings, horizon, .. } = meta.catalog.cache(id)?.clone();
        let kept_since = meta.timeline.closed(horizon).map(|at| at.closed_at);
        let mut cache = Cache { name, settings, horizon, kept_since, ..Cache::default() };
        for report in
            (0..meta.roster.shards()).filter_map(|shard| self.most_advanced(ShardId(shard)))
        {
            for (_, usage) in report.usage.iter().filter(|(of, _)| *of == id) {
                cache.keys += usage.keys;
                cache.versions += usage.versions;
                cache.bytes += usage.bytes();
            }
            for (_, archived) in report.archived.iter().filter(|(of, _)| *of == id) {
                cache.versions += archived.versions;
                cache.archive_bytes += archived.bytes;
            }
        }
        Some(cache)
    }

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
