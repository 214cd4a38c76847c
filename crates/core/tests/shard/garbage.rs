//! Damaged log entries and meta checkpoints are refused, or decode to something that works.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{self, Group, Member, Meta, Target};
use asof_core::shard::{BatchId, Command, Entry};
use asof_core::{
    Action, CacheChange, Closed, Condition, Epoch, Expiry, Keep, LeaseId, NodeId, Op, Reshape,
    ShardId, SmallVersion, Version, WallTime,
};
use fastrand::Rng;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::checkpoints::sample;
use crate::rig::{CACHE, bytes, load, ops, put};

/// `clean` with a few bytes lost, changed, or swollen into the greatest number.
pub(crate) fn damaged(clean: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut damaged = clean.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..damaged.len());
        match random.u32(..8) {
            0 => _ = damaged.remove(at),
            1 => _ = damaged.splice(at..=at, [255, 255, 255, 255, 255, 255, 255, 255, 255, 1]),
            2 | 3 => damaged[at] = random.u8(..),
            _ => damaged[at] = random.u8(..6),
        }
    }
    damaged
}

/// Hands `exercise` each damaged copy of `value` that decodes.
fn each_survivor<T: Serialize + DeserializeOwned>(value: &T, tries: u32, exercise: impl Fn(T)) {
    let (clean, mut random) = (postcard::to_stdvec(value).unwrap(), Rng::with_seed(1));
    for len in 0..clean.len() {
        assert!(postcard::from_bytes::<T>(&clean[..len]).is_err());
    }
    let decode = |_| postcard::from_bytes(&damaged(&clean, &mut random)).ok();
    let decoded = (0..tries).filter_map(decode).map(exercise).count();
    assert!(decoded > 10, "only {decoded} decoded, so little was tried");
}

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
        CreateSnapshot { name: "s".into(), target: target(), ttl: Some(term) },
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
    assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&meta).unwrap()).as_ref(), Ok(&meta));
    meta
}

#[test]
fn a_damaged_meta_checkpoint_is_refused_or_works() {
    let log = meta_log();
    let meta = exercise(Meta::default(), &log[..9]);
    each_survivor(&meta, 4_000, |meta| _ = exercise(meta, &log));
}

#[test]
fn a_damaged_meta_entry_is_refused_or_applies() {
    each_survivor(&meta_log(), 4_000, |log| _ = exercise(Meta::default(), &log));
}

#[test]
fn a_damaged_shard_entry_is_refused_or_applies() {
    let rig = sample();
    let (batch, epoch, key) = (BatchId(3), Epoch(5), bytes("b"));
    let mut retention = rig.retention.clone();
    retention.index += 1;
    let closed = Closed { epoch, closed_at: rig.now };
    let commands = vec![
        Command::Write(ops([
            Op::new("n", Action::Increment(1)).when(Condition::Newer(SmallVersion(3))),
            Op::new("n", Action::IncrementDecimal("1.5e2".into())).returning_previous(),
            Op::new("x", Action::Put(bytes("v"), Expiry::After(Duration::from_secs(1)))),
        ])),
        Command::Commit { batch: BatchId(1), epoch },
        Command::Prepare { batch, home: ShardId(0), ops: ops([put("a", "v")]) },
        Command::Advance { closed, read_time: Epoch(4), retention: Arc::new(retention) },
        Command::Decide { batch, epoch },
        Command::Expire { cache: CACHE, keys: vec![key.clone()] },
        Command::Evict { cache: CACHE, keys: vec![(key, Version(1))] },
    ];
    let checkpoint: Vec<_> = rig.shard.freeze().collect();
    each_survivor(&Entry { now: rig.now, floor: epoch, commands }, 4_000, |entry| {
        let mut shard = load(checkpoint.clone(), 1);
        assert_eq!(shard.apply(&entry).len(), entry.commands.len());
        while shard.sweep() {}
    });
}
