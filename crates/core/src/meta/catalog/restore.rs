//! Meta's side of restoring a backup.
//!
//! The backup's caches get new ids, and are *incoming* until the restore is finished: shards fill
//! them, but nobody can read them. No cache takes writes meanwhile. If the restore's lease ends
//! first, they are removed, and the cluster is empty again.

use std::collections::BTreeSet;

use asof_format::meta::{CacheEntry, ClosingTimes, Contents, Pin, Restore, SavedCache};

use super::pins::MAX_PINS;
use super::{Catalog, MAX_CACHES, Timeline, changed};
use crate::{
    CacheChange, CacheId, Closed, Epoch, Error, LeaseId, Result, check_cache_name,
    check_snapshot_name,
};

fn unsound(why: &str) -> Error {
    Error::Invalid(format!("the backup is not sound: {why}"))
}

fn check(Contents { at, caches, snapshots, .. }: &Contents) -> Result<()> {
    let mut names = BTreeSet::new();
    for SavedCache { entry, .. } in caches.values() {
        check_cache_name(&entry.name)?;
        changed(entry.settings, CacheChange::default())?;
        let is_unique = entry.dropped || names.insert(&entry.name);
        if !is_unique || entry.created > entry.horizon || entry.horizon > at.epoch {
            return Err(unsound("a cache does not fit it"));
        }
    }
    for (name, pin) in snapshots {
        check_snapshot_name(name)?;
        if pin.at.epoch > at.epoch || !pin.caches.iter().all(|id| caches.contains_key(id)) {
            return Err(unsound("a snapshot does not fit it"));
        }
    }
    let is_within_limits = snapshots.len() <= MAX_PINS && at.epoch.0 < 1 << 60;
    is_within_limits.then_some(()).ok_or_else(|| unsound("it is beyond a limit"))
}

impl Catalog {
    /// Fails while a backup is being restored.
    pub fn check_not_restoring(&self) -> Result<()> {
        let why = "a backup is being restored, and the cluster takes no changes until that ends";
        self.restore.as_ref().map_or(Ok(()), |_| Err(Error::Unavailable(why.into())))
    }

    /// The restore that this lease belongs to.
    pub fn restore(&self, lease: LeaseId) -> Result<&Restore> {
        let restore = self.restore.as_ref().filter(|restore| restore.lease == lease);
        restore.ok_or_else(|| Error::NotFound(crate::Thing::Lease, lease.0.to_string()))
    }

    pub(super) fn is_incoming(&self, id: CacheId) -> bool {
        self.restore.as_ref().is_some_and(|restore| id.0 >= restore.first_cache)
    }

    /// Fails if there is a snapshot, other than those of an unfinished restore.
    pub fn check_no_snapshots(&self) -> Result<()> {
        let name = self.snapshots.keys().next().filter(|_| self.restore.is_none());
        let why = |name| format!("the cluster is not empty: it has the snapshot {name}");
        name.map_or(Ok(()), |name| Err(Error::Invalid(why(name))))
    }

    /// Takes the place of any restore that is under way. The clock jumps to the backup's epoch.
    pub(in crate::meta) fn begin_restore(
        &mut self,
        lease: LeaseId,
        contents: &Contents,
        timeline: &mut Timeline,
    ) -> Result<()> {
        self.check_no_snapshots()?;
        check(contents)?;
        let (first_cache, last) = (self.next_cache, contents.caches.keys().next_back());
        let next_cache = last.and_then(|last| first_cache.checked_add(last.0)?.checked_add(1));
        // The empty caches whose names it has are replaced, but only at the end.
        let next_cache =
            next_cache.filter(|_| contents.caches.len().max(self.live.len()) <= MAX_CACHES);
        self.next_cache = next_cache.ok_or_else(|| unsound("it has no caches, or too many"))?;
        self.abandon_restore();

        let moved = |id: &CacheId| CacheId(first_cache + id.0);
        if contents.at.epoch > timeline.read_time() {
            let closed_at = contents.at.closed_at.max(timeline.last_closed().closed_at);
            *timeline = Timeline::after(Closed { closed_at, ..contents.at });
            self.raise_horizons(timeline, contents.at.epoch);
        }
        self.undos.clear();
        self.caches.extend(
            contents.caches.iter().map(|(id, saved)| {
                (moved(id), CacheEntry { dropped: false, ..saved.entry.clone() })
            }),
        );
        self.snapshots.extend(contents.snapshots.iter().map(|(name, pin)| {
            let caches = pin.caches.iter().map(moved).collect();
            (name.clone(), Pin::of(pin.at, caches, pin.created, pin.term))
        }));
        let (contents, closing) = (contents.clone(), ClosingTimes::default());
        self.restore = Some(Restore { lease, first_cache, contents, closing });
        Ok(())
    }

    /// Takes those of the times that are needed next, so a repeat changes nothing.
    pub(in crate::meta) fn restore_times(
        &mut self,
        lease: LeaseId,
        first: Epoch,
        times: &ClosingTimes,
    ) -> Result<()> {
        self.restore(lease)?;
        if let Some(Restore { contents, closing, .. }) = &mut self.restore {
            let next = contents.horizon().0 + closing.len() as u64;
            let known = next.checked_sub(first.0).map_or(times.len(), |known| known as usize);
            let needed = (contents.at.epoch.0 - next) as usize;
            times.from(known).take(needed).for_each(|time| closing.push(time));
        }
        Ok(())
    }

    /// Returns the epoch that has been restored.
    pub(in crate::meta) fn finish_restore(
        &mut self,
        lease: LeaseId,
        timeline: &mut Timeline,
    ) -> Result<Epoch> {
        let Restore { first_cache, contents, mut closing, .. } = self.restore(lease)?.clone();
        let first = contents.horizon();
        if first.0 + closing.len() as u64 != contents.at.epoch.0 {
            return Err(unsound("it lacks closing times"));
        }
        closing.push(contents.at.closed_at);
        *timeline = timeline.with_past(first, closing).map_err(|why| unsound(&why.to_string()))?;
        self.restore = None;
        self.leases.remove(&lease);
        for (id, SavedCache { entry, .. }) in contents.caches {
            let id = CacheId(first_cache + id.0);
            let dropped = if entry.dropped { Some(id) } else { self.live.insert(entry.name, id) };
            dropped
                .and_then(|id| self.caches.get_mut(&id))
                .into_iter()
                .for_each(|it| it.dropped = true);
        }
        self.forget_dropped();
        self.raise_horizons(timeline, first);
        Ok(contents.at.epoch)
    }

    /// Returns whether there was one.
    pub(super) fn abandon_unleased_restore(&mut self) -> bool {
        let is_over = self.restore.as_ref().is_some_and(|it| !self.leases.contains_key(&it.lease));
        is_over.then(|| self.abandon_restore()).is_some()
    }

    fn abandon_restore(&mut self) {
        if let Some(Restore { first_cache, lease, .. }) = self.restore.take() {
            self.caches.retain(|id, _| id.0 < first_cache);
            self.snapshots.clear();
            self.leases.remove(&lease);
        }
    }
}
