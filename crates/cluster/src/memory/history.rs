//! How much history each cache holds on this node, and how much room there is for it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asof_core::{ArchiveSpace, CacheId, Eviction, Keep};
use parking_lot::Mutex;

use super::budget::{MemoryBudget, SHED_AT_PERCENT, with_slack};
use crate::env::size;
use crate::replica::Replicas;
use crate::storage::DiskSpace;

/// What one live cache holds on this node, in bytes.
#[derive(Clone, Default)]
pub(crate) struct CacheHistory {
    pub(crate) is_forever: bool,
    /// Superseded versions in memory, but for those that only a pin keeps.
    pub(crate) in_memory: u64,
    pub(crate) on_disk: u64,
}

pub(crate) struct HistoryUsage {
    pub(crate) caches: BTreeMap<CacheId, CacheHistory>,
    pub(crate) disk: ArchiveSpace,
    /// The memory that is left for history if every cache that can evict does.
    memory_room: u64,
}

impl HistoryUsage {
    pub(crate) fn measure(replicas: &Replicas, budget: &MemoryBudget, disk: &DiskSpace) -> Self {
        let (meta, mut movable) = (replicas.meta.read(), 0);
        let mut caches = BTreeMap::new();
        for (id, cache) in meta.catalog.live_caches() {
            let is_forever = cache.settings.history == Keep::Forever;
            caches.insert(id, CacheHistory { is_forever, ..CacheHistory::default() });
        }
        for (id, usage) in replicas.all().iter().flat_map(|replica| replica.cell.summary().usage) {
            caches.entry(id).and_modify(|cache| cache.in_memory += usage.history);
            let evicts =
                meta.catalog.cache(id).is_some_and(|it| it.settings.eviction == Eviction::Lru);
            movable += usage.history + if evicts { usage.latest } else { 0 };
        }
        let slices = replicas.archive.all();
        for slice in &slices {
            caches.entry(slice.summary.id.cache).and_modify(|cache| cache.on_disk += slice.bytes);
        }
        let firm = budget.used().saturating_sub(with_slack(movable));
        let memory_room = budget.share(SHED_AT_PERCENT).saturating_sub(firm);
        Self { caches, disk: disk.for_archive(slices.iter().map(|it| it.bytes).sum()), memory_room }
    }

    /// The sum of `bytes` over the `forever` caches.
    pub(crate) fn forever(&self, bytes: impl Fn(&CacheHistory) -> u64) -> u64 {
        self.caches.values().filter(|cache| cache.is_forever).map(bytes).sum()
    }

    /// The disk space that the `forever` caches may take. The rest is left to the others.
    pub(crate) fn disk_for_forever(&self) -> u64 {
        self.disk.limit / 4 * 3
    }

    /// The history that can neither move to disk nor be given up.
    pub(crate) fn stuck_in_memory(&self) -> u64 {
        let disk_room = self.disk_for_forever().saturating_sub(self.forever(|cache| cache.on_disk));
        self.forever(|cache| cache.in_memory).saturating_sub(disk_room)
    }

    /// The `forever` caches that must take no more writes, each with the bytes that it holds. When
    /// they have outgrown their share of the disk and half of the memory, that is all but the tiny.
    pub(crate) fn full_caches(&self, tiny: u64) -> Vec<(CacheId, u64)> {
        let held = |cache: &CacheHistory| cache.on_disk + with_slack(cache.in_memory);
        let on_disk = self.disk_for_forever().max(self.forever(|cache| cache.on_disk));
        let is_over = self.forever(held) > on_disk + self.memory_room / 2;
        let full = self.caches.iter().filter(|(_, it)| is_over && it.is_forever && held(it) > tiny);
        full.map(|(&id, cache)| (id, cache.on_disk + cache.in_memory)).collect()
    }
}

/// The `forever` caches whose writes are refused, each with the reason.
#[derive(Default)]
pub(crate) struct FullCaches {
    /// Those that are full on this node, and those that are on a peer.
    reasons: Mutex<[Vec<(CacheId, String)>; 2]>,
    any: AtomicBool,
}

impl FullCaches {
    #[inline]
    pub(crate) fn reason(&self, cache: CacheId) -> Option<String> {
        let reasons = self.any.load(Relaxed).then(|| self.reasons.lock())?;
        reasons.iter().flatten().find(|(id, _)| *id == cache).map(|(_, why)| why.clone())
    }

    pub(crate) fn own(&self) -> Vec<(CacheId, String)> {
        self.reasons.lock()[0].clone()
    }

    pub(crate) fn set_own(
        &self,
        node: &str,
        is_durable: bool,
        caches: Vec<(CacheId, String, u64)>,
    ) {
        let limit = if is_durable { "max_disk" } else { "max_memory" };
        let describe = |(id, name, bytes)| {
            let why = format!(
                "{node} has no room for more history of {name}, which keeps it for ever and holds \
                 {}, so that cache takes only deletes. Raise {limit}, or give it a shorter history",
                size(bytes)
            );
            (id, why)
        };
        self.set(0, caches.into_iter().map(describe).collect());
    }

    pub(crate) fn set_from_peers(&self, caches: Vec<(CacheId, String)>) {
        self.set(1, caches);
    }

    fn set(&self, place: usize, caches: Vec<(CacheId, String)>) {
        let mut reasons = self.reasons.lock();
        reasons[place] = caches;
        self.any.store(reasons.iter().any(|caches| !caches.is_empty()), Relaxed);
    }
}
