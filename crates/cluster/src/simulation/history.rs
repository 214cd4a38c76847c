//! What clients asked, and what they were told.

use std::time::Duration;

use asof_core::{Epoch, LeaseId, Op, Record, Verdict, WallTime};
use bytes::Bytes;
use tokio::time::Instant;

/// A request about the latest versions of some keys.
#[derive(Debug)]
pub(super) struct Call {
    /// Stamps, which order all the calls of a run.
    pub(super) sent: u64,
    pub(super) answered: u64,
    /// No wall clock showed an earlier time between the two.
    pub(super) not_before: WallTime,
    /// A write that is sent later, on any of these, must not land in an earlier epoch (P3).
    pub(super) chains: Vec<Chain>,
    pub(super) cache: &'static str,
    /// Each has a key of its own, and no two puts of a run have the same value.
    pub(super) ops: Vec<Op>,
    /// A flush is a delete of every key, of which it is not told which wrote a tombstone.
    pub(super) is_flush: bool,
    pub(super) response: Response,
}

/// A way in which the floor passes from one call to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Chain {
    Machine(usize),
    Session(u64),
    /// Nodes announce their floors, and all of them can reach each other.
    Cluster,
}

#[derive(Debug)]
pub(super) enum Response {
    /// What came of each operation and, if the call is told that, its epoch.
    Done(Option<Epoch>, Vec<(Verdict, Observed)>),
    /// This operation was refused, and that stopped the others.
    Refused(usize, Observed),
    NotApplied,
    Unknown,
}

/// What a call was shown of a key's latest version.
#[derive(Debug)]
pub(super) enum Observed {
    Record(Record),
    Value(Bytes),
    /// The key was never written, or is deleted.
    Absent,
}

impl From<Option<Record>> for Observed {
    fn from(record: Option<Record>) -> Self {
        record.map_or(Self::Absent, Self::Record)
    }
}

/// A snapshot or a lease that was acknowledged, and that nobody has asked to drop.
#[derive(Clone, Debug)]
pub(super) struct Pin {
    pub(super) handle: Handle,
    pub(super) epoch: Epoch,
    pub(super) caches: Vec<String>,
    /// When it was asked for, and its term if it has one.
    pub(super) asked: Instant,
    pub(super) term: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Handle {
    Snapshot(String),
    Lease(LeaseId),
}

#[derive(Default)]
pub(super) struct History {
    pub(super) calls: Vec<Call>,
    pub(super) pins: Vec<Pin>,
    /// The highest epoch of a write that was acknowledged.
    pub(super) acknowledged: Epoch,
    stamps: u64,
}

impl History {
    /// A number that is higher than any before it.
    pub(super) fn stamp(&mut self) -> u64 {
        self.stamps += 1;
        self.stamps
    }
}
