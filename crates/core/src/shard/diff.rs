//! The rows that differ between two epochs.
//!
//! A row can differ only if it was written or expired between the two epochs. If there are few such
//! rows, they are found from the change index and the segments' expiry ranges, without a scan of
//! the keys.

use super::Answer;
use super::view::ReadView;
use super::walk::{Budget, Stop, Walk};
use crate::store::Entry;
use crate::{Difference, Position};

/// The most entries that a page reads in search of candidates.
const CANDIDATES: u64 = 32_768;
/// The most candidates that one page compares. It takes the first in key order.
const COMPARED: usize = 2048;

pub(super) fn differences(walk: &Walk, sides: [ReadView; 2], by_version: bool) -> Answer {
    let mut rows = Vec::new();
    let mut compare = |stop: Stop, budget: &mut Budget| {
        let [before, after] = sides.map(|side| side.read(walk.table, stop));
        let [old, new] = [before, after].map(|side| side.map(|entry| entry.stamp.version));
        if old == new {
            return;
        }
        let [old, new] = [before, after].map(|side| side.and_then(|entry| entry.live()));
        budget.read(old.unwrap_or_default());
        let has_members = [before, after].iter().flatten().any(|it| it.stamp.is_collection());
        if by_version || has_members || old != new {
            let [before, after] =
                [before, after].map(|side| side.map(|entry| budget.record(stop.key, &entry, None)));
            rows.push(Difference { position: stop.position(), before, after });
        }
    };
    let next = match walk.found.is_none().then(|| candidates(walk, sides)).flatten() {
        Some(stops) => visit_first(stops, compare),
        None => walk.visit(&mut compare),
    };
    Answer::Differences { rows, next }
}

/// Every row in memory that may differ, unordered. `None` if a scan is cheaper, if the horizon has
/// passed one of the epochs, or if a side has rows that are not in the table.
pub(super) fn candidates<'a>(walk: &Walk<'a>, [a, b]: [ReadView; 2]) -> Option<Vec<Stop<'a>>> {
    let table = walk.table;
    if a.epoch.min(b.epoch) < table.complete_after() || a.load.or(b.load).is_some() {
        return None;
    }
    let (start, end) = (a.now.min(b.now), a.now.max(b.now));
    let after = a.epoch.min(b.epoch).max(table.archived);
    let written = || table.changes.between(after, a.epoch.max(b.epoch));
    let expiring = || table.arena.segments().filter(|(_, s)| s.may_expire(start, end));
    let mut counts =
        written().map(|s| u64::from(s.count)).chain(expiring().map(|(_, s)| s.entries()));
    let count = counts.try_fold(0, |sum, count| Some(sum + count).filter(|&n| n <= CANDIDATES))?;
    // Each page rereads all the candidates, and one costs about a quarter as much as scanning a
    // key.
    if count * count.div_ceil(COMPARED as u64) > 4 * table.keys.len() as u64 {
        return None;
    }

    let written = written().flat_map(|range| range.entries(&table.arena, None));
    let expired = expiring()
        .flat_map(|(_, segment)| segment.live(table.arena.origins()))
        .map(|(_, entry)| entry);
    let expired = expired.filter(|e| e.stamp.expired_by(end) && !e.stamp.expired_by(start));
    let stop = |entry: Entry| Stop {
        row: entry.stamp.valid_from,
        ..Stop::at(table.keys.get(entry.key), Some(entry.key), None)
    };
    let is_left = |stop: &Stop| {
        // Without business time a key is a single row, so the cursor's `valid_from` has no effect.
        let cursor = walk.after.map(|after| (&after.key[..], after.valid_from));
        stop.key.starts_with(walk.prefix)
            && !walk.hides(stop.key)
            && cursor < Some((stop.key, stop.row))
    };
    // A forgotten key that is not swept yet can have the same bytes as a newer, live key.
    let expired = expired.filter(|entry| !table.is_forgotten(entry.key));
    Some(written.chain(expired).map(stop).filter(is_left).collect())
}

fn visit_first<'a>(
    mut stops: Vec<Stop<'a>>,
    mut visit: impl FnMut(Stop<'a>, &mut Budget),
) -> Option<Position> {
    let order = |stop: &Stop<'a>| (stop.key, stop.row);
    let is_cut = stops.len() > COMPARED;
    if is_cut {
        stops.select_nth_unstable_by_key(COMPARED, order);
        stops.truncate(COMPARED);
    }
    stops.sort_unstable_by_key(order);
    stops.dedup_by_key(|stop| order(stop));
    let mut budget = Budget::default();
    let spent = stops.iter().find(|&&stop| {
        visit(stop, &mut budget);
        budget.step()
    });
    spent.or(stops.last().filter(|_| is_cut)).map(Stop::position)
}
