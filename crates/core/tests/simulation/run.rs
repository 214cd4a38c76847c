//! One run: a storm of faults, a calm in which every request must succeed, and the checks.

use std::rc::Rc;
use std::time::Duration;

use asof_core::meta::Command;
use asof_core::{CacheChange, Keep, Moment};

use crate::clients::Client;
use crate::faults::{self, LONGEST};
use crate::node::Host;
use crate::origin::CACHES;
use crate::world::{Phase, Tally, World};
use crate::{check, operator};

const STORM: u64 = 1_500;

pub(crate) fn run(seed: u64) -> Tally {
    play(&World::new(seed), script)
}

/// Starts the nodes, and runs until `script` ends.
pub(crate) fn play<F: Future<Output = ()> + 'static>(
    world: &Rc<World>,
    script: impl FnOnce(Rc<World>) -> F,
) -> Tally {
    (0..world.weather.nodes).for_each(|node| Host::start(world, node));
    world.time.run(script(world.clone()));
    world.hosts.take();
    world.tally.take()
}

async fn script(world: Rc<World>) {
    storm(&world).await;
    calm(&world).await;
    world.phase.set(Phase::Still);
    age(&world).await;
    check::calls(&world);
    check::pictures(&world);
    check::stored(&world);

    drop_pins(&world).await;
    age(&world).await;
    check::stored(&world);
}

async fn storm(world: &Rc<World>) {
    world.time.spawn(None, faults::strike(world.clone()));
    for number in 0..world.weather.clients {
        let (mut client, shared) = (Client::new(world, number), world.clone());
        spawn(world, async move {
            while shared.time.now() < STORM {
                client.act().await;
            }
        });
    }
    let shared = world.clone();
    spawn(world, async move {
        while shared.time.now() < STORM {
            operator::act(&shared).await;
            shared.pause(1..=100).await;
        }
    });
    world.time.sleep(STORM).await;
    world.phase.set(Phase::Calm);
    world.time.sleep(LONGEST).await;
    until_serving(world).await;
    finish_requests(world).await;
}

/// From here on no history is kept, and the shards hear of that through ticks alone.
async fn calm(world: &Rc<World>) {
    let read_time = world.read_time();
    for name in CACHES {
        let change = CacheChange { history: Some(Keep::For(Duration::ZERO)), ..Default::default() };
        _ = operator::commit(world, Command::ChangeCache { name: name.into(), change }).await;
    }
    for number in 0..3 {
        let mut client = Client::new(world, world.weather.clients + number);
        spawn(world, async move {
            client.operate(2).await;
            client.operate(3).await;
        });
    }
    finish_requests(world).await;
    wait(world, "the clock ticks unasked", || world.read_time() > read_time).await;
    let pins = world.history.borrow().pins.clone();
    for pin in &pins {
        Client::new(world, 0).read_pin(pin, world.pick(&pin.caches).as_str()).await;
    }
}

/// Drops the snapshots, and lets the leases lapse, those whose replies were lost among them.
async fn drop_pins(world: &Rc<World>) {
    let snapshots = world.meta.witness.borrow().catalog.snapshots();
    for (snapshot, _) in snapshots {
        operator::commit(world, Command::DropSnapshot { name: snapshot.name }).await.unwrap();
    }
    world.skews.iter().for_each(|skew| skew.set(world.skew_range.get().1 + 2_000));
    operator::commit(world, Command::Lapse).await.unwrap();
    assert_eq!(world.meta.witness.borrow().catalog.pinned().count(), 0, "P9: a pin is left");
}

/// Ticks until every shard has a horizon that is past the last write.
async fn age(world: &Rc<World>) {
    finish_requests(world).await;
    for _ in 0..3 {
        let tick = |host: Rc<Host>| async move { host.resolve(Moment::Now).await };
        Client::new(world, 0).request(tick).await.unwrap();
    }
}

/// Starts a task that [`finish_requests`] waits for.
fn spawn(world: &World, task: impl Future<Output = ()> + 'static) {
    let under_way = world.under_way.clone();
    world.time.spawn(None, async move {
        let _under_way = under_way;
        task.await;
    });
}

pub(crate) async fn until_serving(world: &World) {
    let serves = |node| world.host(node).is_some_and(|host| host.serving.get());
    wait(world, "every node serves", || (0..world.weather.nodes).all(serves)).await;
}

async fn finish_requests(world: &World) {
    wait(world, "all requests end", || Rc::strong_count(&world.under_way) == 1).await;
}

pub(crate) async fn wait(world: &World, what: &str, holds: impl Fn() -> bool) {
    assert!(world.time.until(10_000, holds).await, "liveness: gave up waiting until {what}");
}
