use super::*;
use crate::meta::{Entry, Member};
use crate::{Keep, NodeId, WallTime};

const TICK: Duration = Duration::from_secs(1);
const LANE: ShardId = ShardId(0);
const STUCK: Pending = Pending { batch: BatchId(1), home: ShardId(7) };

/// A cluster of one shard, whose clock is polled by hand.
struct Rig {
    meta: Meta,
    clock: Clock,
    now: Duration,
}

impl Rig {
    fn new() -> Self {
        let now = Duration::ZERO;
        let mut rig = Self { meta: Meta::default(), clock: Clock::new(TICK, now), now };
        let (id, member, history) = (NodeId(1), Member::default(), Keep::Forever);
        rig.apply(meta::Command::Found { id, member, shards: 1, replicas: 1, history });
        rig
    }

    fn apply(&mut self, command: meta::Command) {
        self.meta.apply(1, &Entry { now: WallTime(0), actor: String::new(), command }).unwrap();
    }

    /// The next call, after as much time as the clock asks for.
    fn call(&mut self) -> Call {
        let mut calls = self.clock.poll(&self.meta, self.now);
        if calls.is_empty() {
            self.now = self.clock.wake_at(self.now);
            calls = self.clock.poll(&self.meta, self.now);
        }
        assert_eq!((calls.len(), self.clock.poll(&self.meta, self.now)), (1, vec![]));
        calls.remove(0)
    }

    fn commit(&mut self) {
        let Call::Meta(command) = self.call() else { panic!("not a call to meta") };
        self.apply(command);
        self.clock.meta_answered(true, self.now);
    }

    fn advance(&mut self, pending: Option<&[Pending]>) {
        assert!(matches!(self.call(), Call::Shard { command: Command::Advance { .. }, .. }));
        let reply = pending.map(|pending| Reply::Advanced { pending: pending.into() });
        self.clock.shard_answered(LANE, reply, self.now);
    }

    fn ask_coordinator(&mut self, at_work: bool) {
        self.advance(Some(&[STUCK]));
        assert_eq!(self.call(), Call::Coordinator { lane: LANE, batch: STUCK.batch });
        self.clock.coordinator_answered(LANE, at_work, self.now);
    }

    fn settle(&mut self, to: ShardId, command: Command, reply: Reply) {
        assert_eq!(self.call(), Call::Shard { lane: LANE, to, command });
        self.clock.shard_answered(LANE, Some(reply), self.now);
    }

    /// Lets the shard close the epoch, and returns read-time and the time that has passed.
    fn finish(&mut self) -> (u64, Duration) {
        self.advance(Some(&[]));
        self.commit();
        (self.meta.timeline.read_time().0, self.now)
    }

    fn tick(&mut self) -> (u64, Duration) {
        self.commit();
        self.finish()
    }
}

#[test]
fn it_ticks_on_the_beat_and_at_once_on_demand() {
    let mut rig = Rig::new();
    assert_eq!([rig.tick(), rig.tick()], [(1, Duration::ZERO), (2, TICK)]);
    rig.now += TICK / 2;
    rig.clock.demand(Epoch(3));
    assert_eq!([rig.tick(), rig.tick()], [(3, TICK * 3 / 2), (4, TICK * 5 / 2)]);
}

#[test]
fn a_new_clock_finishes_the_open_tick_and_waits_for_a_shard_that_fails() {
    let mut rig = Rig::new();
    rig.commit();
    rig.clock = Clock::new(TICK, rig.now);
    rig.advance(None);
    rig.advance(None);
    assert_eq!(rig.finish(), (1, 2 * RETRY_DELAY));
}

#[test]
fn a_batch_whose_coordinator_is_gone_gets_the_fate_that_its_home_tells() {
    for decision in [None, Some(Epoch(1))] {
        let (mut rig, batch) = (Rig::new(), STUCK.batch);
        rig.commit();
        rig.ask_coordinator(false);
        rig.settle(STUCK.home, Command::Abort { batch }, Reply::Decision(decision));
        rig.settle(LANE, Command::finish(batch, decision), Reply::Ack);
        assert_eq!(rig.finish().0, 1);
    }
}

#[test]
fn a_coordinator_that_is_at_work_is_left_alone_until_it_is_overdue() {
    let mut rig = Rig::new();
    rig.commit();
    while rig.now < BATCH_TIMEOUT {
        rig.ask_coordinator(true);
    }
    rig.settle(STUCK.home, Command::Abort { batch: STUCK.batch }, Reply::Decision(None));
}

#[test]
fn a_batch_whose_home_is_down_does_not_keep_others_from_being_settled() {
    let (mut rig, other) = (Rig::new(), Pending { batch: BatchId(0), home: LANE });
    rig.commit();
    rig.advance(Some(&[other, STUCK]));
    for Pending { batch, home } in [STUCK, other] {
        assert_eq!(rig.call(), Call::Coordinator { lane: LANE, batch });
        rig.clock.coordinator_answered(LANE, false, rig.now);
        let command = Command::Abort { batch };
        assert_eq!(rig.call(), Call::Shard { lane: LANE, to: home, command });
        rig.clock.shard_answered(LANE, None, rig.now);
    }
    assert_eq!(rig.finish().0, 1);
}

#[test]
fn a_shard_is_sent_only_the_horizons_until_it_says_that_it_is_behind() {
    let mut rig = Rig::new();
    rig.apply(meta::Command::Upgrade(FormatVersion::V2));
    rig.commit();
    assert!(matches!(rig.call(), Call::Shard { command: Command::AdvanceHorizons { .. }, .. }));
    rig.clock.shard_answered(LANE, Some(Reply::Behind), rig.now);
    rig.advance(Some(&[]));
    rig.commit();
    assert_eq!(rig.meta.timeline.read_time(), Epoch(1));
}

#[test]
fn ticks_on_demand_come_at_once_at_first_and_then_a_hundred_a_second() {
    let mut rig = Rig::new();
    rig.clock.demand(Epoch(u64::MAX));
    let mut tick = |count| {
        for _ in 0..count {
            rig.commit();
            rig.advance(Some(&[]));
            rig.commit();
        }
        rig.now
    };
    assert_eq!(tick(200), Duration::ZERO);
    let began = tick(100);
    assert_eq!(tick(500) - began, Duration::from_secs(5));
}
