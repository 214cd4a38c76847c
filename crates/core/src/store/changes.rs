//! The change index: for each epoch not yet swept, the range of the arena that holds its writes.
//!
//! Ranges can overlap, since a batch may commit into an earlier epoch. A segment is compacted
//! only when this index no longer points into it, so the places here never move.

use std::collections::VecDeque;

use super::Entry;
use super::arena::{Place, VersionArena};
use crate::Epoch;

/// Stands for every epoch that the horizon or the archive had passed when a version was loaded. Such
/// versions may come in any order, and a range for each of their epochs could span the whole arena.
pub(super) const LONG_AGO: Epoch = Epoch(0);

#[derive(Clone, Copy)]
pub(crate) struct EpochRange {
    pub epoch: Epoch,
    /// How many versions arrived in the epoch.
    pub count: u32,
    pub(super) first: Place,
    pub(super) last: Place,
}

const _: () = assert!(size_of::<EpochRange>() == 24);

impl EpochRange {
    /// The epoch's versions in log order, starting at `start` or else at the first.
    pub(crate) fn entries(
        self,
        arena: &VersionArena,
        start: Option<Place>,
    ) -> impl Iterator<Item = Entry<'_>> {
        let mut next = Some(start.unwrap_or(self.first));
        let all = std::iter::from_fn(move || {
            let place = next?;
            let entry = arena.get(place);
            next = arena.after(place, &entry).filter(|_| place != self.last);
            Some(entry)
        });
        all.filter(move |entry| entry.stamp.arrived_at == self.epoch && !entry.is_dead())
    }
}

#[derive(Default)]
pub(crate) struct Changes {
    ranges: VecDeque<EpochRange>,
}

impl Changes {
    #[inline]
    pub(super) fn note(&mut self, epoch: Epoch, place: Place) {
        let index = match self.ranges.back() {
            Some(last) if last.epoch == epoch => self.ranges.len() - 1,
            _ => self.ranges.partition_point(|range| range.epoch < epoch),
        };
        match self.ranges.get_mut(index) {
            Some(range) if range.epoch == epoch => {
                range.count = range.count.saturating_add(1);
                range.last = place;
            }
            _ => {
                self.ranges.insert(index, EpochRange { epoch, count: 1, first: place, last: place })
            }
        }
    }

    /// Notes that one of an epoch's versions has been erased.
    pub(super) fn uncount(&mut self, epoch: Epoch) {
        if let Ok(index) = self.ranges.binary_search_by_key(&epoch, |range| range.epoch) {
            self.ranges[index].count = self.ranges[index].count.saturating_sub(1);
        }
    }

    /// The epochs after `start` and up to `end` in which something arrived.
    pub(crate) fn between(
        &self,
        start: Epoch,
        end: Epoch,
    ) -> impl DoubleEndedIterator<Item = EpochRange> {
        let past = |epoch| self.ranges.partition_point(|range| range.epoch <= epoch);
        self.ranges.range(past(start.min(end))..past(end)).copied().filter(|it| it.count > 0)
    }

    pub(super) fn oldest(&self) -> Option<EpochRange> {
        self.ranges.front().copied()
    }

    /// Shortens the oldest range so that it starts at `rest`, or drops it if nothing is left.
    pub(super) fn swept_up_to(&mut self, rest: Option<Place>) {
        if let (Some(oldest), Some(rest)) = (self.ranges.front_mut(), rest) {
            oldest.first = rest;
            return;
        }
        self.ranges.pop_front();
        if self.ranges.len() * 4 < self.ranges.capacity() {
            self.ranges.shrink_to(self.ranges.len() * 2);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.ranges.capacity() * size_of::<EpochRange>()
    }
}
