//! What a node does unasked: run the clock, and follow, sweep and checkpoint its replicas.
//! It follows `duties/` of the `cluster` crate.

use std::rc::Rc;
use std::time::Duration;

use asof_core::clock::{Call, Clock};
use asof_core::meta;
use asof_core::shard::{Command, Query, Reply};
use asof_core::{ShardId, WallTime};

use crate::executor::Mailbox;
use crate::faults::LONGEST;
use crate::node::Host;
use crate::origin::{ORIGIN, shard_ids};
use crate::requests::coordinator_of;
use crate::world::Phase;

pub(crate) enum ClockNews {
    /// Meta has changed, or a tick is wanted.
    Stirred,
    Meta(bool),
    Shard(ShardId, Option<Reply>),
    Coordinator(ShardId, bool),
}

pub(crate) async fn run_clock(host: Rc<Host>) {
    loop {
        if host.world.time.until(1_000, || host.leads_meta()).await {
            host.follow_meta(host.world.meta.last());
            keep_time(&host).await;
        }
    }
}

async fn keep_time(host: &Rc<Host>) {
    let (world, inbox) = (&host.world, Mailbox::new());
    host.clock.replace(Some(inbox.clone()));
    let now = || Duration::from_millis(world.time.now());
    let mut clock = Clock::new(Duration::from_millis(world.weather.tick), now());
    let is_open = host.meta().timeline.read_time().next() < host.meta().timeline.write_time();
    world.note_if(is_open, "clock: took over an open tick");
    // A leader is slow to learn that it has been deposed.
    while host.leads_meta() || !world.one_in(4) {
        clock.demand(host.demanded.get());
        for call in clock.poll(&host.meta(), now()) {
            world.note_if(!host.leads_meta(), "clock: sent a call after it was deposed");
            let (caller, inbox) = (host.clone(), inbox.clone());
            host.spawn(async move { inbox.send(&caller.world.time, make(&caller, call).await) });
        }
        let span = (clock.wake_at(now()) - now()).as_millis() as u64;
        match inbox.receive(&world.time, span).await {
            Some(ClockNews::Meta(committed)) => clock.meta_answered(committed, now()),
            Some(ClockNews::Shard(lane, reply)) => clock.shard_answered(lane, reply, now()),
            Some(ClockNews::Coordinator(lane, at_work)) => {
                clock.coordinator_answered(lane, at_work, now());
            }
            Some(ClockNews::Stirred) | None => {}
        }
    }
    host.clock.take();
}

async fn make(host: &Rc<Host>, call: Call) -> ClockNews {
    let world = &host.world;
    match call {
        Call::Meta(command) => {
            ClockNews::Meta(matches!(host.commit_here(command).await, Some(Ok(_))))
        }
        Call::Shard { lane, to, command } => {
            world.time.until(60_000, || world.held_up.get() != Some(to)).await;
            if world.strikes(world.weather.slow_clock) {
                world.pause(0..=LONGEST / 3).await;
            }
            world.note_if(matches!(command, Command::Commit { .. }), "clock: committed a batch");
            let reply = host.submit(to, command).await.ok();
            world.note_if(lane != to && reply == Some(Reply::Fate(None)), "clock: aborted a batch");
            ClockNews::Shard(lane, reply)
        }
        Call::Coordinator { lane, batch } => {
            let ask = move |host: Rc<Host>| async move { host.batches.borrow().contains(&batch) };
            ClockNews::Coordinator(lane, world.call(coordinator_of(batch), ask).await == Ok(true))
        }
    }
}

pub(crate) async fn tend(host: Rc<Host>) {
    let world = &host.world;
    let mut stalled_until = vec![0; world.shards.len() + 1];
    loop {
        world.pause(2..=30).await;
        let mut follows = stalled_until.iter_mut().map(|until| {
            if world.strikes(world.weather.stall) {
                *until = world.time.now() + world.draw(0..=LONGEST / 2);
            }
            *until <= world.time.now()
        });
        if follows.next() == Some(true) {
            tend_meta(&host);
        }
        shard_ids().zip(follows).filter(|(_, follows)| *follows).for_each(|(shard, _)| {
            tend_replica(&host, shard);
            if world.shard(shard).leader.get() == host.id {
                lead(&host, shard);
            }
        });
    }
}

fn tend_meta(host: &Rc<Host>) {
    let world = &host.world;
    host.follow_meta(world.meta.last() - u64::from(world.strikes(3)));
    if world.strikes(30) {
        host.meta.checkpoint(&world.meta, host.id);
    }
    if host.leads_meta()
        && world.phase.get() < Phase::Still
        && host.meta().catalog.has_lapsed(host.now())
    {
        world.note("pin: lapsed");
        let leader = host.clone();
        host.spawn(async move { _ = leader.commit_here(meta::Command::Lapse).await });
    }
}

fn tend_replica(host: &Host, shard: ShardId) {
    let (world, log, replica) = (&host.world, host.world.shard(shard), host.replica(shard));
    replica.apply_up_to(log, log.last().saturating_sub(world.strikes(3).into()));
    if world.strikes(30) {
        replica.checkpoint(log, host.id);
    }
    let mut state = replica.state.borrow_mut();
    if world.one_in(4) && state.sweep() && replica.applied.get() == log.last() {
        world.note("replica: compared with the witness after a sweep");
        let caches: Vec<_> = state.retention().caches.keys().copied().collect();
        for key in ORIGIN.keys.iter().skip(shard.0.into()).step_by(world.shards.len()) {
            let (key, now, cache) = (key.clone(), WallTime(0), *world.pick(&caches));
            let query = Query::History { key, now, before: None, limit: 100, value_limit: None };
            let unswept = log.witness.borrow_mut().query(cache, &query);
            assert_eq!(state.query(cache, &query), unswept, "P1: a sweep changed an answer");
        }
    }
}

/// Brings a shard urgent news, and has it delete what has expired or is cold.
fn lead(host: &Rc<Host>, shard: ShardId) {
    let (world, meta) = (&host.world, host.meta());
    let mut state = host.replica(shard).state.borrow_mut();
    let mut commands = Vec::new();
    if meta.urgent > state.retention().index {
        commands.push(Command::Retain(meta.retention.clone()));
    }
    if world.phase.get() < Phase::Still && world.one_in(6) {
        commands.extend(state.expired(host.now()));
    }
    if world.strikes(8) {
        commands.extend(state.evictions(1).0);
    }
    for command in commands {
        let (leader, under_way) = (host.clone(), world.under_way.clone());
        host.spawn(async move {
            // It waits its turn, and a batch may lock its keys meanwhile.
            let _under_way = under_way;
            leader.world.pause(0..=25).await;
            leader.propose(shard, command).await;
        });
    }
}
