//! What a shard's log holds, and what applying it answers.
//!
//! These types are stored and sent as postcard, which numbers variants and fields by position:
//! add variants at the end, and change nothing else without a new log format.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{CacheId, Closed, Epoch, Op, Outcome, Retention, ShardId, Version, WallTime};

/// One log entry: the commands of many callers, applied in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The leader's wall time, by which expiry is judged.
    pub now: WallTime,
    /// The highest epoch that any of the callers has seen. Write-time is raised to it first.
    pub floor: Epoch,
    /// The commands.
    pub commands: Vec<Command>,
}

/// Names one attempt at a batch across shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BatchId(pub u128);

/// Operations on the keys of one cache in one shard: all or nothing, but for the optional ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ops {
    /// The cache.
    pub cache: CacheId,
    /// The operations. Each sees what the ones before it did.
    pub ops: Vec<Op>,
    /// Whether the reply carries their outcomes.
    pub return_outcomes: bool,
}

/// A change to a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Applies operations now. Answers `Done`, `Rejected`, `Locked` or `NoCache`.
    Write(Ops),
    /// Checks operations and locks their keys, to be committed later. Answers as `Write` does.
    Prepare { batch: BatchId, home: ShardId, ops: Ops },
    /// On the home: if the batch is still prepared, records the decision and commits. Answers `Fate`.
    Decide { batch: BatchId, epoch: Epoch },
    /// Applies a prepared batch in `epoch`. If it is not prepared, a late `Prepare` is turned away.
    /// Answers `Ack`.
    Commit { batch: BatchId, epoch: Epoch },
    /// Drops a prepared batch. On the home this aborts it unless it is decided. Answers `Fate`.
    Abort { batch: BatchId },
    /// Raises write-time past `closed`. Answers `Advanced`.
    Advance { closed: Closed, read_time: Epoch, retention: Arc<Retention> },
    /// Replaces the retention if this one is newer. Answers `Ack`.
    Retain(Arc<Retention>),
    /// Deletes those of these keys that have expired and are not locked. Answers `Ack`.
    Expire { cache: CacheId, keys: Vec<Bytes> },
    /// Deletes those of these keys that are still at that version and not locked. Answers `Ack`.
    Evict { cache: CacheId, keys: Vec<(Bytes, Version)> },
}

impl Command {
    /// Tells a participant the fate of a batch.
    pub fn finish(batch: BatchId, fate: Option<Epoch>) -> Self {
        fate.map_or(Self::Abort { batch }, |epoch| Self::Commit { batch, epoch })
    }
}

/// A batch that is prepared on a shard, and so holds up the closing of an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pending {
    /// The batch.
    pub batch: BatchId,
    /// The shard that decides it.
    pub home: ShardId,
}

/// The answer to a [`Command`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    Fate(Option<Epoch>),
    /// The batches that can still land in the epoch to be closed. With none, it is closed.
    Advanced { pending: Vec<Pending> },
    /// There is nothing to tell.
    Ack,
}
