//! The caches and their horizons, and the pins that keep epochs below those horizons readable.

use std::collections::BTreeMap;
use std::time::Duration;

use asof_format::meta::{self as stored, CacheEntry, GivenUp, Pin, Shortage, Target};

use super::Timeline;
use crate::{
    CacheChange, CacheId, CacheRetention, CacheSettings, Closed, DEFAULT_CACHE, Epoch, Error,
    Eviction, FormatVersion, Keep, Lease, LeaseId, OutOfRange, Result, Retention, Snapshot, Thing,
    WallTime, check_cache_name, check_snapshot_name,
};

/// Every change to a cache or a pin sends the full list to every shard, so their numbers are
/// limited. `MAX_PINS` applies to snapshots and leases separately, so that readers' leases cannot
/// prevent a snapshot.
const MAX_CACHES: usize = 1_000;
const MAX_PINS: usize = 10_000;
const MAX_LEASES_PER_OWNER: usize = 1_000;
/// A cache under load gives up history many times a second, which would flood the audit log.
const AUDIT_GIVING_UP_EVERY: Duration = Duration::from_secs(600);

/// The caches, snapshots and leases of a cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    caches: BTreeMap<CacheId, CacheEntry>,
    live: BTreeMap<String, CacheId>,
    next_cache: u32,
    snapshots: BTreeMap<String, Pin>,
    leases: BTreeMap<LeaseId, Pin>,
}

impl From<stored::Catalog> for Catalog {
    fn from(stored: stored::Catalog) -> Self {
        let stored::Catalog { caches, live, next_cache, snapshots, leases } = stored;
        Self { caches, live, next_cache, snapshots, leases }
    }
}

impl From<Catalog> for stored::Catalog {
    fn from(Catalog { caches, live, next_cache, snapshots, leases }: Catalog) -> Self {
        Self { caches, live, next_cache, snapshots, leases }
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

    /// Raises each horizon as far as the cache's `history` setting allows, and at least to
    /// `at_least`.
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

    /// Raises a cache's horizon early, if that is allowed. Returns the cache if the audit log is
    /// due to say so.
    pub(super) fn give_up(
        &mut self,
        id: CacheId,
        horizon: Epoch,
        shortage: Shortage,
        at: WallTime,
    ) -> Option<&CacheEntry> {
        let cache = self.caches.get_mut(&id)?;
        if cache.dropped || cache.settings.history == Keep::Forever || horizon <= cache.horizon {
            return None;
        }
        let last_audit = cache.given_up.map(|before| before.audited_at);
        let recent_audit = last_audit.filter(|&last| at.since(last) < AUDIT_GIVING_UP_EVERY);
        let audited_at = recent_audit.unwrap_or(at);
        cache.horizon = horizon;
        cache.given_up = Some(GivenUp { shortage, at, horizon, audited_at });
        recent_audit.is_none().then_some(cache)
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

    /// Fails if no more pins of this kind are allowed, given that `count` exist. In format version
    /// 1, snapshots and leases share one limit.
    fn check_room(&self, count: usize, kind: &str, version: FormatVersion) -> Result<()> {
        let count = if version < FormatVersion::V2 { self.pins().count() } else { count };
        if count < MAX_PINS {
            return Ok(());
        }
        Err(Error::OverLimit(format!("a cluster has at most {MAX_PINS} {kind}")))
    }

    pub(super) fn check_new_snapshot(&self, name: &str, version: FormatVersion) -> Result<()> {
        check_snapshot_name(name)?;
        if self.snapshots.contains_key(name) {
            return Err(Error::Exists(Thing::Snapshot, name.into()));
        }
        self.check_room(self.snapshots.len(), "snapshots", version)
    }

    pub(super) fn check_room_for_lease(&self, owner: &str, version: FormatVersion) -> Result<()> {
        let held = self.leases.values().filter(|pin| pin.owner == owner).count();
        if !owner.is_empty() && held >= MAX_LEASES_PER_OWNER {
            return Err(Error::OverLimit(format!(
                "{owner:?} holds {MAX_LEASES_PER_OWNER} pins, which is the limit for one caller; release some"
            )));
        }
        self.check_room(self.leases.len(), "pins of running reads", version)
    }

    pub(super) fn pin(
        &self,
        target: &Target,
        term: Option<Duration>,
        timeline: &Timeline,
        now: WallTime,
    ) -> Result<Pin> {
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
        Ok(Pin { at, caches, created: now, term, owner: String::new() })
    }

    pub(super) fn create_snapshot(&mut self, name: &str, pin: Pin) -> Result<Snapshot> {
        self.snapshots.insert(name.into(), pin);
        self.snapshot(name)
    }

    pub(super) fn drop_snapshot(&mut self, name: &str) -> Result<Snapshot> {
        let snapshot = self.snapshot(name)?;
        self.snapshots.remove(name);
        self.forget_dropped();
        Ok(snapshot)
    }

    pub(super) fn lease(&mut self, id: LeaseId, pin: Pin, owner: &str) -> Lease {
        let lease = Lease { id, at: pin.at, term: pin.term.unwrap_or_default() };
        self.leases.insert(id, Pin { owner: owner.into(), ..pin });
        lease
    }

    /// Refuses a change to another caller's lease. An empty `caller` is a node or an admin, and may
    /// change any lease.
    fn check_owner(&self, id: LeaseId, caller: &str) -> Result<()> {
        match self.leases.get(&id).map(|pin| pin.owner.as_str()) {
            Some(owner) if !owner.is_empty() && !caller.is_empty() && owner != caller => {
                Err(Error::Denied(format!("the pin {} belongs to another caller", id.0)))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn renew(&mut self, id: LeaseId, caller: &str, now: WallTime) -> Result<()> {
        self.check_owner(id, caller)?;
        let pin = self.leases.get_mut(&id);
        pin.ok_or_else(|| Error::NotFound(Thing::Lease, id.0.to_string()))?.created = now;
        Ok(())
    }

    /// Ends a lease, and returns whether that can free memory.
    pub(super) fn release(&mut self, id: LeaseId, caller: &str) -> Result<bool> {
        self.check_owner(id, caller)?;
        let Some(pin) = self.leases.remove(&id) else { return Ok(false) };
        let frees = pin.caches.iter().any(|&cache| !self.covers(cache, pin.at.epoch));
        self.forget_dropped();
        Ok(frees)
    }

    /// Drops the expired pins, and returns the names of the snapshots among them.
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
