//! The items of a shard's checkpoint, which are independent of the in-memory layout.
//!
//! A chunk is one byte with the format's version, and then whole items. `docs/storage.md` gives
//! their order.

use std::sync::Arc;

use asof_types::{CacheId, Epoch, ShardId, SmallVersion, Version, WallTime};

use super::command::BatchId;
use crate::Retention;
use crate::codec::{Raw, layout};

pub enum Item<'a> {
    Shard {
        id: ShardId,
        write_time: Epoch,
        closed_at: WallTime,
        retention: Arc<Retention>,
    },
    Cache {
        id: CacheId,
        races_over: WallTime,
    },
    /// The cache's next key in byte order. Keys are numbered from 0.
    Key(Raw<'a>),
    /// The cache's next version in the order of arrival.
    Version {
        key: u32,
        stamp: Stamp,
        value: Raw<'a>,
    },
    Prepared {
        batch: BatchId,
        header: PrepareHeader,
    },
    /// A key that the last `Prepared` locks.
    Lock(Raw<'a>),
    /// A version that the last `Prepared` will write if it commits.
    Staged {
        key: Raw<'a>,
        stamp: Stamp,
        value: Raw<'a>,
    },
    Settled {
        batch: BatchId,
        decision: Decision,
    },
    /// The number of preceding items, so that a missing chunk is detected.
    End {
        items: u64,
    },
}

/// What a version holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Value,
    Tombstone,
    /// A tombstone that withdraws its business time.
    Retraction,
    /// A placeholder for a swept version, which records when the previous one was superseded.
    Stub,
}

/// A source version, and when it was set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub version: SmallVersion,
    pub set_at: WallTime,
}

/// A version's metadata: everything except its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub kind: Kind,
    pub version: Version,
    pub arrived_at: Epoch,
    pub expires_at: Option<WallTime>,
    pub source: Option<Source>,
    pub valid_from: Option<WallTime>,
}

impl Stamp {
    #[inline]
    pub fn is_value(&self) -> bool {
        self.kind == Kind::Value
    }

    /// Whether a read can stop at this version, instead of falling back to an earlier business
    /// time.
    #[inline]
    pub fn is_row(&self) -> bool {
        matches!(self.kind, Kind::Value | Kind::Tombstone)
    }

    #[inline]
    pub fn expired_by(&self, now: WallTime) -> bool {
        self.expires_at.is_some_and(|at| at <= now)
    }
}

/// The metadata of a prepared batch.
#[derive(Clone, Copy)]
pub struct PrepareHeader {
    pub home: ShardId,
    pub cache: CacheId,
    /// The write-time when it was prepared, and so the earliest epoch that it can land in.
    pub earliest: Epoch,
    /// Whether it locks the whole cache, and deletes every key.
    pub flushes: bool,
}

/// How a batch ended, and in which epoch.
#[derive(Clone, Copy)]
pub struct Decision {
    pub committed: bool,
    pub epoch: Epoch,
}

layout!(enum Item<'a> {
    0 Shard { id, write_time, closed_at, retention },
    1 Cache { id, races_over },
    2 Key(key),
    3 Version { key, stamp, value },
    4 Prepared { batch, header },
    5 Lock(key),
    6 Staged { key, stamp, value },
    7 Settled { batch, decision },
    8 End { items },
});
layout!(enum Kind { 0 Value, 1 Tombstone, 2 Retraction, 3 Stub });
layout!(struct Source { version, set_at });
layout!(struct Stamp { kind, version, arrived_at, expires_at, source, valid_from });
layout!(struct PrepareHeader { home, cache, earliest, flushes since 2 });
layout!(struct Decision { committed, epoch });
