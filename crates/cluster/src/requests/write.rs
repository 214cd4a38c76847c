//! The write path: single operations, the writes of a pipeline, and batches.

use std::sync::Arc;
use std::time::Duration;

use asof_core::batch::BatchResult;
use asof_core::shard::{Command, Ops, Reply, WholeChange, can_fail};
use asof_core::{
    Action, Batch, Changeset, ChangesetId, ChangesetKind, Checks, Committed, Epoch, Error,
    FormatVersion, Op, Origin, Outcome, Result, RowCounts, Verdict, limits, meta,
};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::batches::{Batches, Watched};
use crate::env::{Env, give_up_at, with_deadline};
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

/// Who asks for a write.
#[derive(Clone, Default)]
pub struct Requester {
    /// Its name in the audit log, and as the owner of pins.
    pub actor: Arc<str>,
    /// The origin of its plain writes.
    pub origin: Arc<Origin>,
}

impl Requester {
    /// The origin of its plain writes, unless the cluster's format has none yet.
    #[inline]
    pub(super) fn origin_in(&self, env: &Env) -> Option<&Arc<Origin>> {
        (env.version() > FormatVersion::V1).then_some(&self.origin)
    }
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
    pub async fn write(&self, cache: &str, mut op: Op, who: &Requester) -> Result<Outcome> {
        self.env.life.check_serving()?;
        op.origin = who.origin_in(&self.env).cloned();
        self.check_format(std::slice::from_ref(&op))?;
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
    /// or a fault is reported in that operation's outcome, and does not stop the others. Without
    /// `records`, the outcomes may have only verdicts.
    pub async fn write_in_order(
        &self,
        cache: &str,
        mut ops: Vec<Op>,
        records: bool,
        who: &Requester,
    ) -> Result<Vec<Outcome>> {
        let bitemporal = {
            let catalog = &self.meta.read().catalog;
            catalog.live(cache).ok().and_then(|id| Some(catalog.cache(id)?.settings.bitemporal))
        };
        let is_written = |op: &Op| {
            matches!(op.action, Action::Put(..)) && bitemporal.is_some_and(|is| !can_fail(op, is))
        };
        // Outcomes that are known beforehand need not come back from the shards.
        let (count, return_outcomes) = (ops.len(), records || !ops.iter().all(is_written));
        ops.iter_mut().for_each(|op| op.optional = return_outcomes);
        let batch = Batch { ops, return_outcomes, ..Batch::default() };
        let mut outcomes =
            self.batch(cache, batch, &[], who).await?.map_err(Rejected::into_error)?.outcomes;
        if !return_outcomes {
            outcomes.resize_with(count, || Outcome::new(Verdict::Written, None));
        }
        Ok(outcomes)
    }

    /// Applies a batch atomically, or returns the operation that stopped it. If a `watched` key has
    /// changed, the error is [`Error::Refused`].
    pub async fn batch(
        &self,
        cache: &str,
        batch: Batch,
        watched: &[Watched],
        who: &Requester,
    ) -> Result<Result<Committed, Rejected>> {
        self.env.life.check_serving()?;
        let (id, kind) = (self.meta.live_cache(cache).await?, batch.changeset_kind());
        let Batch { mut ops, return_outcomes, note, message, .. } = batch;
        let origin = match kind {
            Some(kind) => {
                let subject = note.as_deref().unwrap_or_default();
                Box::pin(self.open_changeset(who, kind, subject, message)).await?
            }
            None => who.origin_in(&self.env).cloned(),
        };
        // The scripts of several clients can share a batch.
        let without_origin = ops.iter_mut().filter(|op| op.origin.is_none() || kind.is_some());
        without_origin.for_each(|op| op.origin.clone_from(&origin));
        self.check_format(&ops)?;
        let ops = Arc::new(Ops { cache: id, ops, return_outcomes });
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
        let changeset = origin.and_then(|origin| origin.changeset_id());
        if let Some(note) = note {
            self.audit(who, &note, cache, (committed.epoch, changeset)).await;
        }
        Ok(Ok(Committed { changeset, ..committed }))
    }

    #[inline]
    fn check_format(&self, ops: &[Op]) -> Result<()> {
        let has_members = |op: &Op| op.action.is_on_collection();
        match self.env.version() == FormatVersion::V1 && ops.iter().any(has_members) {
            true => self.env.check_upgraded("collections"),
            false => Ok(()),
        }
    }

    /// Flushes a cache or publishes a load, if that stays within the checks for a cache of so many
    /// rows. Returns its epoch, and what it has done.
    pub(super) async fn change_whole(
        &self,
        change: &WholeChange,
        limits: (Checks, u64),
    ) -> Result<(Epoch, RowCounts)> {
        let counts = &Mutex::default();
        let attempt = |_| async move {
            let (two_phase, change) = (self.batches.two_phase.clone(), change.clone());
            let (ended, result) = oneshot::channel();
            let commit =
                async move { _ = ended.send(two_phase.commit_whole(change, limits).await) };
            self.env.life.spawn(with_deadline(give_up_at(), commit));
            let Ok((result, done)) = result.await else {
                return BatchResult::Failed(Error::Unknown("the node is stopping".into()));
            };
            *counts.lock() = done;
            result
        };
        let epoch = until_no_collision(attempt).await?.map_err(|_| unexpected())?.epoch;
        Ok((epoch, *counts.lock()))
    }

    /// Numbers a new changeset, and returns the origin of its writes. In format 1 there is none.
    pub(super) async fn open_changeset(
        &self,
        who: &Requester,
        kind: ChangesetKind,
        subject: &str,
        message: Option<String>,
    ) -> Result<Option<Arc<Origin>>> {
        let Some(origin) = who.origin_in(&self.env) else {
            return message.map_or(Ok(()), |_| self.env.check_upgraded("messages")).map(|()| None);
        };
        let id = match self.meta.commit("", meta::Command::NumberChangeset).await {
            Ok(meta::Reply::Changeset(id)) => id,
            Ok(_) => return Err(unexpected()),
            // At worst an id is lost. None of the caller's writes has been sent.
            Err(Error::Unknown(why)) => return Err(Error::Unavailable(why)),
            Err(error) => return Err(error),
        };
        let subject = subject[..subject.floor_char_boundary(limits::SUBJECT_BYTES)].into();
        let changeset = Some(Changeset { id, kind, subject, message, time: self.env.now() });
        Ok(Some(Arc::new(Origin { changeset, ..Origin::clone(origin) })))
    }

    async fn attempt(
        &self,
        ops: &Arc<Ops>,
        watched: &[Watched],
        has_collided: bool,
    ) -> BatchResult {
        let (first, is_spread) = {
            let slots = &self.meta.read().slots;
            let mut shards = ops.ops.iter().map(|op| slots.shard_of(&op.key));
            let first = shards.next().unwrap_or_default();
            (first, shards.any(|shard| shard != first))
        };
        if is_spread || !watched.is_empty() {
            return self.batches.attempt(ops, watched, has_collided).await;
        }
        match self.shards.submit(first, Command::Write(Ops::clone(ops))).await {
            Ok(Reply::Done { write_time, outcomes }) => {
                BatchResult::Committed(Committed { epoch: write_time, outcomes, changeset: None })
            }
            Ok(Reply::Rejected { index, outcome }) => {
                BatchResult::Rejected(index as usize, outcome)
            }
            Ok(_) => BatchResult::Failed(unexpected()),
            Err(error) => BatchResult::Failed(error),
        }
    }

    /// Records a committed batch in the audit log. A failure only logs a warning.
    pub(super) async fn audit(
        &self,
        who: &Requester,
        note: &str,
        cache: &str,
        (epoch, changeset): (Epoch, Option<ChangesetId>),
    ) {
        let action = format!("{note} (cache {cache})");
        let record = meta::Command::Record { action, epoch: Some(epoch), changeset };
        if !matches!(timeout(AUDIT_TIMEOUT, self.meta.commit(&who.actor, record)).await, Ok(Ok(_)))
        {
            tracing::warn!("the audit log may lack {note:?}, in epoch {epoch}");
        }
    }
}

/// Retries with randomized backoff, until the deadline, while the batch conflicts with others.
/// `attempt` is told whether an earlier attempt conflicted.
async fn until_no_collision<F: Future<Output = BatchResult>>(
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
