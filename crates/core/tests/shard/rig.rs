//! A shard with one cache, and a stand-in for the clock and meta.

use std::sync::Arc;

use asof_core::rows::{Digest, Tally, WriterTally};
use asof_core::shard::{
    Answer, BatchId, Command, Entry, Loader, Obstacle, Ops, Query, Reply, Shard, Usage, View,
};
use asof_core::{
    CacheId, CacheRetention, CacheSettings, Closed, Epoch, FormatVersion, Layout, Op, Outcome,
    Record, Retention, Selection, ShardId, Verdict, WallTime,
};
use asof_format::shard::PartialTotals;
use bytes::Bytes;

use crate::archive::Slices;

pub(crate) const CACHE: CacheId = CacheId(1);

pub(crate) struct Rig {
    pub shard: Shard,
    pub slices: Slices,
    pub now: WallTime,
    pub retention: Retention,
    /// The closing time of each epoch, from 0.
    closings: Vec<WallTime>,
}

/// Runs a test on both layouts.
pub(crate) fn each_layout(test: impl Fn(Rig)) {
    each_layout_with(CacheSettings::default(), test);
}

pub(crate) fn each_layout_with(settings: CacheSettings, test: impl Fn(Rig)) {
    for layout in [Layout::Marker, Layout::Split] {
        test(Rig::new(CacheSettings { layout, ..settings }));
    }
}

pub(crate) fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

pub(crate) fn put(key: &str, value: &str) -> Op {
    Op::put(bytes(key), bytes(value))
}

pub(crate) fn ops(ops: impl IntoIterator<Item = Op>) -> Ops {
    Ops { cache: CACHE, ops: ops.into_iter().collect(), return_outcomes: true }
}

pub(crate) fn load(chunks: impl IntoIterator<Item = Bytes>, seed: u64) -> Shard {
    let mut loader = Loader::new(ShardId(0), seed);
    chunks.into_iter().for_each(|chunk| loader.push(&chunk).unwrap());
    loader.finish().unwrap()
}

/// Asks a query page after page, and joins the answers.
pub(crate) fn whole(
    shard: &mut Shard,
    slices: &Slices,
    mut query: Query,
) -> Result<Answer, Obstacle> {
    let mut all = slices.query(shard, &query)?;
    loop {
        let goes_on = match (&mut query, &mut all) {
            (Query::Scan { after, .. }, Answer::Rows { next, .. })
            | (Query::Aggregate { after, .. }, Answer::Tally { next, .. })
            | (Query::Diff { after, .. }, Answer::Differences { next, .. })
            | (Query::Digest { after, .. }, Answer::Digest { next, .. })
            | (Query::Held { after, .. }, Answer::Held { next, .. }) => {
                *after = next.take();
                after.is_some()
            }
            (Query::Changes { after, .. }, Answer::Changes { next, .. }) => {
                *after = next.take();
                after.is_some()
            }
            (Query::History { before, .. }, Answer::History(page)) => {
                *before = page.records.last().map(|record| record.version);
                page.more
            }
            (Query::Log { before, .. }, Answer::Log { next, .. }) => {
                next.take().map(|next| *before = next).is_some()
            }
            (query, Answer::Writers { next, .. }) => {
                next.take().map(|next| *query = *next).is_some()
            }
            _ => false,
        };
        if !goes_on {
            return Ok(all);
        }
        all = join(all, slices.query(shard, &query)?);
    }
}

fn join(first: Answer, second: Answer) -> Answer {
    fn both<T>(mut first: Vec<T>, second: Vec<T>) -> Vec<T> {
        first.extend(second);
        first
    }
    match (first, second) {
        (Answer::Rows { rows: a, .. }, Answer::Rows { rows, next }) => {
            Answer::Rows { rows: both(a, rows), next }
        }
        (Answer::Differences { rows: a, .. }, Answer::Differences { rows, next }) => {
            Answer::Differences { rows: both(a, rows), next }
        }
        (Answer::Changes { rows: a, .. }, Answer::Changes { rows, next }) => {
            Answer::Changes { rows: both(a, rows), next }
        }
        (Answer::History(a), Answer::History(mut page)) => {
            page.records = both(a.records, page.records);
            Answer::History(page)
        }
        (Answer::Tally { tally: a, .. }, Answer::Tally { tally: b, collections, next }) => {
            Answer::Tally { tally: tally_of([a, b]).into(), collections, next }
        }
        (Answer::Digest { digest: a, .. }, Answer::Digest { digest, collections, next }) => {
            let mut digest = Digest::from(digest);
            digest.merge(&a.into());
            Answer::Digest { digest: digest.into(), collections, next }
        }
        (Answer::Held { bytes: a, .. }, Answer::Held { bytes, next }) => {
            Answer::Held { bytes: a.iter().zip(bytes).map(|(a, b)| a + b).collect(), next }
        }
        (Answer::Log { parts: a, .. }, Answer::Log { parts, next, complete_after, kept_from }) => {
            Answer::Log { parts: both(a, parts), next, complete_after, kept_from }
        }
        (Answer::Writers { writers: a, after, .. }, Answer::Writers { writers, next, .. }) => {
            let mut tally = WriterTally::default();
            tally.merge(both(a, writers));
            Answer::Writers { writers: tally.finish(), after, next }
        }
        pages => panic!("pages of two kinds: {pages:?}"),
    }
}

pub(crate) fn scan(view: View, selection: Selection) -> Query {
    let (after, value_limit) = (None, None);
    Query::Scan {
        view,
        selection,
        after,
        reverse: false,
        limit: 1000,
        value_limit,
        with_deleted: false,
        staged: None,
    }
}

impl Rig {
    /// A shard at write-time 2, whose cache was made in epoch 1.
    pub(crate) fn new(settings: CacheSettings) -> Self {
        let cache =
            CacheRetention { settings, created: Epoch(1), horizon: Epoch(1), ..Default::default() };
        let mut rig = Self {
            shard: Shard::new(ShardId(0), 7),
            slices: Slices::default(),
            now: WallTime(1_000_000),
            retention: Retention { index: 1, caches: [(CACHE, cache)].into() },
            closings: vec![WallTime(0)],
        };
        rig.tick();
        rig
    }

    pub(crate) fn apply(&mut self, command: Command) -> Reply {
        self.apply_at(Epoch(0), command)
    }

    pub(crate) fn apply_at(&mut self, floor: Epoch, command: Command) -> Reply {
        let commands = vec![command];
        let recalled = self.slices.recall(&self.shard, &commands);
        let entry = Entry { now: self.now, floor, commands, recalled, records_causes: true };
        self.shard.apply(&entry).remove(0)
    }

    /// Lets a second pass, and asks the shard to close the next epoch.
    pub(crate) fn advance(&mut self) -> (Closed, Reply) {
        self.now.0 += 1000;
        let closed = Closed { epoch: Epoch(self.closings.len() as u64), closed_at: self.now };
        self.closings.push(self.now);
        let (read_time, retention) = (closed.epoch.previous(), Arc::new(self.retention.clone()));
        (closed, self.apply(Command::Advance { closed, read_time, retention }))
    }

    pub(crate) fn tick(&mut self) -> Closed {
        self.advance().0
    }

    /// Changes the cache's retention, and sends that alone.
    pub(crate) fn retain(&mut self, change: impl FnOnce(&mut CacheRetention)) {
        self.retention.index += 1;
        change(self.retention.caches.get_mut(&CACHE).unwrap());
        self.apply(Command::Retain(Arc::new(self.retention.clone())));
    }

    /// Closes an epoch and pins it.
    pub(crate) fn pin(&mut self) -> Closed {
        let closed = self.tick();
        self.retain(|cache| cache.pins.push(closed.epoch));
        closed
    }

    /// Closes an epoch and makes it the horizon.
    pub(crate) fn age(&mut self) -> Closed {
        let closed = self.tick();
        self.retain(|cache| cache.horizon = closed.epoch);
        closed
    }

    /// Closes an epoch, and moves all history to the archive.
    pub(crate) fn archive(&mut self) -> Closed {
        let closed = self.tick();
        self.apply(Command::Archive { cache: CACHE, through: closed.epoch });
        self.slices.catch_up(&mut self.shard);
        self.sweep();
        closed
    }

    pub(crate) fn sweep(&mut self) {
        while self.shard.sweep() {}
    }

    /// Checks that something holds before a sweep, after it, and after a restart.
    pub(crate) fn swept_or_not(&mut self, check: impl Fn(&mut Self)) {
        let unswept = self.shard.freeze(FormatVersion::NEWEST);
        check(self);
        self.shard = load(unswept, 8);
        self.sweep();
        let swept = self.shard.freeze(FormatVersion::NEWEST);
        check(self);
        self.shard = load(swept, 9);
        check(self);
    }

    pub(crate) fn outcome(&mut self, op: Op) -> Outcome {
        match self.apply(Command::Write(ops([op]))) {
            Reply::Done { mut outcomes, .. } => outcomes.remove(0),
            Reply::Rejected { outcome, .. } => *outcome,
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn verdict(&mut self, op: Op) -> Verdict {
        self.outcome(op).verdict
    }

    pub(crate) fn write(&mut self, op: Op) -> Record {
        let outcome = self.outcome(op);
        assert_eq!(outcome.verdict, Verdict::Written);
        outcome.record.unwrap()
    }

    pub(crate) fn write_all(&mut self, all: impl IntoIterator<Item = Op>) {
        let reply = self.apply(Command::Write(Ops { return_outcomes: false, ..ops(all) }));
        assert!(matches!(reply, Reply::Done { .. }), "{reply:?}");
    }

    pub(crate) fn prepare(&mut self, id: u128, all: impl IntoIterator<Item = Op>) -> Reply {
        self.apply(Command::Prepare { batch: BatchId(id), home: ShardId(0), ops: ops(all) })
    }

    pub(crate) fn ask(&mut self, query: Query) -> Result<Answer, Obstacle> {
        whole(&mut self.shard, &self.slices, query)
    }

    pub(crate) fn get(&mut self, key: &str, view: View) -> Result<Option<Record>, Obstacle> {
        match self.ask(Query::Get { key: bytes(key), view, valid_at: None, live_only: false })? {
            Answer::Record(record) => Ok(record),
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn value_at(&mut self, key: &str, at: Closed) -> Option<Bytes> {
        self.get(key, View::At(at)).unwrap()?.value
    }

    pub(crate) fn value(&mut self, key: &str) -> Result<Option<Bytes>, Obstacle> {
        Ok(self.shard.value(CACHE, key.as_bytes(), self.now)?.map(Bytes::copy_from_slice))
    }

    pub(crate) fn rows(&mut self, view: View, selection: Selection) -> Vec<Record> {
        let Ok(Answer::Rows { rows, .. }) = self.ask(scan(view, selection)) else { panic!() };
        rows
    }

    /// Each kept version's number and the epoch in which it was superseded, newest first.
    pub(crate) fn history(&mut self, key: &str) -> Vec<(u64, Option<u64>)> {
        let (key, now) = (bytes(key), self.now);
        let query = Query::History { key, now, before: None, limit: 1000, value_limit: None };
        let Ok(Answer::History(page)) = self.ask(query) else { panic!() };
        page.records.iter().map(|r| (r.version.0, r.superseded_at.map(|epoch| epoch.0))).collect()
    }

    pub(crate) fn changes(&mut self, epoch: Epoch) -> Result<Vec<Record>, Obstacle> {
        let query = Query::Changes { epoch, prefix: Bytes::new(), value_limit: None, after: None };
        let Answer::Changes { rows, .. } = self.ask(query)? else { panic!() };
        Ok(rows)
    }

    pub(crate) fn usage(&self) -> Usage {
        self.shard.usage().next().unwrap().1
    }
}

pub(crate) fn tally_of(parts: impl IntoIterator<Item = PartialTotals>) -> Tally {
    let mut tally = Tally::default();
    parts.into_iter().for_each(|part| tally.merge(part).unwrap());
    tally
}
