//! Erasure, held against a twin to which the erased keys were never written.

use std::sync::Arc;

use asof_core::archive::all_after;
use asof_core::shard::{Answer, Command, KeySet, Obstacle, Query, Reply, View};
use asof_core::{
    CacheSettings, Closed, Direction, Epoch, FormatVersion, Op, Selection, Validity, Version,
    WallTime,
};
use bytes::Bytes;
use fastrand::Rng;

use crate::rig::{CACHE, Rig, bytes, load, put, scan};

const SECRET: &str = "customer:";

impl Rig {
    fn erase(&mut self, keys: KeySet) -> Reply {
        self.apply(Command::Erase { caches: vec![CACHE], keys: Arc::new(keys) })
    }

    /// Whether its checkpoint or its slices have these bytes.
    fn holds(&self, text: &str) -> bool {
        let records =
            self.slices.0.iter().flat_map(|slice| slice.records(all_after(None)).unwrap());
        let records = records.flat_map(|record| <[Bytes; 2]>::from(record.unwrap()));
        let mut stored = self.shard.freeze(FormatVersion::NEWEST).chain(records);
        stored.any(|bytes| bytes.windows(text.len()).any(|window| window == text.as_bytes()))
    }
}

fn assert_same(erased: &mut Rig, twin: &mut Rig, epochs: &[Closed]) {
    let (last, prefix, value_limit) = (epochs[epochs.len() - 1], Bytes::new(), None);
    let timeline = Selection { validity: Validity::Timeline, ..Selection::default() };
    let mut queries = vec![Query::Activity { first: Epoch(1), last: last.epoch, width: 1 }];
    for &at in epochs {
        let (key, after, staged) = (bytes("customer:1"), None, None);
        queries.extend([
            scan(View::At(at), timeline.clone()),
            Query::Get { key: key.clone(), view: View::At(at), valid_at: None, live_only: false },
            Query::History { key, now: last.closed_at, before: None, limit: 99, value_limit },
            Query::Diff {
                from: at,
                to: last,
                prefix: prefix.clone(),
                by_version: true,
                after,
                staged,
            },
            Query::Changes { epoch: at.epoch, prefix: prefix.clone(), value_limit, after: None },
            Query::Step { from: at.epoch, direction: Direction::Later, last: last.epoch },
        ]);
    }
    // A slice counts the writes of erased keys until it is rewritten.
    let counts = |query: &Query| matches!(query, Query::Activity { .. } | Query::Step { .. });
    queries.retain(|query| !(erased.shard.is_erasing() && counts(query)));
    for query in queries {
        assert_eq!(erased.ask(query.clone()), twin.ask(query.clone()), "{query:?}");
    }
    assert_eq!(erased.usage().keys, twin.usage().keys);
}

#[test]
fn erased_keys_are_in_no_epoch_and_then_in_no_file_and_the_others_keep_their_history() {
    for seed in 0..24 {
        let (mut random, bitemporal) = (Rng::with_seed(seed), seed % 3 == 0);
        let [mut erased, mut twin] =
            [(); 2].map(|()| Rig::new(CacheSettings { bitemporal, ..Default::default() }));
        let mut epochs = Vec::new();
        for round in 0..12 {
            for _ in 0..random.u8(..12) {
                let group = random.choice([SECRET, SECRET, "order:", "customer"]).unwrap();
                let (key, value) =
                    (format!("{group}{}", random.u8(..3)), group.repeat(random.usize(1..200)));
                let op = if random.u8(..4) == 0 { Op::delete(key) } else { put(&key, &value) };
                let op = op.valid_from(bitemporal.then(|| WallTime(random.i64(0..3))));
                erased.outcome(op.clone());
                (group != SECRET).then(|| twin.outcome(op));
            }
            let step = match round {
                2 => Rig::pin,
                4 if seed % 2 == 0 => Rig::age,
                _ => random.choice([Rig::tick, Rig::tick, Rig::archive]).unwrap(),
            };
            epochs.push([&mut erased, &mut twin].map(step)[0]);
        }
        assert!(erased.holds(SECRET));

        let listed = (0..3).map(|n| format!("{SECRET}{n}").into()).collect();
        erased.erase(if seed % 4 < 2 {
            KeySet::Listed(listed)
        } else {
            KeySet::Prefix(bytes(SECRET))
        });
        assert_same(&mut erased, &mut twin, &epochs);
        let again = put("customer:1", "anew").valid_from(bitemporal.then_some(WallTime(1)));
        let mut copy = Rig::new(CacheSettings::default());
        (copy.shard, copy.slices) =
            (load(erased.shard.freeze(FormatVersion::NEWEST), 1), erased.slices.clone());
        assert_same(&mut copy, &mut twin, &epochs);
        assert_eq!(copy.write(again.clone()).version, Version(1));

        (0..erased.slices.0.len())
            .for_each(|place| erased.slices.rewrite(&erased.shard, place..place + 1));
        erased.shard.note_erased(CACHE, 1);
        assert!(!erased.holds(SECRET), "seed {seed}");
        assert_eq!(erased.write(again.clone()), twin.write(again));
        epochs.push([&mut erased, &mut twin].map(Rig::archive)[0]);
        assert_same(&mut erased, &mut twin, &epochs);
    }
}

#[test]
fn a_slice_from_before_an_erasure_whose_keys_are_forgotten_is_never_read() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write(put("customer:1", "first"));
    let before = rig.tick();
    rig.write(put("customer:1", "second"));
    rig.archive();
    rig.erase(KeySet::Prefix(bytes(SECRET)));
    rig.shard.note_erased(CACHE, 1);
    let search = rig.shard.search(CACHE, &scan(View::At(before), Selection::default())).unwrap();
    assert!(search.run(&rig.slices.0).is_err());
}

#[test]
fn an_erasure_waits_for_a_batch_on_its_keys_and_takes_staged_rows_along() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.open_stage(None);
    rig.stage(1, [put("customer:1", "staged"), put("order:1", "staged")]);
    rig.prepare(1, [put("customer:2", "prepared")]);
    assert_eq!(rig.erase(KeySet::Prefix(bytes(SECRET))), Reply::Locked);
    rig.apply(Command::finish(asof_core::shard::BatchId(1), Some(Epoch(2))));

    rig.erase(KeySet::Prefix(bytes(SECRET)));
    rig.shard.note_erased(CACHE, 1);
    assert!(!rig.holds(SECRET));
    assert_eq!(rig.publish().added, 1);
}

#[test]
fn a_listing_that_stood_at_an_erased_version_fails_and_neither_repeats_nor_skips() {
    for is_archived in [false, true] {
        let mut rig = Rig::new(CacheSettings::default());
        rig.write_all([put("a", "1"), put("customer:1", "2"), put("z", "3")]);
        let epoch = if is_archived { rig.archive() } else { rig.tick() }.epoch;
        rig.erase(KeySet::Prefix(bytes(SECRET)));
        let mut after = |key| {
            let after = Some((bytes(key), Version(1)));
            rig.ask(Query::Changes { epoch, prefix: Bytes::new(), value_limit: None, after })
        };
        assert_eq!(after("customer:1"), Err(Obstacle::Erased));
        assert!(matches!(after("a"), Ok(Answer::Changes { rows, .. }) if rows.len() == 1));
    }
}
