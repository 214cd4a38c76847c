//! All that outlasts a node: time, chance, the logs, the wall clocks and the history of the run.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::rc::Rc;

use asof_core::meta::{self, Meta};
use asof_core::shard::{self, Command, Reply, Shard};
use asof_core::{CacheId, Epoch, Result, ShardId, WallTime};
use fastrand::Rng;

use crate::executor::Executor;
use crate::faults::Weather;
use crate::history::History;
use crate::log::Log;
use crate::node::Host;
use crate::origin::{ORIGIN, START};

/// How often each thing of interest happened.
pub(crate) type Tally = BTreeMap<&'static str, u64>;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Phase {
    Storm,
    /// No new faults.
    Calm,
    /// Nor any expiry, eviction or lapse, so that what is stored stands still.
    Still,
}

pub(crate) struct World {
    pub time: Executor,
    random: RefCell<Rng>,
    pub weather: Weather,
    pub phase: Cell<Phase>,
    /// The shard that the clock does not reach for now.
    pub held_up: Cell<Option<ShardId>>,
    pub meta: Log<Meta>,
    pub shards: Vec<Log<Shard>>,
    /// The process of each node that is up.
    pub hosts: RefCell<Vec<Option<Rc<Host>>>>,
    /// How far each node's wall clock is off.
    pub skews: Vec<Cell<i64>>,
    /// The least and the greatest that any has been.
    pub skew_range: Cell<(i64, i64)>,
    /// Each request holds a clone for as long as it can still have an effect.
    pub under_way: Rc<()>,
    pub history: RefCell<History>,
    pub tally: RefCell<Tally>,
}

impl World {
    pub(crate) fn new(seed: u64) -> Rc<Self> {
        let mut random = Rng::with_seed(seed);
        let weather = Weather::draw(&mut random);
        let nodes = weather.nodes;
        let shards =
            ORIGIN.shards.iter().map(|start| Log::new(start, nodes, random.usize(..nodes)));
        Rc::new(Self {
            time: Executor::default(),
            shards: shards.collect(),
            meta: Log::new(&ORIGIN.meta, nodes, random.usize(..nodes)),
            random: random.into(),
            weather,
            phase: Phase::Storm.into(),
            held_up: Cell::default(),
            hosts: vec![None; nodes].into(),
            skews: vec![Cell::new(0); nodes],
            skew_range: Cell::default(),
            under_way: Rc::default(),
            history: History::new(&ORIGIN.records).into(),
            tally: RefCell::default(),
        })
    }

    pub(crate) fn draw(&self, range: RangeInclusive<u64>) -> u64 {
        self.random.borrow_mut().u64(range)
    }

    pub(crate) fn one_in(&self, n: u64) -> bool {
        self.draw(1..=n) == 1
    }

    pub(crate) fn pick<'a, T>(&self, among: &'a [T]) -> &'a T {
        &among[self.draw(0..=among.len() as u64 - 1) as usize]
    }

    pub(crate) fn any_node(&self) -> usize {
        self.draw(0..=self.weather.nodes as u64 - 1) as usize
    }

    pub(crate) async fn pause(&self, range: RangeInclusive<u64>) {
        self.time.sleep(self.draw(range)).await;
    }

    pub(crate) fn note(&self, what: &'static str) {
        *self.tally.borrow_mut().entry(what).or_default() += 1;
    }

    pub(crate) fn note_if(&self, happened: bool, what: &'static str) {
        if happened {
            self.note(what);
        }
    }

    /// The present, by a wall clock that is off by `skew`.
    pub(crate) fn wall(&self, skew: i64) -> WallTime {
        WallTime(START.0 + self.time.now() as i64 + skew)
    }

    pub(crate) fn shard(&self, shard: ShardId) -> &Log<Shard> {
        &self.shards[usize::from(shard.0)]
    }

    pub(crate) fn host(&self, node: usize) -> Option<Rc<Host>> {
        self.hosts.borrow()[node].clone()
    }

    pub(crate) fn read_time(&self) -> Epoch {
        self.meta.witness.borrow().timeline.read_time()
    }

    /// Whether meta holds this epoch of a cache readable.
    pub(crate) fn covers(&self, cache: CacheId, epoch: Epoch) -> bool {
        self.meta.witness.borrow().catalog.readable(epoch).any(|(id, _)| id == cache)
    }

    pub(crate) fn commit_to_meta(&self, entry: meta::Entry) -> (u64, Result<meta::Reply>) {
        let times = || {
            let timeline = &self.meta.witness.borrow().timeline;
            (timeline.read_time(), timeline.write_time(), timeline.last_closed().closed_at)
        };
        let before = times();
        let committed = self.meta.commit(entry);
        let after = times();
        assert!(
            before.0 <= after.0 && before.1 <= after.1 && before.2 <= after.2,
            "P2: meta went from {before:?} back to {after:?}"
        );
        self.note_if(before.0 < after.0, "clock: ticks");
        self.history.borrow_mut().note_closing(self.meta.witness.borrow().timeline.last_closed());
        self.check_times();
        committed
    }

    pub(crate) fn commit_to_shard(&self, shard: ShardId, entry: shard::Entry) -> (u64, Reply) {
        let log = self.shard(shard);
        let (write_time, closed) = self.note_entry(&log.witness.borrow(), &entry);
        let (index, (mut replies, new_write_time, new_closed)) = log.commit(entry);
        assert!(
            write_time <= new_write_time && closed <= new_closed,
            "P2: shard {shard} went back"
        );
        for epoch in (closed.0 + 1..=new_closed.0).map(Epoch) {
            self.history.borrow_mut().note_changes(&mut log.witness.borrow_mut(), epoch);
        }
        self.check_times();
        (index, replies.remove(0))
    }

    /// Counts what is special about an entry, and returns the shard's two times before it.
    fn note_entry(&self, shard: &Shard, entry: &shard::Entry) -> (Epoch, Epoch) {
        let (write_time, closed) = (shard.write_time(), shard.closed());
        match &entry.commands[0] {
            Command::Advance { retention, .. } | Command::Retain(retention) => self
                .note_if(retention.index < shard.retention().index, "shard: got a stale retention"),
            Command::Commit { epoch, .. } | Command::Decide { epoch, .. } => self.note_if(
                closed < *epoch && *epoch < write_time,
                "batch: landed in an earlier epoch than the write-time",
            ),
            _ => self.note_if(entry.floor > write_time, "shard: raised by the floor"),
        }
        self.note("shard: entries");
        (write_time, closed)
    }

    fn check_times(&self) {
        let timeline = &self.meta.witness.borrow().timeline;
        for shard in self.shards.iter().map(|log| log.witness.borrow()) {
            assert!(timeline.read_time() < shard.write_time(), "P2: read-time met a write-time");
            assert!(timeline.read_time() <= shard.closed(), "P1: a published epoch is not closed");
            assert!(shard.write_time() <= timeline.write_time(), "P2: a shard passed the clock");
        }
    }
}
