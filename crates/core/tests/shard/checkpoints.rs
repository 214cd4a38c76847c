//! Freezing a shard, and loading what may be damaged.

use std::sync::Arc;

use asof_core::shard::{BatchId, Command, Entry, Loader, Ops, Shard, View};
use asof_core::{
    Action, CacheId, CacheRetention, CacheSettings, Condition, Epoch, Expiry, Op, Retention,
    Selection, ShardId, SmallVersion, WallTime,
};
use bytes::Bytes;

use crate::garbage::damaged;
use crate::rig::{CACHE, Rig, bytes, each_layout, load, ops, put, scan, whole};

fn try_load(chunks: &[Bytes]) -> Result<Shard, String> {
    let mut loader = Loader::new(ShardId(0), 1);
    let pushed = chunks.iter().try_for_each(|chunk| loader.push(chunk));
    pushed.and_then(|()| loader.finish()).map_err(|error| error.to_string())
}

/// A small shard with one of everything that a checkpoint can hold.
pub(crate) fn sample() -> Rig {
    let mut rig = Rig::new(CacheSettings::default());
    let settings = CacheSettings { bitemporal: true, ..CacheSettings::default() };
    rig.retention.caches.insert(CacheId(2), CacheRetention { settings, ..Default::default() });
    rig.write(put("a", "pinned"));
    rig.pin();
    let expiring = Op::new("b", Action::Put(bytes("v"), Expiry::At(WallTime(2_000_000))));
    let invalidation = Op::delete("c").when(Condition::Newer(SmallVersion(9)));
    rig.write_all([put("a", "stub"), put("a", "latest"), expiring, invalidation]);
    rig.age();
    rig.sweep();
    let dated =
        [put("d", "v"), Op::new("d", Action::Retract)].map(|op| op.valid_from(Some(WallTime(5))));
    rig.apply(Command::Write(Ops { cache: CacheId(2), ..ops(dated) }));
    rig.prepare(1, [put("a", "staged"), Op::new("b", Action::Read)]);
    rig.prepare(2, [put("e", "decided")]);
    rig.apply(Command::Decide { batch: BatchId(2), epoch: Epoch(4) });
    rig
}

#[test]
fn a_checkpoint_of_format_1_still_loads_and_is_still_what_is_written() {
    let hex: String = include_str!("format-1.hex").split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let stored: Bytes = (0..hex.len()).step_by(2).map(byte).collect();
    let written: Vec<_> = sample().shard.freeze().collect();
    assert_eq!(written, std::slice::from_ref(&stored), "{:x}", written[0]);
    assert!(load([stored], 1).freeze().eq(written));
}

#[test]
fn a_frozen_shard_is_untouched_by_what_happens_next() {
    each_layout(|mut rig| {
        let value = |n: usize| "v".repeat(n % 1500);
        rig.write_all((0..3000).map(|n| put(&format!("{}", n * 2), &value(n))));
        let (frozen, expected) = (rig.shard.freeze(), rig.shard.freeze().collect::<Vec<_>>());
        rig.write_all((0..5000).map(|n| match n % 2 {
            0 => Op::delete(n.to_string()),
            _ => put(&n.to_string(), "new"),
        }));
        rig.age();
        rig.sweep();
        rig.write_all((0..3000).map(|n| put(&format!("x{n}"), "in a reused cell")));
        assert!(expected.len() > 1 && expected.iter().all(|chunk| chunk.len() < 1100 << 10));
        assert!(frozen.eq(expected));
    });
}

#[test]
fn chunks_that_are_missing_repeated_or_of_another_shard_are_refused() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write_all((0..4).map(|_| put("k", &"v".repeat(1 << 20))));
    let chunks: Vec<_> = rig.shard.freeze().collect();
    assert!(try_load(&chunks).is_ok());
    for index in 0..chunks.len() {
        assert!(try_load(&[&chunks[..index], &chunks[index + 1..]].concat()).is_err());
        assert!(try_load(&[&chunks[..=index], &chunks[index..]].concat()).is_err());
    }
    let other = Loader::new(ShardId(3), 1).push(&chunks[0]).unwrap_err();
    assert_eq!(other.to_string(), "it is of shard 0, not shard 3");
    let newer = try_load(&[Bytes::from_static(&[2, 0])]).err().unwrap();
    assert_eq!(newer, "it has format 2, and this asof reads 1");
}

#[test]
fn garbage_is_refused_or_makes_a_shard_that_works() {
    let clean = sample().shard.freeze().next().unwrap();
    for len in 0..clean.len() {
        assert!(try_load(&[clean.slice(..len)]).is_err());
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut loaded = 0;
    for _ in 0..10_000 {
        if let Ok(shard) = try_load(&[damaged(&clean, &mut random).into()]) {
            exercise(shard);
            loaded += 1;
        }
    }
    assert!(loaded > 100, "only {loaded} loaded, so little was tried");
}

/// Reads, commits, writes, ages and sweeps, and checks that the result loads again.
fn exercise(mut shard: Shard) {
    let mut retention = Retention::clone(shard.retention());
    retention.index = retention.index.saturating_add(1);
    for cache in retention.caches.values_mut() {
        (cache.horizon, cache.pins) = (cache.horizon.max(shard.closed()), Vec::new());
    }
    let now = WallTime(3_000_000);
    _ = whole(&mut shard, scan(View::Latest(now), Selection::default()));
    let writes =
        |cache| Command::Write(Ops { cache, ..ops(["a", "b", "c", "d"].map(|k| put(k, "v"))) });
    let commands = [
        Command::Commit { batch: BatchId(1), epoch: Epoch(4) },
        Command::Retain(Arc::new(retention)),
        writes(CACHE),
        writes(CacheId(2)),
    ];
    for command in commands {
        shard.apply(&Entry { now, floor: Epoch(0), commands: vec![command] });
        while shard.sweep() {}
    }
    assert_eq!(try_load(&shard.freeze().collect::<Vec<_>>()).err(), None);
}
