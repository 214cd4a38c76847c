//! Queries of the index by epoch: an epoch's writes, how many there were, and the nearest epoch
//! that had any. The archive answers for the epochs that it has.

use asof_format::collection::is_row;
use bytes::Bytes;

use super::Answer;
use super::walk::Budget;
use crate::archive::{Found, Span};
use crate::store::{Table, VersionRef};
use crate::{Direction, Epoch, Version};

/// The most buckets (ranges of epochs) in an `Activity` query.
const BUCKETS: u64 = 1 << 20;

/// The last version that an earlier page had.
pub(super) type Done<'a> = Option<&'a (Bytes, Version)>;

/// Whether the version after which a page starts has been erased, so that its place is lost.
pub(super) fn has_lost_place(table: &Table, after: Epoch, done: Done) -> bool {
    let arrival = |(key, version): &(Bytes, Version)| {
        Some(table.arena.get(table.place_of(table.keys.find(key)?, *version)?).stamp.arrived_at)
    };
    table.erasures.last > 0
        && after >= table.archived
        && done.is_some_and(|done| arrival(done) != Some(after.next()))
}

/// The epochs of a span that are in memory and had writes, each with how many.
fn write_counts(table: &Table, span: Span) -> impl DoubleEndedIterator<Item = (Epoch, u64)> {
    let ranges = table.changes.between(span.after.max(table.archived), span.through);
    ranges.map(|range| (range.epoch, range.count.into()))
}

/// The same for the writes of a published load that are not folded yet.
fn unfolded_count(table: &Table, span: Span) -> Option<(Epoch, u64)> {
    let fold = table.stages.fold.as_ref().filter(|fold| span.contains(fold.epoch))?;
    Some((fold.epoch, fold.rows.counts().writes())).filter(|&(_, writes)| writes > 0)
}

/// Visits the versions in memory that arrived in a span, by epoch and then in the order of the log.
/// If the budget is spent, returns where the next page starts: after an epoch, and a version of the
/// next.
pub(super) fn visit_writes<'a>(
    table: &'a Table,
    span: Span,
    done: Done,
    mut visit: impl FnMut(&'a [u8], &VersionRef<'a>, &mut Budget),
) -> Option<(Epoch, Option<(Bytes, Version)>)> {
    let mut budget = Budget::default();
    let mut start = done.and_then(|(key, version)| table.place_of(table.keys.find(key)?, *version));
    for range in table.changes.between(span.after, span.through) {
        let start = start.take();
        for entry in range.entries(&table.arena, start).skip(start.is_some().into()) {
            let key = table.keys.get(entry.key);
            visit(key, &entry, &mut budget);
            if budget.step() {
                let done = (Bytes::copy_from_slice(key), entry.stamp.version);
                return Some((range.epoch.previous(), Some(done)));
            }
        }
    }
    None
}

pub(super) fn in_memory(
    table: &Table,
    epoch: Epoch,
    prefix: &[u8],
    value_limit: Option<u32>,
    after: Done,
) -> Answer {
    let (mut rows, span) = (Vec::new(), Span { after: epoch.previous(), through: epoch });
    let end = visit_writes(table, span, after, |key, seen, budget| {
        rows.extend(
            (key.starts_with(prefix) && !is_row(key))
                .then(|| budget.record(key, seen, value_limit)),
        );
    });
    Answer::Changes { rows, next: end.and_then(|(_, done)| done) }
}

pub(super) fn archived(table: &Table, found: &Found, value_limit: Option<u32>) -> Answer {
    let rows = found.changes.iter().filter(|change| !is_row(&change.key)).filter_map(|change| {
        let key = change.key.clone();
        match &change.archived {
            Some(archived) => Some(archived.record(key)),
            None => Some(change.seen(table)?.record(key, value_limit)),
        }
    });
    let next = found.last_change.clone().filter(|_| found.has_more);
    Answer::Changes { rows: rows.collect(), next: next.map(|(_, key, version)| (key, version)) }
}

/// The epochs whose writes an `Activity` query counts.
pub(super) fn counted(table: &Table, first: Epoch, last: Epoch) -> Span {
    Span { after: table.complete_after().max(first.previous()), through: last }
}

pub(super) fn buckets(first: Epoch, last: Epoch, width: u64) -> usize {
    last.0.checked_sub(first.0).map_or(0, |span| (span / width).min(BUCKETS - 1) as usize + 1)
}

pub(super) fn activity(
    table: &Table,
    first: Epoch,
    last: Epoch,
    width: u64,
    found: Option<&Found>,
) -> Vec<u64> {
    let mut counts = found.map_or(Vec::new(), |found| found.counts.clone());
    counts.resize(buckets(first, last, width), 0);
    let span = counted(table, first, last);
    for (epoch, writes) in write_counts(table, span).chain(unfolded_count(table, span)) {
        if let Some(count) = counts.get_mut(((epoch.0 - first.0) / width) as usize) {
            *count += writes;
        }
    }
    counts
}

/// The epochs among which a `Step` query looks.
pub(super) fn stepped(table: &Table, from: Epoch, direction: Direction, last: Epoch) -> Span {
    let after = table.complete_after();
    match direction {
        Direction::Earlier => Span { after, through: from.previous().min(last) },
        Direction::Later => Span { after: after.max(from), through: last },
    }
}

/// The epoch with writes that is nearest to one end of a span, among those in memory.
pub(super) fn step(table: &Table, span: Span, direction: Direction) -> Option<Epoch> {
    let (mut stored, unfolded) = (write_counts(table, span), unfolded_count(table, span));
    let nearest = match direction {
        Direction::Earlier => stored.next_back().into_iter().chain(unfolded).max(),
        Direction::Later => stored.next().into_iter().chain(unfolded).min(),
    };
    nearest.map(|(epoch, _)| epoch)
}
