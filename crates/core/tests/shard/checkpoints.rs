//! Freezing a shard, and loading what may be damaged.

use asof_core::shard::{BatchId, Command, Loader, Ops, Shard};
use asof_core::{
    Action, CacheId, CacheRetention, CacheSettings, Condition, Epoch, Expiry, FormatVersion, Op,
    ShardId, SmallVersion, WallTime,
};
use bytes::Bytes;

use crate::rig::{Rig, bytes, each_layout, load, ops, put};

pub(crate) fn try_load(chunks: &[Bytes]) -> Result<Shard, String> {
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
fn a_checkpoint_of_format_1_still_loads_and_is_what_a_cluster_of_that_version_writes() {
    let hex: String = include_str!("format-1.hex").split_whitespace().collect();
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let stored: Bytes = (0..hex.len()).step_by(2).map(byte).collect();
    let written: Vec<_> = sample().shard.freeze(FormatVersion::V1).collect();
    assert_eq!(written, std::slice::from_ref(&stored), "{:x}", written[0]);
    assert!(load([stored], 1).freeze(FormatVersion::V1).eq(written));
}

#[test]
fn a_frozen_shard_is_untouched_by_what_happens_next() {
    each_layout(|mut rig| {
        let value = |n: usize| "v".repeat(n % 1500);
        rig.write_all((0..3000).map(|n| put(&format!("{}", n * 2), &value(n))));
        let (frozen, expected) = (
            rig.shard.freeze(FormatVersion::NEWEST),
            rig.shard.freeze(FormatVersion::NEWEST).collect::<Vec<_>>(),
        );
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
    let chunks: Vec<_> = rig.shard.freeze(FormatVersion::NEWEST).collect();
    assert!(try_load(&chunks).is_ok());
    for index in 0..chunks.len() {
        assert!(try_load(&[&chunks[..index], &chunks[index + 1..]].concat()).is_err());
        assert!(try_load(&[&chunks[..=index], &chunks[index..]].concat()).is_err());
    }
    let other = Loader::new(ShardId(3), 1).push(&chunks[0]).unwrap_err();
    assert_eq!(other.to_string(), "it is of shard 0, not shard 3");
    let newer = try_load(&[Bytes::from_static(&[99, 0])]).err().unwrap();
    assert_eq!(newer, "it has format 99, which needs a newer release of asof");
}

#[test]
fn a_chunk_that_is_cut_short_is_refused() {
    let clean = sample().shard.freeze(FormatVersion::NEWEST).next().unwrap();
    assert!((0..clean.len()).all(|len| try_load(&[clean.slice(..len)]).is_err()));
}
