//! Finds the version that a read sees.
//!
//! Along a key's history, `arrived_at` never decreases and the full version number always
//! increases, so a binary search on position works for both. Small versions are never compared.

use std::ops::Bound::{self, Excluded, Included};

use super::arena::Place;
use super::{Entry, KeyId, Stamp, Table};
use crate::{Epoch, Version, WallTime};

impl Table {
    /// The version at a position in a key's history.
    #[inline]
    pub(super) fn at(&self, id: KeyId, position: usize) -> Entry<'_> {
        self.arena.get(self.histories.get(id, position))
    }

    /// How many of a key's versions, from the oldest on, pass the test.
    pub(super) fn count_while(&self, id: KeyId, test: impl Fn(&Stamp) -> bool) -> usize {
        let (mut low, mut high) = (0, self.histories.len(id));
        while low < high {
            let middle = low.midpoint(high);
            if test(&self.at(id, middle).stamp) { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// The position of a version. Numbers are consecutive until some are swept, so this tries the
    /// computed position before a binary search.
    pub(super) fn position_of(&self, id: KeyId, version: Version) -> Option<usize> {
        let back = self.latest(id)?.stamp.version.0.checked_sub(version.0)?;
        let last = self.histories.len(id) - 1;
        let holds = |&position: &usize| self.at(id, position).stamp.version == version;
        let guess = usize::try_from(back).ok().and_then(|back| last.checked_sub(back));
        guess
            .filter(holds)
            .or_else(|| Some(self.count_while(id, |stamp| stamp.version < version)).filter(holds))
    }

    /// Where a version lies in the arena.
    pub(crate) fn place_of(&self, id: KeyId, version: Version) -> Option<Place> {
        self.position_of(id, version).map(|position| self.histories.get(id, position))
    }

    /// The key's last version that had arrived by `epoch`.
    #[inline(always)]
    pub(crate) fn last_by(&self, id: KeyId, epoch: Epoch) -> Option<Entry<'_>> {
        let latest = self.latest(id)?;
        if latest.stamp.arrived_at <= epoch {
            return Some(latest);
        }
        let count = self.count_while(id, |stamp| stamp.arrived_at <= epoch);
        Some(self.at(id, count.checked_sub(1)?))
    }

    /// The last version of a row, of any kind, that had arrived by `epoch`. In a table
    /// without business time, a key is one row, whose `valid_from` is `None`.
    #[inline(always)]
    pub(super) fn last_in_row(
        &self,
        id: KeyId,
        row: Option<WallTime>,
        epoch: Epoch,
    ) -> Option<Entry<'_>> {
        let last = self.last_by(id, epoch)?;
        match row {
            None => Some(last),
            Some(row) => self.row_up_to(id, row, last.stamp.version),
        }
    }

    fn row_up_to(&self, id: KeyId, row: WallTime, limit: Version) -> Option<Entry<'_>> {
        let version = self.timeline.as_ref()?.at_most(id, row, limit)?;
        self.place_of(id, version).map(|place| self.arena.get(place))
    }

    /// The value or tombstone that a row shows at `epoch`.
    #[inline(always)]
    pub(crate) fn in_row(
        &self,
        id: KeyId,
        row: Option<WallTime>,
        epoch: Epoch,
    ) -> Option<Entry<'_>> {
        self.last_in_row(id, row, epoch).filter(|entry| entry.stamp.is_row())
    }

    /// The value or tombstone that a key shows at `epoch` for the business time `valid_at`.
    #[inline(always)]
    pub(crate) fn in_force(
        &self,
        id: KeyId,
        epoch: Epoch,
        valid_at: WallTime,
    ) -> Option<Entry<'_>> {
        if self.is_bitemporal() {
            return self.in_force_up_to(id, epoch, Included(valid_at));
        }
        self.in_row(id, None, epoch)
    }

    /// In a bitemporal table, what the last row up to `end` shows at `epoch`.
    pub(crate) fn in_force_up_to(
        &self,
        id: KeyId,
        epoch: Epoch,
        end: Bound<WallTime>,
    ) -> Option<Entry<'_>> {
        let limit = self.last_by(id, epoch)?.stamp.version;
        let mut rows = self.rows(id, end, true);
        rows.find_map(|row| self.row_up_to(id, row, limit).filter(|entry| entry.stamp.is_row()))
    }

    /// The business times of a key from `start` on, or in `reverse` from `start` back.
    pub(crate) fn rows(
        &self,
        id: KeyId,
        mut start: Bound<WallTime>,
        reverse: bool,
    ) -> impl Iterator<Item = WallTime> {
        std::iter::from_fn(move || {
            let row = self.timeline.as_ref()?.row(id, start, reverse)?;
            start = Excluded(row);
            Some(row)
        })
    }

    /// The position of the version that superseded the one at `position`.
    pub(super) fn successor(&self, id: KeyId, position: usize, stamp: &Stamp) -> Option<usize> {
        match self.timeline.as_ref().zip(stamp.valid_from) {
            None => Some(position + 1).filter(|&next| next < self.histories.len(id)),
            Some((timeline, row)) => self.position_of(id, timeline.above(id, row, stamp.version)?),
        }
    }

    /// The position of the version that the one at `position` superseded.
    pub(super) fn predecessor(&self, id: KeyId, position: usize, stamp: &Stamp) -> Option<usize> {
        match self.timeline.as_ref().zip(stamp.valid_from) {
            None => position.checked_sub(1),
            Some((timeline, row)) => {
                self.position_of(id, timeline.at_most(id, row, Version(stamp.version.0 - 1))?)
            }
        }
    }

    /// When the first version of a row after this one arrived. This one need not be in memory.
    pub(crate) fn arrival_after(&self, id: KeyId, stamp: &Stamp) -> Option<Epoch> {
        self.next_in_row(id, stamp).map(|next| next.arrived_at)
    }

    pub(crate) fn next_in_row(&self, id: KeyId, stamp: &Stamp) -> Option<Stamp> {
        let position = match self.timeline.as_ref().zip(stamp.valid_from) {
            None => self.count_while(id, |other| other.version <= stamp.version),
            Some((timeline, row)) => {
                self.position_of(id, timeline.above(id, row, stamp.version)?)?
            }
        };
        (position < self.histories.len(id)).then(|| self.at(id, position).stamp)
    }

    /// Whether the key's first version is in memory, and arrived after `epoch`.
    pub(crate) fn began_after(&self, id: KeyId, epoch: Epoch) -> bool {
        let first = self.at(id, 0).stamp;
        first.version == Version(1) && first.arrived_at > epoch
    }

    pub(super) fn superseded_at(&self, id: KeyId, position: usize, stamp: &Stamp) -> Option<Epoch> {
        self.successor(id, position, stamp).map(|next| self.at(id, next).stamp.arrived_at)
    }
}
