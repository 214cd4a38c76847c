//! Publishes a staged load, and *folds* its rows into the table in bounded steps.
//!
//! From the epoch of its publication on, a read lays the rows that are left over the table. A write
//! folds its own key first. Every step is in the log, so all replicas store an epoch's versions in
//! the same order.

use std::borrow::Cow;
use std::sync::Arc;

use asof_format::shard::{ChangesetPart, RowEffect};
use bytes::Bytes;

use super::staged_rows::Row;
use super::stages::Fold;
use super::{Stamp, Table, Value, VersionRef};
use crate::collection::{Collection, Edit, Member};
use crate::{CollectionType, Epoch, LeaseId, Origin, RowCounts, Version};

/// A step ends early once it has moved this many bytes for each row that it was allowed.
const STEP_BYTES_A_ROW: usize = 1 << 10;
/// Publishing folds this many rows itself, so a small load needs no further step.
const FIRST_STEP: usize = 256;

impl Table {
    /// No earlier load may be left to fold.
    pub(crate) fn publish(&mut self, id: LeaseId, epoch: Epoch, origin: Option<Arc<Origin>>) {
        let Some(stage) = self.stages.all.get_mut(&id) else { return };
        let counts @ RowCounts { added, changed, removed, .. } = stage.counts();
        let changeset = origin.as_ref().and_then(|origin| origin.changeset_id());
        (stage.part.counts, stage.part.published) =
            (counts, Some((epoch, changeset.unwrap_or_default())));
        let (rows, valid_from) = (std::mem::take(&mut stage.rows), self.stages.closed_at);
        if let Some(origin) = origin.clone().filter(|_| changeset.is_some() && counts.writes() > 0)
        {
            self.changesets.add(ChangesetPart { origin, epoch, added, changed, removed });
        }
        self.stages.fold = Some(Fold { rows, epoch, valid_from, origin });
        self.fold(FIRST_STEP);
    }

    /// Folds the next rows.
    pub(crate) fn fold(&mut self, rows: usize) {
        let mut room = rows.saturating_mul(STEP_BYTES_A_ROW);
        for _ in 0..rows {
            let next = self.stages.fold.as_mut().filter(|_| room > 0);
            let Some(row) = next.and_then(|fold| fold.rows.pop_first()) else { break };
            room = room.saturating_sub(row.bytes());
            self.fold_row(&row);
        }
        self.stages.fold.take_if(|fold| fold.rows.len() == 0);
    }

    /// Folds the rows of one key. It must come before any write to that key.
    #[inline]
    pub(crate) fn fold_key(&mut self, key: &[u8]) {
        while let Some(fold) = &mut self.stages.fold {
            let Some(row) = fold.rows.pop_from(key, |next| next == key) else {
                self.stages.fold.take_if(|fold| fold.rows.len() == 0);
                return;
            };
            self.fold_row(&row);
        }
    }

    fn fold_row(&mut self, row: &Row) {
        let (row, Some(fold)) = (row.read(), &self.stages.fold) else { return };
        if row.effect == RowEffect::Nothing {
            return;
        }
        let (lookup, last) = self.lookup(row.key.0);
        let last = last.map(|last| last.stamp).unwrap_or_default();
        let stamp = Stamp {
            // The rows of a bitemporal key are numbered only now.
            version: row.stamp.version.max(Version(last.version.0 + 1)),
            arrived_at: fold.epoch.max(last.arrived_at),
            valid_from: row.stamp.valid_from.or(self.is_bitemporal().then_some(fold.valid_from)),
            ..row.stamp
        };
        let origin = fold.origin.clone();
        let mut seen =
            VersionRef { stamp, value: Value::Inline(row.value.0), origin: origin.as_ref() };
        let draft = seen.head().and_then(|head| self.draft_collection(row.key.0, head.kind, &seen));
        seen.value = draft.as_ref().map_or(seen.value, |draft| Value::Inline(draft));
        self.write(row.key.0, lookup, &seen);
    }

    /// The value that takes a key to the members of a staged version.
    fn draft_collection(
        &self,
        key: &[u8],
        kind: CollectionType,
        staged: &VersionRef,
    ) -> Option<Bytes> {
        let latest = self.lookup(key).1.map(|latest| latest.seen);
        let head = latest.and_then(|latest| latest.head()).filter(|head| head.kind == kind);
        let before = match head.zip(latest) {
            Some((head, latest)) => self.members(key, &head, latest.value.bytes()),
            None => Cow::Owned(Collection::new(kind, Vec::new())),
        };
        let (mut edit, packed) =
            (Edit::new(&before, head), Bytes::copy_from_slice(staged.value.bytes()));
        edit.replace_all(&Vec::from_iter(Member::all_in(&packed).map(|member| member.pair())));
        edit.value(staged.stamp.arrived_at, staged.stamp.version)
    }

    /// The published load that a read at `epoch` sees, if part of it is still to be folded.
    #[inline]
    pub(crate) fn folding_by(&self, epoch: Epoch) -> Option<&Fold> {
        self.stages.fold.as_ref().filter(|fold| fold.epoch <= epoch)
    }

    /// Whether a read of a key at `epoch` sees rows that are not in the table.
    #[inline]
    pub(crate) fn is_unfolded(&self, key: &[u8], epoch: Epoch) -> bool {
        self.folding_by(epoch).is_some_and(|fold| fold.rows.of(key).next().is_some())
    }
}
