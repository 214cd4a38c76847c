//! The items of a shard's checkpoint, which are independent of the in-memory layout.
//!
//! A chunk is one byte with the format's version, and then whole items. `docs/storage.md` gives
//! their order.

use std::sync::Arc;

use asof_types::{CacheId, Epoch, LeaseId, Origin, ShardId, WallTime};
use bytes::Bytes;

use super::changeset::ChangesetPart;
use super::command::{BatchId, RestoreProgress};
use super::erasure::Erasures;
use super::stage::{StagePart, StagedRow};
use super::stamp::Stamp;
use crate::Retention;
use crate::codec::{Raw, layout};

pub enum Item<'a> {
    Shard {
        id: ShardId,
        write_time: Epoch,
        closed_at: WallTime,
        retention: Arc<Retention>,
        /// The number of its last erasure.
        erasures: u64,
    },
    Cache {
        id: CacheId,
        races_over: WallTime,
        restored: RestoreProgress,
        erasures: Erasures,
    },
    /// The cache's next key in byte order. Keys are numbered from 0.
    Key(Raw<'a>),
    /// The cache's next version in the order of arrival.
    Version {
        key: u32,
        stamp: Stamp,
        value: Raw<'a>,
        origin: Option<Arc<Origin>>,
    },
    Prepared {
        batch: BatchId,
        header: PrepareHeader,
        /// Who asked for a change to a whole cache.
        origin: Option<Arc<Origin>>,
    },
    /// A key that the last `Prepared` locks.
    Lock(Raw<'a>),
    /// A version that the last `Prepared` will write if it commits.
    Staged {
        key: Raw<'a>,
        stamp: Stamp,
        value: Raw<'a>,
        origin: Option<Arc<Origin>>,
    },
    Settled {
        batch: BatchId,
        decision: Decision,
    },
    /// The number of preceding items, so that a missing chunk is detected.
    End {
        items: u64,
    },
    /// A `Version` that has the value of its key's previous one.
    SameValue {
        key: u32,
        stamp: Stamp,
        origin: Option<Arc<Origin>>,
    },
    /// Follows the `Cache` of a table that has an archive. History up to `archive_to` is to be
    /// archived, and that up to `archived` is in this replica's slices instead of here.
    Archive {
        archive_to: Epoch,
        archived: Epoch,
    },
    /// An entry of the cache's log of changesets.
    Changeset(ChangesetPart),
    /// A staged load of the cache, and the number of its last chunk.
    Stage {
        id: LeaseId,
        holds: Option<Bytes>,
        chunk: u64,
        part: StagePart,
    },
    /// The cache's published load that is not folded yet.
    Fold {
        epoch: Epoch,
        valid_from: WallTime,
        origin: Option<Arc<Origin>>,
    },
    /// A row of the last `Stage` or `Fold`.
    Row(StagedRow<'a>),
}

/// The metadata of a prepared batch.
#[derive(Clone, Copy)]
pub struct PrepareHeader {
    pub home: ShardId,
    pub cache: CacheId,
    /// The write-time when it was prepared, and so the earliest epoch that it can land in.
    pub earliest: Epoch,
    /// Whether it locks the whole cache. It then publishes `stage`, or else deletes every key.
    pub is_whole: bool,
    pub stage: Option<LeaseId>,
}

/// How a batch ended, and in which epoch.
#[derive(Clone, Copy)]
pub struct Decision {
    pub committed: bool,
    pub epoch: Epoch,
}

layout!(enum Item<'a> {
    0 Shard { id, write_time, closed_at, retention, erasures since 2 },
    1 Cache { id, races_over, restored since 2, erasures since 2 },
    2 Key(key),
    3 Version { key, stamp, value, origin since 2 },
    4 Prepared { batch, header, origin since 2 },
    5 Lock(key),
    6 Staged { key, stamp, value, origin since 2 },
    7 Settled { batch, decision },
    8 End { items },
    9 SameValue { key, stamp, origin } since 2,
    10 Archive { archive_to, archived } since 2,
    11 Changeset(part) since 2,
    12 Stage { id, holds, chunk, part } since 2,
    13 Fold { epoch, valid_from, origin } since 2,
    14 Row(row) since 2,
});
layout!(struct PrepareHeader { home, cache, earliest, is_whole since 2, stage since 2 });
layout!(struct Decision { committed, epoch });
