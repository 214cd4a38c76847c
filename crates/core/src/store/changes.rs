//! The change index: for each epoch not yet swept, the stretch of the journal that holds its writes.
//!
//! Stretches can overlap, since a batch may commit into an earlier epoch. A segment is compacted
//! only when this index no longer points into it, so the places here never move.

use std::collections::VecDeque;

use super::Entry;
use super::journal::{Journal, Place};
use crate::Epoch;

#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub epoch: Epoch,
    /// How many versions arrived in the epoch.
    pub count: u32,
    pub(super) first: Place,
    pub(super) last: Place,
}

const _: () = assert!(size_of::<Stretch>() == 24);

impl Stretch {
    /// The epoch's versions in the order of the log, from the one at `start` or else the first.
    pub(crate) fn entries(
        self,
        journal: &Journal,
        start: Option<Place>,
    ) -> impl Iterator<Item = Entry<'_>> {
        let mut next = Some(start.unwrap_or(self.first));
        let all = std::iter::from_fn(move || {
            let place = next?;
            let entry = journal.get(place);
            next = journal.after(place, &entry).filter(|_| place != self.last);
            Some(entry)
        });
        all.filter(move |entry| entry.stamp.arrived_at == self.epoch)
    }
}

#[derive(Default)]
pub(crate) struct Changes {
    stretches: VecDeque<Stretch>,
}

impl Changes {
    #[inline]
    pub(super) fn note(&mut self, epoch: Epoch, place: Place) {
        let index = match self.stretches.back() {
            Some(last) if last.epoch == epoch => self.stretches.len() - 1,
            _ => self.stretches.partition_point(|stretch| stretch.epoch < epoch),
        };
        match self.stretches.get_mut(index) {
            Some(stretch) if stretch.epoch == epoch => {
                stretch.count = stretch.count.saturating_add(1);
                stretch.last = place;
            }
            _ => {
                self.stretches.insert(index, Stretch { epoch, count: 1, first: place, last: place })
            }
        }
    }

    /// The epochs after `start` and up to `end` in which something arrived.
    pub(crate) fn between(
        &self,
        start: Epoch,
        end: Epoch,
    ) -> impl DoubleEndedIterator<Item = Stretch> {
        let past = |epoch| self.stretches.partition_point(|stretch| stretch.epoch <= epoch);
        self.stretches.range(past(start.min(end))..past(end)).copied()
    }

    pub(super) fn oldest(&self) -> Option<Stretch> {
        self.stretches.front().copied()
    }

    /// Shortens the oldest stretch so that it starts at `rest`, or drops it if nothing is left.
    pub(super) fn swept_up_to(&mut self, rest: Option<Place>) {
        if let (Some(oldest), Some(rest)) = (self.stretches.front_mut(), rest) {
            oldest.first = rest;
            return;
        }
        self.stretches.pop_front();
        if self.stretches.len() * 4 < self.stretches.capacity() {
            self.stretches.shrink_to(self.stretches.len() * 2);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.stretches.capacity() * size_of::<Stretch>()
    }
}
