//! Forwards batches to their coordinator node, and runs them there in rounds.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use asof_core::batch::BatchResult;
use asof_core::meta::Group;
use asof_core::shard::{Ops, Reply, can_fail};
use asof_core::{Committed, Error, FormatVersion, Op, Outcome, ShardId, limits};
use asof_format::peer::{Coordinate, Refusal};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::queue::{BatchQueue, ROUND_BYTES, SLOW_ROUND, Waiting};
use super::two_phase::{Checks, TwoPhase, Watched};
use crate::env::{Env, give_up_at, spawn, with_deadline};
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

struct Queued {
    ops: Arc<Ops>,
    /// The shard of each operation.
    shards: Vec<ShardId>,
    watched: Vec<Watched>,
    /// Whether it is small and cannot be refused, so it may share a round or be a joint write.
    cannot_be_refused: bool,
    deadline: Instant,
    ended: oneshot::Sender<BatchResult>,
}

pub(crate) struct Batches {
    env: Arc<Env>,
    shards: Arc<ShardClient>,
    pub(crate) two_phase: Arc<TwoPhase>,
    joint: JointWriter,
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
        let batches =
            Arc::new(Self { env, shards, two_phase, joint, arrivals, hasher: Default::default() });
        batches.env.life.spawn(batches.clone().dispatch(arriving));
        batches
    }

    /// Makes one attempt at a batch, at the leader of the shard `via`.
    pub(crate) async fn attempt(
        &self,
        ops: &Arc<Ops>,
        watched: &[Watched],
        via: ShardId,
    ) -> BatchResult {
        let (locator, floor) = (&self.shards.locator, self.shards.floor());
        let leader = locator.reachable_leader(Group::Shard(via)).filter(|&leader| {
            locator.peers.version_of(leader) >= Some(FormatVersion::V2)
                && watched.is_empty()
                && ops.size_bytes() <= SMALL_BYTES
        });
        if let Some(leader) = leader {
            let call = Coordinate { floor: floor.get(), ops: ops.clone() };
            match floor.detach(Box::pin(locator.write_call(leader, call)).await.flatten()) {
                Ok(result) => return result,
                Err(Refusal::Failed(error)) => return BatchResult::Failed(error),
                Err(Refusal::Elsewhere(_)) => {}
            }
        }
        self.attempt_here(ops.clone(), watched.to_vec()).await
    }

    /// Makes an attempt for another node. Omits values as needed to fit the reply in one message.
    pub(crate) async fn attempt_for_peer(&self, ops: Arc<Ops>) -> BatchResult {
        if ops.ops.iter().any(|op| op.origin.is_some()) {
            // The other node has heard of the upgrade first.
            self.env.raise_version(FormatVersion::V2);
        }
        let mut result = self.attempt_here(ops, Vec::new()).await;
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

    async fn attempt_here(&self, ops: Arc<Ops>, watched: Vec<Watched>) -> BatchResult {
        let (locator, cache, size) = (&self.shards.locator, ops.cache, ops.size_bytes());
        let (shards, bitemporal) = {
            let meta = locator.replicas.meta.read();
            let shards: Vec<_> = ops.ops.iter().map(|op| meta.slots.shard_of(&op.key)).collect();
            (shards, meta.catalog.cache(cache).map(|cache| cache.settings.bitemporal))
        };
        let can_stop_it = |op: &Op| !op.optional && bitemporal.is_none_or(|is| can_fail(op, is));
        let cannot_be_refused =
            size <= SMALL_BYTES && watched.is_empty() && !ops.ops.iter().any(can_stop_it);
        let (ended, result) = oneshot::channel();
        let batch =
            Queued { ops, shards, watched, cannot_be_refused, deadline: give_up_at(), ended };

        // Without a disk there is no fsync to share, so try a joint write without queueing.
        let is_in_memory = self.env.options.data_dir.is_none();
        let results = if is_in_memory { self.write_jointly(&[&batch]).await } else { None };
        match results.and_then(|mut results| results.pop()) {
            Some(result) => result,
            None => {
                let mut shards = batch.shards.clone();
                shards.sort_unstable();
                shards.dedup();
                let is_led =
                    |&shard: &ShardId| locator.reachable_leader(Group::Shard(shard)).is_some();
                let can_share = cannot_be_refused && shards.iter().all(is_led);
                let keys =
                    batch.ops.ops.iter().map(|op| self.hasher.hash_one((cache, &op.key))).collect();
                _ = self.arrivals.send(Waiting { batch, cache, keys, size, can_share });
                result.await.unwrap_or_else(|_| {
                    BatchResult::Failed(Error::Unknown("the node is stopping".into()))
                })
            }
        }
    }

    async fn dispatch(self: Arc<Self>, mut arriving: mpsc::UnboundedReceiver<Waiting<Queued>>) {
        let (mut queue, mut rounds) = (BatchQueue::new(), FuturesUnordered::new());
        loop {
            tokio::select! {
                biased;
                Some(Ok((round, to_retry))) = rounds.next() => {
                    queue.finish(round);
                    Vec::into_iter(to_retry).rev().for_each(|batch| queue.waiting.push_front(batch));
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
                    late => _ = late.map(|late| late.batch.ended.send(BatchResult::Collided)),
                }
            }
        }
    }

    /// Runs a round and answers its batches. Returns those that must be retried individually.
    async fn run(&self, members: Vec<Waiting<Queued>>) -> Vec<Waiting<Queued>> {
        let batches: Vec<_> = members.iter().map(|member| &member.batch).collect();
        let is_shared = batches.len() > 1;
        let deadline = match batches[..] {
            [only] => only.deadline,
            _ => Instant::now() + SHARED_ROUND_TIMEOUT,
        };
        let round = async {
            match self.write_jointly(&batches).await {
                Some(results) => results,
                None => self.commit_in_two_phases(&batches).await,
            }
        };
        let results = with_deadline(deadline, round).await;

        let mut to_retry = Vec::new();
        for (member, result) in members.into_iter().zip(results) {
            match result {
                BatchResult::Failed(error) if is_shared && !matches!(error, Error::Unknown(_)) => {
                    to_retry.push(Waiting { can_share: false, ..member });
                }
                result => _ = member.batch.ended.send(result),
            }
        }
        to_retry
    }

    async fn commit_in_two_phases(&self, batches: &[&Queued]) -> Vec<BatchResult> {
        let all = Ops {
            cache: batches[0].ops.cache,
            ops: batches.iter().flat_map(|batch| batch.ops.ops.iter().cloned()).collect(),
            return_outcomes: batches.iter().any(|batch| batch.ops.return_outcomes),
        };
        let (watched, is_shared) = (batches[0].watched.clone(), batches.len() > 1);
        let checks = Checks { watched, is_shared, ..Checks::default() };
        match self.two_phase.commit(all, checks).await {
            BatchResult::Committed(Committed { epoch, outcomes, .. }) => {
                let mut outcomes = outcomes.into_iter();
                let own = |batch: &&Queued| {
                    let own = outcomes.by_ref().take(batch.ops.ops.len());
                    let outcomes = own.filter(|_| batch.ops.return_outcomes).collect();
                    BatchResult::Committed(Committed { epoch, outcomes, changeset: None })
                };
                batches.iter().map(own).collect()
            }
            result => vec![result; batches.len()],
        }
    }

    /// The result of each batch, or `None` if nothing was written and two-phase commit is needed.
    async fn write_jointly(&self, batches: &[&Queued]) -> Option<Vec<BatchResult>> {
        let local = &self.shards.local;
        // For each shard: its replica, each batch's writes to it, and those batches' indexes.
        let mut parts = BTreeMap::<ShardId, (_, Vec<Ops>, Vec<usize>)>::new();
        for (place, batch) in batches.iter().enumerate() {
            batch.cannot_be_refused.then_some(())?;
            for (op, shard) in batch.ops.ops.iter().zip(&batch.shards) {
                if !parts.contains_key(shard) {
                    let replica = local
                        .replicas
                        .get(*shard)
                        .filter(|replica| self.joint.can_write(replica))?;
                    parts.insert(*shard, (replica, Vec::new(), Vec::new()));
                }
                let (_, writes, places) = parts.get_mut(shard)?;
                if places.last() != Some(&place) {
                    places.push(place);
                    writes.push(Ops { ops: Vec::new(), ..*batch.ops });
                }
                writes.last_mut()?.ops.push(op.clone());
            }
        }
        let mut reservations = Vec::new();
        for (&shard, (_, writes, _)) in &parts {
            for ops in writes {
                match local.admission.admit(shard, ops).await {
                    Ok(reservation) => reservations.extend(reservation),
                    Err(error) => return Some(vec![BatchResult::Failed(error); batches.len()]),
                }
            }
        }

        let shards: Vec<_> = parts.keys().copied().collect();
        let parts = parts.into_values().map(|(replica, writes, _)| (replica, writes)).collect();
        let Ok(replies) = self.joint.write(parts).await? else {
            let why = "the node did not confirm the batch; `asof status` may say why";
            return Some(vec![BatchResult::Failed(Error::Unknown(why.into())); batches.len()]);
        };
        // Each shard's outcomes come in the order in which its operations were taken above.
        let (mut epoch, mut outcomes) = (Default::default(), Vec::with_capacity(shards.len()));
        for replies in replies {
            let each = replies.into_iter().flat_map(|reply| match reply {
                Reply::Done { write_time, outcomes } => {
                    epoch = write_time;
                    outcomes
                }
                _ => unreachable!("a shard has refused a write that it had accepted"),
            });
            outcomes.push(each.collect::<Vec<_>>().into_iter());
        }
        let own = |batch: &&Queued| {
            let wanted = batch.shards.iter().filter(|_| batch.ops.return_outcomes);
            let own = wanted.filter_map(|shard| outcomes[shards.binary_search(shard).ok()?].next());
            BatchResult::Committed(Committed { epoch, outcomes: own.collect(), changeset: None })
        };
        Some(batches.iter().map(own).collect())
    }
}
