//! The `forever` caches that have no more room for history, here or on a peer.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asof_core::CacheId;
use parking_lot::Mutex;

use crate::env::size;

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
