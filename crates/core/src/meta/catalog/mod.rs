//! The caches and their horizons, and the pins that keep epochs below those horizons readable.

mod horizons;
mod pins;
mod recovery;
mod restore;
mod stages;

use std::collections::BTreeMap;

use asof_format::meta::{self as stored, CacheEntry, Pin, Restore, StageEntry};

use super::timeline::Timeline;
use crate::{
    CacheChange, CacheId, CacheRetention, CacheSettings, Closed, DEFAULT_CACHE, Epoch, Error,
    Eviction, LeaseId, OutOfRange, Result, Retention, Thing, check_cache_name,
};

/// Every change to a cache or a pin sends the full list to every shard, so their numbers are limited.
const MAX_CACHES: usize = 1_000;

/// The caches, snapshots and leases of a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    caches: BTreeMap<CacheId, CacheEntry>,
    live: BTreeMap<String, CacheId>,
    next_cache: u32,
    snapshots: BTreeMap<String, Pin>,
    leases: BTreeMap<LeaseId, Pin>,
    /// The epochs before and after each cache's newest load. They pin once the horizon has passed.
    undos: BTreeMap<CacheId, (Pin, Pin)>,
    restore: Option<Restore>,
    stages: BTreeMap<LeaseId, StageEntry>,
}

impl From<stored::Catalog> for Catalog {
    fn from(stored: stored::Catalog) -> Self {
        let stored::Catalog { caches, live, next_cache, snapshots, leases, undos, restore, stages } =
            stored;
        Self { caches, live, next_cache, snapshots, leases, undos, restore, stages }
    }
}

impl From<Catalog> for stored::Catalog {
    fn from(
        Catalog { caches, live, next_cache, snapshots, leases, undos, restore, stages }: Catalog,
    ) -> Self {
        Self { caches, live, next_cache, snapshots, leases, undos, restore, stages }
    }
}

impl Catalog {
    /// The live cache of this name.
    pub fn live(&self, name: &str) -> Result<CacheId> {
        self.live.get(name).copied().ok_or_else(|| Error::NotFound(Thing::Cache, name.into()))
    }

    /// The live caches, by name.
    pub fn live_caches(&self) -> impl Iterator<Item = (CacheId, &CacheEntry)> {
        self.live.values().filter_map(|id| Some((*id, self.caches.get(id)?)))
    }

    /// The caches that keep a history: the live ones, and those that are being restored.
    pub fn growing_caches(&self) -> impl Iterator<Item = (CacheId, &CacheEntry)> {
        self.caches.iter().filter(|(_, cache)| !cache.dropped).map(|(id, cache)| (*id, cache))
    }

    /// The live cache of this name, and the dropped ones that had it.
    pub fn called(&self, name: &str) -> Vec<CacheId> {
        self.caches.iter().filter(|(_, cache)| cache.name == name).map(|(&id, _)| id).collect()
    }

    /// The cache with this id.
    pub fn cache(&self, id: CacheId) -> Option<&CacheEntry> {
        self.caches.get(&id)
    }

    /// Whether a cache was dropped, and no pin holds it any more.
    pub fn is_gone(&self, id: CacheId) -> bool {
        id.0 < self.next_cache && !self.caches.contains_key(&id)
    }

    /// The caches that can be read at `epoch`.
    pub fn readable(&self, epoch: Epoch) -> impl Iterator<Item = (CacheId, &CacheEntry)> {
        self.caches.iter().filter(move |(id, _)| self.covers(**id, epoch)).map(|(id, c)| (*id, c))
    }

    /// The cache that `name` meant at `epoch`, if it can be read there.
    pub fn at(&self, name: &str, epoch: Epoch, read_time: Epoch) -> Result<CacheId> {
        let live = self.live(name);
        if let Ok(id) = live
            && self.covers(id, epoch)
        {
            return Ok(id);
        }
        if let Some((id, _)) = self.readable(epoch).find(|(_, cache)| cache.name == name) {
            return Ok(id);
        }
        let cache = self.cache(live?).ok_or_else(|| Error::NotFound(Thing::Cache, name.into()))?;
        let mut range = OutOfRange::epoch(epoch, cache.horizon, read_time);
        if epoch < cache.created {
            range.asked = format!("epoch {epoch}, from before the cache {name:?} was made,");
        }
        Err(Error::TooOld(range))
    }

    fn covers(&self, id: CacheId, epoch: Epoch) -> bool {
        let is_kept = self.caches.get(&id).is_some_and(|it| !it.dropped && epoch >= it.horizon)
            || self.pins().any(|pin| pin.at.epoch == epoch && pin.caches.contains(&id));
        is_kept && !self.is_incoming(id)
    }

    /// The lowest horizon of the live caches.
    pub fn horizon(&self) -> Epoch {
        self.live_caches().map(|(_, cache)| cache.horizon).min().unwrap_or_default()
    }

    pub(super) fn retention(&self, index: u64) -> Retention {
        let describe = |(id, cache): (&CacheId, &CacheEntry)| {
            let covering = self.pins().filter(|pin| pin.caches.contains(id));
            let mut pins: Vec<_> = covering.map(|pin| pin.at.epoch).collect();
            pins.sort_unstable();
            pins.dedup();
            let CacheEntry { settings, created, horizon, dropped, .. } = *cache;
            let restoring = self.restore.is_some();
            let stages = self.stages.iter().filter(|(_, stage)| stage.cache == *id);
            let stages = stages.map(|(&id, stage)| (id, stage.holds.clone())).collect();
            (*id, CacheRetention { settings, created, horizon, pins, dropped, restoring, stages })
        };
        Retention { index, caches: self.caches.iter().map(describe).collect() }
    }

    /// Updates a retention to `index`, when only horizons have changed.
    pub(super) fn copy_horizons(&self, retention: &mut Retention, index: u64) {
        retention.index = index;
        for (id, kept) in &mut retention.caches {
            kept.horizon = self.caches.get(id).map_or(kept.horizon, |cache| cache.horizon);
        }
    }

    pub(super) fn create(&mut self, name: &str, change: CacheChange, created: Epoch) -> Result<()> {
        check_cache_name(name)?;
        if self.live.contains_key(name) {
            return Err(Error::Exists(Thing::Cache, name.into()));
        }
        if self.caches.len() >= MAX_CACHES || self.next_cache == u32::MAX {
            return Err(Error::OverLimit(format!("a cluster has at most {MAX_CACHES} caches")));
        }
        let settings = changed(CacheSettings::default(), change)?;
        let id = CacheId(self.next_cache);
        self.next_cache += 1;
        self.live.insert(name.into(), id);
        let name = name.into();
        let (horizon, dropped, given_up) = (created, false, None);
        self.caches.insert(id, CacheEntry { name, settings, created, horizon, dropped, given_up });
        Ok(())
    }

    pub(super) fn change(&mut self, name: &str, change: CacheChange) -> Result<()> {
        let cache = self.live_mut(name)?;
        let settings = changed(cache.settings, change)?;
        if (settings.layout, settings.bitemporal)
            != (cache.settings.layout, cache.settings.bitemporal)
        {
            return Err(Error::Invalid(
                "a cache's layout and business time are fixed when it is made; \
                 export it and import it into a new cache"
                    .into(),
            ));
        }
        cache.settings = settings;
        Ok(())
    }

    pub(super) fn drop_cache(&mut self, name: &str) -> Result<()> {
        if name == DEFAULT_CACHE {
            return Err(Error::Invalid("the cache \"default\" cannot be dropped".into()));
        }
        self.live_mut(name)?.dropped = true;
        self.live.remove(name).and_then(|id| self.undos.remove(&id));
        self.forget_dropped();
        Ok(())
    }

    fn live_mut(&mut self, name: &str) -> Result<&mut CacheEntry> {
        let id = self.live(name)?;
        self.caches.get_mut(&id).ok_or_else(|| Error::NotFound(Thing::Cache, name.into()))
    }

    fn forget_dropped(&mut self) {
        self.abandon_stages();
        let pins = self.snapshots.values().chain(self.leases.values());
        self.caches
            .retain(|id, cache| !cache.dropped || pins.clone().any(|pin| pin.caches.contains(id)));
    }

    /// `epoch` with its closing time, if it is published and something can be read there.
    pub fn closed(&self, epoch: Epoch, timeline: &Timeline) -> Result<Closed> {
        let range = || OutOfRange::epoch(epoch, self.horizon(), timeline.read_time());
        if epoch > timeline.read_time() {
            return Err(Error::TooNew(range()));
        }
        let closed = timeline.closed(epoch).or_else(|| self.pinned().find(|at| at.epoch == epoch));
        closed.ok_or_else(|| Error::TooOld(range()))
    }
}

fn changed(settings: CacheSettings, change: CacheChange) -> Result<CacheSettings> {
    let settings = settings.with(change);
    if settings.bitemporal && settings.eviction != Eviction::None {
        return Err(Error::Invalid("a bitemporal cache has no eviction".into()));
    }
    Ok(settings)
}
