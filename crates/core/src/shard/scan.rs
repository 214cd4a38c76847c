//! Queries that walk the keys in order: rows, totals, digests, and what pins hold.

use super::Answer;
use super::view::ReadView;
use super::walk::{Stop, Walk};
use crate::rows::{Digest, RowFilter, Tally};
use crate::store::END;
use crate::{Epoch, Selection, WallTime};

const MATCHED_BYTES_A_UNIT: usize = 512;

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
        budget.work += row_filter.glob_cost(stop.key) / MATCHED_BYTES_A_UNIT;
        if row_filter.takes_key(stop.key)
            && let Some(entry) = read_view.read(walk.table, stop)
            && (with_deleted || entry.stamp.is_value())
        {
            if row_filter.parses() {
                budget.read(entry.value.bytes());
            }
            if entry.stamp.is_collection() || row_filter.pass(entry.value.bytes()).is_some() {
                let value_limit =
                    value_limit.filter(|_| !entry.stamp.is_collection() || !row_filter.parses());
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
    let (mut tally, mut collections) = (Tally::default(), Vec::new());
    let mut row_filter = RowFilter::new(selection, fields.iter().chain(group_by));
    let next = walk.visit(|stop, budget| {
        budget.work += row_filter.glob_cost(stop.key) / MATCHED_BYTES_A_UNIT;
        if row_filter.takes_key(stop.key)
            && let Some(entry) = read_view.read(walk.table, stop)
            && let Some(value) = entry.live()
        {
            if row_filter.parses() {
                if entry.stamp.is_collection() {
                    return collections.push(budget.record(stop.key, &entry, None));
                }
                budget.read(value);
                budget.work += fields.len() + usize::from(group_by.is_some());
            }
            tally.add_passing(&mut row_filter, fields.len(), value);
        }
    });
    Answer::Tally { tally: tally.into(), collections, next }
}

pub(super) fn digest(walk: &Walk, read_view: ReadView, cache: &str) -> Answer {
    let (table, mut digest, mut collections) = (walk.table, Digest::default(), Vec::new());
    let next = walk.visit(|stop, budget| {
        let Some(entry) = read_view.read(table, stop) else { return };
        // A tombstone is part of the data only where it ends a value.
        let ends_value = |row: WallTime| {
            let before = row.0.checked_sub(1).and_then(|time| {
                ReadView { valid_at: WallTime(time), ..read_view }
                    .read(table, Stop { row: None, ..stop })
            });
            before.is_some_and(|before| before.stamp.is_value())
        };
        if entry.stamp.is_collection() {
            collections.push(budget.record(stop.key, &entry, None));
        } else if entry.stamp.is_value() || stop.row.is_some_and(ends_value) {
            digest.add(cache, stop.key, stop.row, entry.live());
            budget.read(entry.value.bytes());
        }
    });
    Answer::Digest { digest: digest.into(), collections, next }
}

pub(super) fn held(walk: &Walk, pins: &[Epoch]) -> Answer {
    let (table, mut bytes) = (walk.table, vec![0; pins.len()]);
    let next = walk.visit(|stop, budget| {
        let latest = stop.id.and_then(|id| table.in_row(id, stop.row, END));
        let latest = latest.filter(|_| !table.retention.dropped);
        for (&epoch, held) in pins.iter().zip(&mut bytes) {
            let unexpired =
                ReadView { epoch, now: WallTime(i64::MIN), valid_at: WallTime(0), load: None };
            if table.retention.covers(epoch)
                && latest.is_none_or(|latest| latest.stamp.arrived_at > epoch)
                && let Some(entry) =
                    unexpired.read(table, stop).filter(|seen| seen.stamp.is_value())
            {
                *held += entry.size_bytes();
                budget.work += 2;
            }
        }
        budget.work += pins.len() / 16;
    });
    Answer::Held { bytes, next }
}
