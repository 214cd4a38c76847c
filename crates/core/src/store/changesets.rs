//! A table's log of changesets: what each did here. It is written with their versions, so it is
//! never ahead of them or behind.
//!
//! An entry is listed until the horizon passes it, or for longer if it is among the newest. The
//! archive takes the others over with their epochs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use asof_format::shard::ChangesetPart;

use super::origins::allocated;
use super::{Stamp, tree_bytes};
use crate::{ChangesetId, Epoch, Origin};

/// This many of the newest entries stay in memory, however old they are.
const ALWAYS_KEPT: usize = 100;

#[derive(Default)]
pub(crate) struct Changesets {
    parts: BTreeMap<ChangesetId, ChangesetPart>,
    origin_bytes: usize,
}

impl Changesets {
    /// Counts a version towards its origin's changeset. `was_value` says whether it replaced a value.
    pub(super) fn note(&mut self, origin: &Arc<Origin>, stamp: &Stamp, was_value: bool) {
        let Some(id) = origin.changeset_id() else { return };
        let part = self.parts.entry(id).or_insert_with(|| {
            self.origin_bytes += allocated(origin);
            ChangesetPart { origin: origin.clone(), epoch: stamp.arrived_at, ..Default::default() }
        });
        match (stamp.is_value(), was_value) {
            (true, false) => part.added += 1,
            (true, true) => part.changed += 1,
            (false, _) => part.removed += 1,
        }
    }

    /// Adds a whole entry, and returns whether its id is the highest so far.
    pub(crate) fn add(&mut self, part: ChangesetPart) -> bool {
        let is_last = part.id() > self.last();
        self.origin_bytes += allocated(&part.origin);
        let replaced = self.parts.insert(part.id(), part);
        self.origin_bytes -= replaced.map_or(0, |old| allocated(&old.origin));
        is_last
    }

    pub(crate) fn last(&self) -> ChangesetId {
        self.parts.keys().next_back().copied().unwrap_or_default()
    }

    /// Every entry from this id on is in memory.
    pub(crate) fn kept_from(&self) -> ChangesetId {
        self.parts.keys().nth_back(ALWAYS_KEPT - 1).copied().unwrap_or_default()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &ChangesetPart> {
        self.parts.values()
    }

    /// The entries with these ids, newest first.
    pub(crate) fn back(&self, ids: Range<ChangesetId>) -> impl Iterator<Item = &ChangesetPart> {
        self.parts.range(ids.start.min(ids.end)..ids.end).rev().map(|(_, part)| part)
    }

    /// Frees the oldest entry if it arrived by `epoch` and need not stay. Returns whether it did.
    pub(super) fn free_oldest(&mut self, epoch: Epoch) -> bool {
        let has_spare = self.parts.len() > ALWAYS_KEPT;
        let oldest = self.parts.first_entry().filter(|it| has_spare && it.get().epoch <= epoch);
        oldest.map(|oldest| self.origin_bytes -= allocated(&oldest.remove().origin)).is_some()
    }

    pub(super) fn bytes(&self) -> usize {
        self.origin_bytes + tree_bytes::<(ChangesetId, ChangesetPart)>(self.parts.len())
    }

    /// The share of [`Changesets::bytes`] that goes with history.
    pub(super) fn history_bytes(&self) -> usize {
        self.bytes() / self.parts.len().max(1) * self.parts.len().saturating_sub(ALWAYS_KEPT)
    }
}
