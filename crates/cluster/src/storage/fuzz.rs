//! Fuzzes a folder's files: any content either loads into a usable state, or is rejected with an
//! error that names the file.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_core::meta::{self, Group, Meta};
use asof_core::shard::{self, Command, Ops, Shard};
use asof_core::{CacheId, FormatVersion, NodeId, Op, ShardId, WallTime};
use asof_format::folder::{Admission, Identity, Stage};
use asof_format::log::{
    Commands, Coverage, Entry, GroupState, LogCounts, LogId, Payload, Proposal, end,
};
use asof_fuzz::{decode, encode, fuzz, join, split, store};
use openraft::type_config::alias::{EntryOf, SnapshotMetaOf};

use super::records::Key;
use super::recovery::Inventory;
use super::{CheckpointFile, IdentityFile, LocalDisk, identity};
use crate::consensus::{Convert, Types};
use crate::state::Loaded;

const NEWEST: FormatVersion = FormatVersion::NEWEST;
const SHARD: Group = Group::Shard(ShardId(0));

fn id(index: u64) -> LogId {
    LogId { term: 2, leader: 1, index }
}

/// A membership of two voters and a learner.
fn members() -> Vec<u8> {
    encode(&(vec![vec![1_u64, 2]], vec![3_u64]))
}

#[test]
fn fuzz_node_json() {
    let admission = Admission { cluster: 7, name: "node-1".into(), shards: 8, joined_at: 1 };
    let samples = [Stage::Joining, Stage::Founding(admission.clone()), Stage::Member(admission)]
        .map(|stage| {
            serde_json::to_vec(&Identity { format: NEWEST, node: NodeId(9), stage }).unwrap()
        });
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |text: &[u8]| {
        store(file.path(), text);
        identity::read(&LocalDisk, file.path())
            .map(|identity| serde_json::to_vec(&identity.unwrap()).unwrap())
    };
    fuzz(&samples, 1_000, |input| {
        read(input)
            .inspect(|written| assert_eq!(&read(written).unwrap(), written))
            .inspect_err(|error| assert!(error.to_string().contains(file.path().to_str().unwrap())))
            .is_ok()
    });
}

#[test]
fn fuzz_log_records() {
    let ops = Ops { cache: CacheId(0), ops: vec![Op::put("k", "v")], return_outcomes: true };
    let write = shard::Entry { commands: vec![Command::Write(ops)], ..Default::default() };
    let lapse = meta::Entry { now: WallTime(5), actor: "a".into(), command: meta::Command::Lapse };
    let entry = |group, index, payload| {
        (Key::Entry(group, index), encode(&Entry { id: id(index), payload }))
    };
    let state = GroupState { committed: Some(id(5)), purged: Some(id(3)), ..Default::default() };
    let records = [
        (Key::State(SHARD), encode(&state)),
        entry(SHARD, 3, Payload::Blank),
        entry(SHARD, 4, Payload::Membership(decode(&members()).unwrap())),
        entry(
            SHARD,
            5,
            Payload::Proposal(Proposal {
                version: NEWEST,
                commands: Commands::Shard(Arc::new(write)),
            }),
        ),
        entry(
            Group::Meta,
            0,
            Payload::Proposal(Proposal {
                version: FormatVersion::V1,
                commands: Commands::Meta(Arc::new(lapse)),
            }),
        ),
        (Key::Counts, encode(&LogCounts { batches: 4, entries: 3 })),
    ];
    let sample = join(records.iter().flat_map(|(key, value)| [key.encode().into(), value.clone()]));
    fuzz(&[sample], 3_000, |input| {
        let pieces = split(input);
        let records: BTreeMap<_, _> =
            pieces.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect();
        let found = records.iter().map(|(&key, &value)| Ok((key.into(), value.into())));
        let Ok(inventory) = Inventory::of(found, 1) else { return false };
        assert!(records.keys().all(|&key| Key::decode(key).unwrap().encode() == key));
        // Every entry that the inventory lists can be found by its key, and converted for Raft.
        for (group, log) in inventory.groups {
            let indexes = end(log.state.purged)..end(log.last.or(log.state.purged));
            assert_eq!(indexes.clone().count(), log.entry_sizes.len());
            for index in indexes {
                let entry: Entry = decode(records[&Key::Entry(group, index).encode()[..]]).unwrap();
                let entry: EntryOf<Types> = entry.convert();
                assert_eq!(Convert::<Entry>::convert(entry).id.index, index);
            }
        }
        true
    });
}

#[test]
fn fuzz_checkpoint_files() {
    let head = |group| [encode(&(group, (Some(id(9)), Some(id(2))))), members()].concat();
    let samples = [
        join([head(Group::Meta), Meta::default().into_checkpoint(NEWEST).unwrap(), Vec::new()]),
        join([head(SHARD), join(Shard::new(ShardId(0), 1).freeze(NEWEST)), Vec::new()]),
    ];
    let folder = tempfile::tempdir().unwrap();
    let identity = Arc::new(IdentityFile::open(Arc::new(LocalDisk), folder.path()).unwrap());
    let load = |group: Group, frames: &[u8]| {
        let name = format!("{group}.checkpoint").replace(' ', "-");
        store(&folder.path().join(&name), &[b"asofckpt\x02\0\0\0", frames].concat());
        let loaded =
            CheckpointFile::new(Arc::new(LocalDisk), folder.path(), group, identity.clone())
                .load(4, |version, chunks| Loaded::build(group, version, chunks));
        loaded.inspect_err(|error| assert!(error.to_string().contains(&name), "{error}")).ok()?
    };
    fuzz(&samples, 500, |input| {
        let group = decode(input).unwrap_or(SHARD);
        // A mutated input hardly ever passes a checksum, so each piece is given a valid one.
        let frame = |bytes: &[u8]| {
            let head = [bytes.len() as u32, crc32fast::hash(bytes)].map(u32::to_le_bytes);
            [head.as_flattened(), bytes].concat()
        };
        let sealed: Vec<u8> = split(input).into_iter().flat_map(frame).collect();
        let Some((coverage, loaded)) = load(group, input).or_else(|| load(group, &sealed)) else {
            return false;
        };
        let meta: SnapshotMetaOf<Types> = coverage.convert();
        assert!(end(Convert::<Coverage>::convert(&meta).applied) >= 4);
        let chunks: Vec<_> = match loaded {
            Loaded::Meta(meta) => vec![meta.into_checkpoint(NEWEST).unwrap().into()],
            Loaded::Shard(shard) => shard.freeze(NEWEST).collect(),
        };
        Loaded::build(group, NEWEST, &mut chunks.into_iter().map(Ok)).unwrap();
        true
    });
}
