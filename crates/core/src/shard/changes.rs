//! Queries of the index by epoch: an epoch's writes, how many there were, and the nearest epoch
//! that had any. The archive answers for the epochs that it has.

use bytes::Bytes;

use super::Answer;
use super::walk::Budget;
use crate::archive::{Found, Span};
use crate::store::Table;
use crate::{Direction, Epoch, Version};

/// The most buckets (ranges of epochs) in an `Activity` query.
const BUCKETS: u64 = 1 << 20;

pub(super) fn in_memory(
    table: &Table,
    epoch: Epoch,
    prefix: &[u8],
    value_limit: Option<u32>,
    after: Option<&(Bytes, Version)>,
) -> Answer {
    let (mut rows, mut budget) = (Vec::new(), Budget::default());
    let start = after.and_then(|(key, version)| table.place_of(table.keys.find(key)?, *version));
    let range = table.changes.between(epoch.previous(), epoch).next();
    let entries = range.into_iter().flat_map(|range| range.entries(&table.arena, start));
    for entry in entries.skip(start.is_some().into()) {
        let key = table.keys.get(entry.key);
        if key.starts_with(prefix) {
            rows.push(budget.record(key, &entry, value_limit));
        }
        if budget.step() {
            let next = Some((Bytes::copy_from_slice(key), entry.stamp.version));
            return Answer::Changes { rows, next };
        }
    }
    Answer::Changes { rows, next: None }
}

pub(super) fn archived(table: &Table, found: &Found, value_limit: Option<u32>) -> Answer {
    let rows = found.changes.iter().filter_map(|change| {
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
    for range in table.changes.between(span.after.max(table.archived), span.through) {
        if let Some(count) = counts.get_mut(((range.epoch.0 - first.0) / width) as usize) {
            *count += u64::from(range.count);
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
    let mut ranges = table.changes.between(span.after.max(table.archived), span.through);
    let nearest = if direction == Direction::Earlier { ranges.next_back() } else { ranges.next() };
    nearest.map(|range| range.epoch)
}
