//! The caches with their horizons, and the pins that reach below those horizons.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Target, Timeline};
use crate::{
    CacheChange, CacheId, CacheRetention, CacheSettings, Closed, DEFAULT_CACHE, Epoch, Error,
    Eviction, Keep, Lease, LeaseId, OutOfRange, Result, Retention, Snapshot, Thing, WallTime,
    check_cache_name, check_snapshot_name,
};

/// Every tick carries the caches and their pins to every shard, so their numbers are bounded.
const MOST_CACHES: usize = 1_000;
const MOST_PINS: usize = 10_000;

/// A cache that is live, or dropped but still pinned.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheEntry {
    pub name: String,
    pub settings: CacheSettings,
    pub created: Epoch,
    pub horizon: Epoch,
    pub dropped: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Pin {
    at: Closed,
    caches: Vec<CacheId>,
    created: WallTime,
    /// How long it lasts, from `created`. Renewing a lease moves `created`.
    term: Option<Duration>,
}

impl Pin {
    fn expires_at(&self) -> Option<WallTime> {
        self.term.map(|term| self.created.plus(term))
    }

    fn is_over(&self, now: WallTime) -> bool {
        self.expires_at().is_some_and(|end| end <= now)
    }
}

/// The caches, snapshots and leases of a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    caches: BTreeMap<CacheId, CacheEntry>,
    live: BTreeMap<String, CacheId>,
    next_cache: u32,
    snapshots: BTreeMap<String, Pin>,
    leases: BTreeMap<LeaseId, Pin>,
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

    /// The cache with this id.
    pub fn cache(&self, id: CacheId) -> Option<&CacheEntry> {
        self.caches.get(&id)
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
        self.caches.get(&id).is_some_and(|cache| !cache.dropped && epoch >= cache.horizon)
            || self.pins().any(|pin| pin.at.epoch == epoch && pin.caches.contains(&id))
    }

    /// The lowest horizon of the live caches.
    pub fn horizon(&self) -> Epoch {
        self.live_caches().map(|(_, cache)| cache.horizon).min().unwrap_or_default()
    }

    /// The pinned epochs.
    pub fn pinned(&self) -> impl Iterator<Item = Closed> {
        self.pins().map(|pin| pin.at)
    }

    fn pins(&self) -> impl Iterator<Item = &Pin> {
        self.snapshots.values().chain(self.leases.values())
    }

    /// The named snapshot.
    pub fn snapshot(&self, name: &str) -> Result<Snapshot> {
        let pin = self.snapshots.get(name);
        let pin = pin.ok_or_else(|| Error::NotFound(Thing::Snapshot, name.into()))?;
        let names = pin.caches.iter().filter_map(|id| Some(self.caches.get(id)?.name.clone()));
        Ok(Snapshot {
            name: name.into(),
            at: pin.at,
            created: pin.created,
            expires_at: pin.expires_at(),
            caches: names.collect(),
            bytes: None,
        })
    }

    /// The named snapshots with the caches that they cover, oldest epoch first.
    pub fn snapshots(&self) -> Vec<(Snapshot, Vec<CacheId>)> {
        let describe =
            |(name, pin): (&String, &Pin)| Some((self.snapshot(name).ok()?, pin.caches.clone()));
        let mut all: Vec<_> = self.snapshots.iter().filter_map(describe).collect();
        all.sort_by_key(|(snapshot, _)| (snapshot.at.epoch, snapshot.created));
        all
    }

    /// Whether [`Command::Lapse`](super::Command::Lapse) has anything to do at `now`.
    pub fn has_lapsed(&self, now: WallTime) -> bool {
        self.pins().any(|pin| pin.is_over(now))
            || self.leases.values().any(|pin| pin.term.is_some_and(|t| pin.created > now.plus(t)))
    }

    pub(super) fn retention(&self, index: u64) -> Retention {
        let describe = |(id, cache): (&CacheId, &CacheEntry)| {
            let covering = self.pins().filter(|pin| pin.caches.contains(id));
            let mut pins: Vec<_> = covering.map(|pin| pin.at.epoch).collect();
            pins.sort_unstable();
            pins.dedup();
            let CacheEntry { settings, created, horizon, dropped, .. } = *cache;
            (*id, CacheRetention { settings, created, horizon, pins, dropped })
        };
        Retention { index, caches: self.caches.iter().map(describe).collect() }
    }

    pub(super) fn create(&mut self, name: &str, change: CacheChange, created: Epoch) -> Result<()> {
        check_cache_name(name)?;
        if self.live.contains_key(name) {
            return Err(Error::Exists(Thing::Cache, name.into()));
        }
        if self.caches.len() >= MOST_CACHES || self.next_cache == u32::MAX {
            return Err(Error::OverLimit(format!("a cluster has at most {MOST_CACHES} caches")));
        }
        let settings = changed(CacheSettings::default(), change)?;
        let id = CacheId(self.next_cache);
        self.next_cache += 1;
        self.live.insert(name.into(), id);
        let name = name.into();
        self.caches
            .insert(id, CacheEntry { name, settings, created, horizon: created, dropped: false });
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
        self.live.remove(name);
        self.forget_dropped();
        Ok(())
    }

    fn live_mut(&mut self, name: &str) -> Result<&mut CacheEntry> {
        let id = self.live(name)?;
        self.caches.get_mut(&id).ok_or_else(|| Error::NotFound(Thing::Cache, name.into()))
    }

    fn forget_dropped(&mut self) {
        let pins = self.snapshots.values().chain(self.leases.values());
        self.caches
            .retain(|id, cache| !cache.dropped || pins.clone().any(|pin| pin.caches.contains(id)));
    }

    /// Raises each horizon as far as the cache's `history` asks, and at least to `at_least`.
    pub(super) fn raise_horizons(&mut self, timeline: &Timeline, at_least: Epoch) {
        let Closed { epoch: read_time, closed_at } = timeline.published();
        for cache in self.caches.values_mut().filter(|cache| !cache.dropped) {
            let aged = match cache.settings.history {
                Keep::For(span) => timeline.closed_by(closed_at.minus(span)).unwrap_or_default(),
                Keep::Forever => Epoch(0),
            };
            cache.horizon = cache.horizon.max(aged.max(at_least).min(read_time));
        }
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

    fn pin(&self, target: &Target, timeline: &Timeline, now: WallTime) -> Result<Pin> {
        if self.snapshots.len() + self.leases.len() >= MOST_PINS {
            let text = format!("a cluster has at most {MOST_PINS} snapshots and running exports");
            return Err(Error::OverLimit(text));
        }
        let read_time = timeline.read_time();
        let at = self.closed(target.epoch.unwrap_or(read_time), timeline)?;
        let mut caches = if target.caches.is_empty() {
            self.readable(at.epoch).map(|(id, _)| id).collect()
        } else {
            let ids = target.caches.iter().map(|name| self.at(name, at.epoch, read_time));
            ids.collect::<Result<Vec<_>>>()?
        };
        caches.sort_unstable();
        caches.dedup();
        Ok(Pin { at, caches, created: now, term: None })
    }

    pub(super) fn create_snapshot(
        &mut self,
        name: &str,
        target: &Target,
        term: Option<Duration>,
        timeline: &Timeline,
        now: WallTime,
    ) -> Result<Snapshot> {
        check_snapshot_name(name)?;
        if self.snapshots.contains_key(name) {
            return Err(Error::Exists(Thing::Snapshot, name.into()));
        }
        let pin = Pin { term, ..self.pin(target, timeline, now)? };
        self.snapshots.insert(name.into(), pin);
        self.snapshot(name)
    }

    pub(super) fn drop_snapshot(&mut self, name: &str) -> Result<Snapshot> {
        let snapshot = self.snapshot(name)?;
        self.snapshots.remove(name);
        self.forget_dropped();
        Ok(snapshot)
    }

    pub(super) fn lease(
        &mut self,
        id: LeaseId,
        target: &Target,
        term: Duration,
        timeline: &Timeline,
        now: WallTime,
    ) -> Result<Lease> {
        let pin = Pin { term: Some(term), ..self.pin(target, timeline, now)? };
        let lease = Lease { id, at: pin.at, term };
        self.leases.insert(id, pin);
        Ok(lease)
    }

    pub(super) fn renew(&mut self, id: LeaseId, now: WallTime) -> Result<()> {
        let pin = self.leases.get_mut(&id);
        pin.ok_or_else(|| Error::NotFound(Thing::Lease, id.0.to_string()))?.created = now;
        Ok(())
    }

    /// Ends a lease, and says whether that can free memory.
    pub(super) fn release(&mut self, id: LeaseId) -> bool {
        let Some(pin) = self.leases.remove(&id) else { return false };
        let frees = pin.caches.iter().any(|&cache| !self.covers(cache, pin.at.epoch));
        self.forget_dropped();
        frees
    }

    /// Drops the pins whose time is over, and names the snapshots among them.
    pub(super) fn lapse(&mut self, now: WallTime) -> Vec<String> {
        self.leases.retain(|_, pin| {
            // A lease stamped by a clock that ran ahead would otherwise outlive its holder.
            pin.created = pin.created.min(now);
            !pin.is_over(now)
        });
        let over = self.snapshots.extract_if(.., |_, pin| pin.is_over(now));
        let names = over.map(|(name, _)| name).collect();
        self.forget_dropped();
        names
    }
}

fn changed(settings: CacheSettings, change: CacheChange) -> Result<CacheSettings> {
    let settings = settings.with(change);
    if settings.bitemporal && settings.eviction != Eviction::None {
        return Err(Error::Invalid("a bitemporal cache has no eviction".into()));
    }
    Ok(settings)
}
