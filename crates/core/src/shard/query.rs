//! What can be read from a shard. Each query does a bounded amount of work and says where to go on.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::rows::{Digest, Tally};
use crate::{
    Closed, Difference, Direction, Epoch, HistoryPage, Position, Record, Selection, Version,
    WallTime,
};

/// Which state of a shard to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum View {
    /// The latest state, with expiry and business time judged by this wall time.
    Latest(WallTime),
    /// A closed epoch.
    At(Closed),
}

/// A question about one cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Query {
    /// The visible version of a key, be it a tombstone. Answers `Record`.
    Get { key: Bytes, view: View, valid_at: Option<WallTime> },
    /// The kept version with this number. Answers `Record`.
    Version { key: Bytes, version: Version },
    /// Kept versions, newest first, at most `limit` and about 1 MiB. Answers `History`.
    History {
        key: Bytes,
        now: WallTime,
        before: Option<Version>,
        limit: u32,
        value_limit: Option<u32>,
    },
    /// At most `limit` rows and about 1 MiB. Answers `Rows`.
    Scan {
        view: View,
        selection: Selection,
        after: Option<Position>,
        reverse: bool,
        limit: u32,
        value_limit: Option<u32>,
        with_deleted: bool,
    },
    /// Totals of the next stretch of rows. Answers `Tally`.
    Aggregate {
        at: Closed,
        selection: Selection,
        fields: Vec<String>,
        group_by: Option<String>,
        after: Option<Position>,
    },
    /// The next rows that differ, in key order. Answers `Differences`.
    Diff { from: Closed, to: Closed, prefix: Bytes, by_version: bool, after: Option<Position> },
    /// The versions that arrived in `epoch`, in the order of the log, with no `superseded_at`.
    /// `epoch` must be above the horizon. Answers `Changes`.
    Changes {
        epoch: Epoch,
        prefix: Bytes,
        value_limit: Option<u32>,
        after: Option<(Bytes, Version)>,
    },
    /// How many versions arrived in each run of `width` epochs from `first` to `last`. Epochs at or
    /// below the horizon count as none. Answers `Counts`.
    Activity { first: Epoch, last: Epoch, width: u64 },
    /// The nearest epoch beyond `from`, above the horizon and up to `last`, in which a version
    /// arrived. Answers `Epoch`.
    Step { from: Epoch, direction: Direction, last: Epoch },
    /// The digest of the next stretch of rows, all business times included. Answers `Digest`.
    Digest { at: Closed, name: String, after: Option<Position> },
    /// For each of `pins`, the bytes of replaced versions visible at it, in the next stretch of
    /// keys. Answers `Held`.
    Held { pins: Vec<Epoch>, after: Option<Position> },
}

/// The answer to a [`Query`]. `next` is where to go on, or `None` at the end; it can lie beyond
/// the last row, since a query also stops when it has looked at enough keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Record(Option<Record>),
    History(HistoryPage),
    Rows { rows: Vec<Record>, next: Option<Position> },
    Tally { tally: Tally, next: Option<Position> },
    Differences { rows: Vec<Difference>, next: Option<Position> },
    Changes { rows: Vec<Record>, next: Option<(Bytes, Version)> },
    Counts(Vec<u64>),
    Epoch(Option<Epoch>),
    Digest { digest: Digest, next: Option<Position> },
    Held { bytes: Vec<u64>, next: Option<Position> },
}

/// Why a replica cannot answer a [`Query`] as it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    /// Its retention lacks the cache, or the cache is dropped and the query is not at a pin.
    NoCache,
    /// It has not closed the epoch yet.
    NotClosed,
    /// Its retention no longer covers `epoch`.
    TooOld { epoch: Epoch, horizon: Epoch },
    /// `Get` of the latest, `Version` or `History`: a prepared batch has locked the key.
    Locked,
    /// `Get` of the latest or `History`: the value has expired, and the delete must be logged first.
    Expired,
}
