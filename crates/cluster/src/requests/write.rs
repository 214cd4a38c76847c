//! The write path: single operations, the writes of a pipeline, and batches.

use std::sync::Arc;
use std::time::Duration;

use asof_core::batch::BatchResult;
use asof_core::shard::{Command, Ops, Reply};
use asof_core::{Batch, Committed, Epoch, Error, Op, Outcome, Result, ShardId, meta};
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::batches::{Batches, Watched};
use crate::env::{Env, give_up_at};
use crate::routing::{MetaClient, ShardClient};

/// How long a committed batch waits for its audit log entry.
const AUDIT_TIMEOUT: Duration = Duration::from_secs(1);

/// Routes writes and batches to their shards.
pub struct Writer {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) shards: Arc<ShardClient>,
    pub(crate) batches: Arc<Batches>,
}

/// The operation whose refusal or fault stopped a batch.
pub struct Rejected {
    /// Its index in the batch.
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

impl Writer {
    /// Applies one operation. A refusal or a fault is in the outcome.
    pub async fn write(&self, cache: &str, op: Op) -> Result<Outcome> {
        self.env.life.check_serving()?;
        let write = || async {
            let (cache, shard) =
                (self.meta.live_cache(cache).await?, self.meta.cell().shard_of(&op.key));
            let ops = Ops { cache, ops: vec![op.clone().optional()], return_outcomes: true };
            self.shards.submit(shard, Command::Write(ops)).await
        };
        match self.meta.on_cache(cache, write).await? {
            Reply::Done { mut outcomes, .. } => outcomes.pop().ok_or_else(unexpected),
            _ => Err(unexpected()),
        }
    }

    /// Applies operations in order, so that no reader sees one without those before it. A refusal
    /// or a fault is reported in that operation's outcome, and does not stop the others.
    pub async fn write_in_order(&self, cache: &str, ops: Vec<Op>) -> Result<Vec<Outcome>> {
        let ops = ops.into_iter().map(Op::optional).collect();
        let batch = Batch { ops, return_outcomes: true, note: None };
        Ok(self.batch(cache, batch, &[], "").await?.map_err(Rejected::into_error)?.outcomes)
    }

    /// Applies a batch atomically, or returns the operation that stopped it. If a `watched` key has
    /// changed, the error is [`Error::Refused`].
    pub async fn batch(
        &self,
        cache: &str,
        batch: Batch,
        watched: &[Watched],
        actor: &str,
    ) -> Result<Result<Committed, Rejected>> {
        self.env.life.check_serving()?;
        let Batch { ops, return_outcomes, note } = batch;
        let ops = Arc::new(Ops { cache: self.meta.live_cache(cache).await?, ops, return_outcomes });
        let apply = || async {
            let ops = match self.meta.live_cache(cache).await? {
                cache if cache == ops.cache => ops.clone(),
                cache => Arc::new(Ops { cache, ..Ops::clone(&ops) }),
            };
            until_no_collision(|collided| self.attempt(&ops, watched, collided)).await
        };
        let committed = match self.meta.on_cache(cache, apply).await? {
            Ok(committed) => committed,
            Err((index, outcome)) => {
                let key = ops.ops.get(index).ok_or_else(unexpected)?.key.clone();
                return Ok(Err(Rejected { index, key, outcome }));
            }
        };
        if let Some(note) = note {
            self.audit(actor, &note, cache, committed.epoch).await;
        }
        Ok(Ok(committed))
    }

    async fn attempt(
        &self,
        ops: &Arc<Ops>,
        watched: &[Watched],
        has_collided: bool,
    ) -> BatchResult {
        let (first, last) = {
            let slots = &self.meta.read().slots;
            let shards =
                ops.ops.iter().map(|op| slots.shard_of(&op.key)).map(|shard| (shard, shard));
            shards.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default()
        };
        if first != last || !watched.is_empty() {
            // After a conflict, batches go to shard 0's leader, whose queue serializes them.
            let via = if has_collided { ShardId(0) } else { first };
            return self.batches.attempt(ops, watched, via).await;
        }
        match self.shards.submit(first, Command::Write(Ops::clone(ops))).await {
            Ok(Reply::Done { write_time, outcomes }) => {
                BatchResult::Committed(Committed { epoch: write_time, outcomes })
            }
            Ok(Reply::Rejected { index, outcome }) => {
                BatchResult::Rejected(index as usize, outcome)
            }
            Ok(_) => BatchResult::Failed(unexpected()),
            Err(error) => BatchResult::Failed(error),
        }
    }

    /// Records a committed batch in the audit log. A failure only logs a warning.
    pub(super) async fn audit(&self, actor: &str, note: &str, cache: &str, epoch: Epoch) {
        let record =
            meta::Command::Record { action: format!("{note} (cache {cache})"), epoch: Some(epoch) };
        if !matches!(timeout(AUDIT_TIMEOUT, self.meta.commit(actor, record)).await, Ok(Ok(_))) {
            tracing::warn!("the audit log may lack {note:?}, in epoch {epoch}");
        }
    }
}

/// Retries with randomized backoff, until the deadline, while the batch conflicts with others.
/// `attempt` is told whether an earlier attempt conflicted.
pub(super) async fn until_no_collision<F: Future<Output = BatchResult>>(
    attempt: impl Fn(bool) -> F,
) -> Result<Result<Committed, (usize, Box<Outcome>)>> {
    let (deadline, mut collisions) = (give_up_at(), 0);
    loop {
        match attempt(collisions > 0).await {
            BatchResult::Committed(committed) => return Ok(Ok(committed)),
            BatchResult::Rejected(index, outcome) => return Ok(Err((index, outcome))),
            BatchResult::Failed(error) => return Err(error),
            BatchResult::Collided if Instant::now() > deadline => {
                let why = "the batch kept meeting other batches on its keys, and was not applied";
                return Err(Error::Unavailable(why.into()));
            }
            BatchResult::Collided => {
                collisions += 1;
                sleep(Duration::from_millis(fastrand::u64(..=1 << collisions.min(6)))).await;
            }
        }
    }
}

pub(super) fn unexpected() -> Error {
    Error::Unknown("the shard gave an answer of another kind".into())
}
