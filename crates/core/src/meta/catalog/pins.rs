//! Snapshots and leases.

use std::collections::BTreeMap;
use std::time::Duration;

use asof_format::meta::{Pin, Target};

use super::{Catalog, Timeline};
use crate::{
    CacheId, Closed, Error, FormatVersion, Lease, LeaseId, Result, Snapshot, Thing, WallTime,
    check_snapshot_name,
};

/// It applies to snapshots and leases separately, so that readers' leases cannot prevent a snapshot.
pub(super) const MAX_PINS: usize = 10_000;
const MAX_LEASES_PER_OWNER: usize = 1_000;

impl Catalog {
    /// The pinned epochs.
    pub fn pinned(&self) -> impl Iterator<Item = Closed> {
        self.pins().map(|pin| pin.at)
    }

    pub(super) fn pins(&self) -> impl Iterator<Item = &Pin> {
        self.snapshots.values().chain(self.leases.values()).chain(self.undo_pins())
    }

    pub fn named_pins(&self) -> &BTreeMap<String, Pin> {
        &self.snapshots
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
            message: pin.message.clone(),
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

    /// Whether the command `Lapse` has anything to do at `now`.
    pub fn has_lapsed(&self, now: WallTime) -> bool {
        self.pins().any(|pin| pin.is_over(now))
            || self.leases.values().any(|pin| pin.term.is_some_and(|t| pin.created > now.plus(t)))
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

    pub(in crate::meta) fn check_new_snapshot(
        &self,
        name: &str,
        version: FormatVersion,
    ) -> Result<()> {
        check_snapshot_name(name)?;
        if self.snapshots.contains_key(name) {
            return Err(Error::Exists(Thing::Snapshot, name.into()));
        }
        self.check_room(self.snapshots.len(), "snapshots", version)
    }

    pub(in crate::meta) fn check_room_for_lease(
        &self,
        owner: &str,
        version: FormatVersion,
    ) -> Result<()> {
        let held = self.leases.values().filter(|pin| pin.owner == owner).count();
        if !owner.is_empty() && held >= MAX_LEASES_PER_OWNER {
            return Err(Error::OverLimit(format!(
                "{owner:?} holds {MAX_LEASES_PER_OWNER} pins, which is the limit for one caller; release some"
            )));
        }
        self.check_room(self.leases.len(), "pins of running reads", version)
    }

    pub(in crate::meta) fn pin(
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
        Ok(Pin::of(at, caches, now, term))
    }

    pub(in crate::meta) fn create_snapshot(&mut self, name: &str, pin: Pin) -> Result<Snapshot> {
        self.snapshots.insert(name.into(), pin);
        self.snapshot(name)
    }

    pub(in crate::meta) fn drop_snapshot(&mut self, name: &str) -> Result<Snapshot> {
        let snapshot = self.snapshot(name)?;
        self.snapshots.remove(name);
        self.forget_dropped();
        Ok(snapshot)
    }

    pub(in crate::meta) fn lease(&mut self, id: LeaseId, pin: Pin, owner: &str) -> Lease {
        let lease = Lease { id, at: pin.at, term: pin.term.unwrap_or_default() };
        self.leases.insert(id, Pin { owner: owner.into(), ..pin });
        lease
    }

    /// Refuses a change to another caller's lease. An empty `caller` is a node or an admin, and may
    /// change any lease.
    pub fn check_owner(&self, id: LeaseId, caller: &str) -> Result<()> {
        match self.leases.get(&id).map(|pin| pin.owner.as_str()) {
            Some(owner) if !owner.is_empty() && !caller.is_empty() && owner != caller => {
                Err(Error::Denied(format!("the pin {} belongs to another caller", id.0)))
            }
            _ => Ok(()),
        }
    }

    pub(in crate::meta) fn renew(
        &mut self,
        id: LeaseId,
        caller: &str,
        now: WallTime,
    ) -> Result<()> {
        self.check_owner(id, caller)?;
        let pin = self.leases.get_mut(&id);
        pin.ok_or_else(|| Error::NotFound(Thing::Lease, id.0.to_string()))?.created = now;
        Ok(())
    }

    /// Ends a lease, and returns whether that can free memory.
    pub(in crate::meta) fn release(&mut self, id: LeaseId, caller: &str) -> Result<bool> {
        self.check_owner(id, caller)?;
        let Some(pin) = self.leases.remove(&id) else { return Ok(false) };
        let frees = pin.caches.iter().any(|&cache| !self.covers(cache, pin.at.epoch));
        let is_abandoned = self.abandon_unleased_restore() | self.abandon_stages();
        self.forget_dropped();
        Ok(frees || is_abandoned)
    }

    /// Drops the expired pins, and returns the names of the snapshots among them.
    pub(in crate::meta) fn lapse(&mut self, now: WallTime) -> Vec<String> {
        self.leases.retain(|_, pin| {
            // A lease stamped by a clock that ran ahead would otherwise outlive its holder.
            pin.created = pin.created.min(now);
            !pin.is_over(now)
        });
        self.abandon_unleased_restore();
        let over = self.snapshots.extract_if(.., |_, pin| pin.is_over(now));
        let names = over.map(|(name, _)| name).collect();
        self.forget_dropped();
        names
    }
}
