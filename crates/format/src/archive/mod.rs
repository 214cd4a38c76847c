//! The records of a *slice*: one sorted file, with the history that one table had in a span of
//! epochs. `docs/archive.md` describes them.

pub mod keys;
mod run;

use std::fmt;
use std::sync::Arc;

use asof_types::{CacheId, ChangesetId, Epoch, Origin, ShardId, Version, WallTime};
use bytes::Bytes;

pub use run::{RunReader, RunWriter};

use crate::codec::layout;
use crate::shard::Stamp;

/// The epochs after `after`, up to and including `through`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub after: Epoch,
    pub through: Epoch,
}

impl Span {
    pub fn contains(self, epoch: Epoch) -> bool {
        self.after < epoch && epoch <= self.through
    }

    /// The epochs that are in both, if there are any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        let (after, through) = (self.after.max(other.after), self.through.min(other.through));
        (after < through).then_some(Self { after, through })
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "epochs {} to {}", self.after.next(), self.through)
    }
}

/// Names a slice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SliceId {
    pub shard: ShardId,
    pub cache: CacheId,
    pub span: Span,
}

/// Names one file of a node's archive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SliceName {
    pub id: SliceId,
    /// Of two files whose spans overlap, the one with the higher number has replaced the other.
    pub serial: u64,
}

/// An archived version, without its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub stamp: Stamp,
    /// The arrival and the number of the version that superseded it. A retraction has none, and
    /// nor has a tombstone without business time: they are archived without waiting for that.
    pub successor: Option<(Epoch, Version)>,
}

/// The order of a key's versions in the archive.
pub type Order = (Epoch, Version);

impl Header {
    /// The epoch that decides which slice it is in.
    pub fn filed_at(&self) -> Epoch {
        self.successor.map_or(self.stamp.arrived_at, |(arrived_at, _)| arrived_at)
    }

    pub fn order(&self) -> Order {
        (self.filed_at(), self.stamp.version)
    }
}

/// An entry in the list of deleted keys, through which a scan finds keys that have left memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deleted {
    pub key: Bytes,
    /// The key had no version before this epoch.
    pub born: Epoch,
    /// Its last tombstone in the slice.
    pub tombstone: Stamp,
}

/// An entry in the index of an epoch's writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Bytes,
    pub version: Version,
    pub value_bytes: u32,
    pub effect: Effect,
    pub origin: Option<Arc<Origin>>,
}

/// What a write did, as `authors` counts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Write,
    Delete,
    /// An expiry or an eviction.
    Automatic,
}

impl Effect {
    pub fn of(stamp: &Stamp) -> Self {
        match stamp.cause {
            _ if stamp.is_value() => Self::Write,
            None => Self::Delete,
            Some(_) => Self::Automatic,
        }
    }
}

/// What a reader needs to know of a slice before it looks inside.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub id: SliceId,
    /// It has all that was filed after this epoch, and of the rest what these pins see.
    pub complete_after: Epoch,
    pub pins: Vec<Epoch>,
    pub versions: u64,
    /// The earliest `born` among its deleted keys, if it has any.
    pub first_born: Option<Epoch>,
    /// The last time at which the source version of one of its tombstones was set.
    pub last_race: Option<WallTime>,
    pub expiring: Option<Expiring>,
    /// The highest id among its changesets, if it has any.
    pub last_changeset: Option<ChangesetId>,
    /// It has no key of its table's erasures up to this number.
    pub erasures: u64,
}

/// The bounds of the values in a slice that have an expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiring {
    pub first_arrival: Epoch,
    pub earliest: WallTime,
    pub latest: WallTime,
}

layout!(struct Span { after, through });
layout!(struct SliceId { shard, cache, span });
layout!(struct SliceName { id, serial });
layout!(struct Header { stamp, successor });
layout!(struct Deleted { key, born, tombstone });
layout!(struct Change { key, version, value_bytes, effect, origin });
layout!(enum Effect { 0 Write, 1 Delete, 2 Automatic });
layout!(struct Summary {
    id, complete_after, pins, versions, first_born, last_race, expiring, last_changeset, erasures,
});
layout!(struct Expiring { first_arrival, earliest, latest });
