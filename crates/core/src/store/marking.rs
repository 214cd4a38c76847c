//! Keeps a table's staged loads in step with its writes.
//!
//! Each staged row knows what it would do to the table, and which version it would become. A write
//! to its key brings that up to date, so publishing has nothing to compare or to look up.
//!
//! A row that equals the table's holds no value, and within the prefix that its load *holds* it is
//! not stored at all. A write first copies the state that it replaces into such a load.

use std::sync::Arc;

use asof_format::collection::{Head, Member};
use asof_format::shard::{Raw, RowEffect, StagedRow};
use bytes::Bytes;

use super::staged_rows::Row;
use super::stages::Stage;
use super::{END, Kind, Lookup, Stamp, Table, VersionRef};
use crate::{Cause, CollectionType, LeaseId, Version, WallTime, limits};

impl Stage {
    fn is_held(&self, key: &[u8]) -> bool {
        self.holds.as_ref().is_some_and(|prefix| key.starts_with(prefix))
    }

    /// Compares a row with the table, and stores what must be kept of it.
    pub(crate) fn set(&mut self, table: &Table, row: StagedRow) {
        let (key, valid_from) = (row.key.0, row.stamp.valid_from);
        let present = table.present(key, valid_from);
        let effect = effect(table, &row, present.as_ref());
        // Without a business time of its own, what a row is compared with can change with no write.
        if effect != RowEffect::Nothing || !table.names_a_row(valid_from) {
            return self.rows.put(&StagedRow { effect, ..row });
        }
        let has_other_expiry =
            present.is_some_and(|it| it.stamp.expires_at != row.stamp.expires_at);
        if self.is_held(key) && !has_other_expiry {
            self.rows.remove((key, valid_from));
        } else {
            self.rows.put(&StagedRow { effect, value: Raw(&[]), ..row });
        }
    }

    /// Copies the state that a write is about to replace, if that is the state which is wanted.
    fn capture(&mut self, table: &Table, key: &[u8], write: &Stamp) {
        let stored = self.rows.get((key, write.valid_from)).cloned();
        let stored = stored.as_ref().map(Row::read);
        if !stored.map_or(self.is_held(key), |row| row.effect == RowEffect::Nothing) {
            return;
        }
        let (yields, ignores_expiry) =
            stored.map_or((false, false), |it| (it.yields, it.ignores_expiry));
        let has_lapsed = write.cause == Some(Cause::Expired) && !ignores_expiry;
        let present = table.present(key, write.valid_from).filter(|_| !has_lapsed);
        let missing = if table.is_bitemporal() { Kind::Retraction } else { Kind::Tombstone };
        let stamp = Stamp {
            kind: present.map_or(missing, |it| it.stamp.kind),
            expires_at: present.and_then(|it| it.stamp.expires_at).filter(|_| !ignores_expiry),
            valid_from: write.valid_from,
            form: present.map_or_else(Default::default, |it| it.stamp.form),
            ..Stamp::default()
        };
        let value = present.map_or(&[][..], |it| it.value.bytes());
        let head = present.and_then(|it| it.head());
        let packed = head.map(|head| table.members(key, &head, value).pack(head.next_id));
        if packed.as_ref().is_some_and(|packed| packed.len() > limits::BATCH_BYTES) {
            return self.spare(key, write.valid_from);
        }
        let (key, value) = (Raw(key), Raw(packed.as_deref().unwrap_or(value)));
        let effect = RowEffect::Change;
        self.rows.put(&StagedRow { key, stamp, effect, yields, ignores_expiry, value });
    }

    /// Brings a row up to date after a write to its key.
    fn mark(&mut self, table: &Table, key: &[u8], row: Option<WallTime>, write: &Stamp) {
        let Some(stored) = self.rows.get((key, row)).cloned() else { return };
        let stored = stored.read();
        if stored.yields && write.cause.is_none() {
            return self.spare(key, row);
        }
        let (version, source) = (Version(write.version.0 + 1), write.source);
        self.set(table, StagedRow { stamp: Stamp { version, source, ..stored.stamp }, ..stored });
    }
}

/// Whether a staged row has the value that the table has.
fn has_same_value(table: &Table, row: &StagedRow, present: &VersionRef) -> bool {
    let Some((own, head)) =
        Head::of(row.value.0).filter(|_| row.stamp.is_collection()).zip(present.head())
    else {
        return present.stamp.form == row.stamp.form && present.value.bytes() == row.value.0;
    };
    (own.kind, own.length, own.bytes) == (head.kind, head.length, head.bytes) && {
        let stored = table.members(row.key.0, &head, present.value.bytes());
        let is_stored = |(wanted, rank): (Arc<Member>, usize)| match own.kind {
            CollectionType::List => rank < stored.len() && stored.at(rank).row() == wanted.row(),
            _ => stored.get(wanted.name()).is_some_and(|it| it.row() == wanted.row()),
        };
        Member::all_in(&Bytes::copy_from_slice(row.value.0)).zip(0..).all(is_stored)
    }
}

fn effect(table: &Table, row: &StagedRow, present: Option<&VersionRef>) -> RowEffect {
    let value = present.filter(|present| present.stamp.is_value());
    let is_same = |present: &VersionRef| {
        has_same_value(table, row, present)
            && (row.ignores_expiry || present.stamp.expires_at == row.stamp.expires_at)
    };
    let removes = match row.stamp.kind {
        Kind::Value if value.is_none() => return RowEffect::Add,
        Kind::Value if !value.is_some_and(is_same) => return RowEffect::Change,
        Kind::Value | Kind::Stub => false,
        // A tombstone with a business time is data: it ends the value before it.
        Kind::Tombstone => value.is_some() || present.is_none() && row.stamp.valid_from.is_some(),
        Kind::Retraction => present.is_some(),
    };
    if removes { RowEffect::Remove } else { RowEffect::Nothing }
}

impl Table {
    fn names_a_row(&self, valid_from: Option<WallTime>) -> bool {
        valid_from.is_some() || !self.is_bitemporal()
    }

    /// The value of a row now or, with business time, its tombstone.
    fn present(&self, key: &[u8], row: Option<WallTime>) -> Option<VersionRef<'_>> {
        let id = self.lookup(key).0.known()?;
        let entry = match row {
            Some(_) => self.in_row(id, row, END),
            None => self.in_force(id, END, self.stages.closed_at),
        };
        entry.map(|entry| entry.seen).filter(|seen| seen.stamp.is_value() || self.is_bitemporal())
    }

    /// Changes the load `id`, with the table at hand.
    pub(crate) fn with_stage(&mut self, id: LeaseId, change: impl FnOnce(&mut Stage, &Self)) {
        let mut all = std::mem::take(&mut self.stages.all);
        if let Some(stage) = all.get_mut(&id) {
            change(stage, self);
        }
        self.stages.all = all;
    }

    /// [`Table::write`], for a table that has staged loads.
    #[cold]
    pub(super) fn write_and_mark(&mut self, key: &[u8], lookup: Lookup, seen: &VersionRef) {
        self.marked(key, &seen.stamp, |table| table.store(key, lookup, seen));
    }

    /// Runs `store`, which stores the version `write` of a key, and keeps the loads in step.
    pub(super) fn marked(&mut self, key: &[u8], write: &Stamp, store: impl FnOnce(&mut Self)) {
        let mut all = std::mem::take(&mut self.stages.all);
        let is_waiting = |stage: &&mut Stage| stage.part.published.is_none();
        all.values_mut().filter(is_waiting).for_each(|stage| stage.capture(self, key, write));
        store(self);
        for stage in all.values_mut().filter(is_waiting) {
            stage.mark(self, key, write.valid_from, write);
            if write.valid_from.is_some() {
                stage.mark(self, key, None, write);
            }
        }
        self.stages.all = all;
    }
}
