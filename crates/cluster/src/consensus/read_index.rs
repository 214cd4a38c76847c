//! A group's part in Raft's ReadIndex, for rounds that cover many groups (`routing::read_index`).
//!
//! A read may be answered by any replica that has applied what the leader had committed when the read
//! began, once a quorum has shown that no later leader had been elected by then.

use asof_core::NodeId;
use asof_format::log::{LogId, Vote};
use asof_format::peer::{Lead, Standing};
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::AppendEntriesRequest;

use super::convert::Convert;
use super::group::RaftGroup;

/// The leader's vote and its last committed entry, if the standings include those of a leader and of a
/// quorum that has voted for no later one.
pub(crate) fn confirmed_lead(standings: &[(NodeId, Standing)]) -> Option<(Vote, LogId)> {
    let rank = |vote: Vote| (vote.term, vote.node);
    standings.iter().find_map(|(_, Standing { vote, lead })| {
        let Lead { committed, voters } = lead.as_ref()?;
        let loyal = standings
            .iter()
            .filter(|(node, other)| voters.contains(&node.0) && rank(other.vote) <= rank(*vote));
        (loyal.count() * 2 > voters.len()).then_some((*vote, *committed))
    })
}

impl RaftGroup {
    /// A vote shows here before any peer hears of it. A leader reports no lead until it has committed
    /// an entry of its own, nor while its voters change.
    pub(crate) fn standing(&self) -> Option<Standing> {
        let (vote, committed) = self.log.vote_and_commit();
        let (vote, server) = (vote?, self.raft.server_metrics());
        let server = server.borrow_watched();
        let membership = &server.membership_config;
        let leads = |committed: &LogId| {
            server.state == ServerState::Leader
                && (committed.term, committed.leader) == (vote.term, self.env.id.0)
                && server.vote == vote.convert()
                && membership.get_joint_config().len() == 1
                && membership.log_id().convert() <= Some(*committed)
        };
        let lead = |committed| Lead { committed, voters: membership.voter_ids().collect() };
        Some(Standing { vote, lead: committed.filter(leads).map(lead) })
    }

    pub(crate) fn has_applied(&self, entry: LogId) -> bool {
        *self.applied.borrow() > entry.index
    }

    /// Waits until this replica has applied an entry that the leader of `vote` has committed. Returns
    /// `false` at once if it is further behind than one entry.
    pub(crate) async fn apply_up_to(&self, vote: Vote, entry: LogId) -> bool {
        let last = self.log.last();
        if last.is_none_or(|last| last.index + 1 < entry.index) {
            return false;
        }
        let is_here = last.is_some_and(|last| {
            (last.term, last.leader) == (entry.term, entry.leader) && last >= entry
        });
        if is_here && vote.node != self.env.id.0 {
            // The leader holds back news of a commit. This is the heartbeat that would bring it.
            let (vote, entry) = (vote.convert(), Some(entry.convert()));
            let heartbeat = AppendEntriesRequest {
                vote,
                prev_log_id: entry,
                entries: Vec::new(),
                leader_commit: entry,
            };
            _ = self.raft.append_entries(heartbeat).await;
        }
        self.applied.clone().wait_for(|&applied| applied > entry.index).await.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each standing is a node, and the term and the leader of its vote.
    fn confirmed(standings: &[(u64, u64, u64)]) -> Option<u64> {
        let standing = |&(node, term, leader): &(u64, u64, u64)| {
            let committed = LogId { term, leader, index: 9 };
            let lead = (node == leader).then(|| Lead { committed, voters: vec![1, 2, 3] });
            (NodeId(node), Standing { vote: Vote { term, node: leader, committed: true }, lead })
        };
        confirmed_lead(&Vec::from_iter(standings.iter().map(standing))).map(|(vote, _)| vote.node)
    }

    #[test]
    fn a_leader_is_confirmed_only_by_a_quorum_of_voters_that_knows_no_later_one() {
        assert_eq!(confirmed(&[(1, 5, 1), (2, 5, 1)]), Some(1));
        assert_eq!(confirmed(&[(1, 5, 1), (2, 4, 3)]), Some(1));
        assert_eq!(confirmed(&[(1, 5, 1)]), None);
        assert_eq!(confirmed(&[(2, 5, 1), (3, 5, 1)]), None, "the leader has not answered");
        assert_eq!(confirmed(&[(1, 5, 1), (4, 5, 1)]), None, "a learner does not count");
        assert_eq!(confirmed(&[(1, 5, 1), (2, 6, 3)]), None);
        assert_eq!(confirmed(&[(1, 5, 1), (2, 5, 3)]), None, "a term can have a later leader");
        assert_eq!(confirmed(&[(1, 5, 1), (2, 6, 3), (3, 6, 3)]), Some(3));
    }
}
