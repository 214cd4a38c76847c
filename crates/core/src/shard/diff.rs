//! The rows that differ between two epochs.
//!
//! A row can differ only if it was written between them or expired between them. When those rows
//! are few, the change index and the segments' expiry ranges name them, and no key is scanned.

use super::Answer;
use super::scan::{Budget, ReadView, Stop, Walk};
use crate::store::Entry;
use crate::{Difference, Position};

/// The most entries that a page reads in search of candidates.
const CANDIDATES: u64 = 32_768;
/// How many of them, the first in key order, a page goes on to compare.
const COMPARED: usize = 2048;

pub(super) fn differences(walk: &Walk, sides: [ReadView; 2], by_version: bool) -> Answer {
    let mut rows = Vec::new();
    let mut compare = |stop: Stop, budget: &mut Budget| {
        let [before, after] = sides.map(|side| side.read(walk.table, stop.id, stop.row));
        let [old, new] = [before, after].map(|side| side.map(|entry| entry.stamp.version));
        if old == new {
            return;
        }
        let [old, new] = [before, after].map(|side| side.and_then(|entry| entry.live()));
        budget.read(old.unwrap_or_default());
        if by_version || old != new {
            let [before, after] =
                [before, after].map(|side| side.map(|entry| budget.record(stop.key, &entry, None)));
            rows.push(Difference { position: stop.position(), before, after });
        }
    };
    let next = match candidates(walk, sides) {
        Some(stops) => visit_first(stops, compare),
        None => walk.visit(&mut compare),
    };
    Answer::Differences { rows, next }
}

/// Every row that may differ, in no order, unless a scan is the cheaper way or the only one.
fn candidates<'a>(walk: &Walk<'a>, [a, b]: [ReadView; 2]) -> Option<Vec<Stop<'a>>> {
    let table = walk.table;
    if a.epoch.min(b.epoch) < table.whole_after() {
        return None;
    }
    let (start, end) = (a.now.min(b.now), a.now.max(b.now));
    let written = || table.changes.between(a.epoch.min(b.epoch), a.epoch.max(b.epoch));
    let expiring = || table.arena.segments().filter(|(_, s)| s.may_expire(start, end));
    let mut counts =
        written().map(|s| u64::from(s.count)).chain(expiring().map(|(_, s)| s.entries()));
    let count = counts.try_fold(0, |sum, count| Some(sum + count).filter(|&n| n <= CANDIDATES))?;
    // Each page reads all the candidates again, at about a quarter of what a scan pays for a key.
    if count * count.div_ceil(COMPARED as u64) > 4 * table.keys.len() as u64 {
        return None;
    }

    let written = written().flat_map(|range| range.entries(&table.arena, None));
    let expired = expiring().flat_map(|(_, segment)| segment.live()).map(|(_, entry)| entry);
    let expired = expired.filter(|e| e.stamp.expired_by(end) && !e.stamp.expired_by(start));
    let stop = |e: Entry| Stop { id: e.key, key: table.keys.get(e.key), row: e.stamp.valid_from };
    let is_left = |stop: &Stop| {
        // Without business time a key is one row, whatever the cursor says.
        let cursor = walk.after.map(|after| (&after.key[..], after.valid_from));
        stop.key.starts_with(walk.prefix) && cursor < Some((stop.key, stop.row))
    };
    // A forgotten key that waits for the sweep can share its bytes with one that is known.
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
