//! Passes Raft calls and checkpoints from other replicas to this one.

use asof_format::log::Vote;
use asof_format::peer::{CheckpointOffer, RaftCall, RaftReply};
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{
    AppendEntriesRequest, AppendError, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;

use super::convert::Convert;
use super::group::RaftGroup;
use super::machine::Checkpoint;
use super::types::Types;

impl RaftGroup {
    /// Answers a peer's call, or returns `None` if this replica cannot.
    pub(crate) async fn answer(&self, call: RaftCall) -> Option<RaftReply> {
        Some(match call {
            RaftCall::Append { vote, previous, entries, commit } => {
                let request = AppendEntriesRequest {
                    vote: vote.convert(),
                    prev_log_id: previous.convert(),
                    entries: entries.into_iter().map(Convert::convert).collect(),
                    leader_commit: commit.convert(),
                };
                match self.raft.append_entries(request).await.ok()? {
                    Ok(_) => RaftReply::Appended,
                    Err(AppendError::Conflict { .. }) => RaftReply::Conflict,
                    Err(AppendError::HigherVote(vote)) => RaftReply::HigherVote(vote.convert()),
                }
            }
            RaftCall::Vote { last, .. } if last < self.log.state().last_before_removal => {
                return None;
            }
            RaftCall::Vote { vote, last, is_pre_vote, handed_over } => {
                let mut request = VoteRequest::<Types>::new(vote.convert(), last.convert());
                // A leadership transfer overrides only the lease of the previous term's leader.
                let followed = self.raft.server_metrics().borrow_watched().vote;
                let follows_on = request.vote.leader_id.term == followed.leader_id.term + 1;
                request.leadership_transfer_from = (handed_over && follows_on).then_some(followed);
                let answer = match is_pre_vote {
                    true => self.raft.pre_vote(request).await,
                    false => self.raft.vote(request).await,
                };
                let VoteResponse { vote, vote_granted, last_log_id } = answer.ok()?;
                let last = last_log_id.convert();
                RaftReply::Voted { vote: vote.convert(), granted: vote_granted, last }
            }
            RaftCall::HandOver { from, to, last } => {
                let request = TransferLeaderRequest::new(from.convert(), to, last.convert());
                *self.handed_over.lock() = Some(from.convert());
                self.raft.handle_transfer_leader(request).await.ok()?.ok()?;
                RaftReply::HandedOver
            }
        })
    }

    /// Replaces this replica's state with a leader's checkpoint, and returns this replica's vote.
    pub(crate) async fn install(
        &self,
        offer: CheckpointOffer,
        checkpoint: Checkpoint,
    ) -> Option<Vote> {
        let snapshot =
            SnapshotOf::<Types, _> { meta: offer.coverage.convert(), snapshot: checkpoint };
        let answer = self.raft.install_full_snapshot(offer.vote.convert(), snapshot).await;
        Some(answer.ok()?.vote.convert())
    }
}
