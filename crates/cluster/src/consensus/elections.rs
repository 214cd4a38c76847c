//! The controls with which a node, and not openraft's timers, starts a group's heartbeats and elections.

use std::time::Duration;

use asof_core::NodeId;
use asof_format::log::Vote;
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::TransferLeaderRequest;
use smallvec::SmallVec;

use super::convert::Convert;
use super::group::RaftGroup;

/// What a replica is in its group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Leader,
    /// It follows the node that won this vote.
    Follower(Vote),
    /// It knows of no leader since this vote.
    Undecided(Vote),
}

impl RaftGroup {
    pub(crate) fn role(&self) -> Role {
        let server = self.raft.server_metrics();
        let server = server.borrow_watched();
        let vote: Vote = server.vote.convert();
        let is_followed = vote.committed
            && vote.node != self.env.id.0
            && *self.handed_over.lock() != Some(server.vote);
        match server.state {
            ServerState::Leader => Role::Leader,
            _ if is_followed => Role::Follower(vote),
            _ => Role::Undecided(vote),
        }
    }

    /// The voters of the newest membership that can be reached, with this node if it is one.
    pub(crate) fn responsive_voters(&self) -> SmallVec<[NodeId; 5]> {
        let server = self.raft.server_metrics();
        let server = server.borrow_watched();
        let voters = server.membership_config.voter_ids().map(NodeId);
        voters.filter(|&id| self.peers.is_responsive(id)).collect()
    }

    /// Sends a heartbeat, unless a quorum has acknowledged something within `quiet`.
    pub(crate) async fn heartbeat_after(&self, quiet: Duration) {
        if !self.led_within(&self.raft.metrics().borrow_watched(), quiet) {
            _ = self.raft.trigger().heartbeat().await;
        }
    }

    /// Ends the lease of the leader that won `vote`, so that this replica may vote for another. No
    /// read relies on a lease, so this is always safe.
    pub(crate) async fn end_lease(&self, vote: Vote) {
        // openraft does just that when it hears of a transfer to any other node.
        let request = TransferLeaderRequest::new(vote.convert(), !self.env.id.0, None);
        _ = self.raft.handle_transfer_leader(request).await;
    }

    /// Asks for pre-votes, and stands for election if a quorum grants them.
    pub(crate) async fn campaign(&self) {
        if self.raft.runtime_config().is_elect_enabled() {
            _ = self.raft.trigger().elect(true).await;
        }
    }
}
