//! How much history each cache holds on this node, and how much room there is for it.

use std::collections::BTreeMap;

use asof_core::{ArchiveSpace, CacheId, Eviction, Keep};

use super::budget::{MemoryBudget, SHED_AT_PERCENT, with_slack};
use crate::replica::Replicas;
use crate::storage::DiskSpace;

/// What one live cache holds on this node, in bytes.
#[derive(Clone, Default)]
pub(crate) struct CacheHistory {
    pub(crate) is_forever: bool,
    /// Superseded versions in memory, but for those that only a pin keeps.
    pub(crate) in_memory: u64,
    pub(crate) on_disk: u64,
    /// The memory of the versions that only a pin keeps.
    pub(crate) pinned: u64,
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
        for (id, cache) in meta.catalog.growing_caches() {
            let is_forever = cache.settings.history == Keep::Forever;
            caches.insert(id, CacheHistory { is_forever, ..CacheHistory::default() });
        }
        for (id, usage) in replicas.all().iter().flat_map(|replica| replica.cell.summary().usage) {
            if let Some(cache) = caches.get_mut(&id) {
                cache.in_memory += usage.history;
                cache.pinned += usage.pinned;
            }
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
