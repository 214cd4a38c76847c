//! Writes: single operations, and batches within a shard or across shards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::batch::{Coordinator, Ending};
use asof_core::shard::{BatchId, Command, Ops, Reply};
use asof_core::{
    Batch, CacheId, Committed, Error, NodeId, Op, Outcome, Result, ShardId, meta, shard_of,
};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::{Host, Node};
use crate::deadline::{PATIENCE, give_up_at, with_deadline};

/// A batch that is decided waits this long for its other shards before it is acknowledged.
const FINISHING: Duration = Duration::from_secs(1);

/// The operation whose refusal or fault stopped a batch.
pub struct Rejected {
    /// Its place in the batch.
    pub index: usize,
    /// Its key.
    pub key: Bytes,
    outcome: Box<Outcome>,
}

impl Rejected {
    /// The refusal or the fault.
    pub fn into_error(self) -> Error {
        self.outcome.accepted(&self.key).err().unwrap_or_else(unexpected)
    }
}

impl Node {
    /// Applies one operation. A refusal or a fault is in the outcome.
    pub async fn write(&self, cache: &str, op: Op) -> Result<Outcome> {
        let host = self.ready_host()?;
        let (cache, shard) = (host.live_cache(cache).await?, host.shard_of(&op.key));
        host.write_to(shard, cache, vec![op]).await?.pop().ok_or_else(unexpected)
    }

    /// Applies independent operations, in order for each key, with one command for each shard.
    pub async fn write_each(&self, cache: &str, ops: Vec<Op>) -> Vec<Result<Outcome>> {
        let found = async { self.ready_host()?.live_cache(cache).await };
        let cache = match found.await {
            Ok(cache) => cache,
            Err(error) => return vec![Err(error); ops.len()],
        };
        let shards: Vec<_> = ops.iter().map(|op| self.host.shard_of(&op.key)).collect();
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        for (&shard, op) in shards.iter().zip(ops) {
            parts.entry(shard).or_default().push(op);
        }
        let writes = parts.into_iter().map(|(shard, ops)| async move {
            (shard, self.host.write_to(shard, cache, ops).await.map(Vec::into_iter))
        });
        let mut outcomes: BTreeMap<_, _> = join_all(writes).await.into_iter().collect();
        let next = |shard| match outcomes.get_mut(&shard) {
            Some(Ok(outcomes)) => outcomes.next().ok_or_else(unexpected),
            Some(Err(error)) => Err(error.clone()),
            None => Err(unexpected()),
        };
        shards.into_iter().map(next).collect()
    }

    /// A refusal or a fault of an operation that is not optional is an error.
    pub async fn batch(&self, cache: &str, batch: Batch, actor: &str) -> Result<Committed> {
        self.try_batch(cache, batch, actor).await?.map_err(Rejected::into_error)
    }

    /// Like [`Node::batch`], but tells which operation stopped it.
    pub async fn try_batch(
        &self,
        cache: &str,
        batch: Batch,
        actor: &str,
    ) -> Result<Result<Committed, Rejected>> {
        let host = self.ready_host()?;
        let Batch { ops, return_outcomes, note } = batch;
        let ops = Ops { cache: host.live_cache(cache).await?, ops, return_outcomes };
        let deadline = give_up_at();
        let mut backoff_ms = 2;
        let committed = loop {
            match host.attempt(ops.clone()).await {
                Ending::Committed(committed) => break committed,
                Ending::Rejected(index, outcome) => {
                    let key = ops.ops.get(index).ok_or_else(unexpected)?.key.clone();
                    return Ok(Err(Rejected { index, key, outcome }));
                }
                Ending::Failed(error) => return Err(error),
                Ending::Collided if Instant::now() > deadline => {
                    let why =
                        "the batch kept meeting other batches on its keys, and was not applied";
                    return Err(Error::Unavailable(why.into()));
                }
                Ending::Collided => {
                    sleep(Duration::from_millis(fastrand::u64(..=backoff_ms))).await;
                    backoff_ms = (backoff_ms * 2).min(100);
                }
            }
        };
        host.commons.saw(committed.epoch);
        if let Some(note) = note {
            let action = format!("{note} (cache {cache})");
            let record = meta::Command::Record { action, epoch: Some(committed.epoch) };
            // The batch has happened, whether or not meta can be told.
            if !matches!(timeout(FINISHING, host.commit(actor, record)).await, Ok(Ok(_))) {
                tracing::warn!("the audit log may lack {note:?}, in epoch {}", committed.epoch);
            }
        }
        Ok(Ok(committed))
    }
}

impl Host {
    pub(super) fn shard_of(&self, key: &[u8]) -> ShardId {
        shard_of(key, self.admission.shards)
    }

    pub(super) async fn live_cache(&self, name: &str) -> Result<CacheId> {
        self.look_up(|meta| meta.catalog.live(name)).await
    }

    async fn write_to(
        &self,
        shard: ShardId,
        cache: CacheId,
        mut ops: Vec<Op>,
    ) -> Result<Vec<Outcome>> {
        ops.iter_mut().for_each(|op| op.optional = true);
        match self.submit(shard, Command::Write(Ops { cache, ops, return_outcomes: true })).await? {
            Reply::Done { outcomes, .. } => Ok(outcomes),
            _ => Err(unexpected()),
        }
    }

    async fn attempt(self: &Arc<Self>, ops: Ops) -> Ending {
        let mut shards = ops.ops.iter().map(|op| self.shard_of(&op.key));
        let first = shards.next().unwrap_or_default();
        if shards.all(|shard| shard == first) {
            return match self.submit(first, Command::Write(ops)).await {
                Ok(Reply::Done { write_time, outcomes }) => {
                    Ending::Committed(Committed { epoch: write_time, outcomes })
                }
                Ok(Reply::Rejected { index, outcome }) => Ending::Rejected(index as usize, outcome),
                Ok(_) => Ending::Failed(unexpected()),
                Err(error) => Ending::Failed(error),
            };
        }
        // On a task of its own, so that a caller who goes away leaves no locks.
        let (ended, ending) = oneshot::channel();
        self.spawn(with_deadline(give_up_at(), self.clone().coordinate(ops, ended)));
        ending
            .await
            .unwrap_or_else(|_| Ending::Failed(Error::Unknown("the node is stopping".into())))
    }

    async fn coordinate(self: Arc<Self>, ops: Ops, ended: oneshot::Sender<Ending>) {
        let batch = BatchId(u128::from(self.id.0) << 64 | u128::from(fastrand::u64(..)));
        self.batches.lock().insert(batch);
        let host = &self;
        let send = |(shard, command)| async move {
            // Locks must go, however little time the caller has left.
            let unlocks = matches!(command, Command::Commit { .. } | Command::Abort { .. });
            let deadline = if unlocks { Instant::now() + PATIENCE } else { give_up_at() };
            (shard, with_deadline(deadline, host.submit(shard, command)).await)
        };
        let (mut coordinator, calls) = Coordinator::start(batch, ops, self.admission.shards);
        let mut calls: FuturesUnordered<_> = calls.into_iter().map(send).collect();
        let ending = loop {
            let Some((shard, answer)) = calls.next().await else {
                break Ending::Failed(unexpected());
            };
            calls.extend(coordinator.answered(shard, answer).into_iter().map(send));
            if let Some(ending) = coordinator.take_ending() {
                break ending;
            }
        };
        let mut finishing = std::pin::pin!(calls.count());
        let finished = timeout(FINISHING, &mut finishing).await.is_ok();
        _ = ended.send(ending);
        if !finished {
            finishing.await;
        }
        self.batches.lock().remove(&batch);
    }

    /// The node that coordinates a batch, which is the top half of its id.
    pub(crate) fn coordinator_of(batch: BatchId) -> NodeId {
        NodeId((batch.0 >> 64) as u64)
    }
}

fn unexpected() -> Error {
    Error::Unknown("the shard gave an answer of another kind".into())
}
