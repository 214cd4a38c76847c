//! Garbage collection: incrementally frees the versions that the keep rule no longer keeps, without
//! a full scan.
//!
//! A version stops being kept for one of three reasons, and each has an index that finds it:
//!
//! - The horizon or the archive passes the write that superseded it. The change index lists those
//!   writes.
//! - A pin is dropped, or the archive takes over what it sees. `Table::unpinned` lists the segments
//!   that it may have kept entries in.
//! - A deleted key's time is up. `Table::racing` and `Table::lingering` list those keys.
//!
//! Compaction then reclaims the memory.

use std::collections::BTreeSet;

use super::arena::Place;
use super::changes::LONG_AGO;
use super::keep::KeepReason;
use super::{KeyId, Kind, Stamp, Table};
use crate::{Epoch, Version};

/// How many entries one step looks at.
const STEP: usize = 512;

impl Table {
    /// Does one bounded step, and returns whether there was any work.
    pub(crate) fn sweep(&mut self) -> bool {
        // Every kind of work gets a step, so that none can starve the others.
        let reviewed = self.review_unpinned();
        let busy = self.follow_changes() | self.forget_due_keys() | self.trim_log() | reviewed;
        let busy = self.stages.free_some() | busy;
        // While the sweep is still marking entries dead, compact only segments that are mostly
        // dead. Copies from the others would often be wasted.
        let unswept = self.changes.oldest().map(|oldest| (oldest.epoch, oldest.first));
        let due = self.arena.most_due(if busy { 3 } else { 1 }, unswept);
        due.inspect(|&segment| self.compact(segment)).is_some() || busy
    }

    /// Frees part of a discarded table, and returns whether its arena still has segments.
    pub(crate) fn free_some(&mut self) -> bool {
        self.arena.free_some()
    }

    fn trim_log(&mut self) -> bool {
        let epoch = self.in_memory_after();
        (0..STEP).take_while(|_| self.changesets.free_oldest(epoch)).count() > 0
    }

    fn follow_changes(&mut self) -> bool {
        for step in 0..STEP {
            let Some(range) = self.changes.oldest().filter(|s| s.epoch <= self.in_memory_after())
            else {
                return step > 0;
            };
            let entry = self.arena.get(range.first);
            let rest = self.arena.after(range.first, &entry);
            let is_listed = match range.epoch {
                LONG_AGO => entry.stamp.arrived_at <= self.in_memory_after(),
                epoch => entry.stamp.arrived_at == epoch,
            };
            if !entry.is_dead() && is_listed {
                self.passed(entry.key, entry.stamp.version);
            }
            self.changes.swept_up_to(rest.filter(|_| range.first != range.last));
        }
        true
    }

    /// Frees what is no longer needed now that the horizon has passed this version's arrival.
    fn passed(&mut self, id: KeyId, version: Version) {
        if let Some(position) = self.position_of(id, version) {
            let is_latest = position + 1 == self.histories.len(id);
            let stamp = self.at(id, position).stamp;
            if let Some(replaced) = self.predecessor(id, position, &stamp) {
                self.settle(id, replaced);
            }
            if self.is_bitemporal() {
                // A retraction stops being kept after any later write to the key, not only one to
                // its own row.
                self.settle_version(id, Version(version.0 - 1));
            }
            if !stamp.is_value() || self.retention.dropped {
                self.settle_version(id, version);
                if is_latest {
                    self.forget_if_due(id);
                }
            }
        }
    }

    fn review_unpinned(&mut self) -> bool {
        let Some(number) = self.unpinned.pop_first() else { return false };
        let held = self.arena.segment(number).live(self.arena.origins());
        let held = held.filter(|(_, entry)| entry.is_pinned() || self.retention.dropped);
        let held: Vec<_> = held.map(|(_, entry)| (entry.key, entry.stamp.version)).collect();
        for (id, version) in held {
            self.settle_version(id, version);
            self.forget_if_due(id);
        }
        true
    }

    fn forget_due_keys(&mut self) -> bool {
        let races_over = self.races_over;
        let horizon = if self.awaits_rows() { LONG_AGO } else { self.complete_after() };
        for step in 0..STEP / 4 {
            let raced = pop_up_to(&mut self.racing, races_over);
            let Some(id) = raced.or_else(|| pop_up_to(&mut self.lingering, horizon)) else {
                return step > 0;
            };
            self.forget_if_due(id);
        }
        true
    }

    fn settle_version(&mut self, id: KeyId, version: Version) {
        if let Some(position) = self.position_of(id, version) {
            self.settle(id, position);
        }
    }

    /// Applies the keep rule to one version. A version whose predecessor is not a stub becomes a
    /// stub instead of being removed, because its `arrived_at` is the predecessor's
    /// `superseded_at`.
    fn settle(&mut self, id: KeyId, position: usize) {
        let stamp = self.at(id, position).stamp;
        match self.keep_reason(id, position, &stamp) {
            Some(KeepReason::History) => {}
            Some(KeepReason::Pin(until)) => self.mark_pinned(id, position, until),
            None => {
                let is_stub = |position| self.at(id, position).stamp.kind == Kind::Stub;
                let leave_stub = position + 1 == self.histories.len(id)
                    || self.predecessor(id, position, &stamp).is_some_and(|p| !is_stub(p));
                let needless = self.successor(id, position, &stamp).filter(|&next| is_stub(next));
                self.release(id, position, leave_stub);
                if !leave_stub {
                    self.histories.remove(id, position);
                }
                if let Some(next) = needless {
                    self.settle(id, next - usize::from(!leave_stub));
                }
            }
        }
    }

    /// Takes a version out of the counts, the timeline and the arena, but not out of its run.
    fn release(&mut self, id: KeyId, position: usize, leave_stub: bool) {
        let place = self.histories.get(id, position);
        let entry = self.arena.get(place);
        let (stamp, size, value) = (entry.stamp, entry.held_bytes(), entry.value.bytes().len());
        let pinned = if entry.is_pinned() { entry.size_bytes() } else { 0 };
        let is_replaced = self.successor(id, position, &stamp).is_some();
        let shared = if self.arena.release(place, leave_stub) { value as u64 } else { 0 };
        if stamp.kind != Kind::Stub {
            let freed = if is_replaced { size - shared } else { 0 };
            self.counts.versions -= 1;
            // In a dropped cache the latest version can go first, and leave its value uncounted.
            self.counts.replaced = self.counts.replaced.saturating_sub(freed);
            self.counts.pinned -= pinned;
        }
        if let (Some(timeline), Some(row), false) =
            (&mut self.timeline, stamp.valid_from, leave_stub)
        {
            timeline.remove(id, row, stamp.version);
        }
    }

    fn forget_if_due(&mut self, id: KeyId) {
        let Some(latest) = self.latest(id).map(|entry| entry.stamp) else { return };
        let unswept = self.changes.oldest().filter(|unswept| unswept.epoch != LONG_AGO);
        if unswept.is_some_and(|unswept| unswept.epoch < latest.arrived_at) {
            // The key may still have many versions. `follow_changes` will reach it again later.
            return;
        }
        if !self.leaves_by(&latest, self.archived) && !self.is_forgotten(id) {
            if !latest.is_value() {
                self.come_back_to(id, &latest);
            }
            return;
        }
        self.remove_key(id);
    }

    /// Frees a key, and all its versions.
    pub(super) fn remove_key(&mut self, id: KeyId) {
        let expires_at = self.latest(id).and_then(|latest| latest.stamp.expires_at);
        for position in 0..self.histories.len(id) {
            self.release(id, position, false);
        }
        if let Some(at) = expires_at.filter(|&at| self.expiries.remove(&(at, id))) {
            self.counts.expiries -= i128::from(at.0);
        }
        let emptied = self.keys.remove(id);
        self.histories.clear(id, emptied);
        if let Some(timeline) = &mut self.timeline {
            timeline.last_rows.clear(id, emptied);
        }
        if let Some(recency) = &mut self.recency {
            recency.forget(id, emptied);
        }
    }

    /// Arranges to look at a deleted key again when whatever keeps it has ended.
    fn come_back_to(&mut self, id: KeyId, latest: &Stamp) {
        let race = latest.source.filter(|source| source.set_at > self.races_over);
        self.racing.extend(race.map(|source| (source.set_at, id)));
        if latest.arrived_at > self.complete_after() || self.awaits_rows() {
            self.lingering.extend(self.is_bitemporal().then_some((latest.arrived_at, id)));
        } else if self.pin_before(self.archive_to.min(latest.arrived_at)) {
            self.mark_pinned(id, self.histories.len(id) - 1, latest.arrived_at);
        }
    }

    fn mark_pinned(&mut self, id: KeyId, position: usize, until: Epoch) {
        let entry = self.at(id, position);
        if !entry.is_pinned() && entry.stamp.kind != Kind::Stub {
            self.counts.pinned += entry.size_bytes();
        }
        self.arena.pin(self.histories.get(id, position), until);
    }

    fn compact(&mut self, number: u32) {
        let (segment, origins) = (self.arena.segment(number).clone(), self.arena.origins().clone());
        let unpinned = self.unpinned.remove(&number);
        for (offset, entry) in segment.live(&origins) {
            let place = self.arena.relocate(number, &entry);
            let is_latest = self.histories.latest(entry.key) == Some(Place::new(number, offset));
            let position = if is_latest {
                Some(self.histories.len(entry.key) - 1)
            } else {
                self.position_of(entry.key, entry.stamp.version)
            };
            if let Some(position) = position {
                self.histories.set(entry.key, position, place);
            }
            if unpinned {
                self.unpinned.insert(place.segment());
            }
        }
        self.arena.remove(number);
    }
}

fn pop_up_to<T: Ord>(queue: &mut BTreeSet<(T, KeyId)>, last: T) -> Option<KeyId> {
    queue.first().filter(|(at, _)| *at <= last)?;
    queue.pop_first().map(|(_, id)| id)
}
