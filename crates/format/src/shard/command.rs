//! The commands of a shard's log, and their replies.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_types::{
    Action, CacheId, Closed, Committed, Epoch, Error, LeaseId, Op, Origin, Outcome, RowCounts,
    ShardId, Version, WallTime,
};
use bytes::Bytes;

use super::erasure::KeySet;
use super::stamp::{KeyedVersion, Tombstone};
use crate::codec::layout;
use crate::{Horizons, Retention};

/// The memory overhead of an operation, in addition to its key and value.
const OP_BYTES: usize = 160;

/// One log entry: the commands of many callers, applied in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    /// The leader's wall time, by which expiry is judged.
    pub now: WallTime,
    /// The leader's floor: at least the highest epoch that any of the callers has seen. Write-time
    /// is raised to it before the commands are applied.
    pub floor: Epoch,
    /// The commands.
    pub commands: Vec<Command>,
    /// What the archive says of the keys that the commands write, for each cache that has one.
    pub recalled: Vec<Recalled>,
    /// Whether expiries and evictions record their cause, which format 1 cannot hold.
    pub records_causes: bool,
}

/// The tombstones of deleted keys that have left memory. The leader looks them up before it logs a
/// write, so that a key that comes back goes on with its numbering on every replica.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recalled {
    pub cache: CacheId,
    /// How far the cache's history had been ordered into the archive. If that has changed since,
    /// more keys may have left, and the look-up is void.
    pub archive_to: Epoch,
    pub tombstones: BTreeMap<Bytes, Tombstone>,
}

/// Identifies one attempt at a batch across shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId(pub u128);

/// Operations on one cache in one shard. They apply atomically, except for those marked optional.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ops {
    /// The cache.
    pub cache: CacheId,
    /// The operations. Each sees what the ones before it did.
    pub ops: Vec<Op>,
    /// Whether the reply carries their outcomes.
    pub return_outcomes: bool,
}

impl BatchId {
    /// The operation that ends this batch in the shard of `key`.
    pub fn release(self, key: Bytes) -> Op {
        Op::new(key, Action::Release([(self.0 >> 64) as u64, self.0 as u64]))
    }
}

impl Ops {
    /// The batch that they end first.
    #[inline]
    pub fn released(&self) -> Option<BatchId> {
        let Action::Release([high, low]) = self.ops.first()?.action else { return None };
        Some(BatchId(u128::from(high) << 64 | u128::from(low)))
    }

    /// Their approximate size in memory, in bytes.
    pub fn size_bytes(&self) -> usize {
        self.ops.iter().map(|op| OP_BYTES + op.size()).sum()
    }
}

/// A change to a shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Applies operations now. Answers `Done`, `Rejected`, `Locked`, `NoCache` or `NotRecalled`.
    Write(Ops),
    /// Checks operations and locks their keys, to be committed later. Answers as `Write` does.
    Prepare { batch: BatchId, home: ShardId, ops: Ops },
    /// On the home shard: if the batch is still prepared, records the decision and commits. Answers
    /// `Decision`.
    Decide { batch: BatchId, epoch: Epoch },
    /// Applies a prepared batch in `epoch`. If it is not prepared, a late `Prepare` for it will be
    /// rejected. Answers `Ack`.
    Commit { batch: BatchId, epoch: Epoch },
    /// Drops a prepared batch. On the home this aborts it unless it is decided. Answers `Decision`.
    Abort { batch: BatchId },
    /// Raises write-time past `closed`. Answers `Advanced`.
    Advance { closed: Closed, read_time: Epoch, retention: Arc<Retention> },
    /// Replaces the retention if this one is newer. Answers `Ack`.
    Retain(Arc<Retention>),
    /// Deletes those of these keys that have expired and are not locked, or are the rows of a
    /// collection that is gone. Answers `Ack`.
    Expire { cache: CacheId, keys: Vec<Bytes> },
    /// Deletes those of these keys that are still at that version and not locked. Answers `Ack`.
    Evict { cache: CacheId, keys: Vec<(Bytes, Version)> },
    /// An `Advance` that carries only horizons, for a shard that already has the caches and pins.
    /// Answers `Advanced` or `Behind`.
    AdvanceHorizons { closed: Closed, read_time: Epoch, horizons: Arc<Horizons> },
    /// Locks a whole cache, for a batch whose commit publishes a staged load or, without one,
    /// deletes every key. Answers `CacheLocked`, `Draining`, `Locked`, `NoCache` or `NoStage`.
    LockCache { batch: BatchId, home: ShardId, change: WholeChange },
    /// Orders a cache's history into the archive, up to this epoch or the last closed one. Answers
    /// `Ack`.
    Archive { cache: CacheId, through: Epoch },
    /// Adds versions from a backup as they are, unless the table has taken this chunk already.
    /// Answers `Ack`, `NoCache` or `Malformed`.
    Restore { cache: CacheId, progress: RestoreProgress, versions: Arc<Vec<KeyedVersion>> },
    /// Adds rows to a staged load, unless it has taken this chunk or a later one. Answers `Ack`,
    /// `Rejected`, `NoCache`, `NoStage` or `NotRecalled`.
    Stage { stage: LeaseId, chunk: u64, ops: Ops },
    /// Moves up to this many rows of a published load into the table. Answers `Ack`.
    Fold { cache: CacheId, rows: u32 },
    /// Removes keys with all their versions. Answers `Erased` or `Locked`.
    Erase { caches: Vec<CacheId>, keys: Arc<KeySet> },
}

/// A change that locks a whole cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WholeChange {
    pub cache: CacheId,
    /// The load to publish. `None` for a flush.
    pub stage: Option<LeaseId>,
    pub origin: Option<Arc<Origin>>,
}

/// How far a table has been restored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RestoreProgress {
    /// The number of its last chunk, from 1.
    pub chunk: u64,
    /// No version that arrived by this epoch is still to come.
    pub complete: Epoch,
}

impl Command {
    /// The `Commit` or `Abort` that tells a participant the decision on a batch.
    pub fn finish(batch: BatchId, decision: Option<Epoch>) -> Self {
        decision.map_or(Self::Abort { batch }, |epoch| Self::Commit { batch, epoch })
    }

    /// Its approximate size in memory, in bytes.
    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Write(ops) | Self::Prepare { ops, .. } | Self::Stage { ops, .. } => {
                ops.size_bytes()
            }
            Self::Erase { keys, .. } => OP_BYTES + keys.size_bytes(),
            Self::Expire { keys, .. } => keys.iter().map(|key| OP_BYTES + key.len()).sum(),
            Self::Evict { keys, .. } => keys.iter().map(|(key, _)| OP_BYTES + key.len()).sum(),
            Self::Advance { retention, .. } | Self::Retain(retention) => {
                retention.caches.values().map(|cache| OP_BYTES + 8 * cache.pins.len()).sum()
            }
            Self::Restore { versions, .. } => versions.iter().map(|it| OP_BYTES + it.size()).sum(),
            _ => OP_BYTES,
        }
    }
}

/// A batch that is prepared on a shard, and so holds up the closing of an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    /// The batch.
    pub batch: BatchId,
    /// The shard that decides it.
    pub home: ShardId,
}

/// The answer to a [`Command`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The operations were applied or prepared at this write-time.
    Done { write_time: Epoch, outcomes: Vec<Outcome> },
    /// The operation at this index was refused or faulted, so none was applied.
    Rejected { index: u32, outcome: Box<Outcome> },
    /// A key is locked by a prepared batch, so nothing was applied.
    Locked,
    /// The shard's retention has no such live cache, so nothing was applied.
    NoCache,
    /// The epoch in which the batch was decided to commit, or `None` if it never will be.
    Decision(Option<Epoch>),
    /// The batches that can still land in the epoch to be closed. With none, it is closed.
    Advanced { pending: Vec<Pending> },
    /// The command was applied, and has no result.
    Ack,
    /// The shard's retention is older than the base of those horizons, so nothing was applied.
    Behind,
    /// The cache is locked, but earlier batches still hold key locks in it. Retry.
    Draining,
    /// The cache is locked, and the commit will do this to it.
    CacheLocked { write_time: Epoch, counts: RowCounts },
    /// A key may be in the archive, and the entry has no valid look-up, so nothing was applied.
    NotRecalled,
    /// A version from a backup does not fit its cache, or the versions before it.
    Malformed(String),
    /// The staged load has been dropped or published, so nothing was applied.
    NoStage,
    /// The keys were erased at this write-time, as the shard's erasure with this number.
    Erased { write_time: Epoch, number: u64 },
}

/// How an attempt at a batch ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BatchResult {
    /// It is applied.
    Committed(Committed),
    /// The operation at this index was refused or faulted.
    Rejected(usize, Box<Outcome>),
    /// It conflicted with another batch, or was aborted, for example on a timeout. Nothing is
    /// applied; retry.
    Collided,
    /// Nothing is applied, unless the error is [`Error::Unknown`].
    Failed(Error),
}

layout!(struct Entry { now, floor, commands, recalled since 2, records_causes since 2 });
layout!(struct Recalled { cache, archive_to, tombstones });
layout!(newtype BatchId);
layout!(struct Ops { cache, ops, return_outcomes });
layout!(enum Command {
    0 Write(ops),
    1 Prepare { batch, home, ops },
    2 Decide { batch, epoch },
    3 Commit { batch, epoch },
    4 Abort { batch },
    5 Advance { closed, read_time, retention },
    6 Retain(retention),
    7 Expire { cache, keys },
    8 Evict { cache, keys },
    9 AdvanceHorizons { closed, read_time, horizons } since 2,
    10 LockCache { batch, home, change } since 2,
    11 Archive { cache, through } since 2,
    12 Restore { cache, progress, versions } since 2,
    13 Stage { stage, chunk, ops } since 2,
    14 Fold { cache, rows } since 2,
    15 Erase { caches, keys } since 2,
});
layout!(struct WholeChange { cache, stage, origin });
layout!(struct RestoreProgress { chunk, complete });
layout!(struct Pending { batch, home });
layout!(enum Reply {
    0 Done { write_time, outcomes },
    1 Rejected { index, outcome },
    2 Locked,
    3 NoCache,
    4 Decision(epoch),
    5 Advanced { pending },
    6 Ack,
    7 Behind since 2,
    8 Draining since 2,
    9 CacheLocked { write_time, counts } since 2,
    10 NotRecalled since 2,
    11 Malformed(why) since 2,
    12 NoStage since 2,
    13 Erased { write_time, number } since 2,
});
layout!(enum BatchResult { 0 Committed(committed), 1 Rejected(index, outcome), 2 Collided, 3 Failed(error) });
