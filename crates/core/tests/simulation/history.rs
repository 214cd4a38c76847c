//! The record of a run: what clients asked and were told, and the versions that each key had.

use std::collections::BTreeMap;

use asof_core::shard::{Answer, Query, Shard};
use asof_core::{CacheId, Closed, Epoch, Op, Outcome, Record, WallTime};
use bytes::Bytes;

use crate::operator::Handle;

/// A write, a batch or a read of the latest value.
#[derive(Debug)]
pub(crate) struct Call {
    pub node: usize,
    /// The client, if it is one that passes the floor along.
    pub session: Option<usize>,
    /// Stamps, which order all the calls of a run.
    pub sent: u64,
    pub answered: u64,
    /// No wall clock showed an earlier time between the two.
    pub not_before: WallTime,
    pub cache: CacheId,
    /// Each has a key of its own, and no two puts of a run have the same value.
    pub ops: Vec<Op>,
    pub told: Told,
}

#[derive(Debug)]
pub(crate) enum Told {
    /// An outcome for each operation and, unless it was a plain read, the epoch.
    Done(Option<Epoch>, Vec<Outcome>),
    /// This operation was refused, with the version that stood in its way.
    Refused(usize, Option<Record>),
    NotApplied,
    Unknown,
}

/// What a read at a closed epoch showed of one key, or of a whole cache.
#[derive(Debug)]
pub(crate) struct Picture {
    pub cache: CacheId,
    pub at: Closed,
    pub key: Option<Bytes>,
    pub rows: Vec<Record>,
}

/// A snapshot or a lease that was acknowledged, and that nobody has asked to drop.
#[derive(Clone)]
pub(crate) struct Pin {
    pub handle: Handle,
    pub epoch: Epoch,
    pub caches: Vec<String>,
    /// When its term is over, if all wall clocks are right.
    pub ends: u64,
}

#[derive(Default)]
pub(crate) struct History {
    pub calls: Vec<Call>,
    pub pictures: Vec<Picture>,
    pub pins: Vec<Pin>,
    /// The highest epoch of a write that was acknowledged.
    pub acknowledged: Epoch,
    /// The highest read-time that each node has given.
    pub read_times: BTreeMap<usize, Epoch>,
    pub closing_times: BTreeMap<Epoch, WallTime>,
    /// Every version of every key, in order, taken down as its epoch closed. This is the shards'
    /// claim of what happened, and the calls must bear it out.
    pub ledger: BTreeMap<(CacheId, Bytes), Vec<Record>>,
}

impl History {
    pub(crate) fn new(records: &[(CacheId, Record)]) -> Self {
        let start =
            |(cache, record): &(_, Record)| ((*cache, record.key.clone()), vec![record.clone()]);
        Self { ledger: records.iter().map(start).collect(), ..Self::default() }
    }

    pub(crate) fn note_closing(&mut self, closed: Closed) {
        self.closing_times.entry(closed.epoch).or_insert(closed.closed_at);
    }

    /// Takes down what arrived in an epoch that the shard has just closed.
    pub(crate) fn note_changes(&mut self, shard: &mut Shard, epoch: Epoch) {
        let caches = shard.retention().caches.iter();
        let caches = caches.filter(|(_, cache)| !cache.dropped && cache.created <= epoch);
        let query = Query::Changes { epoch, prefix: Bytes::new(), value_limit: None, after: None };
        for cache in caches.map(|(id, _)| *id).collect::<Vec<_>>() {
            let answer = shard.query(cache, &query);
            let Ok(Answer::Changes { rows, next: None }) = answer else {
                panic!("the changes of epoch {epoch}, which has just closed, are {answer:?}");
            };
            for row in rows {
                self.ledger.entry((cache, row.key.clone())).or_default().push(row);
            }
        }
    }

    pub(crate) fn versions(&self, cache: CacheId, key: &Bytes) -> &[Record] {
        self.ledger.get(&(cache, key.clone())).map_or(&[], Vec::as_slice)
    }
}
