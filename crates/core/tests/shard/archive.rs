//! A stand-in for a replica's archive, in memory, and scenarios of history that has left the shard.

use std::sync::Arc;

use asof_core::archive::{
    ArchiveError, KeepRule, MemoryFile, Put, Slice, SliceId, Span, next_merge, next_to_thin,
    rewrite,
};
use asof_core::shard::{Answer, Command, Obstacle, Query, Recalled, Reply, Shard, View};
use asof_core::{
    Action, CacheSettings, Condition, Epoch, Expiry, ExpiryRule, FormatVersion, Op, Selection,
    ShardId, SmallVersion, Verdict, Version, WallTime,
};
use bytes::Bytes;

use crate::rig::{CACHE, Rig, bytes, each_layout, load, ops, put};

#[derive(Clone, Default)]
pub(crate) struct Slices(pub Vec<Arc<Slice>>);

fn slice(span: Span, write: impl FnOnce(SliceId, Put) -> Result<(), ArchiveError>) -> Arc<Slice> {
    let (id, mut file) = (SliceId { shard: ShardId(0), cache: CACHE, span }, MemoryFile::default());
    write(id, &mut |key, value| {
        file.push(key, value);
        Ok(())
    })
    .unwrap();
    let bytes = file.bytes();
    Arc::new(Slice::open(id, Arc::new(file), bytes).unwrap())
}

impl Slices {
    /// Archives as far as the shard has been ordered to.
    pub(crate) fn catch_up(&mut self, shard: &mut Shard) {
        let Some((_, progress)) = shard.archives().next() else { return };
        let after = self.0.last().map_or(Epoch(0), |last| last.span().through);
        let span = Span { after, through: progress.ordered };
        if span.after < span.through {
            let flush = shard.flush(CACHE, span).unwrap();
            self.0.push(slice(span, |_, put| flush.write(&self.0, put)));
        }
        shard.note_archived(CACHE, progress.ordered);
    }

    pub(crate) fn rewrite(&mut self, shard: &Shard, places: std::ops::Range<usize>) {
        let (inputs, rule) = (&self.0[places.clone()], shard.keep_rule(CACHE).unwrap());
        let through = inputs[inputs.len() - 1].span().through;
        let span = Span { after: inputs[0].span().after, through };
        let merged = slice(span, |id, put| rewrite(id, inputs, &self.0, &rule, put));
        self.0.splice(places, [merged]);
    }

    /// Thins and merges until there is nothing left to do.
    pub(crate) fn compact(&mut self, shard: &Shard) {
        let rule = shard.keep_rule(CACHE).unwrap();
        while let Some(places) =
            next_to_thin(&self.0, &rule).or_else(|| next_merge(&self.0, &rule, u64::MAX))
        {
            self.rewrite(shard, places);
        }
    }

    /// Replaces one slice with what another replica has of its span.
    pub(crate) fn replace_from(&mut self, place: usize, peer: &Self) {
        let span = self.0[place].span();
        let parts = peer.0.iter().filter_map(|theirs| {
            let (part, inputs) = (theirs.span().overlap(span)?, std::slice::from_ref(theirs));
            let rule = KeepRule::keeping_all_of(&theirs.summary);
            Some(slice(part, |id, put| rewrite(id, inputs, inputs, &rule, put)))
        });
        self.0.splice(place..=place, parts.collect::<Vec<_>>());
    }

    pub(crate) fn recall(&self, shard: &Shard, commands: &[Command]) -> Vec<Recalled> {
        shard.recall(commands).iter().map(|recall| recall.finish(&self.0).unwrap()).collect()
    }

    /// Answers a query as a replica does. The sweep runs while the archive is being searched.
    pub(crate) fn query(&self, shard: &mut Shard, query: &Query) -> Result<Answer, Obstacle> {
        match shard.query(CACHE, query) {
            Err(Obstacle::Archived) => {
                let found = shard.search(CACHE, query).unwrap().run(&self.0).unwrap();
                shard.sweep();
                shard.query_with(CACHE, query, Some(&found))
            }
            answer => answer,
        }
    }

    fn versions(&self) -> u64 {
        self.0.iter().map(|slice| slice.summary.versions).sum()
    }

    fn bytes(&self) -> u64 {
        self.0.iter().map(|slice| slice.bytes).sum()
    }
}

#[test]
fn deleted_keys_leave_memory_and_one_that_comes_back_goes_on_with_its_numbering() {
    each_layout(|mut rig| {
        rig.write_all((0..20_000).map(|n| put(&format!("session:{n}"), "cart")));
        let before = rig.tick();
        let full = rig.usage().bytes();
        rig.write_all((0..20_000).map(|n| Op::delete(format!("session:{n}"))));
        assert!(rig.usage().history > rig.usage().latest * 3, "{:?}", rig.usage());
        let after = rig.archive();
        assert!(rig.usage().versions == 0 && rig.usage().bytes() < full / 50, "{:?}", rig.usage());

        assert_eq!(rig.rows(View::At(before), Selection::default()).len(), 20_000);
        assert_eq!(rig.changes(after.epoch).unwrap().len(), 20_000);
        assert_eq!(rig.write(put("session:7", "again")).version, Version(3));
        assert_eq!(rig.history("session:7"), [(3, None), (2, Some(4)), (1, Some(3))]);
        rig.age();
        assert_eq!(rig.write(put("session:8", "again")).version, Version(1), "it is forgotten");
    });
}

#[test]
fn a_write_whose_look_up_is_older_than_the_last_order_is_not_applied() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write_all([put("other", "v"), put("k", "v")]);
    rig.archive();
    let commands = vec![Command::Write(ops([put("k", "late")]))];
    let recalled = rig.slices.recall(&rig.shard, &commands);
    rig.write(Op::delete("k"));
    rig.archive();
    let entry = asof_core::shard::Entry { now: rig.now, commands, recalled, ..Default::default() };
    assert_eq!(rig.shard.apply(&entry), [Reply::NotRecalled]);
    assert!(!rig.shard.put(CACHE, (b"k", b"fast"), None, rig.now, Epoch(0)));
    assert_eq!(rig.write(put("k", "late")).version, Version(3));
}

#[test]
fn an_archived_invalidation_holds_off_a_slow_fill_until_its_race_window_ends() {
    let mut rig = Rig::new(CacheSettings::default());
    let fill = || put("k", "stale").when(Condition::Newer(SmallVersion(4)));
    rig.write(Op::delete("k").when(Condition::Newer(SmallVersion(5))));
    rig.archive();
    rig.age();
    rig.slices.compact(&rig.shard);
    assert_eq!(rig.verdict(fill()), Verdict::Refused);
    rig.now.0 += 60_000;
    rig.tick();
    rig.slices.compact(&rig.shard);
    assert_eq!((rig.slices.versions(), rig.verdict(fill())), (0, Verdict::Written));
}

#[test]
fn below_the_horizon_the_archive_keeps_only_what_a_snapshot_sees() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write_all([put("changed", "pinned"), put("deleted", "pinned")]);
    let snapshot = rig.pin();
    for round in 0..20 {
        rig.write_all([put("changed", &round.to_string()), Op::delete("deleted")]);
        rig.write_all([put(&format!("brief{round}"), "v"), Op::delete(format!("brief{round}"))]);
        rig.archive();
    }
    rig.age();
    rig.slices.compact(&rig.shard);
    assert_eq!(rig.slices.versions(), 3, "two values, and the tombstone of one");
    assert_eq!(rig.rows(View::At(snapshot), Selection::default()).len(), 2);
    assert_eq!(rig.history("deleted"), [(2, None), (1, Some(3))]);

    rig.retain(|cache| cache.pins.clear());
    rig.slices.compact(&rig.shard);
    assert_eq!((rig.slices.versions(), rig.slices.0.len()), (0, 1));
}

#[test]
fn a_replica_that_is_behind_its_thinned_slices_does_not_answer_from_them() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write(put("k", "old"));
    let at = rig.tick();
    rig.write(put("k", "new"));
    rig.archive();
    let restarted = load(rig.shard.freeze(FormatVersion::NEWEST), 1);
    rig.age();
    rig.slices.compact(&rig.shard);
    let query = Query::Get { key: bytes("k"), view: View::At(at), valid_at: None, live_only: true };
    let found = restarted.search(CACHE, &query).unwrap().run(&rig.slices.0);
    assert!(matches!(found, Err(ArchiveError::Thinned)));
}

#[test]
fn a_missing_slice_fails_the_reads_that_need_it_and_no_others() {
    let mut rig = Rig::new(CacheSettings::default());
    let moments = ["a", "b", "c"].map(|value| {
        rig.write(put("k", value));
        rig.archive()
    });
    rig.slices.0[1] = Arc::new(Slice::missing(rig.slices.0[1].summary.id));
    assert_eq!(rig.value_at("k", moments[1]), Some(bytes("b")));
    let view = View::At(moments[0]);
    let query = Query::Get { key: bytes("k"), view, valid_at: None, live_only: true };
    let found = rig.shard.search(CACHE, &query).unwrap().run(&rig.slices.0);
    assert!(
        matches!(found, Err(ArchiveError::Unreadable(span, _)) if span == rig.slices.0[1].span())
    );
}

#[test]
fn a_change_of_expiry_copies_no_value_in_memory_in_a_checkpoint_or_in_the_archive() {
    for length in [500, 10_000] {
        let mut rig = Rig::new(CacheSettings::default());
        let value: Bytes = (0..length).map(|n| (n * n) as u8).collect();
        let empty = rig.usage().bytes();
        rig.write(Op::put("session", value.clone()));
        let slide =
            |n: i64| Action::Expire(Expiry::At(WallTime(9_000_000 + n)), ExpiryRule::default());
        (0..20_000).for_each(|n| rig.write_all([Op::new("session", slide(n))]));
        let checkpoint: usize = rig.shard.freeze(FormatVersion::NEWEST).map(|it| it.len()).sum();
        assert!(checkpoint < 400_000, "{checkpoint}");
        rig.swept_or_not(|rig| assert!(rig.usage().bytes() < 1_300_000, "{:?}", rig.usage()));

        rig.archive();
        assert!(rig.slices.bytes() < 1_000_000, "{}", rig.slices.bytes());
        assert!(
            rig.usage().bytes() < empty + 30_000 && rig.usage().history == 0,
            "{:?}",
            rig.usage()
        );
        for version in [1, 2, 12_345, 20_001] {
            let query = Query::Version { key: bytes("session"), version: Version(version) };
            let Ok(Answer::Record(Some(record))) = rig.ask(query) else { panic!() };
            assert_eq!(record.value.unwrap(), value);
        }
    }
}

/// The sizes are beyond every limit on a run, a list and a page.
#[test]
fn long_histories_and_large_pages_read_the_same_from_the_archive() {
    for bitemporal in [false, true] {
        let settings = CacheSettings { bitemporal, ..CacheSettings::default() };
        let (mut rigs, mut moments) = ([Rig::new(settings), Rig::new(settings)], Vec::new());
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..4 {
            let op = |_| {
                let key = if random.bool() { "hot".into() } else { random.u32(..4000).to_string() };
                let op = match random.usize(..8) {
                    0 | 1 => Op::delete(key),
                    length => Op::put(key, vec![random.u8(..); length * 60]),
                };
                op.valid_from(bitemporal.then(|| WallTime(random.i64(..).rem_euclid(900))))
            };
            let writes: Vec<_> = (0..9000).map(op).collect();
            rigs.iter_mut().for_each(|rig| rig.write_all(writes.clone()));
            rigs[0].tick();
            moments.push(rigs[1].archive());
        }
        rigs[1].slices.rewrite(&rigs[1].shard, 1..3);
        let (from, to, prefix, now) = (moments[0], moments[2], Bytes::new(), rigs[0].now);
        let scan = |reverse| Query::Scan {
            view: View::At(moments[1]),
            selection: Selection {
                validity: asof_core::Validity::Timeline,
                ..Selection::default()
            },
            after: None,
            reverse,
            limit: 1000,
            value_limit: None,
            with_deleted: true,
            staged: None,
        };
        let queries = [
            scan(false),
            scan(true),
            Query::Diff {
                from,
                to,
                prefix: prefix.clone(),
                by_version: true,
                after: None,
                staged: None,
            },
            Query::Changes { epoch: moments[1].epoch, prefix, value_limit: None, after: None },
            Query::History {
                key: bytes("hot"),
                now,
                before: None,
                limit: 5000,
                value_limit: Some(9),
            },
        ];
        for query in queries {
            let [in_memory, archived] = rigs.each_mut().map(|rig| rig.ask(query.clone()).unwrap());
            assert!(in_memory == archived, "{query:?}");
        }
    }
}

#[test]
fn a_snapshot_of_a_dropped_cache_lists_a_key_whose_pinned_value_is_archived() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write(put("k", "pinned"));
    let snapshot = rig.pin();
    rig.write(put("k", "later"));
    rig.archive();
    rig.retain(|cache| cache.dropped = true);
    while rig.shard.sweep() {}
    assert_eq!(rig.rows(View::At(snapshot), Selection::default()).len(), 1);
}

#[test]
fn a_replica_that_is_behind_its_slices_keeps_them_readable_at_a_pin_that_it_has_yet_to_learn() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write(put("k", "pinned"));
    let at = rig.tick();
    rig.write(put("k", "new"));
    rig.archive();
    let restarted = load(rig.shard.freeze(FormatVersion::NEWEST), 1);
    rig.retain(|cache| cache.pins.push(at.epoch));
    rig.age();
    rig.slices.compact(&rig.shard);
    rig.slices.rewrite(&restarted, 0..1);
    assert_eq!(rig.rows(View::At(at), Selection::default()).len(), 1);
}
