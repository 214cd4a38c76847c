//! Drives the engine's coordinator through one two-phase commit, and resolves abandoned ones.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use asof_core::batch::{BatchResult, Calls, Coordinator};
use asof_core::shard::{Answer, BatchId, Command, Ops, Pending, Query, Reply, View, WholeChange};
use asof_core::{
    Condition, Error, Fault, NodeId, Outcome, Result, RowCounts, ShardId, Thing, Verdict, Version,
};
use asof_format::peer::{IsCoordinating, Read, ReadConsistency};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::env::{Env, REQUEST_TIMEOUT, give_up_at, with_deadline};
use crate::routing::{MetaClient, ShardClient};
use crate::rpc::Lane;

/// A batch that is decided waits this long for its other shards before it is acknowledged.
const FINISH_TIMEOUT: Duration = Duration::from_secs(1);
/// The limit, roughly, on prepare bytes in flight for one batch. The log holds several copies of
/// each entry while it is in flight.
const PREPARING_BYTES: usize = 8 << 20;
/// A large batch commits on this many shards at a time, since each holds its part in memory twice
/// while it commits.
const COMMITTING_SHARDS: usize = 2;
/// A batch holds its locks while it reads a watched key, so this timeout prevents deadlock.
const WATCHED_READ_TIMEOUT: Duration = Duration::from_millis(100);
const PEER_TIMEOUT: Duration = Duration::from_secs(1);

/// A key of another cache, which must not have changed if a batch is to be applied.
#[derive(Clone)]
pub struct Watched {
    pub cache: String,
    pub key: Bytes,
    /// From [`asof_core::Record::unchanged`], or the condition that the key has no version.
    pub unchanged: Condition,
}

/// Checks that can abort a batch after it is prepared and before it is decided.
#[derive(Default)]
pub(super) struct Checks {
    pub(super) watched: Vec<Watched>,
    /// Batches that share a round also share a shard's limits on the bytes returned and copied. If
    /// one is exceeded, no batch is applied, and the round fails with `Error::OverLimit`.
    pub(super) is_shared: bool,
    /// The limits on a change to a whole cache, and how many rows that has.
    pub(super) limits: (asof_core::Checks, u64),
}

pub(crate) struct TwoPhase {
    pub(super) env: Arc<Env>,
    pub(super) meta: Arc<MetaClient>,
    pub(super) shards: Arc<ShardClient>,
    pub(super) active: Mutex<BTreeSet<BatchId>>,
}

impl TwoPhase {
    pub(crate) fn new(env: Arc<Env>, meta: Arc<MetaClient>, shards: Arc<ShardClient>) -> Self {
        Self { env, meta, shards, active: Mutex::default() }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.active.lock().is_empty()
    }

    pub(crate) fn is_coordinating(&self, batch: BatchId) -> bool {
        self.active.lock().contains(&batch)
    }

    /// The high 64 bits of a batch's id are the id of its coordinator node.
    pub(super) fn new_id(&self) -> BatchId {
        BatchId(u128::from(self.env.id.0) << 64 | u128::from(fastrand::u64(..)))
    }

    /// Whether the coordinator of a batch confirms that it is still running the batch.
    pub(crate) async fn is_coordinator_active(&self, batch: BatchId) -> bool {
        match NodeId((batch.0 >> 64) as u64) {
            node if node == self.env.id => self.is_coordinating(batch),
            node => {
                let peers = &self.shards.locator.peers;
                peers.call(node, Lane::Control, IsCoordinating(batch), PEER_TIMEOUT).await
                    == Ok(true)
            }
        }
    }

    /// Aborts a batch on its home shard unless it is decided, and sends the decision to `shard`.
    pub(crate) async fn settle(
        &self,
        shard: ShardId,
        Pending { batch, home }: Pending,
    ) -> Result<()> {
        if let Reply::Decision(decision) =
            self.shards.submit(home, Command::Abort { batch }).await?
        {
            self.shards.submit(shard, Command::finish(batch, decision)).await?;
        }
        Ok(())
    }

    /// Makes one attempt at a batch. Like [`Self::commit_whole`], it must run on a task that does not end
    /// with its caller, or its locks would be left behind.
    pub(super) async fn commit(self: &Arc<Self>, ops: Ops, checks: Checks) -> BatchResult {
        let batch = self.new_id();
        let (mut coordinator, calls) = Coordinator::start(batch, ops, &self.meta.read().slots);
        self.drive(batch, &mut coordinator, calls, checks).await
    }

    /// Makes one attempt to flush a cache or to publish a load, and returns what that has done.
    pub(crate) async fn commit_whole(
        self: &Arc<Self>,
        change: WholeChange,
        limits: (asof_core::Checks, u64),
    ) -> (BatchResult, RowCounts) {
        let batch = self.new_id();
        let (mut coordinator, calls) =
            Coordinator::start_whole(batch, change, self.env.admission.shards);
        let checks = Checks { limits, ..Checks::default() };
        (self.drive(batch, &mut coordinator, calls, checks).await, coordinator.counts())
    }

    async fn drive(
        self: &Arc<Self>,
        batch: BatchId,
        coordinator: &mut Coordinator,
        calls: Calls,
        checks: Checks,
    ) -> BatchResult {
        self.active.lock().insert(batch);
        let (mut unsent, mut sent) = (VecDeque::from(calls), FuturesUnordered::new());
        let (mut bytes_out, mut bytes_done, mut is_checked, mut veto) = (0, 0, false, None);
        let result = loop {
            if let Some(&(home, Command::Decide { .. })) = unsent.front().filter(|_| !is_checked) {
                is_checked = true;
                let (limits, present) = checks.limits;
                veto = veto
                    .or(limits.judge(coordinator.counts(), present).err().map(BatchResult::Failed));
                if veto.is_none() {
                    veto = self.check_watched(&checks.watched).await.err();
                }
                if veto.is_some() {
                    // Report the home shard as unreachable, which makes the coordinator abort.
                    unsent =
                        coordinator.answered(home, Err(Error::Unavailable(String::new()))).into();
                }
            }
            if let Some(result) = coordinator.take_result() {
                break veto.filter(|_| is_checked).unwrap_or(result);
            }
            while let Some(call) = unsent.pop_front_if(|_| bytes_out < PREPARING_BYTES) {
                bytes_out += call.1.size_bytes();
                sent.push(self.clone().send(call));
            }
            let Some((shard, bytes, answer)) = sent.next().await else {
                break BatchResult::Failed(Error::Unknown(
                    "the batch was left with nothing to wait for".into(),
                ));
            };
            (bytes_out, bytes_done) = (bytes_out - bytes, bytes_done + bytes);
            if let (true, Ok(Reply::Done { outcomes, .. })) = (checks.is_shared, &answer)
                && outcomes.iter().any(exceeded_a_limit)
            {
                veto = Some(BatchResult::Failed(Error::OverLimit(
                    "the batches are too large together".into(),
                )));
            }
            unsent.extend(coordinator.answered(shard, answer));
        };

        let at_once = if bytes_done > PREPARING_BYTES { COMMITTING_SHARDS } else { usize::MAX };
        let this = self.clone();
        let mut finishing = Box::pin(async move {
            loop {
                while let Some(call) = unsent.pop_front_if(|_| sent.len() < at_once) {
                    sent.push(this.clone().send(call));
                }
                if sent.next().await.is_none() {
                    break;
                }
            }
            this.active.lock().remove(&batch);
        });
        if timeout(FINISH_TIMEOUT, &mut finishing).await.is_err() {
            self.env.life.spawn(finishing);
        }
        result
    }

    pub(super) async fn send(
        self: Arc<Self>,
        (shard, command): (ShardId, Command),
    ) -> (ShardId, usize, Result<Reply>) {
        // Commits and aborts release locks, so they ignore the caller's deadline.
        let unlocks = matches!(command, Command::Commit { .. } | Command::Abort { .. });
        let deadline = if unlocks { Instant::now() + REQUEST_TIMEOUT } else { give_up_at() };
        let bytes = command.size_bytes();
        (shard, bytes, with_deadline(deadline, self.shards.submit(shard, command)).await)
    }

    /// Runs while the batch's own keys are locked. If every watched key is unchanged when it is
    /// read, the batch can be linearized at the first of these reads.
    async fn check_watched(&self, watched: &[Watched]) -> Result<(), BatchResult> {
        for Watched { cache, key, unchanged } in watched {
            let read = async {
                let (cache, shard) =
                    (self.meta.live_cache(cache).await?, self.meta.cell().shard_of(key));
                let query = Query::Get {
                    key: key.clone(),
                    view: View::Latest(self.env.now()),
                    valid_at: None,
                    live_only: false,
                };
                self.shards
                    .read(Read { shard, cache, consistency: ReadConsistency::Latest, query })
                    .await
            };
            let current = match timeout(WATCHED_READ_TIMEOUT, read).await {
                Ok(Ok(Answer::Record(record))) => record,
                Ok(Err(Error::NotFound(Thing::Cache, _))) => None,
                _ => return Err(BatchResult::Collided),
            };
            let missing = Condition::Version { version: Version::NONE, arrived_at: None };
            if current.as_ref().map_or(missing, |record| record.unchanged()) != *unchanged {
                return Err(BatchResult::Failed(Error::Refused {
                    key: key.clone(),
                    current: current.map(Box::new),
                }));
            }
        }
        Ok(())
    }
}

fn exceeded_a_limit(Outcome { verdict, record, previous, .. }: &Outcome) -> bool {
    *verdict == Verdict::Fault(Fault::TooLong)
        || record
            .iter()
            .chain(previous.as_deref())
            .any(|record| record.omitted > 0 && record.collection.is_none())
}
