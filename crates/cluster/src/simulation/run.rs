//! One run: a phase of faults, a healed phase in which every request must succeed, and the checks.

use std::rc::Rc;
use std::time::Duration;

use asof_core::{Action, Batch, DEFAULT_CACHE, Keep, Op};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::chance::{millis, one_in, pick};
use super::client::Client;
use super::disaster::Remains;
use super::executor::{self, Stalls, set_stalls};
use super::faults::FaultInjector;
use super::history::Handle;
use super::ledger::FILLER;
use super::scenario::Scenario;
use super::world::{CACHES, KEYS, LRU_CACHE, World, eventually, require};
use super::writes::Method;
use super::{check, machine, observer, trace};

/// How long clients are at work under faults.
const FAULT_PHASE: Duration = Duration::from_secs(4);

/// Gives a hash of all that happened.
pub(super) fn run(seed: u64) -> u64 {
    play(seed, Scenario::draw, async |world| {
        let mut remains = Remains::default();
        fault_phase(world, &mut remains).await;
        healed_phase(world).await;
        check::calls(world);
        eventually(|| check::stored(world)).await;
        drop_pins(world).await;
        eventually(|| check::stored(world)).await;
        remains.check(world).await;
    })
}

/// Starts the machines of a scenario, and runs until `script` ends.
pub(super) fn play(
    seed: u64,
    scenario: impl FnOnce() -> Scenario,
    script: impl AsyncFnOnce(&Rc<World>) + 'static,
) -> u64 {
    executor::run(seed, || {
        let world = World::new(scenario());
        async move {
            let (_trace, _observing) = (trace::start(), observer::observe(&world));
            tracing::info!("{:?}", world.scenario);
            set_stalls(Stalls { disk: world.scenario.disk_latency, ..Stalls::default() });
            (0..world.scenario.nodes).for_each(|number| machine::start(&world, number));
            script(&world).await;
        }
    })
}

/// Waits until the clock has ticked unasked, and the cluster is in order.
pub(super) async fn settle(world: &World) {
    let write_time = world.meta().timeline.write_time();
    eventually(|| {
        machine::is_settled(world)?;
        require(world.read_time() > write_time, "the clock stands still")
    })
    .await;
}

async fn fault_phase(world: &Rc<World>, remains: &mut Remains) {
    if !world.scenario.faults_start_early {
        settle(world).await;
        if world.scenario.has_key_near_wrap {
            bring_a_key_near_its_wrap(world).await;
        }
    }
    let injector = FaultInjector::new(world);
    let work = async {
        let (began, mut operator) = (Instant::now(), Client::new(world));
        while world.meta().catalog.live(LRU_CACHE).is_err() {
            if began.elapsed() > 2 * FAULT_PHASE {
                injector.end.cancel();
            }
            assert!(
                began.elapsed() < 20 * FAULT_PHASE,
                "no cache can be made, long after the faults"
            );
            _ = Client::new(world).create_lru_cache().await;
            sleep(Duration::from_millis(20)).await;
        }
        let administer = async {
            while !injector.end.is_cancelled() {
                operator.maybe_switch_node();
                operator.administer().await;
                sleep(millis(1..=200)).await;
            }
        };
        let clients = join_all((0..world.scenario.clients).map(|_| keep_busy(world, &injector)));
        let end = async {
            sleep(FAULT_PHASE).await;
            injector.end.cancel();
        };
        tokio::join!(biased; administer, clients, remains.gather(world, &injector.end), end);
    };
    tokio::join!(biased; injector.inject(), work);
    settle(world).await;
}

/// Repeats `step` under faults and beside orders into the archive, and then lets the cluster heal.
pub(super) async fn repeat_under_faults(world: &Rc<World>, mut step: impl AsyncFnMut(&mut Client)) {
    settle(world).await;
    let injector = FaultInjector::new(world);
    let work = async {
        let (began, mut client) = (Instant::now(), Client::new(world));
        while began.elapsed() < FAULT_PHASE {
            client.maybe_switch_node();
            step(&mut client).await;
            if world.scenario.archives && one_in(2) {
                _ = client.order_into_archive().await;
            }
            sleep(millis(1..=400)).await;
        }
        injector.end.cancel();
    };
    tokio::join!(biased; injector.inject(), work);
    settle(world).await;
    declare_healed(world).await;
}

async fn declare_healed(world: &World) {
    // A node measures the room on its disk only now and then.
    let has_room = |machine| world.node(machine).is_some_and(|node| node.has_room_on_disk());
    eventually(|| require(world.started().into_iter().all(has_room), "a disk passes for full"))
        .await;
    world.is_healed.set(true);
}

async fn keep_busy(world: &Rc<World>, injector: &FaultInjector) {
    let mut client = Client::new(world);
    while !injector.end.is_cancelled() {
        client.maybe_switch_node();
        if one_in(5) {
            client.read_the_past().await
        } else {
            client.send_any().await
        }
        // A burst leaves the floor no time to travel in any other way.
        sleep(millis(1..=if one_in(2) { 1 } else { world.scenario.rest })).await;
    }
}

/// Writes a key until its small version is about to wrap (P8).
async fn bring_a_key_near_its_wrap(world: &Rc<World>) {
    world.is_healed.set(true);
    let batch = Batch {
        ops: vec![Op::put(pick(&KEYS[..3]), FILLER.0); FILLER.1 as usize],
        ..Batch::default()
    };
    let fill = async |node: crate::Node| {
        node.writer().batch(DEFAULT_CACHE, batch, &[], &Default::default()).await
    };
    assert!(Client::new(world).request(fill).await.unwrap().is_ok());
    world.is_healed.set(false);
}

/// Batches contend for the same keys, and all that should have outlasted the faults is read.
async fn healed_phase(world: &Rc<World>) {
    declare_healed(world).await;
    let contend = async |keys: &[bytes::Bytes]| {
        let mut client = Client::new(world);
        for _ in 0..3 {
            let ops = keys.iter().map(|key| Op::put(key.clone(), client.new_value())).collect();
            client.maybe_switch_node();
            client.send(Method::Batch, DEFAULT_CACHE, ops).await;
        }
    };
    join_all([&KEYS[0..3], &KEYS[1..3], &KEYS[0..2]].map(contend)).await;

    let mut client = Client::new(world);
    let live: Vec<_> =
        world.meta().catalog.live_caches().map(|(_, cache)| cache.name.clone()).collect();
    for cache in live {
        client.set_history(cache, Keep::For(Duration::ZERO)).await.unwrap();
    }
    for cache in CACHES {
        let reads = KEYS.iter().map(|key| Op::new(key.clone(), Action::Read)).collect();
        client.send(Method::GetMany, cache, reads).await;
    }
    client.verify().await.unwrap();
    // The ledger gets the last writes when their epoch closes.
    settle(world).await;
    let pins = world.history.borrow().pins.clone();
    for pin in &pins {
        client.maybe_switch_node();
        client.read_pin(pin, &pick(&pin.caches)).await;
    }
}

/// Drops the snapshots, and lets the leases lapse, among them those whose replies were lost.
async fn drop_pins(world: &Rc<World>) {
    let snapshots = world.meta().catalog.snapshots();
    for (snapshot, _) in snapshots {
        _ = Client::new(world).drop_pin(Handle::Snapshot(snapshot.name)).await;
    }
    let_leases_lapse(world).await;
}

pub(super) async fn let_leases_lapse(world: &World) {
    let later = world.skew_range.get().1 + machine::LEASE.as_millis() as i64 * 3 / 4;
    (0..world.machines.len()).for_each(|number| world.set_skew(number, later));
    eventually(|| require(world.meta().catalog.pinned().count() == 0, "P9: a pin is left")).await;
}
