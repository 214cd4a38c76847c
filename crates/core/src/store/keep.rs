//! The keep rule: decides which versions logically exist, whether or not the sweep has freed the
//! rest.
//!
//! A version is kept while it is the latest, or was superseded after the horizon, or is visible at
//! a pin. With the horizon at 50 and a pin at 15:
//!
//! ```text
//! arrived    10    20     30    40    60
//! before     v1    v2     v3    v4    v5
//! after      v1    stub         v4    v5
//! ```
//!
//! v1 stays because the pin sees it. v2 becomes a *stub*, a header without a value, which records
//! that v1 was superseded at 20. A version that this rule drops can never be needed again: horizons
//! only rise, and no new pin is placed below one.
//!
//! What the [archive](crate::archive) has taken over is no longer kept *here*, pinned or not.

use std::ops::Bound::Unbounded;

use super::{END, Entry, KeyId, Kind, MAX_VERSION, Stamp, Table};
use crate::{Epoch, Version};

/// Why a version is kept.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum KeepReason {
    /// It is the latest, or part of the history above the horizon.
    History,
    /// A pin before this epoch sees it.
    Pin(Epoch),
}

/// A kept version, and when it was superseded.
pub(crate) type Kept<'a> = (Entry<'a>, Option<Epoch>);

impl Table {
    pub(crate) fn complete_after(&self) -> Epoch {
        self.retention.complete_after()
    }

    /// The epoch after which every write is in memory.
    pub(crate) fn in_memory_after(&self) -> Epoch {
        self.complete_after().max(self.archived)
    }

    /// Whether a key whose latest version is this leaves memory when the history up to `epoch`
    /// does. Bitemporal keys stay, since their tombstones are rows.
    #[inline]
    pub(crate) fn leaves_by(&self, latest: &Stamp, epoch: Epoch) -> bool {
        !latest.is_value() && latest.arrived_at <= epoch && !self.is_bitemporal()
    }

    /// Whether a key is in memory for more than the time that it takes the sweep to come.
    pub(crate) fn is_resident(&self, id: KeyId) -> bool {
        self.latest(id).is_some_and(|latest| !self.leaves_by(&latest.stamp, self.archived))
            && !self.is_forgotten(id)
    }

    pub(super) fn pin_before(&self, epoch: Epoch) -> bool {
        self.retention.pins.first().is_some_and(|&pin| pin < epoch)
    }

    /// The first pin that is not before `epoch`.
    pub(super) fn pin_from(&self, epoch: Epoch) -> Option<Epoch> {
        let pins = &self.retention.pins;
        pins.get(pins.partition_point(|&pin| pin < epoch)).copied()
    }

    pub(super) fn keep_reason(
        &self,
        id: KeyId,
        position: usize,
        stamp: &Stamp,
    ) -> Option<KeepReason> {
        let dropped = self.retention.dropped;
        match stamp.kind {
            Kind::Stub => None,
            // No read sees a retraction. One that is the key's last version is kept, because it
            // holds the highest version number.
            Kind::Retraction => {
                let is_last = position + 1 == self.histories.len(id) && !dropped;
                (is_last || stamp.arrived_at > self.in_memory_after())
                    .then_some(KeepReason::History)
            }
            Kind::Value | Kind::Tombstone => {
                match self.superseded_at(id, position, stamp).or(dropped.then_some(END)) {
                    Some(until) if until <= self.archived => None,
                    // In a dropped cache, a scan at a pin finds a key's archived values by it.
                    Some(END) if self.pin_before(self.archive_to.min(stamp.arrived_at)) => {
                        Some(KeepReason::Pin(END))
                    }
                    Some(until) if until <= self.complete_after() => {
                        let pin = self.pin_from(stamp.arrived_at);
                        pin.filter(|&pin| pin < until).map(|_| KeepReason::Pin(until))
                    }
                    _ => Some(KeepReason::History),
                }
            }
        }
    }

    /// Whether a key is forgotten: all that is kept of it is tombstones at or below the horizon,
    /// and its race window is over. A pin that reaches into the archive may see a value there, so
    /// it keeps every key until that has moved to the archive too.
    pub(crate) fn is_forgotten(&self, id: KeyId) -> bool {
        let Some(Entry { seen, .. }) = self.latest(id) else { return true };
        let mut pins = self.retention.pins.iter().copied();
        if self.retention.dropped {
            return !self.pin_before(self.archive_to)
                && !pins.any(|pin| self.has_value_at(id, pin));
        }
        let latest = seen.stamp;
        !latest.is_value()
            && !self.awaits_rows()
            && latest.arrived_at <= self.complete_after()
            && latest.source.is_none_or(|source| source.set_at <= self.races_over)
            && !self.pin_before(self.archive_to.min(latest.arrived_at))
            && !self.has_value_at(id, END)
            && !pins
                .take_while(|&pin| pin < latest.arrived_at)
                .any(|pin| self.has_value_at(id, pin))
    }

    /// Whether a restore may yet add rows to a key, beside which its old tombstones still count.
    pub(super) fn awaits_rows(&self) -> bool {
        self.retention.restoring && self.is_bitemporal()
    }

    /// Whether anything can still keep a key known whose last version is this archived tombstone.
    pub(crate) fn may_keep_known(&self, tombstone: &Stamp) -> bool {
        let is_sound = tombstone.kind == Kind::Tombstone
            && tombstone.valid_from.is_none()
            && tombstone.expires_at.is_none()
            && tombstone.arrived_at <= self.archive_to
            && tombstone.version <= MAX_VERSION;
        is_sound
            && (tombstone.arrived_at > self.complete_after()
                || tombstone.source.is_some_and(|source| source.set_at > self.races_over)
                || self.pin_before(tombstone.arrived_at))
    }

    /// Whether a tombstone is shown. One at or below the horizon is not, unless nothing has
    /// superseded it and its key is not forgotten.
    pub(crate) fn shows_tombstone(&self, id: KeyId, stamp: &Stamp) -> bool {
        let is_last = || {
            let last = self.last_in_row(id, stamp.valid_from, END);
            last.is_some_and(|last| last.stamp.version == stamp.version)
        };
        stamp.arrived_at > self.complete_after()
            || !self.retention.dropped && is_last() && !self.is_forgotten(id)
    }

    pub(crate) fn has_value_at(&self, id: KeyId, epoch: Epoch) -> bool {
        let is_value = |row| self.in_row(id, row, epoch).is_some_and(|seen| seen.stamp.is_value());
        if self.is_bitemporal() {
            return self.rows(id, Unbounded, true).any(|row| is_value(Some(row)));
        }
        is_value(None)
    }

    /// The version with this number, if it is kept. The key must not be forgotten.
    pub(crate) fn kept(&self, id: KeyId, version: Version) -> Option<Kept<'_>> {
        self.kept_at(id, self.position_of(id, version)?).filter(|kept| self.is_listed(kept))
    }

    /// The kept versions below `before`, newest first. The key must not be forgotten.
    pub(crate) fn history(
        &self,
        id: KeyId,
        before: Option<Version>,
    ) -> impl Iterator<Item = Kept<'_>> {
        let mut left = match before {
            Some(before) => self.count_while(id, |stamp| stamp.version < before),
            None => self.histories.len(id),
        };
        std::iter::from_fn(move || {
            loop {
                left = left.checked_sub(1)?;
                if let Some(kept) = self.kept_at(id, left) {
                    if self.is_listed(&kept) {
                        return Some(kept);
                    }
                } else if !self.is_bitemporal() {
                    // Older versions are kept only by pins, so skip to the next one that a pin
                    // sees.
                    let arrived_at = self.at(id, left).stamp.arrived_at;
                    let pin = *self.retention.pins.iter().rfind(|&&pin| pin < arrived_at)?;
                    left = self.count_while(id, |stamp| stamp.arrived_at <= pin);
                }
            }
        })
    }

    fn is_listed(&self, (entry, superseded_at): &Kept) -> bool {
        entry.stamp.kind != Kind::Tombstone
            || superseded_at.is_none()
            || entry.stamp.arrived_at > self.complete_after()
    }

    fn kept_at(&self, id: KeyId, position: usize) -> Option<Kept<'_>> {
        let entry = self.at(id, position);
        self.keep_reason(id, position, &entry.stamp)?;
        Some((entry, self.superseded_at(id, position, &entry.stamp)))
    }
}
