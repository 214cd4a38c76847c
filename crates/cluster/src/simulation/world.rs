//! All that outlasts a process: the machines, the network, and the record of the run.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use asof_core::meta::Meta;
use asof_core::{DEFAULT_CACHE, Epoch, NodeId, WallTime, shard_of};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::chance::Odds;
use super::disk::Drive;
use super::executor::Process;
use super::history::History;
use super::ledger::Ledger;
use super::network::Switch;
use super::scenario::{SHARDS, Scenario};
use crate::Node;

const START: WallTime = WallTime(1_000_000_000_000);
/// The longest wait for anything that must happen once the faults have stopped.
const LIVENESS: Duration = Duration::from_secs(60);

/// The cache that has the split layout, and evicts.
pub(super) const LRU_CACHE: &str = "lru";
/// The caches that are never dropped.
pub(super) const CACHES: [&str; 2] = [DEFAULT_CACHE, LRU_CACHE];

/// Two keys for each shard. Key n lies in shard n modulo `SHARDS`.
pub(super) static KEYS: LazyLock<Vec<Bytes>> = LazyLock::new(|| {
    let key = |place: u16| {
        let names = (0..).map(|number| Bytes::from(format!("k{number}")));
        let mut there = names.filter(|key| shard_of(key, SHARDS).0 == place % SHARDS);
        there.nth((place / SHARDS).into()).unwrap()
    };
    (0..2 * SHARDS).map(key).collect()
});

#[derive(Default)]
pub(super) struct Machine {
    pub(super) drive: Arc<Mutex<Drive>>,
    /// How far its wall clock is off, in milliseconds.
    pub(super) skew: Arc<AtomicI64>,
    /// Its newest process, if it was ever started.
    pub(super) process: RefCell<Option<Arc<Process>>>,
    /// Asks that process to stop cleanly.
    pub(super) stop: RefCell<CancellationToken>,
    pub(super) is_ready: Cell<bool>,
    /// No process starts on it before this.
    pub(super) off_until: Cell<Option<Instant>>,
}

pub(super) struct World {
    pub(super) scenario: Scenario,
    pub(super) switch: Arc<Switch>,
    pub(super) machines: Vec<Machine>,
    pub(super) history: RefCell<History>,
    pub(super) ledger: RefCell<Ledger>,
    /// Whether faults strike.
    pub(super) is_faulty: Cell<bool>,
    /// Whether the cluster has got over them, so that every request must succeed.
    pub(super) is_healed: Cell<bool>,
    /// The least and the greatest skew that any wall clock has had.
    pub(super) skew_range: Cell<(i64, i64)>,
    origin: Instant,
}

impl World {
    pub(super) fn new(scenario: Scenario) -> Rc<Self> {
        let machines = scenario.nodes + 1;
        Rc::new(Self {
            switch: Switch::new(machines, scenario.latency),
            machines: (0..machines).map(|_| Machine::default()).collect(),
            scenario,
            history: RefCell::default(),
            ledger: RefCell::default(),
            is_faulty: false.into(),
            is_healed: false.into(),
            skew_range: Cell::default(),
            origin: Instant::now(),
        })
    }

    /// Whether a fault with these odds happens now.
    pub(super) fn injects(&self, odds: Odds) -> bool {
        self.is_faulty.get() && odds.hit()
    }

    /// The machines that were ever started.
    pub(super) fn started(&self) -> Vec<usize> {
        (0..self.machines.len()).filter(|&n| self.machines[n].process.borrow().is_some()).collect()
    }

    pub(super) fn node(&self, machine: usize) -> Option<Node> {
        self.switch.listener(machine).map(|(_, node)| node)
    }

    pub(super) fn machine_of(&self, id: NodeId) -> Option<usize> {
        (0..self.machines.len())
            .find(|&n| self.node(n).is_some_and(|node| node.locator().env.id == id))
    }

    pub(super) fn kill(&self, machine: usize) {
        self.machines[machine].process.borrow().iter().for_each(|process| process.kill());
    }

    /// Meta, as the replica that is furthest ahead has had it.
    pub(super) fn meta(&self) -> Ref<'_, Meta> {
        Ref::map(self.ledger.borrow(), Ledger::meta)
    }

    pub(super) fn read_time(&self) -> Epoch {
        self.meta().timeline.read_time()
    }

    pub(super) fn clock(&self, machine: usize) -> impl Fn() -> WallTime + use<> {
        let (origin, skew) = (self.origin, self.machines[machine].skew.clone());
        move || WallTime(START.0 + skew.load(Relaxed)).plus(origin.elapsed())
    }

    /// What a wall clock that is off by `skew` shows at `instant`.
    pub(super) fn wall(&self, instant: Instant, skew: i64) -> WallTime {
        WallTime(START.0 + skew).plus(instant - self.origin)
    }

    pub(super) fn set_skew(&self, machine: usize, skew: i64) {
        self.machines[machine].skew.store(skew, Relaxed);
        let (least, greatest) = self.skew_range.get();
        self.skew_range.set((least.min(skew), greatest.max(skew)));
    }
}

/// Waits until `check` passes, and fails the run with its complaint if it never does.
pub(super) async fn eventually(mut check: impl FnMut() -> Result<(), String>) {
    let deadline = Instant::now() + LIVENESS;
    while let Err(complaint) = check() {
        assert!(Instant::now() < deadline, "after {LIVENESS:?} without faults, {complaint}");
        sleep(Duration::from_millis(20)).await;
    }
}

/// For [`eventually`].
pub(super) fn require(holds: bool, complaint: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(complaint.into()) }
}

/// Waits until no running replica has a prepared batch.
pub(super) async fn until_nothing_is_prepared(world: &World, complaint: &str) {
    let is_idle = |machine| {
        let replicas = world.node(machine).map(|node| node.replicas().all()).unwrap_or_default();
        replicas.iter().all(|replica| replica.cell.summary().prepared == 0)
    };
    eventually(|| require(world.started().into_iter().all(is_idle), complaint)).await;
}
