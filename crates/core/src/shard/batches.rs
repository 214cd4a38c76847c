//! A shard's side of two-phase commit.
//!
//! `Prepare` works out the exact versions and locks their keys. `Decide`, `Commit` and `Abort` all
//! settle the batch, and the first to come wins. Its fate is then remembered until the epoch is
//! published: the home answers from that, and any shard turns a repeated `Prepare` away.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::write::{Writes, commit};
use super::{BatchId, Ops, Pending, Reply, Shard};
use crate::{CacheId, Epoch, ShardId, WallTime};

/// Where a prepared batch belongs. Checkpoints store this by position.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Terms {
    pub home: ShardId,
    pub cache: CacheId,
    /// The write-time when it was prepared, and so the earliest epoch that it can land in.
    pub earliest: Epoch,
}

#[derive(Clone)]
pub(super) struct Prepared {
    pub terms: Terms,
    pub locks: Vec<Bytes>,
    pub writes: Writes,
}

/// How a batch ended, and in which epoch. Checkpoints store this by position.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Fate {
    committed: bool,
    epoch: Epoch,
}

#[derive(Clone, Default)]
pub(super) struct Batches {
    pub prepared: BTreeMap<BatchId, Arc<Prepared>>,
    pub settled: BTreeMap<BatchId, Fate>,
}

impl Batches {
    /// The earliest epoch that a prepared batch can land in.
    pub(super) fn earliest(&self) -> Option<Epoch> {
        self.prepared.values().map(|prepared| prepared.terms.earliest).min()
    }

    /// The batches that can still land in `epoch`.
    pub(super) fn pending(&self, epoch: Epoch) -> Vec<Pending> {
        let early = self.prepared.iter().filter(|(_, prepared)| prepared.terms.earliest <= epoch);
        early.map(|(&batch, prepared)| Pending { batch, home: prepared.terms.home }).collect()
    }

    pub(super) fn forget_published(&mut self, read_time: Epoch) {
        self.settled.retain(|_, fate| fate.epoch > read_time);
    }
}

impl Shard {
    pub(super) fn prepare(
        &mut self,
        batch: BatchId,
        home: ShardId,
        ops: &Ops,
        now: WallTime,
    ) -> Reply {
        if self.batches.prepared.contains_key(&batch) || self.batches.settled.contains_key(&batch) {
            return Reply::Locked;
        }
        let Some(mut writer) = self.writer(ops.cache, now) else { return Reply::NoCache };
        let (reply, writes) = writer.stage(ops);
        if let Reply::Done { write_time, .. } = reply {
            let locks: Vec<_> = ops.ops.iter().map(|op| op.key.clone()).collect();
            writer.table.locks.extend(locks.iter().cloned());
            let terms = Terms { home, cache: ops.cache, earliest: write_time };
            self.batches.prepared.insert(batch, Arc::new(Prepared { terms, locks, writes }));
        }
        reply
    }

    /// Commits a prepared batch in `epoch`, or aborts it. One that is not prepared keeps its fate.
    pub(super) fn settle(&mut self, batch: BatchId, epoch: Option<Epoch>) -> Reply {
        let mut fate = Fate { committed: false, epoch: self.write_time };
        if let Some(prepared) = self.batches.prepared.remove(&batch) {
            if let Some(epoch) = epoch {
                fate = Fate { committed: true, epoch: epoch.max(prepared.terms.earliest) };
                self.raise(fate.epoch);
            }
            if let Some(table) = self.tables.get_mut(&prepared.terms.cache) {
                prepared.locks.iter().for_each(|key| _ = table.locks.remove(key));
                if table.locks.is_empty() {
                    table.locks.shrink_to_fit();
                }
                // No pin of a dropped cache can see the batch, since its epoch has not closed.
                if fate.committed && !table.retention.dropped {
                    commit(table, &prepared.writes, fate.epoch);
                }
            }
        }
        let fate = self.batches.settled.entry(batch).or_insert(fate);
        Reply::Fate(fate.committed.then_some(fate.epoch))
    }
}
