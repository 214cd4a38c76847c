//! That memory is counted, given back and given up, at sizes that fill pages, parts and segments.

use std::collections::{BTreeMap, BTreeSet};

use asof_core::shard::{Answer, BatchId, Command, Query, Usage, View};
use asof_core::{
    Action, CacheSettings, Eviction, Expiry, Op, Selection, Version, WallTime, limits,
};
use bytes::Bytes;

use crate::rig::{Rig, bytes, each_layout, put};

fn lru() -> Rig {
    Rig::new(CacheSettings { eviction: Eviction::Lru, ..CacheSettings::default() })
}

fn offered(rig: &mut Rig, wanted: u64) -> Vec<(Bytes, Version)> {
    match rig.shard.evictions(wanted).0.pop() {
        Some(Command::Evict { keys, .. }) => keys,
        _ => Vec::new(),
    }
}

#[test]
fn churn_leaves_the_right_data_in_level_memory_and_deleting_it_all_frees_that() {
    each_layout(|mut rig| {
        let mut random = fastrand::Rng::with_seed(3);
        let (mut expected, mut levels) = (BTreeMap::new(), Vec::new());
        let key = |n: usize| match n % 500 {
            0 => format!("{n:0width$}", width = limits::KEY_BYTES - n / 500),
            _ => format!("{n:0width$}", width = n % 23),
        };
        for round in 0..12 {
            let ops: Vec<_> = (0..10_000)
                .map(|_| match (key(random.usize(..16_000)), random.usize(..60)) {
                    (key, ..10) => Op::delete(key),
                    (key, 10) => Op::put(key, vec![round; 2000]),
                    (key, len) => Op::put(key, vec![round; len]),
                })
                .collect();
            for op in &ops {
                match &op.action {
                    Action::Put(value, _) => expected.insert(op.key.clone(), value.clone()),
                    _ => expected.remove(&op.key),
                };
            }
            rig.write_all(ops);
            rig.age();
            rig.sweep();
            levels.push(rig.usage().bytes());
        }
        assert!(levels[11] < levels[5] * 6 / 5, "{levels:?}");
        let rows = rig.rows(View::Latest(rig.now), Selection::default());
        assert!(rows.into_iter().map(|row| (row.key, row.value.unwrap())).eq(expected.clone()));
        assert_eq!(rig.usage().versions, expected.len() as u64);

        let mut keys: Vec<_> = expected.into_keys().collect();
        random.shuffle(&mut keys);
        rig.write_all(keys.into_iter().map(Op::delete));
        rig.age();
        rig.sweep();
        assert_eq!((rig.usage().keys, rig.usage().versions), (0, 0));
        assert!(rig.usage().bytes() < levels[11] / 50, "{:?}", rig.usage());
    });
}

#[test]
fn dropping_a_pin_gives_back_what_it_held_without_a_tick() {
    each_layout(|mut rig| {
        let fill =
            |rig: &mut Rig| rig.write_all((0..2000).map(|n| put(&n.to_string(), &"v".repeat(500))));
        fill(&mut rig);
        let (one_copy, snapshot) = (rig.usage().bytes(), rig.pin());
        let about_one_copy = |bytes: u64| bytes.abs_diff(one_copy) < one_copy / 5;
        (0..3).for_each(|_| fill(&mut rig));
        assert!(about_one_copy(rig.usage().history / 3));
        rig.age();
        rig.sweep();
        let Usage { latest, history, pinned, .. } = rig.usage();
        assert!(
            about_one_copy(latest) && about_one_copy(pinned) && history == 0,
            "{:?}",
            rig.usage()
        );
        let held = rig.ask(Query::Held { pins: vec![snapshot.epoch], after: None });
        assert_eq!(held, Ok(Answer::Held { bytes: vec![pinned], next: None }));
        rig.retain(|cache| cache.pins.clear());
        rig.sweep();
        assert!(rig.usage().pinned == 0 && about_one_copy(rig.usage().bytes()));
    });
}

#[test]
fn a_long_history_with_pins_is_swept_in_many_small_steps() {
    each_layout(|mut rig| {
        let mut pins = Vec::new();
        for round in 0..4 {
            rig.write_all((0..3000).map(|n| put("hot", &(round * 3000 + n).to_string())));
            pins.push(rig.pin());
        }
        rig.age();
        assert!(std::iter::from_fn(|| rig.shard.sweep().then_some(())).count() > 20);
        let values = pins.iter().map(|&pin| rig.value_at("hot", pin).unwrap());
        assert_eq!(values.collect::<Vec<_>>(), ["2999", "5999", "8999", "11999"]);
        assert!(rig.usage().bytes() < 4096, "{:?}", rig.usage());
    });
}

#[test]
fn a_sweep_passes_through_the_segments_of_a_batch_that_committed_into_an_earlier_epoch() {
    for keys in [17_000, 20_000, 23_000] {
        let mut rig = Rig::new(CacheSettings::default());
        rig.write_all((0..keys).map(|n| put(&n.to_string(), "v")));
        rig.tick();
        let epoch = rig.shard.write_time();
        rig.prepare(1, (0..keys).map(|n| Op::delete(n.to_string())));
        rig.advance();
        rig.write(put("before", "v"));
        rig.apply(Command::Commit { batch: BatchId(1), epoch });
        rig.write(put("after", "v"));
        rig.age();
        rig.sweep();
        assert_eq!((rig.usage().keys, rig.usage().versions), (2, 2));
    }
}

#[test]
fn the_expiry_of_a_swept_version_is_gone_after_a_restart_too() {
    each_layout(|mut rig| {
        rig.write(put("k", "pinned"));
        rig.pin();
        rig.write(Op::new("k", Action::Put(bytes("brief"), Expiry::At(WallTime(9_000_000)))));
        rig.write(put("k", "lasting"));
        rig.age();
        rig.swept_or_not(|rig| assert_eq!(rig.shard.expired(WallTime(i64::MAX)), []));
    });
}

#[test]
fn a_stored_value_does_not_hold_on_to_the_buffer_that_it_came_in() {
    let mut rig = Rig::new(CacheSettings::default());
    let buffer = Bytes::from(vec![7; 1 << 20]);
    rig.write_all([10, 5000].map(|len| Op::put(buffer.slice(..len / 10), buffer.slice(..len))));
    assert!(buffer.is_unique());
}

#[test]
fn the_coldest_keys_are_offered_once_and_pinned_or_locked_ones_never() {
    let mut rig = lru();
    rig.write(put("pinned", "v"));
    rig.pin();
    rig.write_all(["locked", "read", "cold", "rewritten", "warm"].map(|key| put(key, "v")));
    rig.prepare(1, [put("locked", "v")]);
    rig.value("read").unwrap();
    assert_eq!(offered(&mut rig, 1), [(bytes("cold"), Version(1))]);
    let keys = offered(&mut rig, u64::MAX);
    assert_eq!(keys.iter().map(|(key, _)| key).collect::<Vec<_>>(), ["rewritten", "warm", "read"]);
    assert_eq!(rig.shard.evictions(u64::MAX), (vec![], 0));

    rig.write(put("rewritten", "since it was chosen"));
    rig.apply(Command::Evict { cache: crate::rig::CACHE, keys });
    assert_eq!(["warm", "rewritten"].map(|key| rig.value(key).unwrap().is_some()), [false, true]);
    rig.now.0 += 60_000;
    rig.tick();
    assert_eq!(offered(&mut rig, 1), [(bytes("cold"), Version(1))], "its delete was lost");
}

#[test]
fn a_large_cache_gives_up_its_cold_half_first() {
    let mut rig = lru();
    rig.write_all((0..10_000).map(|n| put(&n.to_string(), "v")));
    (0..10_000).step_by(2).for_each(|n| _ = rig.value(&n.to_string()));
    let keys: Vec<_> = (0..6).flat_map(|_| offered(&mut rig, u64::MAX)).collect();
    assert!(keys.len() > 1000 && keys.iter().collect::<BTreeSet<_>>().len() == keys.len());
    assert!(keys.iter().all(|(key, _)| key[key.len() - 1] % 2 == 1));
}

#[test]
fn a_cache_without_eviction_gives_up_nothing() {
    let mut rig = lru();
    rig.write(put("k", "v"));
    rig.retain(|cache| cache.settings.eviction = Eviction::None);
    assert_eq!(rig.shard.evictions(u64::MAX), (vec![], 0));
}
