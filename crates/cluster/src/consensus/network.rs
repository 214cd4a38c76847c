//! Raft's calls to other replicas, carried over the links between nodes.

use std::sync::Arc;
use std::time::Duration;

use asof_core::NodeId;
use asof_core::meta::Group;
use asof_core::shard::Command;
use asof_format::log::Commands;
use asof_format::peer::{CheckpointOffer, Raft, RaftCall, RaftReply};
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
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
use tokio::time::timeout;

use super::convert::Convert;
use super::log::LogStore;
use super::machine::Checkpoint;
use super::types::Types;
use crate::rpc::{Lane, Peers};

/// Calls to a dead peer fail when its link closes. This timeout is only for a live but stuck peer.
const APPEND_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a commit notification waits to be piggybacked on the next entry.
const COMMIT_NOTICE_DELAY: Duration = Duration::from_millis(20);

pub(super) struct Network {
    pub(super) group: Group,
    pub(super) peers: Arc<Peers>,
    pub(super) log: LogStore,
}

pub(super) struct Connection {
    group: Group,
    peers: Arc<Peers>,
    log: LogStore,
    to: NodeId,
    lane: Lane,
}

impl Network {
    fn connect(&self, to: u64, lane: Lane) -> Connection {
        let (peers, log) = (self.peers.clone(), self.log.clone());
        Connection { group: self.group, peers, log, to: NodeId(to), lane }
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
        let reply =
            self.peers.call(self.to, lane, Raft { group: self.group, call }, APPEND_TIMEOUT).await;
        Ok(reply.map_err(unreachable)?.ok_or_else(|| unreachable("it has no such replica"))?)
    }

    async fn ask_vote(
        &self,
        request: VoteRequest<Types>,
        is_pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) = (request.vote.convert(), request.last_log_id.convert());
        let handed_over = request.leadership_transfer_from.is_some();
        let call = RaftCall::Vote { vote, last, is_pre_vote, handed_over };
        let RaftReply::Voted { vote, granted, last } = self.call(Lane::Control, call).await? else {
            return Err(unreachable("it answered something else").into());
        };
        Ok(VoteResponse::new(Convert::<VoteOf<Types>>::convert(vote), last.convert(), granted))
    }
}

type Responses<'s> = BoxStream<'s, Result<AppendResult<Types>, RPCError<Types>>>;

fn only_writes(commands: &Commands) -> bool {
    let is_write = |command: &Command| matches!(command, Command::Write(_));
    matches!(commands, Commands::Shard(entry) if entry.commands.iter().all(is_write))
}

/// openraft follows each entry with an empty append that only advances the commit index. After
/// plain writes nobody waits for that, and under load the next entry carries the same index a
/// moment later. Dropping the empty append then halves the number of messages.
fn without_bare_commits(
    appends: impl Stream<Item = AppendEntriesRequest<Types>> + Unpin,
) -> impl Stream<Item = AppendEntriesRequest<Types>> {
    stream::unfold((appends.fuse(), false), |(mut appends, can_wait)| async move {
        let mut append = appends.next().await?;
        if can_wait
            && append.entries.is_empty()
            && let Ok(Some(next)) = timeout(COMMIT_NOTICE_DELAY, appends.next()).await
        {
            append = next;
        }
        let can_wait = append.entries.last().is_some_and(|entry| {
            matches!(&entry.payload, EntryPayload::Normal(proposal) if only_writes(&proposal.commands))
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
        self.log.note_announced(request.leader_commit.convert());
        let call = RaftCall::Append {
            vote: request.vote.convert(),
            previous: request.prev_log_id.convert(),
            entries: request.entries.into_iter().map(Convert::convert).collect(),
            commit: request.leader_commit.convert(),
        };
        Ok(match (self.call(self.lane, call).await?, previous) {
            (RaftReply::Appended, _) => Ok(last),
            (RaftReply::AppendedUpTo(id), _) => Ok(id.convert()),
            (RaftReply::Conflict, Some(log_id)) => {
                Err(AppendError::Conflict { log_id, hint: None })
            }
            (RaftReply::HigherVote(vote), _) => Err(AppendError::HigherVote(vote.convert())),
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
            from: (*request.from_leader()).convert(),
            to: *request.to_node_id(),
            last: request.last_log_id().copied().convert(),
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
        let Checkpoint::Frozen(version, chunks) = snapshot.snapshot else {
            return Err(unreachable("there is no state to send").into());
        };
        let coverage = snapshot.meta.convert();
        let offer = CheckpointOffer { group: self.group, vote: vote.convert(), coverage, version };
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            vote = self.peers.send_checkpoint(self.to, offer, chunks) => {
                Ok(SnapshotResponse::new(vote.map_err(unreachable)?.convert()))
            }
        }
    }
}
