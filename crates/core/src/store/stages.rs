//! A table's staged loads, and how they are kept in step with its writes.
//!
//! Each staged row knows what it would do to the table, and which version it would become. A write
//! to its key brings that up to date, so publishing has nothing to compare or to look up.
//!
//! A row that equals the table's holds no value, and within the prefix that its load *holds* it is
//! not stored at all. A write first copies the state that it replaces into such a load.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use asof_format::shard::{KeySet, Raw, RowEffect, StagePart, StagedRow};
use bytes::Bytes;

use super::staged_rows::{Row, Rows};
use super::{END, Kind, Lookup, Stamp, Table, VersionRef};
use crate::{CacheRetention, Cause, Epoch, LeaseId, Origin, RowCounts, Version, WallTime};

/// A load names the keys that have given way until they take this much memory.
const SPARED_BYTES: usize = 512 << 10;
/// How many pages of a dropped load one step of the sweep frees.
const FREED_PAGES: usize = 16;

#[derive(Default)]
pub(crate) struct Stages {
    pub all: BTreeMap<LeaseId, Stage>,
    pub fold: Option<Fold>,
    /// The load that a prepared batch will publish. It stays, even if the retention drops it.
    pub prepared: Option<LeaseId>,
    /// The shard's last closing time, which is the business time of a row that names none.
    pub closed_at: WallTime,
    /// The pages of dropped loads, which the sweep frees.
    discarded: Vec<Arc<VecDeque<Row>>>,
}

#[derive(Clone, Default)]
pub(crate) struct Stage {
    pub holds: Option<Bytes>,
    /// The number of its last chunk.
    pub chunk: u64,
    pub rows: Rows,
    /// Until it is published, its rows have the counts of what is written.
    pub(super) part: StagePart,
    spared_bytes: usize,
}

/// The rows of a published load that are not in the table yet.
#[derive(Clone)]
pub(crate) struct Fold {
    pub rows: Rows,
    pub epoch: Epoch,
    /// The business time of the rows that name none.
    pub valid_from: WallTime,
    pub origin: Option<Arc<Origin>>,
}

impl Stages {
    /// Opens the loads that are new in a retention, and drops those that have left it.
    pub(crate) fn retain(&mut self, retention: &CacheRetention) {
        let is_gone = |id: &LeaseId, _: &mut Stage| {
            !retention.stages.contains_key(id) && self.prepared != Some(*id)
        };
        let gone = self.all.extract_if(.., is_gone);
        self.discarded.extend(gone.flat_map(|(_, stage)| stage.rows.into_pages()));
        for (&id, holds) in &retention.stages {
            self.all
                .entry(id)
                .or_insert_with(|| Stage { holds: holds.clone(), ..Stage::default() });
        }
    }

    /// A load that has not been published.
    pub(crate) fn waiting(&self, id: LeaseId) -> Option<&Stage> {
        self.all.get(&id).filter(|stage| stage.part.published.is_none())
    }

    pub(crate) fn bytes(&self) -> u64 {
        let rows =
            self.all.values().map(|stage| &stage.rows).chain(self.fold.iter().map(|it| &it.rows));
        rows.map(|rows| rows.bytes() as u64).sum()
    }

    /// Frees a few rows of dropped loads, and returns whether there were any.
    pub(super) fn free_some(&mut self) -> bool {
        let before = self.discarded.len();
        self.discarded.truncate(before.saturating_sub(FREED_PAGES));
        before > 0
    }

    pub(super) fn erase(&mut self, keys: &KeySet) {
        for Stage { part, spared_bytes, .. } in self.all.values_mut() {
            let erased = part.spared.extract_if(.., |key| keys.contains(key));
            *spared_bytes -= erased.map(|key| name_bytes(&key)).sum::<usize>();
        }
        let staged = self.all.values_mut().map(|stage| &mut stage.rows);
        for rows in staged.chain(self.fold.iter_mut().map(|fold| &mut fold.rows)) {
            let mut erase_from =
                |start| while rows.pop_from(start, |it| keys.contains(it)).is_some() {};
            match keys {
                KeySet::Listed(listed) => listed.iter().for_each(|key| erase_from(key)),
                KeySet::Prefix(prefix) => erase_from(prefix),
            }
        }
        self.fold.take_if(|fold| fold.rows.len() == 0);
    }
}

impl Stage {
    /// A load from a checkpoint, still without its rows.
    pub(crate) fn loaded(holds: Option<Bytes>, chunk: u64, mut part: StagePart) -> Self {
        if part.published.is_none() {
            part.counts = RowCounts { skipped: part.counts.skipped, ..RowCounts::default() };
        }
        let spared_bytes = part.spared.iter().map(|key| name_bytes(key)).sum();
        Self { holds, chunk, rows: Rows::default(), part, spared_bytes }
    }

    pub(crate) fn counts(&self) -> RowCounts {
        self.part.counts.plus(self.rows.counts())
    }

    pub(crate) fn part(&self) -> StagePart {
        StagePart { counts: self.counts(), bytes: self.rows.bytes() as u64, ..self.part.clone() }
    }

    /// Leaves a row out, because somebody else has written it.
    pub(crate) fn spare(&mut self, key: &[u8], row: Option<WallTime>) {
        self.rows.remove((key, row));
        self.part.counts.skipped = self.part.counts.skipped.saturating_add(1);
        if self.spared_bytes < SPARED_BYTES {
            self.spared_bytes += name_bytes(key);
            self.part.spared.push(Bytes::copy_from_slice(key));
        }
    }

    fn is_held(&self, key: &[u8]) -> bool {
        self.holds.as_ref().is_some_and(|prefix| key.starts_with(prefix))
    }

    /// Compares a row with the table, and stores what must be kept of it.
    pub(crate) fn set(&mut self, table: &Table, row: StagedRow) {
        let (key, valid_from) = (row.key.0, row.stamp.valid_from);
        let present = table.present(key, valid_from);
        let effect = effect(&row, present.as_ref());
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
            ..Stamp::default()
        };
        let (key, value) = (Raw(key), Raw(present.map_or(&[], |it| it.value.bytes())));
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

fn name_bytes(key: &[u8]) -> usize {
    size_of::<Bytes>() + key.len()
}

fn effect(row: &StagedRow, present: Option<&VersionRef>) -> RowEffect {
    let value = present.filter(|present| present.stamp.is_value());
    let is_same = |present: &VersionRef| {
        present.value.bytes() == row.value.0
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
        let (mut all, write) = (std::mem::take(&mut self.stages.all), &seen.stamp);
        let is_waiting = |stage: &&mut Stage| stage.part.published.is_none();
        all.values_mut().filter(is_waiting).for_each(|stage| stage.capture(self, key, write));
        self.store(key, lookup, seen);
        for stage in all.values_mut().filter(is_waiting) {
            stage.mark(self, key, write.valid_from, write);
            if write.valid_from.is_some() {
                stage.mark(self, key, None, write);
            }
        }
        self.stages.all = all;
    }
}
