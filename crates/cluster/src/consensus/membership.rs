//! What a leader knows of its followers, and the changes that it can make to them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Duration;

use asof_core::NodeId;
use asof_format::log::end;
use openraft::async_runtime::WatchReceiver;
use openraft::impls::EmptyNode;
use openraft::{ChangeMembers, ServerState};

use super::convert::Convert;
use super::group::RaftGroup;

/// A membership change that takes longer has lost its quorum. The next leader resumes it.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// A group as its leader sees it.
pub(crate) struct Followers {
    /// The voters of the newest membership; of both configurations during joint consensus.
    pub(crate) voters: BTreeSet<NodeId>,
    /// Whether the newest membership is committed.
    pub(crate) committed: bool,
    /// Whether the group is in joint consensus, with two sets of voters.
    pub(crate) joint: bool,
    /// How many entries each other member, voter or learner, is known to have.
    pub(crate) matched: BTreeMap<NodeId, u64>,
    /// How many entries the leader has applied.
    pub(crate) applied: u64,
}

impl RaftGroup {
    /// The followers, if this replica leads.
    pub(crate) fn followers(&self) -> Option<Followers> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let progress =
            metrics.replication.as_ref().filter(|_| metrics.state == ServerState::Leader)?;
        let newest = &metrics.membership_config;
        let others = newest.nodes().map(|(&id, _)| id).filter(|&id| id != self.env.id.0);
        let matched = |id| end(progress.get(&id).copied().flatten().convert());
        Some(Followers {
            voters: newest.voter_ids().map(NodeId).collect(),
            committed: newest.log_id() == metrics.committed_membership_config.log_id(),
            joint: newest.get_joint_config().len() > 1,
            matched: others.map(|id| (NodeId(id), matched(id))).collect(),
            applied: end(metrics.last_applied.convert()),
        })
    }

    pub(crate) async fn add_learners(&self, nodes: &[NodeId]) -> io::Result<()> {
        self.change(ChangeMembers::AddNodes(nodes.iter().map(|id| (id.0, EmptyNode {})).collect()))
            .await
    }

    pub(crate) async fn remove_learners(&self, nodes: &[NodeId]) -> io::Result<()> {
        self.change(ChangeMembers::RemoveNodes(nodes.iter().map(|id| id.0).collect())).await
    }

    /// Makes these members the voters, and the other voters learners.
    pub(crate) async fn set_voters(&self, nodes: &[NodeId]) -> io::Result<()> {
        self.change(ChangeMembers::ReplaceAllVoters(nodes.iter().map(|id| id.0).collect())).await
    }

    async fn change(&self, change: ChangeMembers<u64, EmptyNode>) -> io::Result<()> {
        let changed =
            tokio::time::timeout(CHANGE_TIMEOUT, self.raft.change_membership(change, true));
        changed.await?.map(drop).map_err(io::Error::other)
    }

    /// Transfers leadership to a voter, and waits briefly for a new leader.
    pub(crate) async fn hand_over(&self, to: NodeId) -> io::Result<()> {
        self.raft.trigger().transfer_leader(to.0).await.map_err(io::Error::other)?;
        let me = self.env.id.0;
        let wait = self.raft.wait(Some(Duration::from_secs(2)));
        let taken = wait.metrics(|m| m.current_leader.is_some_and(|id| id != me), "a new leader");
        taken.await.map(drop).map_err(io::Error::other)
    }

    pub(crate) fn set_elections_enabled(&self, can_lead: bool) {
        self.raft.runtime_config().elect(can_lead);
    }

    /// Purges the whole log, so that any other replica must start from a checkpoint.
    pub(crate) async fn purge_whole_log(&self) -> io::Result<()> {
        let index = self.raft.write_blank().await.map_err(io::Error::other)?.log_id.index;
        let wait = self.raft.wait(Some(CHANGE_TIMEOUT));
        wait.applied_index_at_least(Some(index), "the blank").await.map_err(io::Error::other)?;
        self.compact(index + 1).await?;
        let purged = wait.metrics(|m| m.purged.is_some_and(|id| id.index >= index), "the purge");
        purged.await.map(drop).map_err(io::Error::other)
    }
}
