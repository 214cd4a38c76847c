//! Fits the catalog to the shards of one surviving node, which may be ahead of its copy of meta.

use asof_format::meta::CacheEntry;

use super::Catalog;
use crate::{CacheRetention, CacheSettings, Retention};

impl Catalog {
    /// Gives up whatever a shard with this retention no longer keeps, and adds the caches that only
    /// it knows. `is_newer` says that it would have every cache that is not gone.
    pub(in crate::meta) fn fit_to(&mut self, retention: &Retention, is_newer: bool) {
        self.leases.clear();
        self.undos.clear();
        // This node may lack some of their rows.
        self.stages.clear();
        self.abandon_unleased_restore();
        let first_unknown = self.next_cache;
        for (&id, kept) in &retention.caches {
            let CacheRetention { settings, created, horizon, dropped, restoring, .. } = *kept;
            self.next_cache = self.next_cache.max(id.0.saturating_add(1));
            if id.0 >= first_unknown && !dropped && !restoring {
                // Only meta knew its name.
                let mut names = (id.0..).map(|number| format!("recovered-{number}"));
                let name = names.find(|name| !self.live.contains_key(name)).unwrap_or_default();
                self.live.insert(name.clone(), id);
                let given_up = None;
                self.caches
                    .insert(id, CacheEntry { name, settings, created, horizon, dropped, given_up });
            }
        }
        for (id, cache) in &mut self.caches {
            let kept = retention.caches.get(id);
            if let Some(kept) = kept {
                let CacheSettings { layout, bitemporal, .. } = kept.settings;
                let settings = if is_newer { kept.settings } else { cache.settings };
                cache.settings = CacheSettings { layout, bitemporal, ..settings };
                cache.horizon = cache.horizon.max(kept.horizon);
            }
            // A restore that has finished since has replaced `default`, which must stay.
            cache.dropped |=
                kept.map_or(is_newer, |kept| kept.dropped) && cache.name != crate::DEFAULT_CACHE;
            for pin in self.snapshots.values_mut() {
                let is_kept = kept.map_or(!is_newer, |kept| kept.covers(pin.at.epoch));
                pin.caches.retain(|pinned| pinned != id || is_kept);
            }
        }
        self.live.retain(|_, id| self.caches.get(id).is_some_and(|cache| !cache.dropped));
        self.snapshots.retain(|_, pin| !pin.caches.is_empty());
        self.forget_dropped();
    }
}
