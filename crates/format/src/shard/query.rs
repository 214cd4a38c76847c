//! The queries on a shard. Each does a bounded amount of work, and returns where to resume.

use bytes::Bytes;

use super::changeset::ChangesetPart;
use super::stage::StagePart;
use super::stamp::{KeyedVersion, Stamp};
use crate::codec::layout;
use crate::collection::Collection;
use asof_types::member_op::{MemberOp, Selected};
use asof_types::{
    Branch, By, ChangesetId, Closed, CollectionType, Difference, Direction, Epoch, Fault,
    HistoryPage, LeaseId, Position, Record, Selection, Version, WallTime, WriterTotals,
};

/// Which state of a shard to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// The latest state, with expiry and business time judged by this wall time.
    Latest(WallTime),
    /// A closed epoch.
    At(Closed),
}

/// A query on one cache. With `staged`, it reads the cache, or the side `to` of a diff, as it would
/// be if that load were published.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    /// The visible version of a key. With `live_only` a tombstone is left out, which can save a
    /// look in the archive. Answers `Record`.
    Get { key: Bytes, view: View, valid_at: Option<WallTime>, live_only: bool },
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
    /// At most `limit` rows and about 1 MiB. The caller must apply the filters to collections. Answers
    /// `Rows`.
    Scan {
        view: View,
        selection: Selection,
        after: Option<Position>,
        reverse: bool,
        limit: u32,
        value_limit: Option<u32>,
        with_deleted: bool,
        staged: Option<LeaseId>,
    },
    /// Totals of the next page of rows. Answers `Tally`.
    Aggregate {
        at: Closed,
        selection: Selection,
        fields: Vec<String>,
        group_by: Option<String>,
        after: Option<Position>,
        staged: Option<LeaseId>,
    },
    /// The next rows that differ, in key order. Answers `Differences`.
    Diff {
        from: Closed,
        to: Closed,
        prefix: Bytes,
        by_version: bool,
        after: Option<Position>,
        staged: Option<LeaseId>,
    },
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
    /// The digest of the next page of rows, all business times included. Answers `Digest`.
    Digest { at: Closed, name: String, after: Option<Position> },
    /// For each of `pins`, the bytes of superseded versions visible at it, in the next page of
    /// keys. Answers `Held`.
    Held { pins: Vec<Epoch>, after: Option<Position> },
    /// The latest versions of as many of these keys as fit in about 1 MiB. Tombstones that have
    /// been ordered into the archive are left out. Answers `Records`.
    GetMany { keys: Vec<Bytes>, now: WallTime, value_limit: Option<u32> },
    /// Whether the latest state may differ from that of `epoch`. Answers `Changed`.
    ChangedSince { epoch: Epoch, now: WallTime },
    /// What a backup needs in order to go from the state at `from`, or from nothing, to that at
    /// `to`. It starts at the key after `after`, less the versions up to `done`. Answers `Versions`.
    Jump { from: Option<Epoch>, to: Epoch, after: Option<Position>, done: Option<(Bytes, Version)> },
    /// Every version that arrived after `after` and up to `last`, by epoch and then in the order of
    /// the log. `done` is the last one of the first epoch to leave out. Answers `Versions`.
    Writes { after: Epoch, last: Epoch, done: Option<(Bytes, Version)> },
    /// The changesets below `before` that arrived after `after` and up to `last`, newest first and
    /// at most `limit`. Answers `Log`.
    Log { after: Epoch, last: Epoch, by: Option<By>, before: ChangesetId, limit: u32 },
    /// Counts the versions that `Writes` would list by who wrote them. It skips what the horizon
    /// has passed. Answers `Writers`.
    Writers { after: Epoch, last: Epoch, prefix: Bytes, done: Option<(Bytes, Version)> },
    /// The account of a staged load. Answers `Stage`.
    Stage(LeaseId),
    /// How many rows of a published load are not folded yet. Answers `Unfolded`.
    Unfolded,
    /// How much this replica has in memory. Answers `Resident`.
    Resident,
    /// Adds up the next keys in memory by their branch of the key tree. It starts at the key in
    /// `done`, after that version. Answers `Tree`.
    Tree { walk: Box<TreeWalk>, done: Option<(Bytes, Version)> },
    /// Reads members of a key's latest value. Answers `Selected`.
    Members { key: Bytes, now: WallTime, kind: CollectionType, op: Box<MemberOp> },
    /// A key's latest value, with all its members. Answers `Latest`.
    Latest { key: Bytes, now: WallTime, ignores_locks: bool },
}

/// A live value as it is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Latest {
    pub stamp: Stamp,
    pub value: Bytes,
    /// Set for a collection. They are shared with the shard, unless they come from another node.
    pub members: Option<Collection>,
}

/// What a [`Query::Tree`] adds up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TreeWalk {
    pub prefix: Bytes,
    pub separator: Bytes,
    /// The time by which expiry is judged.
    pub now: WallTime,
    /// The epochs after which the periods of growth begin. With none, only the latest values count.
    pub periods: Vec<Epoch>,
    /// A single key that holds no more bytes than this is added to the rest.
    pub negligible: u64,
}

impl View {
    pub fn closed(self) -> Option<Closed> {
        if let Self::At(at) = self { Some(at) } else { None }
    }
}

impl Query {
    /// Whether it reads the values of given keys.
    pub fn is_get(&self) -> bool {
        matches!(
            self,
            Self::Get { .. } | Self::GetMany { .. } | Self::Members { .. } | Self::Latest { .. }
        )
    }

    /// The time by which a query of the latest state judges expiry. `None` for any `Scan`.
    pub fn now_mut(&mut self) -> Option<&mut WallTime> {
        match self {
            Self::Get { view: View::Latest(now), .. }
            | Self::History { now, .. }
            | Self::GetMany { now, .. }
            | Self::Members { now, .. }
            | Self::Latest { now, ignores_locks: false, .. }
            | Self::ChangedSince { now, .. } => Some(now),
            _ => None,
        }
    }

    /// The keys that it names.
    pub fn keys(&self) -> &[Bytes] {
        match self {
            Self::Get { key, .. }
            | Self::Version { key, .. }
            | Self::History { key, .. }
            | Self::Members { key, .. }
            | Self::Latest { key, .. } => std::slice::from_ref(key),
            Self::GetMany { keys, .. } => keys,
            _ => &[],
        }
    }
}

/// The answer to a [`Query`]. `next` is where to resume, or `None` at the end. It can lie beyond
/// the last row returned, since a query also stops after examining a bounded number of keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Record(Option<Record>),
    History(HistoryPage),
    Rows {
        rows: Vec<Record>,
        next: Option<Position>,
    },
    /// Here and in `Digest`, the caller must add the `collections`, whose members may be in rows.
    Tally {
        tally: PartialTotals,
        collections: Vec<Record>,
        next: Option<Position>,
    },
    Differences {
        rows: Vec<Difference>,
        next: Option<Position>,
    },
    Changes {
        rows: Vec<Record>,
        next: Option<(Bytes, Version)>,
    },
    Counts(Vec<u64>),
    Epoch(Option<Epoch>),
    Digest {
        digest: PartialDigest,
        collections: Vec<Record>,
        next: Option<Position>,
    },
    Held {
        bytes: Vec<u64>,
        next: Option<Position>,
    },
    /// No key that was written after the epoch `complete_after` has been forgotten or archived.
    Records {
        records: Vec<Option<Record>>,
        write_time: Epoch,
        complete_after: Epoch,
    },
    Changed(bool),
    Versions {
        versions: Vec<KeyedVersion>,
        next: Option<Box<Query>>,
    },
    /// No changeset from `next` on is left out, unless it arrived by `complete_after` and has an id
    /// below `kept_from`.
    Log {
        parts: Vec<ChangesetPart>,
        next: Option<ChangesetId>,
        complete_after: Epoch,
        kept_from: ChangesetId,
    },
    /// `after` is the epoch after which the count began.
    Writers {
        writers: Vec<WriterTotals>,
        after: Epoch,
        next: Option<Box<Query>>,
    },
    Stage(Option<StagePart>),
    Unfolded(u64),
    /// It has so many keys, deleted ones too, and every version that arrived after the epoch.
    Resident {
        keys: u64,
        complete_after: Epoch,
    },
    /// `others` single keys are in `rest`. The first and the last branch may go on in other pages.
    Tree {
        branches: Vec<Branch>,
        others: u64,
        rest: Box<Branch>,
        counted: u64,
        next: Option<(Bytes, Version)>,
    },
    Selected(Result<Selected, Fault>),
    Latest(Option<Box<Latest>>),
}

/// Counts and exact totals of some rows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PartialTotals {
    /// The rows that belong to no group.
    pub unnamed: GroupSums,
    pub named: Vec<(String, GroupSums)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupSums {
    pub rows: u64,
    pub fields: Vec<FieldSum>,
}

/// The totals of one field. The strings are exact decimal numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FieldSum {
    pub numbers: u64,
    pub total: String,
    /// The minimum and the maximum.
    pub range: Option<(String, String)>,
}

/// A count of live rows, and the sum of their hashes in four 64-bit lanes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PartialDigest {
    pub rows: u64,
    pub lanes: [u64; 4],
}

layout!(enum View { 0 Latest(now), 1 At(closed) });
layout!(enum Query {
    0 Get { key, view, valid_at, live_only hint 2 },
    1 Version { key, version },
    2 History { key, now, before, limit, value_limit },
    3 Scan { view, selection, after, reverse, limit, value_limit, with_deleted, staged since 2 },
    4 Aggregate { at, selection, fields, group_by, after, staged since 2 },
    5 Diff { from, to, prefix, by_version, after, staged since 2 },
    6 Changes { epoch, prefix, value_limit, after },
    7 Activity { first, last, width },
    8 Step { from, direction, last },
    9 Digest { at, name, after },
    10 Held { pins, after },
    11 GetMany { keys, now, value_limit } since 2,
    12 ChangedSince { epoch, now } since 2,
    13 Jump { from, to, after, done } since 2,
    14 Writes { after, last, done } since 2,
    15 Log { after, last, by, before, limit } since 2,
    16 Writers { after, last, prefix, done } since 2,
    17 Stage(id) since 2,
    18 Unfolded since 2,
    19 Resident since 2,
    20 Tree { walk, done } since 2,
    21 Members { key, now, kind, op } since 2,
    22 Latest { key, now, ignores_locks } since 2,
});
layout!(struct Latest { stamp, value, members });
layout!(struct TreeWalk { prefix, separator, now, periods, negligible });
layout!(enum Answer {
    0 Record(record),
    1 History(page),
    2 Rows { rows, next },
    3 Tally { tally, next, collections since 2 },
    4 Differences { rows, next },
    5 Changes { rows, next },
    6 Counts(counts),
    7 Epoch(epoch),
    8 Digest { digest, next, collections since 2 },
    9 Held { bytes, next },
    10 Records { records, write_time, complete_after } since 2,
    11 Changed(changed) since 2,
    12 Versions { versions, next } since 2,
    13 Log { parts, next, complete_after, kept_from } since 2,
    14 Writers { writers, after, next } since 2,
    15 Stage(part) since 2,
    16 Unfolded(rows) since 2,
    17 Resident { keys, complete_after } since 2,
    18 Tree { branches, others, rest, counted, next } since 2,
    19 Selected(selected) since 2,
    20 Latest(latest) since 2,
});
layout!(struct PartialTotals { unnamed, named });
layout!(struct GroupSums { rows, fields });
layout!(struct FieldSum { numbers, total, range });
layout!(struct PartialDigest { rows, lanes });
