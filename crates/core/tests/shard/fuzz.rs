//! Any log entry, checkpoint or query is refused, or decodes to something that works.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::archive::{MemoryFile, Slice, all_after, rewrite};
use asof_core::meta::{self, Group, Member, Meta, Target};
use asof_core::shard::{BatchId, Command, Entry, Ops, Query, Shard, View};
use asof_core::{
    Action, CacheChange, CacheId, CacheSettings, Closed, Condition, Direction, Epoch, Expiry,
    FormatVersion, Keep, Layout, LeaseId, NodeId, Op, Position, Reshape, Retention, Selection,
    ShardId, SmallVersion, Validity, Version, WallTime,
};
use asof_fuzz::{decode, encode, fuzz, join, split};
use bytes::Bytes;

use crate::checkpoints::{sample, try_load};
use crate::rig::{CACHE, Rig, bytes, load, ops, put, scan, whole};

const CACHES: [CacheId; 2] = [CACHE, CacheId(2)];

fn meta_log() -> Vec<meta::Entry> {
    use meta::Command::*;
    let (one, two, term) = (NodeId(1), NodeId(2), Duration::from_secs(5));
    let target = || Target { epoch: Some(Epoch(1)), caches: vec!["c".into()] };
    let change = CacheChange { history: Some(Keep::For(term)), ..CacheChange::default() };
    let commands = [
        Found {
            id: one,
            member: Member::default(),
            shards: 2,
            replicas: 2,
            history: Keep::Forever,
        },
        Join { id: two, member: Member::default(), replaces: vec![] },
        Placed { group: Group::Meta, generation: 1 },
        CreateCache { name: "c".into(), settings: change },
        Open { epoch: Epoch(1) },
        Publish { epoch: Epoch(1) },
        CreateSnapshot { name: "s".into(), target: target(), ttl: Some(term), message: None },
        Pin { target: target(), term },
        Open { epoch: Epoch(2) },
        Publish { epoch: Epoch(2) },
        Shed { node: one, to: Epoch(2) },
        Renew(LeaseId(7)),
        ChangeCache { name: "c".into(), change },
        Announce { id: two, address: "there".into(), replicas: Some(1) },
        Reshape { reshape: self::Reshape::Drain("node-2".into()), down: vec![] },
        DropCache { name: "c".into() },
        Release(LeaseId(7)),
        Lapse,
    ];
    let entry = |command| meta::Entry { now: WallTime(9), actor: String::new(), command };
    commands.map(entry).into()
}

/// Applies entries, reads after each, and checks that the result decodes again.
fn exercise(mut meta: Meta, log: &[meta::Entry]) -> Meta {
    for (index, entry) in (0..).zip(log) {
        _ = meta.apply(index, entry);
        let read_time = meta.timeline.read_time();
        _ = (meta.closed(Epoch(1)), meta.closed_by(entry.now), meta.timeline.last_closed());
        _ = (meta.catalog.at("c", Epoch(0), read_time), meta.catalog.snapshots());
    }
    assert_eq!(read_meta(&write_meta(meta.clone())).as_ref(), Some(&meta));
    meta
}

fn write_meta(meta: Meta) -> Vec<u8> {
    meta.into_checkpoint(FormatVersion::NEWEST).unwrap()
}

fn read_meta(input: &[u8]) -> Option<Meta> {
    Meta::from_checkpoint(input, FormatVersion::NEWEST).ok()
}

#[test]
fn fuzz_meta_checkpoints() {
    let log = meta_log();
    let samples = [1, 9, 16].map(|entries| write_meta(exercise(Meta::default(), &log[..entries])));
    fuzz(&samples, 1_000, |input| read_meta(input).map(|meta| exercise(meta, &log)).is_some());
}

#[test]
fn fuzz_meta_entries() {
    fuzz(&[encode(&meta_log())], 1_000, |input| {
        decode(input).map(|log: Vec<_>| exercise(Meta::default(), &log)).is_some()
    });
}

/// One query of each kind.
fn queries() -> Vec<Query> {
    let at = |epoch| Closed { epoch: Epoch(epoch), closed_at: WallTime(1_002_000) };
    let (key, prefix, now) = (bytes("d"), Bytes::new(), WallTime(3_000_000));
    let after = Some(Position { key: bytes("a"), valid_from: Some(WallTime(1)) });
    let filters = vec!["n >= 1".parse().unwrap()];
    let timeline = Selection { validity: Validity::Timeline, ..Selection::default() };
    vec![
        Query::Get { key: bytes("a"), view: View::At(at(2)), valid_at: None, live_only: true },
        Query::Get {
            key: key.clone(),
            view: View::Latest(now),
            valid_at: Some(WallTime(6)),
            live_only: false,
        },
        Query::Version { key: bytes("c"), version: Version(1) },
        Query::History { key, now, before: Some(Version(2)), limit: 5, value_limit: Some(1) },
        scan(View::Latest(now), Selection::default()),
        scan(View::At(at(3)), timeline),
        Query::Aggregate {
            at: at(3),
            selection: Selection { filters, ..Selection::default() },
            fields: vec!["n".into()],
            group_by: Some("g".into()),
            after: after.clone(),
            staged: None,
        },
        Query::Diff {
            from: at(2),
            to: at(3),
            prefix: prefix.clone(),
            by_version: true,
            after,
            staged: None,
        },
        Query::Changes { epoch: Epoch(4), prefix, value_limit: None, after: None },
        Query::Activity { first: Epoch(1), last: Epoch(3), width: 2 },
        Query::Step { from: Epoch(3), direction: Direction::Earlier, last: Epoch(3) },
        Query::Digest { at: at(3), name: "c".into(), after: None },
        Query::Held { pins: vec![Epoch(2)], after: None },
    ]
}

/// Reads, commits, writes, ages and sweeps, and checks that the result loads again.
fn exercise_shard(mut shard: Shard, queries: &[Query]) {
    let mut retention = Retention::clone(shard.retention());
    retention.index = retention.index.saturating_add(1);
    for cache in retention.caches.values_mut() {
        (cache.horizon, cache.pins) = (cache.horizon.max(shard.closed()), Vec::new());
    }
    for cache in CACHES {
        queries.iter().for_each(|query| _ = shard.query(cache, query));
    }
    let now = WallTime(3_000_000);
    let writes =
        |cache| Command::Write(Ops { cache, ..ops(["a", "b", "c", "d"].map(|k| put(k, "v"))) });
    let commit = Command::Commit { batch: BatchId(1), epoch: Epoch(4) };
    let commands = [commit, Command::Retain(Arc::new(retention))];
    for command in commands.into_iter().chain(CACHES.map(writes)) {
        shard.apply(&Entry { now, commands: vec![command], ..Entry::default() });
        while shard.sweep() {}
    }
    _ = whole(&mut shard, &Default::default(), scan(View::Latest(now), Selection::default()));
    assert_eq!(try_load(&shard.freeze(FormatVersion::NEWEST).collect::<Vec<_>>()).err(), None);
}

#[test]
fn fuzz_shard_checkpoints() {
    let mut plain = Rig::new(CacheSettings { layout: Layout::Split, ..CacheSettings::default() });
    plain.write_all([put("a", r#"{"n":1}"#), put("a", ""), Op::delete("a"), put("b", "v")]);
    let (samples, queries) =
        ([sample(), plain].map(|rig| join(rig.shard.freeze(FormatVersion::NEWEST))), queries());
    fuzz(&samples, 3_000, |input| {
        let chunks: Vec<_> = split(input).into_iter().map(Bytes::copy_from_slice).collect();
        try_load(&chunks).map(|shard| exercise_shard(shard, &queries)).is_ok()
    });
}

#[test]
fn fuzz_shard_entries() {
    let rig = sample();
    let (batch, epoch, key) = (BatchId(3), Epoch(5), bytes("b"));
    let mut retention = rig.retention.clone();
    retention.index += 1;
    let closed = Closed { epoch, closed_at: rig.now };
    let dated = [put("d", "w").valid_from(Some(WallTime(7))), Op::delete("d")];
    let commands = vec![
        Command::Write(ops([
            Op::new("n", Action::Increment(1)).when(Condition::Newer(SmallVersion(3))),
            Op::new("n", Action::IncrementDecimal("1.5e2".into())).returning_previous(),
            Op::new("x", Action::Put(bytes("v"), Expiry::After(Duration::from_secs(1)))),
        ])),
        Command::Write(Ops { cache: CacheId(2), ..ops(dated) }),
        Command::Commit { batch: BatchId(1), epoch },
        Command::Prepare { batch, home: ShardId(0), ops: ops([put("a", "v")]) },
        Command::Advance { closed, read_time: Epoch(4), retention: Arc::new(retention) },
        Command::Decide { batch, epoch },
        Command::Expire { cache: CACHE, keys: vec![key.clone()] },
        Command::Evict { cache: CACHE, keys: vec![(key, Version(1))] },
    ];
    let checkpoint: Vec<_> = rig.shard.freeze(FormatVersion::NEWEST).collect();
    fuzz(
        &[encode(&Entry {
            now: rig.now,
            floor: epoch,
            commands,
            records_causes: true,
            ..Entry::default()
        })],
        2_000,
        |input| {
            let Some(entry) = decode::<Entry>(input) else { return false };
            // Replicas differ in their seeds, and must not in their answers.
            let [one, other] = [1, 2].map(|seed| {
                let mut shard = load(checkpoint.clone(), seed);
                let replies = shard.apply(&entry);
                while shard.sweep() {}
                (replies, shard.freeze(FormatVersion::NEWEST).collect::<Vec<_>>())
            });
            assert_eq!(one.0.len(), entry.commands.len());
            assert_eq!(one, other);
            true
        },
    );
}

#[test]
fn fuzz_shard_queries() {
    let mut rig = sample();
    rig.apply(Command::Commit { batch: BatchId(1), epoch: Epoch(4) });
    rig.write_all([put("f", r#"{"n":1.5,"g":"x"}"#), put("a", "unswept")]);
    rig.tick();
    let mut restarted = load(rig.shard.freeze(FormatVersion::NEWEST), 1);
    while restarted.sweep() {}
    let mut archived = archived_sample();
    fuzz(&queries().iter().map(encode).collect::<Vec<_>>(), 3_000, |input| {
        let Some(query) = decode::<Query>(input) else { return false };
        for cache in CACHES {
            let (answer, again) = (rig.shard.query(cache, &query), restarted.query(cache, &query));
            // Only a count of memory may depend on sweeping.
            assert!(answer == again || matches!(query, Query::Held { .. }), "{answer:?} {again:?}");
        }
        _ = archived.slices.query(&mut archived.shard, &query);
        true
    });
}

fn archived_sample() -> Rig {
    let mut rig = sample();
    rig.apply(Command::Commit { batch: BatchId(1), epoch: Epoch(4) });
    rig.write_all([put("f", r#"{"n":1.5}"#), put("f", r#"{"n":25}"#), Op::delete("f")]);
    rig.archive();
    rig
}

/// The input is the keys and values of a slice's records, in turn.
#[test]
fn fuzz_slices() {
    let (mut rig, queries) = (archived_sample(), queries());
    let (sound, rule) = (rig.slices.0[0].clone(), rig.shard.keep_rule(CACHE).unwrap());
    let records = sound.records(all_after(None)).unwrap().map(Result::unwrap);
    let sample = join(records.flat_map(|(key, value)| [key, value]));
    fuzz(&[sample], 2_000, |input| {
        let parts = split(input);
        let records: BTreeMap<_, _> = parts.as_chunks().0.iter().map(|&[k, v]| (k, v)).collect();
        let mut file = MemoryFile::default();
        records.into_iter().for_each(|(key, value)| file.push(key, value));
        let Ok(slice) = Slice::open(sound.summary.id, Arc::new(file), 0) else { return false };
        let slices = [Arc::new(slice)];
        for query in &queries {
            let found = rig.shard.search(CACHE, query).and_then(|search| search.run(&slices).ok());
            _ = rig.shard.query_with(CACHE, query, found.as_ref());
        }
        rewrite(sound.summary.id, &slices, &slices, &rule, &mut |_, _| Ok(())).is_ok()
    });
}
