//! P3 in the middle of a tick, when one shard has moved on to the next epoch and another has not.
//!
//! Any message from a node that knows of the new epoch closes that gap, so random runs seldom keep
//! it open for long. Here node 0 runs the clock and leads the shard that is ahead, and node 1, which
//! leads the shard that is behind, hears only what each test lets it hear.

use std::rc::Rc;

use asof_core::{Action, CacheId, Condition, Epoch, Op, ShardId};
use bytes::Bytes;

use crate::clients::Client;
use crate::history::Told;
use crate::origin::ORIGIN;
use crate::run::{play, until_serving, wait};
use crate::world::{Phase, World};

const CACHE: CacheId = CacheId(0);
const AHEAD: ShardId = ShardId(0);
const BEHIND: ShardId = ShardId(1);

fn key(shard: ShardId) -> Bytes {
    ORIGIN.keys[usize::from(shard.0)].clone()
}

fn client(world: &Rc<World>, node: usize) -> Client {
    let mut client = Client::new(world, 0);
    (client.node, client.session) = (node, None);
    client
}

/// How many epochs before the newer one a write lands, when the client that `first` returns sends
/// it through node 1 to the shard that is behind.
fn lag_after(first: impl AsyncFnOnce(&Rc<World>) -> Client + 'static) -> u64 {
    let world = World::new(0);
    world.phase.set(Phase::Calm);
    world.meta.leader.set(0);
    world.shards.iter().for_each(|log| log.leader.set(0));
    world.shard(BEHIND).leader.set(1);
    play(&world, |world| async move {
        until_serving(&world).await;
        world.time.sleep(world.weather.tick / 2).await;
        world.held_up.set(Some(BEHIND));
        wait(&world, "one shard is ahead", || {
            write_time(&world, AHEAD) > write_time(&world, BEHIND)
        })
        .await;
        let mut client = first(&world).await;
        client.node = 1;
        world.shard(BEHIND).leader.set(1);
        client.send(CACHE, vec![Op::put(key(BEHIND), "second")], false).await;
    });
    match world.history.borrow().calls.last().map(|call| &call.told) {
        Some(Told::Done(Some(epoch), _)) => write_time(&world, AHEAD).0 - epoch.0,
        told => panic!("the write was told {told:?}"),
    }
}

fn write_time(world: &World, shard: ShardId) -> Epoch {
    world.shard(shard).witness.borrow().write_time()
}

async fn put(mut client: Client) -> Client {
    client.send(CACHE, vec![Op::put(key(AHEAD), "first")], false).await;
    client
}

#[test]
fn without_the_floor_a_write_through_another_node_lands_in_the_earlier_epoch() {
    assert_eq!(lag_after(async |world| put(client(world, 0)).await), 1);
}

#[test]
fn a_client_carries_the_floor_to_another_node() {
    let lag = lag_after(async |world| {
        let mut client = client(world, 0);
        client.session = Some(0);
        put(client).await
    });
    assert_eq!(lag, 0);
}

#[test]
fn a_write_raises_the_floor() {
    assert_eq!(lag_after(async |world| put(client(world, 1)).await), 0);
}

#[test]
fn a_miss_raises_the_floor() {
    let lag = lag_after(async |world| {
        client(world, 0).send(CACHE, vec![Op::delete(key(AHEAD))], false).await;
        let mut reader = client(world, 1);
        reader.send(CACHE, vec![Op::new(key(AHEAD), Action::Read)], true).await;
        reader
    });
    assert_eq!(lag, 0);
}

#[test]
fn a_refusal_raises_the_floor() {
    let lag = lag_after(async |world| {
        put(client(world, 0)).await;
        let mut loser = client(world, 1);
        loser.send(CACHE, vec![Op::put(key(AHEAD), "lost").when(Condition::Absent)], false).await;
        loser
    });
    assert_eq!(lag, 0);
}

#[test]
fn a_node_that_restarts_gets_its_floor_back() {
    let lag = lag_after(async |world| {
        let writer = put(client(world, 1)).await;
        world.crash(1);
        until_serving(world).await;
        writer
    });
    assert_eq!(lag, 0);
}
