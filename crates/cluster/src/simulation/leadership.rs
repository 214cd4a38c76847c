//! Runs that steer leaders and followers apart: when they hold elections, and what they answer meanwhile.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::{Action, DEFAULT_CACHE, Op};
use asof_format::peer::Request;
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::directed::{Led, between_ticks, client};
use super::history::{Observed, Response};
use super::run::play;
use super::scenario::{SHARDS, Scenario};
use super::world::{LRU_CACHE, World, eventually, require};
use super::writes::Method;
use crate::consensus::Role;

/// Plays a few seeds on three replicas of each shard. The script gets the shards, the clock's node's first.
fn on_three(script: impl AsyncFn(&Rc<World>, [Led; 3]) + Copy + 'static) {
    for seed in 0..3 {
        let scenario = || Scenario { tick: Duration::from_secs(1), ..Scenario::quiet(3) };
        play(seed, scenario, async move |world| {
            let shards = between_ticks(world).await[..].try_into().unwrap();
            world.is_healed.set(true);
            script(world, shards).await;
        });
    }
}

async fn put(world: &Rc<World>, machine: usize, key: Bytes, value: &'static str) {
    client(world, machine).send(Method::Write, DEFAULT_CACHE, vec![Op::put(key, value)]).await;
}

/// The values that each way of reading gives through a node. Those that fail give none.
async fn values(world: &Rc<World>, machine: usize, key: Bytes) -> Vec<Bytes> {
    let mut values = Vec::new();
    for method in [Method::Plain, Method::Get, Method::GetMany] {
        let read = vec![Op::new(key.clone(), Action::Read)];
        client(world, machine).send(method, DEFAULT_CACHE, read).await;
        if let Response::Done(_, seen) = &world.history.borrow().calls.last().unwrap().response {
            values.extend(seen.iter().map(|(_, seen)| match seen {
                Observed::Record(record) => record.value.clone().unwrap(),
                Observed::Value(value) => value.clone(),
                Observed::Absent => Bytes::new(),
            }));
        }
    }
    values
}

/// Counts the requests between nodes that match, from now on.
fn count(world: &World, matches: fn(&Request) -> bool) -> impl Fn() -> usize + use<> {
    let total = Arc::new(AtomicUsize::new(0));
    let counter = total.clone();
    world.switch.hold(move |_, request| {
        counter.fetch_add(matches(request).into(), Relaxed);
        false
    });
    move || total.load(Relaxed)
}

fn roles(world: &World, machine: usize) -> Vec<Role> {
    world.node(machine).unwrap().replicas().rafts().iter().map(|raft| raft.role()).collect()
}

/// How long the other nodes take, from now, until they lead every group.
async fn takeover(world: &World, lost: usize) -> Duration {
    let began = Instant::now();
    eventually(|| {
        let others = (0..3).filter(|&machine| machine != lost);
        let roles = others.flat_map(|machine| roles(world, machine));
        let led = roles.filter(|&role| role == Role::Leader).count();
        require(led > SHARDS.into(), "a group has no leader")
    })
    .await;
    began.elapsed()
}

#[test]
fn a_follower_answers_a_read_itself() {
    on_three(async |world, [led, other, _]| {
        put(world, led.machine, led.key(), "new").await;
        let passed_on = count(world, |request| matches!(request, Request::Read(_)));
        assert_eq!(values(world, other.machine, led.key()).await, ["new"; 3]);
        assert_eq!(passed_on(), 0);
    });
}

#[test]
fn a_read_of_a_cache_that_evicts_goes_to_the_leader() {
    on_three(async |world, [led, other, _]| {
        let mut client = client(world, other.machine);
        client.create_lru_cache().await.unwrap();
        let passed_on = count(world, |request| matches!(request, Request::Read(_)));
        for method in [Method::Plain, Method::Get] {
            client.send(method, LRU_CACHE, vec![Op::new(led.key(), Action::Read)]).await;
        }
        let calls = &world.history.borrow().calls;
        assert!(calls[0].ops.is_empty(), "the follower took the fast path");
        assert_eq!(passed_on(), 1);
    });
}

#[test]
fn a_follower_that_lacks_a_write_does_not_answer_without_it() {
    on_three(async |world, [_, led, behind]| {
        put(world, behind.machine, led.key(), "old").await;
        assert_eq!(values(world, behind.machine, led.key()).await, ["old"; 3]);
        world.switch.hold(move |(_, to), request| {
            let group = Group::Shard(led.shard);
            to == behind.machine && matches!(request, Request::Raft(raft) if raft.group == group)
        });
        put(world, led.machine, led.key(), "new").await;
        // The fast path serves nothing, and the other two ask the leader.
        assert_eq!(values(world, behind.machine, led.key()).await, ["new"; 2]);
    });
}

#[test]
fn a_leader_that_is_cut_off_is_replaced_and_answers_no_read() {
    on_three(async |world, [led, other, _]| {
        put(world, led.machine, led.key(), "old").await;
        world.switch.cut(&world.switch.routes_of(led.machine));
        assert!(takeover(world, led.machine).await < Duration::from_secs(1));
        put(world, other.machine, led.key(), "new").await;
        world.is_healed.set(false);
        assert_eq!(values(world, led.machine, led.key()).await, [""; 0]);
    });
}

#[test]
fn a_broken_link_starts_the_elections_at_once() {
    on_three(async |world, [clock, ..]| {
        world.machines[clock.machine].off_until.set(Some(Instant::now() + Duration::from_secs(9)));
        world.kill(clock.machine);
        assert!(takeover(world, clock.machine).await < Duration::from_millis(200));
    });
}

#[test]
fn a_follower_that_alone_has_lost_its_leader_deposes_nobody() {
    on_three(async |world, [clock, lost, third]| {
        let before = roles(world, third.machine);
        let routes = [(clock.machine, lost.machine), (lost.machine, clock.machine)];
        world.switch.cut(&routes);
        sleep(Duration::from_secs(10)).await;
        world.switch.heal(&routes);
        sleep(Duration::from_secs(2)).await;
        assert_eq!(roles(world, third.machine), before);
    });
}

#[test]
fn a_quiet_group_sends_only_the_ticks_of_the_clock() {
    on_three(async |world, _| {
        sleep(Duration::from_secs(2)).await;
        let sent = count(world, |request| matches!(request, Request::Raft(_)));
        sleep(Duration::from_secs(10)).await;
        // A tick is an entry for each shard and two for meta. Two followers get each, and its commit.
        let for_ticks = 11 * (usize::from(SHARDS) + 2) * 2 * 2;
        assert!((1..=for_ticks).contains(&sent()), "{} messages", sent());
    });
}
