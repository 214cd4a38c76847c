//! The questions of who wrote what, and their answers.

use bytes::Bytes;

use crate::{By, Changeset, ChangesetId, Epoch, Moment, Record, WallTime};

/// Lists a cache's changesets, newest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Log {
    /// Only those after this moment.
    pub since: Option<Moment>,
    /// Only those up to this moment.
    pub until: Moment,
    /// Only those of this writer, or the one with this id.
    pub by: Option<By>,
    /// Start with the newest whose id is below this.
    pub before: Option<ChangesetId>,
    /// At most this many. A page has no more than 1,000.
    pub limit: Option<u32>,
}

/// Part of a cache's log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogPage {
    /// The changesets, newest first.
    pub entries: Vec<LogEntry>,
    /// Whether older ones may follow.
    pub more: bool,
}

/// A changeset, and what it did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogEntry {
    /// The name of the token that made it.
    pub author: String,
    /// The name that its maker gave itself.
    pub client: String,
    /// The changeset.
    pub changeset: Changeset,
    /// The epoch that holds all its writes.
    pub epoch: Epoch,
    /// Values that it wrote where there was none.
    pub added: u64,
    /// Values that it replaced.
    pub changed: u64,
    /// Tombstones that it wrote.
    pub removed: u64,
}

/// Counts a cache's writes by who made them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authors {
    /// Only those after this moment. By default, all that the cache's history has.
    pub since: Option<Moment>,
    /// Only keys that start with this.
    pub prefix: Bytes,
}

/// The answer to [`Authors`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authorship {
    /// The writes after this epoch were counted. It is later than was asked for if the cache's
    /// history does not reach back that far.
    pub after: Epoch,
    /// The last epoch that was counted.
    pub epoch: Epoch,
    /// The writers, the busiest first. Expiries and evictions are left out.
    pub writers: Vec<WriterTotals>,
}

/// What one author wrote through one client.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WriterTotals {
    /// `None` for the versions that asof 0.1.0 wrote.
    pub author: Option<String>,
    /// `None` likewise.
    pub client: Option<String>,
    /// How many values.
    pub writes: u64,
    /// How many tombstones.
    pub deletes: u64,
    /// Those of them that are in no changeset, if there are any.
    pub plain: Option<PlainWrites>,
}

/// A writer's writes outside changesets, as an application makes them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PlainWrites {
    /// How many, deletes included.
    pub count: u64,
    /// The epoch of the first.
    pub first: Epoch,
    /// The epoch of the last.
    pub last: Epoch,
    /// What all their keys start with, in at most 64 bytes.
    pub prefix: Bytes,
}

/// Finds the version that last changed each field of a value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blame {
    /// The key.
    pub key: Bytes,
    /// Explain the value that was visible at this moment, instead of the latest.
    pub at: Option<Moment>,
}

/// One field of a value, and the version that last changed it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlamedField {
    /// Its name. A value that is no JSON object is one field without a name.
    pub field: Option<String>,
    /// A string without its quotes, other JSON as it was written, or the whole value.
    pub value: Bytes,
    /// That version, without its key and value.
    pub record: Record,
    /// When that version's epoch closed, if that is still known.
    pub time: Option<WallTime>,
    /// Whether the version before it is no longer kept, so that the change may be older. The record
    /// then has no origin, since that may be the wrong one.
    pub or_earlier: bool,
}
