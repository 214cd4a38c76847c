//! A shard's side of erasure.
//!
//! `Erase` takes keys out of memory at once, and out of what any search of the archive finds. Each
//! replica then rewrites its slices in its own time, and reports that with [`Shard::note_erased`].
//! Until then it must remember the keys, in its checkpoints too.

use std::sync::Arc;

use asof_format::shard::KeySet;

use super::{Reply, Shard};
use crate::CacheId;

impl Shard {
    pub(super) fn erase(&mut self, caches: &[CacheId], keys: &Arc<KeySet>) -> Reply {
        let mut prepared =
            self.batches.prepared.values().filter(|it| caches.contains(&it.header.cache));
        if prepared.any(|it| it.header.is_whole || it.locks.iter().any(|key| keys.contains(key))) {
            return Reply::Locked;
        }
        self.erasures = self.erasures.saturating_add(1);
        for (_, table) in self.tables.iter_mut().filter(|(cache, _)| caches.contains(cache)) {
            table.erase(keys, self.erasures);
        }
        Reply::Erased { write_time: self.write_time, number: self.erasures }
    }

    /// The number of its last erasure.
    pub fn erasures(&self) -> u64 {
        self.erasures
    }

    /// Whether it remembers keys that its slices may still hold.
    pub fn is_erasing(&self) -> bool {
        self.erasures > 0 && self.tables.values().any(|table| !table.erasures.pending.is_empty())
    }

    /// The caches from which keys have ever been erased.
    pub fn erased_caches(&self) -> Vec<CacheId> {
        let erased = self.tables.iter().filter(|(_, table)| table.erasures.last > 0);
        erased.map(|(&cache, _)| cache).collect()
    }

    /// Forgets the keys of a cache's erasures up to `number`, which no slice here has any more.
    pub fn note_erased(&mut self, cache: CacheId, number: u64) {
        if let Some(erasures) = self.tables.get_mut(&cache).map(|table| &mut table.erasures) {
            erasures.pending.retain(|(pending, _)| *pending > number);
            erasures.forgotten = erasures.forgotten.max(number);
        }
    }
}
