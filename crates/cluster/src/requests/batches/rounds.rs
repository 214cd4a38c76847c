//! Forwards batches to their coordinator node, and runs them there in rounds.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use asof_core::batch::BatchResult;
use asof_core::meta::Group;
use asof_core::shard::Ops;
use asof_core::{Committed, Error, FormatVersion, Outcome, ShardId, limits};
use asof_format::peer::{Coordinate, Refusal};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::joint::{JointBatches, Placed};
use super::queue::{BatchQueue, ROUND_BYTES, SLOW_ROUND, Waiting};
use super::two_phase::{Checks, TwoPhase, Watched};
use crate::env::{Env, Wait, give_up_at, spawn, waiting, with_deadline};
use crate::replica::{JointWriter, gather};
use crate::routing::ShardClient;
use crate::rpc::MESSAGE_BYTES;

/// A larger batch is not forwarded, and gets a round of its own.
const SMALL_BYTES: usize = ROUND_BYTES / 2;
/// The limit on value bytes, over all shards, in the reply to a forwarded batch.
const RETURNED_BYTES: usize = MESSAGE_BYTES / 4 * 3;
/// A shared round that finds no leader for this long is split into single batches, so that only
/// those that need the leaderless shard keep waiting.
const SHARED_ROUND_TIMEOUT: Duration = Duration::from_secs(1);

/// After a round of at least `LINGER_FROM` batches, the next waits up to `LINGER` for this share of their
/// callers, and of those that were waiting.
const LINGER_PERCENT: usize = 90;
const LINGER_FROM: usize = 4;
const LINGER: Duration = Duration::from_millis(2);

struct Queued {
    batch: Placed,
    watched: Vec<Watched>,
    deadline: Instant,
    /// Its answer if the deadline passes in the queue.
    if_late: BatchResult,
    ended: oneshot::Sender<BatchResult>,
}

struct RoundEnd {
    size: usize,
    /// The batches that must be retried individually.
    to_retry: Vec<Waiting<Queued>>,
    /// Its result, if that was a lack of room. It may have waited for room, and held up the queue.
    full: Option<BatchResult>,
}

pub(crate) struct Batches {
    env: Arc<Env>,
    shards: Arc<ShardClient>,
    pub(crate) two_phase: Arc<TwoPhase>,
    joint: JointBatches,
    arrivals: mpsc::UnboundedSender<Waiting<Queued>>,
    hasher: foldhash::fast::RandomState,
}

impl Batches {
    pub(crate) fn start(
        env: Arc<Env>,
        shards: Arc<ShardClient>,
        two_phase: Arc<TwoPhase>,
        joint: JointWriter,
    ) -> Arc<Self> {
        let (arrivals, arriving) = mpsc::unbounded_channel();
        let joint = JointBatches { shards: shards.clone(), writer: joint };
        let batches =
            Arc::new(Self { env, shards, two_phase, joint, arrivals, hasher: Default::default() });
        batches.env.life.spawn(batches.clone().dispatch(arriving));
        batches
    }

    /// Makes one attempt at a batch, at the leader of its first shard. One that has met a conflict, or
    /// spans half the shards, goes to shard 0's leader instead. In one queue such batches share their
    /// rounds, where those of several coordinators would abort each other.
    pub(crate) async fn attempt(
        &self,
        ops: &Arc<Ops>,
        watched: &[Watched],
        has_collided: bool,
    ) -> BatchResult {
        let (locator, floor) = (&self.shards.locator, self.shards.floor());
        let is_small = watched.is_empty() && ops.size_bytes() <= SMALL_BYTES;
        let batch = Placed::new(ops.clone(), &locator.replicas.meta.read(), is_small);
        let is_wide = batch.shards.len() * 2 >= self.env.admission.shards.into();
        let via =
            batch.shards.first().copied().filter(|_| !has_collided && !is_wide).unwrap_or_default();
        let leader = locator.reachable_leader(Group::Shard(via)).filter(|&leader| {
            is_small && locator.peers.version_of(leader) >= Some(FormatVersion::V2)
        });
        if let Some(leader) = leader {
            let call = Coordinate { floor: floor.get(), ops: ops.clone() };
            match floor.detach(Box::pin(locator.write_call(leader, call)).await.flatten()) {
                Ok(result) => return result,
                Err(Refusal::Failed(error)) => return BatchResult::Failed(error),
                Err(Refusal::Elsewhere(_)) => {}
            }
        }
        self.attempt_here(batch, watched.to_vec()).await
    }

    /// Makes an attempt for another node. Omits values as needed to fit the reply in one message.
    pub(crate) async fn attempt_for_peer(&self, ops: Arc<Ops>) -> BatchResult {
        if ops.ops.iter().any(|op| op.origin.is_some()) {
            // The other node has heard of the upgrade first.
            self.env.raise_version(FormatVersion::V2);
        }
        let is_small = ops.size_bytes() <= SMALL_BYTES;
        let batch = Placed::new(ops, &self.shards.locator.replicas.meta.read(), is_small);
        let mut result = self.attempt_here(batch, Vec::new()).await;
        if let BatchResult::Committed(Committed { outcomes, .. }) = &mut result {
            let mut room = RETURNED_BYTES;
            for Outcome { record, previous, .. } in outcomes {
                for record in previous.as_deref_mut().into_iter().chain(record) {
                    let Some(value) = record.value.as_mut() else { continue };
                    match room.checked_sub(value.len()) {
                        Some(left) => room = left,
                        None if value.len() <= limits::SHORT_BYTES => {}
                        None => record.omitted += std::mem::take(value).len() as u32,
                    }
                }
            }
        }
        result
    }

    async fn attempt_here(&self, batch: Placed, watched: Vec<Watched>) -> BatchResult {
        // Without a disk there is no fsync to share, so try a joint write without queueing.
        if let Some(result) = self.joint.write_directly(&batch).await {
            return result;
        }
        let (locator, cache, size) =
            (&self.shards.locator, batch.ops.cache, batch.ops.size_bytes());
        let is_led = |&shard: &ShardId| locator.reachable_leader(Group::Shard(shard)).is_some();
        let can_share = batch.cannot_be_refused && batch.shards.iter().all(is_led);
        let keys = batch.ops.ops.iter().map(|op| self.hasher.hash_one((cache, &op.key))).collect();
        let (ended, result) = oneshot::channel();
        let (deadline, if_late) = (give_up_at(), BatchResult::Collided);
        let batch = Queued { batch, watched, deadline, if_late, ended };
        _ = self.arrivals.send(Waiting { batch, cache, keys, size, can_share });
        let stopping = |_| BatchResult::Failed(Error::Unknown("the node is stopping".into()));
        waiting(Wait::Batch, result).await.unwrap_or_else(stopping)
    }

    async fn dispatch(self: Arc<Self>, mut arriving: mpsc::UnboundedReceiver<Waiting<Queued>>) {
        let (mut queue, mut rounds) = (BatchQueue::<Queued>::new(), FuturesUnordered::new());
        loop {
            tokio::select! {
                biased;
                Some(Ok((round, RoundEnd { size, to_retry, full }))) = rounds.next() => {
                    queue.finish(round);
                    linger(&mut queue.waiting, &mut arriving, size).await;
                    to_retry.into_iter().rev().for_each(|batch| queue.waiting.push_front(batch));
                    if let Some(full) = full {
                        queue.waiting.iter_mut().for_each(|it| it.batch.if_late = full.clone());
                    }
                }
                Some(batch) = arriving.recv() => queue.waiting.push_back(batch),
                () = sleep(SLOW_ROUND), if !queue.waiting.is_empty() => {}
            }
            gather(|| arriving.len() as u64).await;
            queue.waiting.extend(std::iter::from_fn(|| arriving.try_recv().ok()));

            let now = Instant::now();
            for round in queue.next_rounds(now) {
                let batches = self.clone();
                let run = async move { (round.id, batches.run(round.members).await) };
                rounds.push(AbortOnDropHandle::new(spawn(run)));
            }
            for _ in 0..queue.waiting.len() {
                match queue.waiting.pop_front() {
                    Some(next) if next.batch.deadline > now && !next.batch.ended.is_closed() => {
                        queue.waiting.push_back(next);
                    }
                    late => _ = late.map(|late| late.batch.ended.send(late.batch.if_late)),
                }
            }
        }
    }

    /// Runs a round and answers its batches.
    async fn run(&self, members: Vec<Waiting<Queued>>) -> RoundEnd {
        let batches: Vec<_> = members.iter().map(|member| &member.batch.batch).collect();
        let (first, is_shared) = (&members[0].batch, batches.len() > 1);
        let deadline =
            if is_shared { Instant::now() + SHARED_ROUND_TIMEOUT } else { first.deadline };
        let round = async {
            let mut results = self.joint.write(&batches).await;
            if let rest @ [_, ..] = &batches[results.len()..] {
                results.extend(self.commit_in_two_phases(rest, first.watched.clone()).await);
            }
            results
        };
        let results = with_deadline(deadline, round).await;

        let full = results.iter().find(|it| matches!(it, BatchResult::Failed(Error::Full(_))));
        let (size, full, mut to_retry) = (members.len(), full.cloned(), Vec::new());
        for (member, result) in members.into_iter().zip(results) {
            match result {
                BatchResult::Failed(error) if is_shared && !matches!(error, Error::Unknown(_)) => {
                    to_retry.push(Waiting { can_share: false, ..member });
                }
                result => _ = member.batch.ended.send(result),
            }
        }
        RoundEnd { size, to_retry, full }
    }

    async fn commit_in_two_phases(
        &self,
        batches: &[&Placed],
        watched: Vec<Watched>,
    ) -> Vec<BatchResult> {
        let all = Ops {
            cache: batches[0].ops.cache,
            ops: batches.iter().flat_map(|batch| batch.ops.ops.iter().cloned()).collect(),
            return_outcomes: batches.iter().any(|batch| batch.ops.return_outcomes),
        };
        let checks = Checks { watched, is_shared: batches.len() > 1, ..Checks::default() };
        match self.two_phase.commit(all, checks).await {
            BatchResult::Committed(Committed { epoch, outcomes, .. }) => {
                let mut outcomes = outcomes.into_iter();
                let own = |batch: &&Placed| {
                    let own = outcomes.by_ref().take(batch.ops.ops.len());
                    let outcomes = own.filter(|_| batch.ops.return_outcomes).collect();
                    BatchResult::Committed(Committed { epoch, outcomes, changeset: None })
                };
                batches.iter().map(own).collect()
            }
            result => vec![result; batches.len()],
        }
    }
}

/// Waits briefly for the next batches of the callers that a round has just answered. Otherwise the
/// callers would split into two groups that take turns, each paying for a round of its own.
async fn linger<T>(
    waiting: &mut VecDeque<T>,
    arriving: &mut mpsc::UnboundedReceiver<T>,
    answered: usize,
) {
    let expected = (waiting.len() + answered) * LINGER_PERCENT / 100;
    let fill = async {
        while waiting.len() < expected
            && let Some(batch) = arriving.recv().await
        {
            waiting.push_back(batch);
        }
    };
    if answered >= LINGER_FROM {
        _ = timeout(LINGER, fill).await;
    }
}
