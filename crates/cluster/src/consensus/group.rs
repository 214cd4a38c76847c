//! This node's replica of one Raft group: proposing, confirming reads, and bounding the log.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::{Error, NodeId};
use asof_format::log::{Commands, Coverage, GroupState, Proposal, end};
use asof_format::peer::{Leadership, RaftStatus, Refusal};
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, RaftError};
use openraft::raft::linearizable_read::LinearizerOption;
use openraft::type_config::alias::VoteOf;
use openraft::{Config, Instant, Raft, ReadPolicy, ServerState, SnapshotPolicy};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::convert::Convert;
use super::log::LogStore;
use super::machine::{Checkpoint, Machine, State};
use super::network::Network;
use super::types::{Output, Types};
use crate::env::{Env, Wait, run_at_low_priority, spawn, spawn_blocking, waiting};
use crate::rpc::Peers;
use crate::state::Loaded;
use crate::storage::{CheckpointFile, Folder, Recovered};

/// How long a heartbeat may take. openraft sends none by itself: `control::elections` asks for them.
const HEARTBEAT_MS: u64 = 150;
/// The end of this range is the leader's lease, during which its followers refuse to vote. It is long, so
/// that a quiet group needs no messages. `control::elections` ends it when the leader is lost, and
/// openraft's own election timer is only the last resort.
const ELECTION_MS: std::ops::Range<u64> = 3000..4000;
/// How long a read waits for a quorum to confirm its leader.
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(400);
/// A leader that has heard from no quorum for this long gives up waiting for its proposals.
const QUORUM_TIMEOUT: Duration = Duration::from_secs(3);
/// The longest wait for a proposal to commit, even while the leader has a quorum.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(30);

type Waiter = oneshot::Sender<Result<u64, Refusal>>;

pub(crate) struct RaftGroup {
    pub(crate) group: Group,
    pub(super) env: Arc<Env>,
    pub(super) raft: Raft<Types, Machine>,
    pub(super) log: LogStore,
    pub(super) peers: Arc<Peers>,
    /// The number of entries that have been applied.
    pub(super) applied: watch::Receiver<u64>,
    /// The last leader that was heard to hand the group over.
    pub(super) handed_over: Mutex<Option<VoteOf<Types>>>,
    file: Option<Arc<CheckpointFile>>,
    readers: mpsc::Sender<Waiter>,
    machine_dropped: CancellationToken,
}

impl RaftGroup {
    /// Loads the checkpoint into `state`, and applies the committed log after it.
    pub(crate) async fn open(
        env: &Arc<Env>,
        state: State,
        folder: Option<&Folder>,
        found: Recovered,
        peers: &Arc<Peers>,
    ) -> io::Result<Self> {
        let group = match &state {
            State::Meta(_) => Group::Meta,
            State::Shard(cell) => Group::Shard(cell.id),
        };
        let file = folder.map(|folder| Arc::new(folder.checkpoint(group)));
        let mut coverage = None;
        if let Some(file) = file.clone() {
            let needed = end(found.state.purged);
            let load = async move {
                file.load(needed, |version, chunks| Loaded::build(group, version, chunks))
            };
            if let Some((covered, loaded)) = spawn_blocking(load).await?? {
                state.replace(loaded, &covered).await?;
                coverage = Some(covered);
            }
        }
        let log = LogStore::new(group, folder.map(|folder| folder.log.clone()), found);
        let machine = Machine::new(env.clone(), state, log.clone(), coverage, file.clone());
        let machine_dropped = machine.dropped.token().clone();
        let applied = machine.applied.subscribe();
        let network = Network { group, peers: peers.clone(), log: log.clone() };
        let caught_up = log.has_caught_up();
        let raft =
            Raft::new(env.id.0, config(group, caught_up)?, network, log.clone(), machine).await;
        let raft = raft.map_err(io::Error::other)?;
        if !caught_up {
            spawn(enable_elections_once_refilled(raft.clone(), log.clone()));
        }
        let (readers, waiting) = mpsc::channel(4096);
        spawn(confirm_reads(raft.clone(), waiting));
        Ok(Self {
            group,
            env: env.clone(),
            raft,
            log,
            peers: peers.clone(),
            applied,
            handed_over: Mutex::default(),
            file,
            readers,
            machine_dropped,
        })
    }

    /// Makes this replica the only member of a new group, unless it has members already.
    pub(crate) async fn bootstrap(&self) -> io::Result<()> {
        if !self.raft.is_initialized().await.map_err(io::Error::other)? {
            let members = std::collections::BTreeSet::from([self.env.id.0]);
            self.raft.initialize(members).await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    /// Calls `changed` with the term and leader whenever they may have changed. Returns the reason
    /// if the group stops on a fatal error.
    pub(crate) async fn follow(&self, mut changed: impl FnMut(Leadership)) -> Option<String> {
        let mut server = self.raft.server_metrics();
        loop {
            let (term, leader) = {
                let seen = server.borrow_watched();
                (seen.vote.leader_id.term, seen.current_leader.map(NodeId))
            };
            changed(Leadership { term, leader });
            if server.changed().await.is_err() {
                break;
            }
        }
        let state = self.raft.metrics().borrow_watched().running_state.clone();
        let fatal = state.err().filter(|fatal| *fatal != openraft::errors::Fatal::Stopped)?;
        Some(format!("{} has stopped: {fatal}", self.group))
    }

    pub(crate) fn status(&self) -> RaftStatus {
        let (reaches_quorum, metrics) = (self.reaches_quorum(), self.raft.metrics());
        let metrics = metrics.borrow_watched();
        let membership = metrics.committed_membership_config.membership();
        RaftStatus {
            term: metrics.current_term,
            leading: reaches_quorum && self.led_within(&metrics, QUORUM_TIMEOUT),
            voters: membership.voter_ids().map(NodeId).collect(),
            learners: membership.non_write_voter_ids().map(NodeId).collect(),
            applied: end(metrics.last_applied.convert()),
        }
    }

    pub(super) fn led_within(
        &self,
        metrics: &openraft::RaftMetrics<Types>,
        span: Duration,
    ) -> bool {
        let sole = metrics.membership_config.voter_ids().eq([self.env.id.0]);
        let heard = metrics.last_quorum_acked.is_some_and(|at| at.into_inner().elapsed() < span);
        metrics.state == ServerState::Leader && (sole || heard)
    }

    fn reaches_quorum(&self) -> bool {
        let server = self.raft.server_metrics();
        let server = server.borrow_watched();
        server.membership_config.membership().get_joint_config().iter().all(|voters| {
            voters.iter().filter(|&&id| self.peers.is_responsive(NodeId(id))).count() * 2
                > voters.len()
        })
    }

    /// Commits and applies an entry. A leader that knows that it is cut off refuses it, since the
    /// caller could not be told what became of it.
    pub(crate) async fn propose(&self, commands: Commands) -> Result<Output, Refusal> {
        if !self.reaches_quorum() {
            return Err(Refusal::Elsewhere(None));
        }
        let proposal = Proposal { version: self.env.version(), commands };
        let unknown = |why| Refusal::Failed(Error::Unknown(format!("{} {why}", self.group)));
        let timed_out = async {
            let since = tokio::time::Instant::now();
            tokio::time::sleep(QUORUM_TIMEOUT).await;
            while self.led_within(&self.raft.metrics().borrow_watched(), QUORUM_TIMEOUT) {
                if since.elapsed() > COMMIT_TIMEOUT {
                    return "has not committed it in 30 s";
                }
                tokio::time::sleep(Duration::from_millis(HEARTBEAT_MS)).await;
            }
            "lost its quorum before it confirmed the write"
        };
        let written = tokio::select! {
            biased;
            written = self.raft.client_write(proposal) => written,
            why = timed_out => return Err(unknown(why)),
        };
        match written {
            Ok(written) => Ok(written.data),
            Err(RaftError::APIError(ClientWriteError::ForwardToLeader(to))) => {
                Err(Refusal::Elsewhere(to.leader_id.map(NodeId)))
            }
            Err(RaftError::APIError(_)) => {
                Err(unknown("changed its leader before it confirmed it"))
            }
            Err(RaftError::Fatal(_)) => Err(unknown("stopped before it confirmed the write")),
        }
    }

    /// Waits until this replica has confirmed that it leads, and has applied every entry that was
    /// committed before this call (ReadIndex). Returns the number of those entries.
    pub(crate) async fn confirm_read(&self) -> Result<u64, Refusal> {
        let (waiter, confirmed) = oneshot::channel();
        self.readers.send(waiter).await.map_err(|_| Refusal::Elsewhere(None))?;
        waiting(Wait::Peer, confirmed).await.unwrap_or(Err(Refusal::Elsewhere(None)))
    }

    /// The approximate size in bytes of the log, and of the part that is cached in memory.
    pub(crate) fn log_bytes(&self) -> (u64, u64) {
        self.log.bytes()
    }

    /// The approximate size in bytes of the log from `index` on.
    pub(crate) fn log_bytes_from(&self, index: u64) -> u64 {
        self.log.bytes_from(index)
    }

    /// How many entries the checkpoint on disk covers, or `None` on a node without a disk.
    pub(crate) fn checkpointed(&self) -> Option<u64> {
        self.file.as_ref().map(|file| file.covers())
    }

    /// Evicts the entries before `index` from memory, if they are on disk.
    pub(crate) fn uncache_before(&self, index: u64) {
        self.log.uncache_before(index);
    }

    /// How many entries have been purged.
    pub(crate) fn purged(&self) -> u64 {
        end(self.log.state().purged)
    }

    /// Writes the present state to this node's checkpoint file. Returns `false` if the file stays as
    /// it is, because it covers as much of the log already.
    pub(crate) async fn checkpoint(&self) -> io::Result<bool> {
        let Some(file) = self.file.clone() else { return Ok(true) };
        self.announce(self.status().applied).await?;
        let snapshot = self.raft.get_snapshot().await.map_err(io::Error::other)?;
        let Some(snapshot) = snapshot else { return Ok(false) };
        let Checkpoint::Frozen(version, chunks) = snapshot.snapshot else { return Ok(false) };
        let coverage: Coverage = snapshot.meta.convert();
        let write = move || {
            let mut draft = file.draft(&coverage, version)?;
            for chunk in chunks {
                draft.push(&chunk?)?;
            }
            draft.finish()?;
            file.adopt(draft)
        };
        run_at_low_priority(write).await
    }

    pub(crate) fn checkpoint_file(&self) -> Option<Arc<CheckpointFile>> {
        self.file.clone()
    }

    /// Purges the entries before `index`, as far as they are applied and, on a durable node, in
    /// the checkpoint file.
    pub(crate) async fn compact(&self, index: u64) -> io::Result<()> {
        let index = index.min(self.checkpointed().unwrap_or(u64::MAX)).min(self.status().applied);
        if index > self.purged() {
            self.announce(index).await?;
            self.raft.trigger().purge_log(index - 1).await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    /// Makes openraft record a snapshot that covers at least `entries` entries.
    async fn announce(&self, entries: u64) -> io::Result<()> {
        let covers =
            |metrics: &openraft::RaftMetrics<Types>| end(metrics.snapshot.convert()) >= entries;
        if !covers(&self.raft.metrics().borrow_watched()) {
            self.raft.trigger().snapshot().await.map_err(io::Error::other)?;
            let wait = self.raft.wait(Some(QUORUM_TIMEOUT));
            wait.metrics(covers, "snapshot").await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    pub(crate) async fn stop(&self) {
        if let Err(error) = self.raft.shutdown().await {
            tracing::warn!("{} did not stop cleanly: {error}", self.group);
        }
    }

    /// Stops the replica and deletes its log and checkpoint.
    pub(crate) async fn retire(&self) -> io::Result<GroupState> {
        self.stop().await;
        // The task that applies entries outlives the shutdown, until it has emptied its queue.
        self.machine_dropped.cancelled().await;
        let state = self.log.retire().await?;
        if let Some(file) = self.file.clone() {
            spawn_blocking(async move { file.retire() }).await??;
        }
        Ok(state)
    }
}

fn config(group: Group, enable_elect: bool) -> io::Result<Arc<Config>> {
    let config = Config {
        cluster_name: group.to_string(),
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MS.start,
        election_timeout_max: ELECTION_MS.end,
        enable_elect,
        enable_heartbeat: false,
        enable_pre_vote: Some(true),
        // A restarted leader that resumed without an election could reuse log ids.
        enable_leader_restore: Some(false),
        backoff: Some("20ms ...200ms".into()),
        // The log is purged by `compact` alone.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        api_channel_size: Some(4096),
        notification_channel_size: Some(4096),
        ..Config::default()
    };
    Ok(Arc::new(config.validate().map_err(io::Error::other)?))
}

/// A replica that was removed and is catching up again replays old memberships, in which this node
/// may have been the only voter. It must not start an election based on those.
async fn enable_elections_once_refilled(raft: Raft<Types, Machine>, log: LogStore) {
    if raft.wait(None).metrics(|_| log.has_caught_up(), "the log has caught up").await.is_ok() {
        raft.runtime_config().elect(true);
    }
}

/// Confirms all waiting reads with one round of heartbeats. It never relies on a leader lease.
async fn confirm_reads(raft: Raft<Types, Machine>, mut waiting: mpsc::Receiver<Waiter>) {
    let mut readers = Vec::new();
    while waiting.recv_many(&mut readers, 4096).await > 0 {
        let round = raft.ensure_linearizable(
            LinearizerOption::from(ReadPolicy::ReadIndex).with_wait_timeout(CONFIRM_TIMEOUT),
        );
        let confirmed = match tokio::time::timeout(QUORUM_TIMEOUT, round).await {
            Ok(Ok(read)) => Ok(read.index() + 1),
            _ => {
                let leader = raft.server_metrics().borrow_watched().current_leader;
                Err(Refusal::Elsewhere(leader.map(NodeId)))
            }
        };
        for reader in readers.drain(..) {
            _ = reader.send(confirmed.clone());
        }
    }
}
