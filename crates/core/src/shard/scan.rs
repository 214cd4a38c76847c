//! Queries that walk the keys in order. Each stops when its work budget is spent, and returns the
//! position to resume from.

use std::ops::Bound::{Excluded, Unbounded};

use bytes::Bytes;

use super::Answer;
use crate::rows::{Digest, RowFilter, Tally};
use crate::store::{END, Entry, KeyId, Table, VersionRef};
use crate::{Closed, Epoch, Position, Record, Selection, Validity, WallTime};

pub(super) const PAGE_BYTES: usize = 1 << 20;
/// The work that one query may do. Looking at a row is one unit, which takes about 100 ns.
const WORK: usize = 6144;
const PARSED_BYTES_A_UNIT: usize = 48;
const END_OF_KEY: WallTime = WallTime(i64::MAX);

#[derive(Default)]
pub(super) struct Budget {
    work: usize,
    returned: usize,
    /// Set to end the page after the current row.
    is_full: bool,
}

impl Budget {
    /// Counts one row visited, and returns whether to stop.
    #[inline]
    pub(super) fn step(&mut self) -> bool {
        self.work += 1;
        self.is_full || self.work >= WORK || self.returned >= PAGE_BYTES
    }

    /// Counts a value that was parsed, hashed or compared.
    #[inline]
    pub(super) fn read(&mut self, value: &[u8]) {
        self.work += 1 + value.len() / PARSED_BYTES_A_UNIT;
    }

    /// Makes a record for the answer, and counts it.
    pub(super) fn record(
        &mut self,
        key: &[u8],
        seen: &VersionRef,
        value_limit: Option<u32>,
    ) -> Record {
        let record = seen.record(Bytes::copy_from_slice(key), value_limit);
        self.work += 1;
        self.returned += record.size();
        record
    }
}

/// The epoch, wall time and business time at which a read is evaluated.
#[derive(Clone, Copy)]
pub(super) struct ReadView {
    pub epoch: Epoch,
    /// The time against which expiries are compared.
    pub now: WallTime,
    pub valid_at: WallTime,
}

impl ReadView {
    /// The view for a read of the latest state. Writes default to the last closing time as their
    /// business time, so the read uses at least that, even if this node's wall clock is behind.
    #[inline]
    pub(super) fn latest(now: WallTime, closed_at: WallTime) -> Self {
        Self { epoch: END, now, valid_at: now.max(closed_at) }
    }

    pub(super) fn at(at: Closed) -> Self {
        Self { epoch: at.epoch, now: at.closed_at, valid_at: at.closed_at }
    }

    pub(super) fn with(self, validity: Validity) -> Self {
        if let Validity::At(valid_at) = validity { Self { valid_at, ..self } } else { self }
    }

    /// The value or tombstone of `row`, or of the row in force if `row` is `None`.
    #[inline(always)]
    pub(super) fn read(self, table: &Table, id: KeyId, row: Option<WallTime>) -> Option<Entry<'_>> {
        let entry = match row {
            Some(_) => table.in_row(id, row, self.epoch),
            None => table.in_force(id, self.epoch, self.valid_at),
        }?;
        // A key with a visible value cannot have been forgotten, so only tombstones need that
        // check.
        let is_gone = if entry.stamp.is_value() {
            entry.stamp.expired_by(self.now)
        } else {
            table.is_forgotten(id)
        };
        (!is_gone).then_some(entry)
    }
}

/// One step of a [`Walk`]: a key, or one row (business time) of a key.
#[derive(Clone, Copy)]
pub(super) struct Stop<'a> {
    pub id: KeyId,
    pub key: &'a [u8],
    pub row: Option<WallTime>,
}

impl Stop<'_> {
    pub(super) fn position(&self) -> Position {
        Position { key: Bytes::copy_from_slice(self.key), valid_from: self.row }
    }
}

/// The part of a table that a query has yet to go through.
pub(super) struct Walk<'a> {
    pub table: &'a Table,
    pub prefix: &'a [u8],
    pub after: Option<&'a Position>,
    pub reverse: bool,
    /// In a bitemporal table, whether to visit each row of a key separately.
    pub by_row: bool,
}

impl<'a> Walk<'a> {
    /// Forward through every row.
    pub(super) fn rows(table: &'a Table, prefix: &'a [u8], after: Option<&'a Position>) -> Self {
        Self { table, prefix, after, reverse: false, by_row: true }
    }

    /// Visits stops until the budget is spent. Returns the position to resume from, or `None` at
    /// the end.
    #[inline]
    pub(super) fn visit(&self, mut visit: impl FnMut(Stop<'a>, &mut Budget)) -> Option<Position> {
        let Self { table, prefix, after, reverse, .. } = *self;
        let by_row = self.by_row && table.is_bitemporal();
        // Rows of the cursor's own key may be left, so a walk by row starts at that key again.
        let is_before = |key: &[u8]| {
            let before_cursor =
                after.map(|after| key < after.key || key == after.key && by_row == reverse);
            if reverse {
                (key < prefix || key.starts_with(prefix)) && before_cursor.unwrap_or(true)
            } else {
                key < prefix || before_cursor.unwrap_or(false)
            }
        };
        let mut budget = Budget::default();
        for id in table.warmed(table.keys.walk(is_before, reverse)) {
            let key = table.keys.get(id);
            if !prefix.is_empty() && !key.starts_with(prefix) {
                break;
            }
            if !by_row {
                let stop = Stop { id, key, row: None };
                visit(stop, &mut budget);
                if budget.step() {
                    let row = (table.is_bitemporal() && !reverse).then_some(END_OF_KEY);
                    return Some(Stop { row, ..stop }.position());
                }
                continue;
            }
            let start = match after.filter(|after| after.key == key).map(|after| after.valid_from) {
                Some(Some(row)) => Excluded(row),
                Some(None) if reverse => continue,
                _ => Unbounded,
            };
            for row in table.rows(id, start, reverse) {
                let stop = Stop { id, key, row: Some(row) };
                visit(stop, &mut budget);
                budget.work += 3;
                if budget.step() {
                    return Some(stop.position());
                }
            }
        }
        None
    }
}

pub(super) fn rows(
    walk: &Walk,
    read_view: ReadView,
    selection: &Selection,
    limit: u32,
    value_limit: Option<u32>,
    with_deleted: bool,
) -> Answer {
    let with_deleted = with_deleted || walk.by_row && walk.table.is_bitemporal();
    let (mut rows, mut row_filter) = (Vec::new(), RowFilter::new(selection, [].iter()));
    if limit == 0 {
        return Answer::Rows { rows, next: None };
    }
    let next = walk.visit(|stop, budget| {
        if row_filter.takes_key(stop.key)
            && let Some(entry) = read_view.read(walk.table, stop.id, stop.row)
            && (with_deleted || entry.stamp.is_value())
        {
            if row_filter.parses() {
                budget.read(entry.value.bytes());
            }
            if row_filter.pass(entry.value.bytes()).is_some() {
                rows.push(budget.record(stop.key, &entry, value_limit));
                budget.is_full = rows.len() >= limit as usize;
            }
        }
    });
    Answer::Rows { rows, next }
}

pub(super) fn tally(
    walk: &Walk,
    read_view: ReadView,
    selection: &Selection,
    fields: &[String],
    group_by: Option<&String>,
) -> Answer {
    let mut tally = Tally::default();
    let mut row_filter = RowFilter::new(selection, fields.iter().chain(group_by));
    let next = walk.visit(|stop, budget| {
        if row_filter.takes_key(stop.key)
            && let Some(value) =
                read_view.read(walk.table, stop.id, stop.row).and_then(|e| e.live())
        {
            if row_filter.parses() {
                budget.read(value);
            }
            if let Some((totalled, group)) =
                row_filter.pass(value).map(|all| all.split_at(fields.len()))
            {
                tally.add(group.first().and_then(Option::as_deref), totalled);
                budget.work += totalled.len() + group.len();
            }
        }
    });
    Answer::Tally { tally: tally.into(), next }
}

pub(super) fn digest(walk: &Walk, read_view: ReadView, cache: &str) -> Answer {
    let (table, mut digest) = (walk.table, Digest::default());
    let next = walk.visit(|stop, budget| {
        let Some(entry) = read_view.read(table, stop.id, stop.row) else { return };
        // A tombstone is part of the data only where it ends a value.
        let ends_value = |row| {
            let before = table.in_force_up_to(stop.id, read_view.epoch, Excluded(row));
            before.is_some_and(|before| before.stamp.is_value())
        };
        if entry.stamp.is_value() || stop.row.is_some_and(ends_value) {
            digest.add(cache, stop.key, stop.row, entry.live());
            budget.read(entry.value.bytes());
        }
    });
    Answer::Digest { digest: digest.into(), next }
}

pub(super) fn held(walk: &Walk, pins: &[Epoch]) -> Answer {
    let (table, mut bytes) = (walk.table, vec![0; pins.len()]);
    let next = walk.visit(|Stop { id, row, .. }, budget| {
        let latest = table.in_row(id, row, END).filter(|_| !table.retention.dropped);
        for (&pin, held) in pins.iter().zip(&mut bytes) {
            if table.retention.covers(pin)
                && latest.is_none_or(|latest| latest.stamp.arrived_at > pin)
                && let Some(entry) = table.in_row(id, row, pin)
                && (entry.stamp.is_value() || !table.is_forgotten(id))
            {
                *held += entry.size_bytes();
                budget.work += 2;
            }
        }
        budget.work += pins.len() / 16;
    });
    Answer::Held { bytes, next }
}
