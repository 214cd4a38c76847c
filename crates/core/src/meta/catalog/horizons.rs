//! How horizons rise: with age, or early for lack of room. Holds delay them, and the undo of a
//! cache's newest load outlasts them.

use std::time::Duration;

use asof_format::meta::{CacheEntry, GivenUp, Hold, Pin, Shortage};

use super::{Catalog, Timeline};
use crate::{CacheId, Closed, Epoch, Error, Keep, OutOfRange, Result, WallTime};

/// A cache under load gives up history many times a second, which would flood the audit log.
const AUDIT_GIVING_UP_EVERY: Duration = Duration::from_secs(600);

impl Catalog {
    fn holds(&self) -> impl Iterator<Item = Hold> {
        self.leases.values().filter_map(|lease| lease.hold)
    }

    /// Raises each horizon as far as the cache's `history` setting allows, and at least to
    /// `at_least`. Returns whether that has ended a pin.
    pub(in crate::meta) fn raise_horizons(&mut self, timeline: &Timeline, at_least: Epoch) -> bool {
        let Closed { epoch: read_time, closed_at } = timeline.published();
        let (holds, mut has_unpinned) = (Vec::from_iter(self.holds()), false);
        for id in self.live.values() {
            let Some(cache) = self.caches.get_mut(id) else { continue };
            let mut aged = Epoch(0);
            if let Keep::For(span) = cache.settings.history {
                let oldest = closed_at.minus(span);
                if let Some((before, _)) =
                    self.undos.get(id).filter(|it| it.0.at.closed_at <= oldest)
                {
                    has_unpinned |= before.at.epoch < cache.horizon;
                    self.undos.remove(id);
                }
                aged = timeline.closed_by(oldest).unwrap_or_default();
            }
            let holds = holds.iter().filter(|hold| hold.cache.is_none_or(|held| held == *id));
            let aged = holds.map(|hold| hold.after).fold(aged, Ord::min);
            cache.horizon = cache.horizon.max(aged.max(at_least).min(read_time));
        }
        has_unpinned
    }

    /// The epoch up to which a cache may give up its history, if that is beyond its horizon.
    pub fn may_give_up_to(&self, id: CacheId) -> Option<Epoch> {
        let cache = self
            .caches
            .get(&id)
            .filter(|it| !it.dropped && it.settings.history != Keep::Forever)?;
        let held = self.holds().filter(|hold| hold.cache == Some(id)).map(|hold| hold.after);
        Some(held.min().unwrap_or(Epoch(u64::MAX))).filter(|&last| last > cache.horizon)
    }

    /// Raises a cache's horizon early, if that is allowed. Returns the cache if the audit log is
    /// due to say so.
    pub(in crate::meta) fn give_up(
        &mut self,
        id: CacheId,
        horizon: Epoch,
        shortage: Shortage,
        at: WallTime,
    ) -> Option<&CacheEntry> {
        let horizon = horizon.min(self.may_give_up_to(id)?);
        let cache = self.caches.get_mut(&id).filter(|cache| cache.horizon < horizon)?;
        let last_audit = cache.given_up.map(|before| before.audited_at);
        let recent_audit = last_audit.filter(|&last| at.since(last) < AUDIT_GIVING_UP_EVERY);
        let audited_at = recent_audit.unwrap_or(at);
        cache.horizon = horizon;
        cache.given_up = Some(GivenUp { shortage, at, horizon, audited_at });
        recent_audit.is_none().then_some(cache)
    }

    /// The sides of undos that lie below their horizons. The others need no pin, which would keep
    /// keys from eviction.
    pub(super) fn undo_pins(&self) -> impl Iterator<Item = &Pin> {
        self.undos.iter().flat_map(|(id, (before, after))| {
            let horizon = self.caches.get(id).map(|cache| cache.horizon);
            [before, after].into_iter().filter(move |pin| Some(pin.at.epoch) < horizon)
        })
    }

    /// Whether a cache keeps versions only so that its newest load can be undone.
    pub fn pins_undo(&self, id: CacheId) -> bool {
        self.undo_pins().any(|pin| pin.caches.contains(&id))
    }

    pub(in crate::meta) fn keep_undo(
        &mut self,
        id: CacheId,
        sides: [Epoch; 2],
        timeline: &Timeline,
    ) -> Result<()> {
        let cache = self.caches.get(&id).filter(|cache| !cache.dropped);
        let is_kept = |epoch| {
            cache.is_some_and(|it| it.settings.history != Keep::For(Duration::ZERO))
                && self.covers(id, epoch)
        };
        let [before, after] = [sides[0].min(sides[1]), sides[1]].map(|epoch| {
            let at = self.closed(epoch, timeline)?;
            if !is_kept(epoch) {
                let horizon = cache.map_or(epoch, |cache| cache.horizon);
                return Err(Error::TooOld(OutOfRange::epoch(epoch, horizon, timeline.read_time())));
            }
            Ok(Pin::of(at, vec![id], at.closed_at, None))
        });
        self.undos.insert(id, (before?, after?));
        Ok(())
    }

    /// Returns the name of the cache and the last epoch of the load, if there was one to undo.
    pub(in crate::meta) fn give_up_undo(&mut self, id: CacheId) -> Option<(&str, Epoch)> {
        let (_, after) = self.undos.remove(&id)?;
        Some((&self.caches.get(&id)?.name, after.at.epoch))
    }
}
