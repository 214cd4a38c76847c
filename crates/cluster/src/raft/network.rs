//! Raft's calls between replicas, carried over the links between nodes.

use std::sync::Arc;
use std::time::Duration;

use asof_core::NodeId;
use asof_core::meta::Group;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::impls::EmptyNode;
use openraft::network::v2::RaftNetworkV2;
use openraft::network::{RPCOption, RaftNetworkFactory, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{AnyError, EntryPayload, OptionalSend};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::stored::{Coverage, Entry, LogId, Vote};
use super::{Checkpoint, RaftGroup, Types};
use crate::peer::{Lane, Offer, Peers, Request};

/// A dead peer fails its calls through its link. This only ends a call to a live one that is stuck.
const STUCK: Duration = Duration::from_secs(60);
/// How long the news of a commit waits for an entry to go with.
const NEXT_ENTRY: Duration = Duration::from_millis(20);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum RaftCall {
    Append { vote: Vote, previous: Option<LogId>, entries: Vec<Entry>, commit: Option<LogId> },
    Vote { vote: Vote, last: Option<LogId>, trial: bool, handed_over: bool },
    HandOver { from: Vote, to: u64, last: Option<LogId> },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum RaftReply {
    Appended,
    AppendedUpTo(Option<LogId>),
    Conflict,
    HigherVote(Vote),
    Voted { vote: Vote, granted: bool, last: Option<LogId> },
    HandedOver,
}

impl RaftGroup {
    /// Answers a peer's call, or gives `None` if this replica cannot.
    pub(crate) async fn answer(&self, call: RaftCall) -> Option<RaftReply> {
        Some(match call {
            RaftCall::Append { vote, previous, entries, commit } => {
                let request = AppendEntriesRequest {
                    vote: vote.into(),
                    prev_log_id: previous.map(Into::into),
                    entries: entries.into_iter().map(Into::into).collect(),
                    leader_commit: commit.map(Into::into),
                };
                match self.raft.append_entries(request).await.ok()? {
                    Ok(_) => RaftReply::Appended,
                    Err(AppendError::Conflict { .. }) => RaftReply::Conflict,
                    Err(AppendError::HigherVote(vote)) => RaftReply::HigherVote(vote.into()),
                }
            }
            RaftCall::Vote { last, .. } if last < self.log.state().retired_at => return None,
            RaftCall::Vote { vote, last, trial, handed_over } => {
                let mut request = VoteRequest::<Types>::new(vote.into(), last.map(Into::into));
                // A hand-over overrides the lease only of the leader of the term before.
                let followed = self.raft.server_metrics().borrow_watched().vote;
                let follows_on = request.vote.leader_id.term == followed.leader_id.term + 1;
                request.leadership_transfer_from = (handed_over && follows_on).then_some(followed);
                let answer = match trial {
                    true => self.raft.pre_vote(request).await,
                    false => self.raft.vote(request).await,
                };
                let VoteResponse { vote, vote_granted, last_log_id } = answer.ok()?;
                let last = last_log_id.map(Into::into);
                RaftReply::Voted { vote: vote.into(), granted: vote_granted, last }
            }
            RaftCall::HandOver { from, to, last } => {
                let request = TransferLeaderRequest::new(from.into(), to, last.map(Into::into));
                self.raft.handle_transfer_leader(request).await.ok()?.ok()?;
                RaftReply::HandedOver
            }
        })
    }

    /// Takes the state that a leader has sent in place of this replica's, and gives its own vote.
    pub(crate) async fn install(&self, offer: Offer, checkpoint: Checkpoint) -> Option<Vote> {
        let snapshot = SnapshotOf::<Types, _> { meta: offer.coverage.into(), snapshot: checkpoint };
        let answer = self.raft.install_full_snapshot(offer.vote.into(), snapshot).await;
        Some(answer.ok()?.vote.into())
    }
}

pub(super) struct Network {
    pub(super) group: Group,
    pub(super) peers: Arc<Peers>,
}

pub(super) struct Connection {
    group: Group,
    peers: Arc<Peers>,
    to: NodeId,
    lane: Lane,
}

impl Network {
    fn connect(&self, to: u64, lane: Lane) -> Connection {
        Connection { group: self.group, peers: self.peers.clone(), to: NodeId(to), lane }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, to: u64, _: &EmptyNode) -> Connection {
        self.connect(to, Lane::Log)
    }

    async fn new_heartbeat_client(&mut self, to: u64, _: &EmptyNode) -> Connection {
        self.connect(to, Lane::Control)
    }
}

fn unreachable(why: impl ToString) -> Unreachable<Types> {
    Unreachable::new(&AnyError::error(why))
}

impl Connection {
    async fn call(&self, lane: Lane, call: RaftCall) -> Result<RaftReply, RPCError<Types>> {
        let request = Request::Raft(self.group, call);
        let reply = self.peers.call::<Option<RaftReply>>(self.to, lane, &request, STUCK).await;
        Ok(reply.map_err(unreachable)?.ok_or_else(|| unreachable("it has no such replica"))?)
    }

    async fn ask_vote(
        &self,
        request: VoteRequest<Types>,
        trial: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) = (request.vote.into(), request.last_log_id.map(Into::into));
        let handed_over = request.leadership_transfer_from.is_some();
        let call = RaftCall::Vote { vote, last, trial, handed_over };
        let RaftReply::Voted { vote, granted, last } = self.call(Lane::Control, call).await? else {
            return Err(unreachable("it answered something else").into());
        };
        Ok(VoteResponse::new(VoteOf::<Types>::from(vote), last.map(Into::into), granted))
    }
}

type Responses<'s> = BoxStream<'s, Result<AppendResult<Types>, RPCError<Types>>>;

/// openraft follows each entry with a message that only says it is committed. After plain writes
/// nobody waits for that, and under load the next entry says the same a moment later. Leaving it
/// out then halves the messages.
fn without_bare_commits(
    appends: impl Stream<Item = AppendEntriesRequest<Types>> + Unpin,
) -> impl Stream<Item = AppendEntriesRequest<Types>> {
    stream::unfold((appends.fuse(), false), |(mut appends, can_wait)| async move {
        let mut append = appends.next().await?;
        if can_wait
            && append.entries.is_empty()
            && let Ok(Some(next)) = timeout(NEXT_ENTRY, appends.next()).await
        {
            append = next;
        }
        let can_wait = append.entries.last().is_some_and(|entry| {
            matches!(&entry.payload, EntryPayload::Normal(proposal) if proposal.only_writes())
        });
        Some((append, (appends, can_wait)))
    })
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = Checkpoint;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let call = RaftCall::Append {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            commit: request.leader_commit.map(Into::into),
        };
        Ok(match (self.call(self.lane, call).await?, previous) {
            (RaftReply::Appended, _) => Ok(last),
            (RaftReply::AppendedUpTo(id), _) => Ok(id.map(Into::into)),
            (RaftReply::Conflict, Some(log_id)) => {
                Err(AppendError::Conflict { log_id, hint: None })
            }
            (RaftReply::HigherVote(vote), _) => Err(AppendError::HigherVote(vote.into())),
            _ => return Err(unreachable("it answered something else").into()),
        })
    }

    fn stream_append<'s, S>(
        &'s mut self,
        appends: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Result<Responses<'s>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + OptionalSend + Unpin + 'static,
    {
        stream_append_sequential(self, Box::pin(without_bare_commits(appends)), option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(request, true).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let call = RaftCall::HandOver {
            from: (*request.from_leader()).into(),
            to: *request.to_node_id(),
            last: request.last_log_id().copied().map(Into::into),
        };
        self.call(Lane::Control, call).await.map(|_| Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Checkpoint>,
        cancel: impl Future<Output = ReplicationClosed> + OptionalSend + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let Checkpoint::Frozen(chunks) = snapshot.snapshot else {
            return Err(unreachable("there is no state to send").into());
        };
        let coverage = Coverage::from(&snapshot.meta);
        let offer = Offer { group: self.group, vote: vote.into(), coverage };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            vote = self.peers.send_checkpoint(self.to, offer, chunks) => {
                Ok(SnapshotResponse::new(vote.map_err(unreachable)?.into()))
            }
        }
    }
}
