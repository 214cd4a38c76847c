//! A shard's side of two-phase commit.
//!
//! `Prepare` computes the exact versions to write and locks their keys. `Decide`, `Commit` and
//! `Abort` each *settle* (commit or abort) the batch, and the first to arrive wins. The result, the
//! batch's *fate*, is kept until its epoch is published. The home uses it to answer questions about
//! the batch, and every shard uses it to reject a repeated `Prepare`.
//!
//! A flush, and the publication of a staged load, are also such batches. They lock their whole
//! cache, and have no writes of their own.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use asof_format::shard::{Decision, PrepareHeader, WholeChange};
use bytes::Bytes;

use super::rules::Clock;
use super::write::{Writer, Writes, commit};
use super::{BatchId, Entry, Ops, Pending, Reply, Shard};
use crate::{Epoch, Origin, RowCounts, ShardId};

/// The memory overhead of a lock and a staged version, on top of the key and the value.
const STAGED_BYTES: usize = 256;

#[derive(Clone)]
pub(super) struct Prepared {
    pub header: PrepareHeader,
    pub locks: Vec<Bytes>,
    pub writes: Writes,
    /// The origin of a change to a whole cache.
    pub origin: Option<Arc<Origin>>,
    /// The memory use, computed on first request.
    bytes: OnceLock<usize>,
}

#[derive(Clone, Default)]
pub(super) struct Batches {
    pub prepared: BTreeMap<BatchId, Arc<Prepared>>,
    pub settled: BTreeMap<BatchId, Decision>,
}

impl Prepared {
    pub(super) fn new(header: PrepareHeader, locks: Vec<Bytes>, writes: Writes) -> Arc<Self> {
        Arc::new(Self { header, locks, writes, origin: None, bytes: OnceLock::new() })
    }

    /// A batch that has no locks or writes of its own: a whole one, or one that is being loaded.
    pub(super) fn empty(header: PrepareHeader, origin: Option<Arc<Origin>>) -> Arc<Self> {
        let (locks, writes, bytes) = Default::default();
        Arc::new(Self { header, locks, writes, origin, bytes })
    }

    /// About how much memory it holds.
    fn bytes(&self) -> usize {
        let writes = self.writes.iter().map(|(key, draft, _)| key.len() + draft.value.len());
        writes.sum::<usize>() + self.locks.len() * STAGED_BYTES
    }
}

impl Batches {
    pub(super) fn bytes(&self) -> u64 {
        self.prepared
            .values()
            .map(|prepared| *prepared.bytes.get_or_init(|| prepared.bytes()) as u64)
            .sum()
    }

    /// The earliest epoch that a prepared batch can land in.
    pub(super) fn earliest(&self) -> Option<Epoch> {
        self.prepared.values().map(|prepared| prepared.header.earliest).min()
    }

    /// The batches that can still land in `epoch`.
    pub(super) fn pending(&self, epoch: Epoch) -> Vec<Pending> {
        let early = self.prepared.iter().filter(|(_, prepared)| prepared.header.earliest <= epoch);
        early.map(|(&batch, prepared)| Pending { batch, home: prepared.header.home }).collect()
    }

    pub(super) fn forget_published(&mut self, read_time: Epoch) {
        self.settled.retain(|_, decision| decision.epoch > read_time);
    }
}

impl Shard {
    pub(super) fn prepare(
        &mut self,
        batch: BatchId,
        home: ShardId,
        ops: &Ops,
        entry: &Entry,
    ) -> Reply {
        if self.batches.prepared.contains_key(&batch) || self.batches.settled.contains_key(&batch) {
            return Reply::Locked;
        }
        let Some(mut writer) = self.writer(ops.cache, entry) else {
            return Reply::NoCache;
        };
        let (reply, writes) = writer.draft(ops);
        if let Reply::Done { write_time, .. } = reply {
            let locks: Vec<_> = ops.ops.iter().map(|op| op.key.clone()).collect();
            writer.table.locks.extend(locks.iter().cloned());
            let (cache, earliest) = (ops.cache, write_time);
            let header = PrepareHeader { home, cache, earliest, is_whole: false, stage: None };
            self.batches.prepared.insert(batch, Prepared::new(header, locks, writes));
        }
        reply
    }

    /// Ends the batch that holds locks for these operations, if they name one.
    #[inline]
    pub(super) fn release(&mut self, ops: &Ops, entry: &Entry) {
        if let Some(hold) = ops.released() {
            self.settle(hold, None, entry);
        }
    }

    /// Locks a whole cache immediately, so that a stream of new batches cannot starve the change.
    /// Replies `Draining` until the batches prepared before it have been settled.
    pub(super) fn lock_cache(
        &mut self,
        batch: BatchId,
        home: ShardId,
        change: &WholeChange,
    ) -> Reply {
        let WholeChange { cache, stage, ref origin } = *change;
        let Some(table) =
            self.tables.get_mut(&cache).filter(|table| table.retention.takes_writes())
        else {
            return Reply::NoCache;
        };
        if stage.is_some_and(|id| table.stages.waiting(id).is_none()) {
            return Reply::NoStage;
        }
        let write_time = self.write_time;
        match self.batches.prepared.get(&batch).map(|prepared| prepared.header) {
            Some(header) if header.is_whole && (header.cache, header.stage) == (cache, stage) => {}
            None if !table.is_wholly_locked && !self.batches.settled.contains_key(&batch) => {
                table.fold(usize::MAX);
                (table.is_wholly_locked, table.stages.prepared) = (true, stage);
                let header =
                    PrepareHeader { home, cache, earliest: write_time, is_whole: true, stage };
                self.batches.prepared.insert(batch, Prepared::empty(header, origin.clone()));
            }
            _ => return Reply::Locked,
        }
        let counts = match stage.and_then(|id| table.stages.waiting(id)) {
            Some(stage) => stage.counts(),
            None => RowCounts { removed: table.usage().keys, ..RowCounts::default() },
        };
        match table.locks.is_empty() {
            true => Reply::CacheLocked { write_time, counts },
            false => Reply::Draining,
        }
    }

    /// Commits a prepared batch in `epoch`, or aborts it if that is `None`. A batch that is already
    /// settled keeps its result, and an unknown one is recorded as aborted.
    pub(super) fn settle(&mut self, batch: BatchId, epoch: Option<Epoch>, entry: &Entry) -> Reply {
        let mut decision = Decision { committed: false, epoch: self.write_time };
        if let Some(prepared) = self.batches.prepared.remove(&batch) {
            if let Some(epoch) = epoch {
                decision = Decision { committed: true, epoch: epoch.max(prepared.header.earliest) };
                self.raise(decision.epoch);
            }
            if let Some(table) = self.tables.get_mut(&prepared.header.cache) {
                prepared.locks.iter().for_each(|key| _ = table.locks.remove(key));
                if table.locks.is_empty() {
                    table.locks.shrink_to_fit();
                }
                let PrepareHeader { is_whole, stage, .. } = prepared.header;
                table.is_wholly_locked &= !is_whole;
                // No pin of a dropped cache can see the batch, since its epoch has not closed.
                if decision.committed && !table.retention.dropped {
                    self.notices.cache = prepared.header.cache;
                    commit(table, &prepared.writes, decision.epoch, &mut self.notices);
                    if let Some(stage) = stage {
                        table.publish(stage, decision.epoch, prepared.origin.clone());
                    } else if is_whole {
                        let Entry { now, records_causes, .. } = *entry;
                        let clock = Clock { now, epoch: decision.epoch, closed_at: self.closed_at };
                        // As in Valkey, a flush sends no notifications.
                        let notices = &mut Default::default();
                        Writer { table, clock, recalled: None, records_causes, notices }
                            .delete_all(&prepared.origin);
                    }
                }
                if is_whole {
                    table.stages.prepared = None;
                    table.stages.retain(&table.retention);
                }
            }
        }
        let decision = self.batches.settled.entry(batch).or_insert(decision);
        Reply::Decision(decision.committed.then_some(decision.epoch))
    }
}
