//! Runs that steer into a state which random ones seldom reach, or leave too soon.

use std::rc::Rc;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::{Action, CacheChange, Condition, DEFAULT_CACHE, Epoch, Error, Moment, Op, ShardId};
use asof_format::peer::{Raft, RaftCall, Request};
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::client::Client;
use super::executor;
use super::history::Response;
use super::network::{carries_meta_entries, is_advance};
use super::run::{play, settle};
use super::scenario::{SHARDS, Scenario};
use super::world::{KEYS, LRU_CACHE, World, eventually, require};
use super::writes::Method;

const SEEDS: std::ops::Range<u64> = 0..2;

/// A shard, with the machine that leads it.
#[derive(Clone, Copy)]
pub(super) struct Led {
    pub(super) shard: ShardId,
    pub(super) machine: usize,
}

impl Led {
    pub(super) fn key(self) -> Bytes {
        KEYS[usize::from(self.shard.0)].clone()
    }

    fn write_time(self, world: &World) -> Epoch {
        let replica = world.node(self.machine).unwrap().replicas().get(self.shard).unwrap();
        replica.cell.summary().write_time
    }
}

pub(super) fn leader(world: &World, group: Group) -> Option<usize> {
    world.machine_of(world.node(0)?.locator().reachable_leader(group)?)
}

/// Waits for the cluster to be in order between two ticks. Gives the shards, the clock's node's first.
pub(super) async fn between_ticks(world: &World) -> Vec<Led> {
    settle(world).await;
    let is_between = || world.meta().timeline.write_time() == world.read_time().next();
    eventually(|| require(is_between(), "a tick is under way")).await;
    let led = |shard| Led { shard, machine: leader(world, Group::Shard(shard)).unwrap() };
    let mut shards: Vec<_> = (0..SHARDS).map(ShardId).map(led).collect();
    shards.sort_by_key(|led| Some(led.machine) != leader(world, Group::Meta));
    shards
}

pub(super) fn client(world: &Rc<World>, machine: usize) -> Client {
    let mut client = Client::new(world);
    (client.machine, client.session) = (machine, None);
    client
}

/// The middle of a tick: one shard has moved on to the next epoch, and another has not. Each is alone
/// on its node, and the node that is behind hears neither from the clock nor from meta.
struct Gap {
    world: Rc<World>,
    ahead: Led,
    behind: Led,
}

impl Gap {
    async fn send_ahead(
        &self,
        mut client: Client,
        method: Method,
        op: impl FnOnce(Bytes) -> Op,
    ) -> Client {
        client.send(method, DEFAULT_CACHE, vec![op(self.ahead.key())]).await;
        client
    }

    async fn put_ahead(&self, client: Client) -> Client {
        self.send_ahead(client, Method::Write, |key| Op::put(key, "first")).await
    }

    fn at_ahead(&self) -> Client {
        client(&self.world, self.ahead.machine)
    }

    fn at_behind(&self) -> Client {
        client(&self.world, self.behind.machine)
    }
}

/// P3: checks by how many epochs a write to the shard that is behind lands too early, when it is sent
/// by the client that `first` gives.
fn assert_lag(lag: u64, first: impl AsyncFn(&Gap) -> Client + Copy + 'static) {
    for seed in SEEDS {
        play(
            seed,
            || Scenario::quiet(1),
            async move |world| {
                let [ahead, behind, _] = between_ticks(world).await[..] else { unreachable!() };
                world.is_healed.set(true);
                world.switch.hold(move |(_, to), request| {
                    to == behind.machine && (is_advance(request) || carries_meta_entries(request))
                });
                eventually(|| {
                    require(ahead.write_time(world) > behind.write_time(world), "no gap")
                })
                .await;

                let mut client = first(&Gap { world: world.clone(), ahead, behind }).await;
                client
                    .send(Method::Write, DEFAULT_CACHE, vec![Op::put(behind.key(), "second")])
                    .await;
                match &world.history.borrow().calls.last().unwrap().response {
                    Response::Done(Some(epoch), _) => {
                        assert_eq!(ahead.write_time(world).0 - epoch.0, lag)
                    }
                    response => panic!("the write was told {response:?}"),
                }
            },
        );
    }
}

#[test]
fn without_the_floor_a_write_through_another_node_lands_in_the_earlier_epoch() {
    assert_lag(1, async |gap| {
        gap.put_ahead(gap.at_ahead()).await;
        gap.at_behind()
    });
}

#[test]
fn a_node_takes_the_floor_that_a_client_brings() {
    assert_lag(0, async |gap| {
        let mut client = gap.put_ahead(gap.at_ahead()).await;
        (client.machine, client.session) = (gap.behind.machine, Some(0));
        client
    });
}

#[test]
fn a_node_announces_its_floor_before_it_replies() {
    assert_lag(0, async |gap| {
        let mut client = gap.at_ahead();
        client.announces_floor = true;
        gap.put_ahead(client).await;
        gap.at_behind()
    });
}

#[test]
fn a_node_sends_its_floor_with_a_write_that_it_passes_on() {
    assert_lag(0, async |gap| gap.put_ahead(gap.at_ahead()).await);
}

#[test]
fn a_write_raises_the_floor() {
    assert_lag(0, async |gap| gap.put_ahead(gap.at_behind()).await);
}

#[test]
fn a_miss_raises_the_floor() {
    assert_lag(0, async |gap| {
        gap.send_ahead(gap.at_behind(), Method::Get, |key| Op::new(key, Action::Read)).await
    });
}

#[test]
fn a_refusal_raises_the_floor() {
    assert_lag(0, async |gap| {
        gap.put_ahead(gap.at_ahead()).await;
        gap.send_ahead(gap.at_behind(), Method::Batch, |key| {
            Op::put(key, "lost").when(Condition::Absent)
        })
        .await
    });
}

#[test]
fn a_node_that_restarts_takes_its_floor_from_the_meta_leader() {
    assert_lag(0, async |gap| {
        let (world, machine) = (gap.world.clone(), gap.behind.machine);
        let client = gap.put_ahead(gap.at_behind()).await;
        world.kill(machine);
        executor::spawn(async move {
            sleep(Duration::from_secs(10)).await;
            world.switch.hold(move |(_, to), request| to == machine && is_advance(request));
        });
        let serves = || gap.world.node(machine).is_some_and(|node| node.check_serving().is_ok());
        eventually(|| require(serves(), "the node does not serve")).await;
        client
    });
}

/// A replica closes an epoch by a write's floor, and then falls behind before it hears of a cache that
/// was made in that epoch. Its node's meta has not heard of the cache either.
#[test]
fn a_node_that_is_behind_does_not_call_a_new_cache_gone() {
    play(
        0,
        || Scenario::quiet(3),
        async |world| {
            let [clock, preferred, other] = between_ticks(world).await[..] else { unreachable!() };
            let (late, group) = (other.machine, Group::Shard(preferred.shard));
            let hand_over = async |from: usize, to: usize| {
                let (process, node) = world.switch.listener(from).unwrap();
                let (raft, id) = (
                    node.replicas().raft(group).unwrap(),
                    world.node(to).unwrap().locator().env.id,
                );
                process.run(async move { raft.hand_over(id).await.unwrap() }).await;
                eventually(|| {
                    require(leader(world, group) == Some(to), "the leader has not moved")
                })
                .await;
            };
            // The clock waits at first, since its calls would bring the cache with them.
            let is_held = move |to, request: &Request| {
                let is_for_shard =
                    matches!(request, Request::Submit(submit) if submit.shard == preferred.shard);
                (to == late && carries_meta_entries(request))
                    || (is_for_shard && is_advance(request))
            };
            world.switch.hold(move |(_, to), request| is_held(to, request));
            hand_over(preferred.machine, late).await;
            world.is_healed.set(true);
            let mut client = client(world, clock.machine);
            let created = world.meta().timeline.write_time();
            client.create_cache("new".into(), CacheChange::default()).await.unwrap();
            client
                .send(Method::Write, DEFAULT_CACHE, vec![Op::put(preferred.key(), "closes")])
                .await;

            world.switch.hold(move |(_, to), request| {
            let is_append = matches!(request, Request::Raft(Raft { call: RaftCall::Append { entries, .. }, .. }) if !entries.is_empty());
            to == late && (is_append || is_advance(request))
        });
            hand_over(late, preferred.machine).await;
            eventually(|| require(world.read_time() >= created, "the epoch is not published"))
                .await;
            let replica = world.node(late).unwrap().replicas().get(preferred.shard).unwrap();
            assert!(replica.cell.progress().closed >= created);

            world.is_healed.set(false);
            let (process, node) = world.switch.listener(clock.machine).unwrap();
            let verify = async move { node.reader().verify(Moment::Epoch(created), "").await };
            let verified = process.run(verify).await.unwrap();
            assert!(matches!(verified, Err(Error::Unavailable(_))), "{verified:?}");
        },
    );
}

/// The log of a new cache is read up to an epoch from before it was made, which a node that has heard
/// of neither has closed and published.
#[test]
fn a_node_that_has_not_heard_of_a_cache_does_not_call_it_gone() {
    play(
        0,
        || Scenario { tick: Duration::from_secs(10), ..Scenario::quiet(1) },
        async |world| {
            let [clock, late, _] = between_ticks(world).await[..] else { unreachable!() };
            sleep(Duration::from_millis(500)).await;
            world.switch.hold(move |(_, to), request| {
                to == late.machine && (is_advance(request) || carries_meta_entries(request))
            });
            let (mut client, last) = (client(world, clock.machine), world.read_time());
            world.is_healed.set(true);
            client.create_lru_cache().await.unwrap();
            world.is_healed.set(false);
            let read = client.read_the_log(LRU_CACHE, last).await;
            assert!(matches!(read, Err(Error::Unavailable(_) | Error::Unknown(_))), "{read:?}");
        },
    );
}

/// The archive takes only closed epochs, and a prepared batch keeps its epoch open.
#[test]
fn a_batch_that_waits_for_room_lets_the_clock_make_it() {
    let scenario = || Scenario {
        tick: Duration::from_secs(10),
        is_memory_tight: true,
        is_memory_uneven: true,
        latency: 0,
        disk_latency: 0,
        ..Scenario::quiet(3)
    };
    for seed in SEEDS {
        play(seed, scenario, async |world| {
            let [clock, ..] = between_ticks(world).await[..] else { unreachable!() };
            world.is_healed.set(true);
            let mut client = client(world, clock.machine);
            for _ in 0..40 {
                let put = |key: &Bytes| Op::put(key.clone(), client.new_value());
                let (ops, began) = (KEYS[..3].iter().map(put).collect(), Instant::now());
                client.send(Method::Batch, DEFAULT_CACHE, ops).await;
                assert!(began.elapsed() < Duration::from_secs(1), "{:?}", began.elapsed());
            }
        });
    }
}
