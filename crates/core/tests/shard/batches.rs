//! A shard's side of two-phase commit.

use std::time::Duration;

use asof_core::batch::{BatchResult, Coordinator};
use asof_core::shard::{BatchId, Command, Obstacle, Pending, Reply, View};
use asof_core::{Action, Epoch, Expiry, Op, Record, ShardId, SlotMap, Version, WallTime};

use crate::rig::{CACHE, Rig, bytes, ops, put};

const BATCH: BatchId = BatchId(1);

fn rig() -> Rig {
    Rig::new(Default::default())
}

fn increment() -> [Op; 1] {
    [Op::new("k", Action::Increment(1))]
}

#[test]
fn an_epoch_does_not_close_while_a_prepared_batch_can_land_in_it() {
    let mut rig = rig();
    rig.prepare(1, [put("k", "batch")]);
    let (closing, reply) = rig.advance();
    assert_eq!(
        reply,
        Reply::Advanced { pending: vec![Pending { batch: BATCH, home: ShardId(0) }] }
    );
    rig.write(put("other", "a later epoch"));
    rig.swept_or_not(|rig| {
        assert_eq!(rig.get("k", View::At(closing)), Err(Obstacle::NotClosed));
        rig.apply(Command::Commit { batch: BATCH, epoch: closing.epoch });
        assert_eq!(rig.value_at("k", closing), Some(bytes("batch")));
        assert_eq!(rig.value_at("other", closing), None);
        assert_eq!(rig.changes(closing.epoch).unwrap().len(), 1);
    });
}

#[test]
fn a_locked_key_turns_everything_away_at_once() {
    let mut rig = rig();
    rig.write(Op::new("k", Action::Put(bytes("v"), Expiry::After(Duration::from_secs(1)))));
    rig.prepare(1, [Op::new("k", Action::Read)]);
    rig.now.0 += 5000;
    rig.swept_or_not(|rig| {
        assert_eq!(rig.prepare(2, [put("free", "v"), put("k", "v")]), Reply::Locked);
        assert_eq!(rig.apply(Command::Write(ops([put("k", "v").optional()]))), Reply::Locked);
        assert_eq!((rig.value("k"), rig.value("free")), (Err(Obstacle::Locked), Ok(None)));
        assert_eq!(rig.shard.expired(rig.now), []);
        rig.apply(Command::Expire { cache: CACHE, keys: vec![bytes("k")] });
        rig.apply(Command::Evict { cache: CACHE, keys: vec![(bytes("k"), Version(1))] });
        assert_eq!(rig.apply(Command::Abort { batch: BATCH }), Reply::Decision(None));
        assert_eq!(rig.value("k"), Err(Obstacle::Unsettled));
    });
}

#[test]
fn the_home_keeps_its_decision_until_the_epoch_is_published() {
    let mut rig = rig();
    let epoch = rig.shard.write_time().next();
    rig.prepare(1, increment());
    assert_eq!(rig.apply(Command::Decide { batch: BATCH, epoch }), Reply::Decision(Some(epoch)));
    assert_eq!(rig.shard.write_time(), epoch);
    while rig.tick().epoch <= epoch {
        rig.swept_or_not(|rig| {
            assert_eq!(rig.apply(Command::Abort { batch: BATCH }), Reply::Decision(Some(epoch)));
        });
    }
    assert_eq!(rig.apply(Command::Abort { batch: BATCH }), Reply::Decision(None));
    assert_eq!(rig.value("k"), Ok(Some(bytes("1"))));
}

#[test]
fn an_aborted_batch_can_be_neither_decided_nor_prepared_again() {
    let mut rig = rig();
    rig.prepare(1, increment());
    rig.apply(Command::Abort { batch: BATCH });
    assert_eq!(rig.prepare(1, increment()), Reply::Locked);
    assert_eq!(rig.apply(Command::Decide { batch: BATCH, epoch: Epoch(2) }), Reply::Decision(None));
    assert_eq!(rig.value("k"), Ok(None));
}

#[test]
fn repeated_messages_apply_a_batch_once() {
    let mut rig = rig();
    for _ in 0..2 {
        rig.prepare(1, increment());
        rig.prepare(1, increment());
        rig.apply(Command::Commit { batch: BATCH, epoch: Epoch(2) });
    }
    assert_eq!(rig.value("k"), Ok(Some(bytes("1"))));
}

#[test]
fn a_commit_writes_what_was_prepared_though_the_key_was_forgotten_meanwhile() {
    let mut rig = rig();
    rig.write_all([put("k", "v"), Op::delete("k")]);
    let closed = rig.tick();
    rig.prepare(1, increment());
    rig.retain(|cache| cache.horizon = closed.epoch);
    rig.swept_or_not(|rig| {
        rig.apply(Command::Commit { batch: BATCH, epoch: closed.epoch.next() });
        assert_eq!(rig.history("k"), [(3, None)]);
    });
}

#[test]
fn the_outcomes_of_a_batch_across_shards_show_the_epoch_that_it_landed_in() {
    let mut rigs = [rig(), rig()];
    let old = rigs[0].write(put("b", "old"));
    let epoch = rigs[1].tick().epoch.next();
    let all = [put("b", "new").returning_previous(), Op::new("b", Action::Read), put("a", "new")];
    let (mut coordinator, mut calls) = Coordinator::start(BATCH, ops(all), &SlotMap::even(2));
    while let Some((shard, command)) = calls.pop() {
        calls.extend(coordinator.answered(shard, Ok(rigs[usize::from(shard.0)].apply(command))));
    }
    let Some(BatchResult::Committed(committed)) = coordinator.take_result() else { panic!() };
    let stored = rigs[0].get("b", View::Latest(WallTime(0))).unwrap();
    let [written, read, _] = &committed.outcomes[..] else { panic!() };
    assert_eq!((committed.epoch, &written.record, &read.record), (epoch, &stored, &stored));
    assert_eq!(written.previous, Some(Box::new(Record { superseded_at: Some(epoch), ..old })));
}
