//! The cluster that every run starts from, made once: a cache of each layout, and in each a key
//! whose small version is about to wrap.

use std::sync::LazyLock;

use asof_core::meta::{self, Member, Meta};
use asof_core::shard::{Command, Entry, Ops, Reply, Shard};
use asof_core::{
    CacheChange, CacheId, DEFAULT_CACHE, Epoch, Eviction, Keep, Layout, NodeId, Op, Record,
    ShardId, WallTime, shard_of,
};
use bytes::Bytes;

use crate::log::{Checkpoint, Machine};

pub(crate) const SHARDS: u16 = 3;
pub(crate) const START: WallTime = WallTime(1_000_000_000);
/// The two caches that are always there, and one that comes and goes.
pub(crate) const CACHES: [&str; 3] = [DEFAULT_CACHE, "split", "brief"];
/// The cache that evicts.
pub(crate) const LRU: CacheId = CacheId(1);
const WORN: usize = 65_534;

pub(crate) struct Origin {
    pub meta: Checkpoint,
    pub shards: Vec<Checkpoint>,
    /// Two for each shard; the first three lie in different shards.
    pub keys: Vec<Bytes>,
    pub records: Vec<(CacheId, Record)>,
}

pub(crate) static ORIGIN: LazyLock<Origin> = LazyLock::new(|| {
    let shards = shard_ids().map(|id| Shard::new(id, 0)).collect();
    let mut cluster = Founding { meta: Meta::default(), index: 0, shards };
    let (id, member, history) = (NodeId(1), Member::default(), Keep::Forever);
    cluster.meta(meta::Command::Found { id, member, shards: SHARDS, replicas: 3, history });
    let (layout, eviction) = (Some(Layout::Split), Some(Eviction::Lru));
    let settings = CacheChange { layout, eviction, ..CacheChange::default() };
    cluster.meta(meta::Command::CreateCache { name: CACHES[1].into(), settings });
    cluster.tick();

    let key = |place: u16| {
        let names = (0..).map(|number| Bytes::from(format!("k{number}")));
        let mut there = names.filter(|key| shard_of(key, SHARDS).0 == place % SHARDS);
        there.nth((place / SHARDS).into()).unwrap()
    };
    let keys: Vec<_> = (0..2 * SHARDS).map(key).collect();
    let records = vec![cluster.wear(CacheId(0), &keys[0]), cluster.wear(LRU, &keys[1])];
    cluster.tick();
    cluster.meta(meta::Command::Shed { node: id, to: Epoch(2) });
    cluster.tick();

    let save = |(shard, mut state): (ShardId, Shard)| {
        while state.sweep() {}
        Checkpoint { shard, applied: 0, chunks: state.save() }
    };
    let Founding { meta, index, shards } = cluster;
    let meta = Checkpoint { shard: ShardId(0), applied: index, chunks: meta.save() };
    Origin { meta, shards: shard_ids().zip(shards).map(save).collect(), keys, records }
});

pub(crate) fn shard_ids() -> impl Iterator<Item = ShardId> {
    (0..SHARDS).map(ShardId)
}

struct Founding {
    meta: Meta,
    index: u64,
    shards: Vec<Shard>,
}

impl Founding {
    fn meta(&mut self, command: meta::Command) {
        self.index += 1;
        let entry = meta::Entry { now: START, actor: String::new(), command };
        self.meta.apply(self.index, &entry).unwrap();
    }

    fn shard(&mut self, shard: ShardId, command: Command) -> Reply {
        let entry = Entry { now: START, floor: Epoch(0), commands: vec![command] };
        self.shards[usize::from(shard.0)].apply(&entry).remove(0)
    }

    fn tick(&mut self) {
        let epoch = self.meta.timeline.write_time();
        self.meta(meta::Command::Open { epoch });
        let (closed, read_time) = (self.meta.timeline.last_closed(), epoch.previous());
        for shard in shard_ids() {
            let retention = self.meta.retention.clone();
            self.shard(shard, Command::Retain(retention.clone()));
            self.shard(shard, Command::Advance { closed, read_time, retention });
        }
        self.meta(meta::Command::Publish { epoch });
    }

    fn wear(&mut self, cache: CacheId, key: &Bytes) -> (CacheId, Record) {
        let mut write = |times, return_outcomes| {
            let ops = vec![Op::put(key.clone(), "worn"); times];
            self.shard(shard_of(key, SHARDS), Command::Write(Ops { cache, ops, return_outcomes }))
        };
        write(WORN - 1, false);
        let Reply::Done { mut outcomes, .. } = write(1, true) else { panic!("no cache") };
        (cache, outcomes.remove(0).record.unwrap())
    }
}
