//! Goes through a table's keys in order, together with those that were found in the archive and
//! those of a load. A walk stops when its work budget is spent, and says where to resume.

use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use asof_format::collection::is_row;
use asof_format::shard::KeyedVersion;
use bytes::Bytes;

use super::overlay::Overlay;
use crate::archive::{FoundRows, Visible};
use crate::store::{KeyId, Row, Table, VersionRef};
use crate::{Position, Record, WallTime, limits};

pub(super) const PAGE_BYTES: usize = 1 << 20;
/// The work that one query may do. Looking at a row is one unit, which takes about 100 ns.
const WORK: usize = 6144;
const PARSED_BYTES_A_UNIT: usize = 48;
/// The most keys of a load that one query looks at.
const OVERLAID_KEYS: usize = 1024;
const END_OF_KEY: WallTime = WallTime(i64::MAX);

#[derive(Default)]
pub(super) struct Budget {
    pub work: usize,
    returned: usize,
    /// Set to end the page after the current row.
    pub is_full: bool,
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
        // The caller will fetch the members of a collection.
        let members = record.collection.as_ref().map_or(0, |_| record.omitted);
        self.returned += record.size() + members.min(value_limit.unwrap_or(u32::MAX)) as usize;
        record
    }

    /// Copies a version for a backup, and counts it.
    pub(super) fn copy(&mut self, key: &[u8], seen: &VersionRef) -> KeyedVersion {
        let value = seen.value.first(seen.value.bytes().len());
        self.returned += key.len() + value.len() + seen.origin.map_or(0, |origin| origin.size());
        let (stamp, origin) = (seen.stamp, seen.origin.cloned());
        KeyedVersion { key: Bytes::copy_from_slice(key), stamp, value, origin }
    }
}

/// One step of a [`Walk`]: a key, or one row (business time) of a key.
#[derive(Clone, Copy)]
pub(super) struct Stop<'a> {
    /// `None` if the key is not in memory.
    pub id: Option<KeyId>,
    pub key: &'a [u8],
    pub row: Option<WallTime>,
    /// What the archive has of the key, at the epochs that are read.
    pub archived: &'a [Visible],
}

impl<'a> Stop<'a> {
    /// A whole key.
    pub(super) fn at(key: &'a [u8], id: Option<KeyId>, found: Option<&'a FoundRows>) -> Self {
        let archived = found.and_then(|found| found.keys.get(key)).map_or(&[][..], Vec::as_slice);
        Self { id, key, row: None, archived }
    }

    pub(super) fn position(&self) -> Position {
        Position { key: Bytes::copy_from_slice(self.key), valid_from: self.row }
    }
}

/// The part of a table that a query has yet to go through.
#[derive(Clone, Copy)]
pub(super) struct Walk<'a> {
    pub table: &'a Table,
    pub prefix: &'a [u8],
    pub after: Option<&'a Position>,
    pub reverse: bool,
    /// In a bitemporal table, whether to visit each row of a key separately.
    pub by_row: bool,
    /// The page that was read from the archive. The walk ends where that does.
    pub found: Option<&'a FoundRows>,
    pub overlay: Option<Overlay<'a>>,
    /// Whether to visit the rows of collections' members.
    pub with_members: bool,
}

impl<'a> Walk<'a> {
    /// Forward through every row.
    pub(super) fn rows(table: &'a Table, prefix: &'a [u8], after: Option<&'a Position>) -> Self {
        let (found, overlay, with_members) = (None, None, is_row(prefix));
        Self { table, prefix, after, reverse: false, by_row: true, found, overlay, with_members }
    }

    /// Forward through every whole key that is stored.
    pub(super) fn stored(table: &'a Table, after: Option<&'a Position>) -> Self {
        Self { by_row: false, with_members: true, ..Self::rows(table, &[], after) }
    }

    #[inline]
    pub(super) fn hides(&self, key: &[u8]) -> bool {
        is_row(key) && !self.with_members
    }

    fn has_rows(&self) -> bool {
        self.by_row && self.table.is_bitemporal()
    }

    /// Whether a key sorts before the point from which the walk goes forward or back.
    fn is_before(&self, key: &[u8]) -> bool {
        let Self { prefix, after, reverse, .. } = *self;
        // Rows of the cursor's own key may be left, so a walk by row starts at that key again.
        let before_cursor =
            after.map(|after| key < after.key || key == after.key && self.has_rows() == reverse);
        if reverse {
            (key < prefix || key.starts_with(prefix)) && before_cursor.unwrap_or(true)
        } else {
            key < prefix || before_cursor.unwrap_or(false)
        }
    }

    /// The keys in memory that are left.
    #[inline]
    pub(super) fn keys(&self) -> impl Iterator<Item = (KeyId, &'a [u8])> {
        let Self { table, prefix, reverse, .. } = *self;
        let seek = move |past_members: bool| {
            let is_before = move |key: &[u8]| match past_members {
                true => key < limits::RESERVED_PREFIX || is_row(key) && !reverse,
                false => self.is_before(key),
            };
            table.warmed(table.keys.walk(is_before, reverse)).map(|id| (id, table.keys.get(id)))
        };
        let mut keys = seek(false);
        let keys = std::iter::from_fn(move || match keys.next()? {
            (_, key) if self.hides(key) => {
                keys = seek(true);
                keys.next()
            }
            shown => Some(shown),
        });
        keys.take_while(move |(_, key)| prefix.is_empty() || key.starts_with(prefix))
    }

    /// Visits stops until the budget is spent. Returns the position to resume from, or `None` at
    /// the end.
    #[inline]
    pub(super) fn visit(&self, visit: impl FnMut(Stop<'a>, &mut Budget)) -> Option<Position> {
        if self.found.is_none() && self.overlay.is_none() {
            return self
                .visit_keys(self.keys().map(|(id, key)| Stop::at(key, Some(id), None)), visit);
        }
        let (stops, end) = self.with_other_keys();
        self.visit_keys(stops.into_iter(), visit).or_else(|| Some(self.beyond(end?)))
    }

    /// The keys of the archive's page and the next of the overlay, with those in memory that lie
    /// among them. Unless they are all that is left, the second part is the key at which they end.
    fn with_other_keys(&self) -> (Vec<Stop<'a>>, Option<&'a [u8]>) {
        let order = |a: &&[u8], b: &&[u8]| self.order(a, b);
        let overlaid = self.overlaid_keys(OVERLAID_KEYS);
        let ends =
            [self.found.and_then(|it| it.end.as_deref()), overlaid.get(OVERLAID_KEYS - 1).copied()];
        let end = ends.into_iter().flatten().min_by(order);
        let is_within = |key: &&[u8]| end.is_none_or(|end| order(key, &end).is_le());

        let is_complete = self.found.is_some_and(|found| found.is_complete);
        let in_memory = self.keys().map(|(_, key)| key);
        let in_memory = in_memory.take_while(|key| !is_complete && is_within(key));
        let archived = self.found.iter().flat_map(|found| found.keys.keys()).map(|key| &key[..]);
        let archived =
            archived.filter(|key| self.is_before(key) == self.reverse && !self.hides(key));
        let others = archived.chain(overlaid).filter(is_within);
        // More than a budget's worth would never be visited.
        let mut keys: Vec<_> = in_memory.take(WORK).chain(others).collect();
        keys.sort_by(order);
        keys.dedup();
        let stop = |key| Stop::at(key, self.table.keys.find(key), self.found);
        (keys.into_iter().map(stop).collect(), end)
    }

    pub(super) fn order(&self, a: &[u8], b: &[u8]) -> Ordering {
        if self.reverse { b.cmp(a) } else { a.cmp(b) }
    }

    /// The next `count` keys of the overlay.
    pub(super) fn overlaid_keys(&self, count: usize) -> Vec<&'a [u8]> {
        let Some(Overlay { rows, .. }) = self.overlay else { return Vec::new() };
        let (keys, mut last) = (rows.walk(|row| self.is_before(row.key()), self.reverse), None);
        let keys = keys.map(Row::key).take_while(|key| key.starts_with(self.prefix));
        keys.filter(|&key| last.replace(key) != Some(key)).take(count).collect()
    }

    /// The position after every row of a key.
    fn beyond(&self, key: &[u8]) -> Position {
        let valid_from = (self.table.is_bitemporal() && !self.reverse).then_some(END_OF_KEY);
        Position { key: Bytes::copy_from_slice(key), valid_from }
    }

    #[inline]
    fn visit_keys(
        &self,
        keys: impl Iterator<Item = Stop<'a>>,
        mut visit: impl FnMut(Stop<'a>, &mut Budget),
    ) -> Option<Position> {
        let (mut budget, has_rows) = (Budget::default(), self.has_rows());
        for stop in keys {
            if !has_rows {
                visit(stop, &mut budget);
                if budget.step() {
                    return Some(self.beyond(stop.key));
                }
                continue;
            }
            let cursor = self.after.filter(|after| after.key == stop.key);
            let start = match cursor.map(|after| after.valid_from) {
                Some(Some(row)) => Excluded(row),
                Some(None) if self.reverse => continue,
                _ => Unbounded,
            };
            for row in self.rows_of(stop, start) {
                let stop = Stop { row: Some(row), ..stop };
                visit(stop, &mut budget);
                budget.work += 3;
                if budget.step() {
                    return Some(stop.position());
                }
            }
        }
        None
    }

    /// A key's business times from `start` on, wherever they lie.
    pub(super) fn rows_of(
        &self,
        stop: Stop,
        start: Bound<WallTime>,
    ) -> impl Iterator<Item = WallTime> {
        let Self { table, reverse, .. } = *self;
        let left = if reverse { (Unbounded, start) } else { (start, Included(END_OF_KEY)) };
        let archived = stop.archived.iter().filter_map(|row| row.version.header.stamp.valid_from);
        let overlaid = self.overlay.into_iter().flat_map(|overlay| overlay.times_of(stop.key));
        let mut archived: Vec<_> =
            archived.chain(overlaid).filter(|row| left.contains(row)).collect();
        // The next one is last.
        archived.sort_unstable_by(|a, b| if reverse { a.cmp(b) } else { b.cmp(a) });
        archived.dedup();
        let mut in_memory =
            stop.id.into_iter().flat_map(move |id| table.rows(id, start, reverse)).peekable();
        std::iter::from_fn(move || {
            let heads = in_memory.peek().into_iter().chain(archived.last()).copied();
            let next = if reverse { heads.max() } else { heads.min() }?;
            in_memory.next_if_eq(&next);
            archived.pop_if(|row| *row == next);
            Some(next)
        })
    }
}
