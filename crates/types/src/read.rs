//! The questions that can be asked of a cache, and their answers.
//!
//! Every request has a default, so name the fields that matter and leave the rest:
//!
//! ```
//! # use asof_types::{Moment, Scan};
//! let first_ten = Scan { at: Some(Moment::Now), limit: Some(10), ..Scan::default() };
//! ```

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{By, Epoch, Filter, Record, Version, WallTime};

/// A way to name a closed epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Moment {
    /// A fresh epoch that holds every write acknowledged so far. It needs a tick.
    #[default]
    Now,
    /// The answering node's read-time. It needs no tick.
    ReadTime,
    /// This epoch.
    Epoch(Epoch),
    /// The epoch of this named snapshot.
    Snapshot(String),
    /// The last epoch closed by this time.
    Time(WallTime),
}

/// A closed epoch and its closing time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Closed {
    /// The epoch.
    pub epoch: Epoch,
    /// When it closed. Expiry and business time are judged against this.
    pub closed_at: WallTime,
}

/// Reads one version of a key: by default the latest live value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Get {
    /// The key.
    pub key: Bytes,
    /// Read the version visible at this moment.
    pub at: Option<Moment>,
    /// Read the kept version with this number, be it a tombstone.
    pub version: Option<Version>,
    /// The business time; by default now, or the closing time of `at`.
    pub valid_at: Option<WallTime>,
    /// Return a tombstone instead of nothing. At a moment, a deleted key is always missing.
    pub with_deleted: bool,
}

/// Lists a key's kept versions, newest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The key.
    pub key: Bytes,
    /// Start with the newest version below this number.
    pub before: Option<Version>,
    /// At most this many. A page is also cut at about 1 MiB and at 10,000 versions.
    pub limit: Option<u32>,
    /// Cut each value to this many bytes.
    pub value_limit: Option<u32>,
}

/// Part of a key's history.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryPage {
    /// The versions, newest first.
    pub records: Vec<Record>,
    /// Whether older versions follow.
    pub more: bool,
}

/// Which business times of a bitemporal cache to look at. Other caches take all but `At`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Validity {
    /// The closing time of the epoch that is read, or the present for the latest state.
    #[default]
    Current,
    /// This business time.
    At(WallTime),
    /// Every business time: a row for each `valid_from` of a key, in order, tombstones included.
    Timeline,
}

/// Which rows a scan or an aggregate covers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    /// Keys that start with this.
    pub prefix: Bytes,
    /// Keys that contain this, whatever the case of ASCII letters.
    pub key_contains: Bytes,
    /// Unless it is empty, keys that match this Redis pattern, such as `user:*:cart`.
    pub key_glob: Bytes,
    /// Values that pass all of these.
    pub filters: Vec<Filter>,
    /// The business time.
    pub validity: Validity,
}

/// A place in the order of rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// The key.
    pub key: Bytes,
    /// The business time, which only matters in a [`Validity::Timeline`] and in a diff.
    pub valid_from: Option<WallTime>,
}

impl From<&Record> for Position {
    fn from(record: &Record) -> Self {
        Self { key: record.key.clone(), valid_from: record.valid_from }
    }
}

/// Lists rows in the byte order of their keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scan {
    /// The moment. Without one, each page shows the latest state, and the whole is no snapshot.
    pub at: Option<Moment>,
    /// Which rows.
    pub selection: Selection,
    /// Start just past this row, in the direction of the scan.
    pub after: Option<Position>,
    /// Go from the last key to the first.
    pub reverse: bool,
    /// At most this many rows.
    pub limit: Option<u64>,
    /// Cut each value to this many bytes.
    pub value_limit: Option<u32>,
    /// Also list deleted keys, for as long as their tombstones are kept.
    pub with_deleted: bool,
    /// Leave out who wrote each row, which makes a long scan faster.
    pub omit_origins: bool,
    /// Read the cache as it would be if the staged load of this name were published at the moment.
    pub staged: Option<String>,
}

/// A piece of a streamed answer. A stream has at least one, even if it has no rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page<T> {
    /// In a scan, the epoch that is read (for the latest state, read-time). In a diff, the later
    /// side. In a watch, the epoch up to which every write has now been delivered.
    pub epoch: Epoch,
    /// The rows, which may be none.
    pub rows: Vec<T>,
}

/// Counts rows and totals their fields, inside the shards.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Aggregate {
    /// The moment.
    pub at: Moment,
    /// Which rows.
    pub selection: Selection,
    /// The fields to total.
    pub fields: Vec<String>,
    /// Make a group for each value of this field.
    pub group_by: Option<String>,
    /// Read the cache as it would be if the staged load of this name were published at the moment.
    pub staged: Option<String>,
}

/// The answer to an [`Aggregate`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// The epoch that was read.
    pub epoch: Epoch,
    /// The groups, in the order of their names. Without `group_by` there is exactly one.
    pub groups: Vec<Group>,
}

/// The rows that share one value of the `group_by` field.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// That value; `None` for rows that lack the field, and without `group_by`.
    pub name: Option<String>,
    /// How many rows.
    pub count: u64,
    /// One for each of [`Aggregate::fields`].
    pub fields: Vec<FieldTotals>,
}

/// One field's totals in a group. Numbers are exact decimals, written out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FieldTotals {
    /// The sum; `0` if no row had a number.
    pub sum: String,
    /// The least.
    pub min: Option<String>,
    /// The greatest.
    pub max: Option<String>,
    /// The mean, rounded if it does not end.
    pub avg: Option<String>,
    /// The rows in which the field is missing, blank or no number.
    pub skipped: u64,
}

/// Lists the rows that differ between two moments, in key order. `from` may be the later one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diff {
    /// One side.
    pub from: Moment,
    /// The other side.
    pub to: Moment,
    /// Only keys that start with this.
    pub prefix: Bytes,
    /// Start just past this row.
    pub after: Option<Position>,
    /// Also list rows that were written but have the same value on both sides.
    pub by_version: bool,
    /// Only this writer's changes: for each row, its last unbroken run of writes between the two
    /// moments. If somebody else has written the row since, `after` has a `superseded_at`.
    pub by: Option<By>,
    /// Read the side `to` as it would be if the staged load of this name were published.
    pub staged: Option<String>,
    /// For an undo. If others have also written a collection by this later moment, `after` is its
    /// version then, and `before` is that with these changes undone in the members that the others
    /// have left alone.
    pub onto: Option<Moment>,
}

/// A row that differs. In a bitemporal cache, a row is one business time of a key.
///
/// A side is `None` if the row had no version or had expired, and a tombstone if it was deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    /// The row.
    pub position: Position,
    /// The version visible at `from`.
    pub before: Option<Record>,
    /// The version visible at `to`.
    pub after: Option<Record>,
}

/// Follows every write in the epochs after a moment, as those epochs close.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Watch {
    /// The last moment that is not wanted.
    pub from: Moment,
    /// End after this epoch, instead of never.
    pub until: Option<Epoch>,
    /// Only keys that start with this.
    pub prefix: Bytes,
    /// Cut each value to this many bytes.
    pub value_limit: Option<u32>,
    /// Only this writer's.
    pub by: Option<By>,
}

/// Counts a cache's writes over its kept history, up to read-time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// Into how many equal runs of epochs to cut that history, at most.
    pub buckets: u32,
}

/// The writes of a run of epochs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bucket {
    /// The first epoch of the run.
    pub first: Epoch,
    /// The last epoch of the run.
    pub last: Closed,
    /// How many versions arrived in it.
    pub writes: u64,
}

/// Which way to step through time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    /// Toward the horizon.
    Earlier,
    /// Toward read-time.
    Later,
}

impl Moment {
    /// The time that a name stands for where no snapshot has it: `yesterday` is 24 hours ago.
    #[doc(hidden)]
    pub fn time_named(name: &str, now: WallTime) -> Option<WallTime> {
        let day = std::time::Duration::from_secs(24 * 3600);
        name.eq_ignore_ascii_case("yesterday").then(|| now.minus(day))
    }
}
