//! The queries of a backup, which copy versions whole: the *jump* from one kept epoch to the next,
//! and every write of a span.

use std::ops::Bound::Unbounded;

use asof_format::shard::KeyedVersion;
use bytes::Bytes;

use super::changes::{Done, visit_writes};
use super::view::ReadView;
use super::walk::{Budget, Stop, Walk};
use super::{Answer, Query};
use crate::archive::{Found, Span};
use crate::store::{Kind, Stamp, Table, VersionRef};
use crate::{Closed, Epoch, Position};

/// `walk` must visit whole keys.
pub(super) fn jump(walk: &Walk, from: Option<Epoch>, to: Epoch, done: Done) -> Answer {
    let (mut versions, mut previous, mut cut) = (Vec::new(), None, None);
    let end = walk.visit(|stop, budget| {
        let mut due = jump_of_key(walk, stop, from, to);
        if let Some((_, done)) = done.filter(|(key, _)| key == stop.key) {
            due.retain(|seen| seen.stamp.version > *done);
        }
        for (place, seen) in due.iter().enumerate() {
            versions.push(budget.copy(stop.key, seen));
            if place + 1 < due.len() && budget.step() {
                cut = Some((Bytes::copy_from_slice(stop.key), seen.stamp.version));
                return;
            }
        }
        previous = Some(stop.key);
    });
    let position = |key| Position { key: Bytes::copy_from_slice(key), valid_from: None };
    let next = end.map(|end| {
        let before_cut = || previous.map(position).or_else(|| walk.after.cloned());
        let after = if cut.is_some() { before_cut() } else { Some(end) };
        Box::new(Query::Jump { from, to, after, done: cut })
    });
    Answer::Versions { versions, next }
}

/// The versions that take one key from `from` to `to`, in their order.
fn jump_of_key<'a>(
    walk: &Walk<'a>,
    stop: Stop<'a>,
    from: Option<Epoch>,
    to: Epoch,
) -> Vec<VersionRef<'a>> {
    let (table, mut due) = (walk.table, Vec::new());
    if !table.is_bitemporal() {
        due.extend(jump_of_row(table, stop, from, to));
    } else if let Some(id) = stop.id.filter(|&id| !table.is_forgotten(id)) {
        let rows = walk.rows_of(stop, Unbounded).map(|row| Stop { row: Some(row), ..stop });
        // A retraction is kept if it holds the key's highest number.
        let last = table.last_by(id, to).map(|entry| entry.seen);
        due.extend(
            last.filter(|it| it.stamp.kind == Kind::Retraction && Some(it.stamp.arrived_at) > from),
        );
        due.extend(rows.flat_map(|stop| jump_of_row(table, stop, from, to)));
        due.sort_by_key(|seen| seen.stamp.version);
        due.dedup_by_key(|seen| seen.stamp.version);
    }
    due
}

/// The version that a row has at `to` if it is new, after one that says when the old one ended.
fn jump_of_row<'a>(
    table: &'a Table,
    stop: Stop<'a>,
    from: Option<Epoch>,
    to: Epoch,
) -> impl Iterator<Item = VersionRef<'a>> {
    let view = |epoch| ReadView::at(Closed { epoch, ..Closed::default() });
    let kept = |epoch| {
        let held = stop.id.and_then(|id| table.in_row(id, stop.row, epoch));
        view(epoch).kept(table, stop, held.map(|held| held.seen))
    };
    let is_data = |seen: &VersionRef| seen.stamp.is_value() || table.is_bitemporal();
    let old = from.and_then(kept).map(|(old, _)| old).filter(is_data).map(|old| old.stamp);
    let new = kept(to).filter(|(new, is_shown)| *is_shown || is_data(new) || old.is_some());
    let new = new.map(|(new, _)| new);

    let end = old.filter(|old| new.is_none_or(|new| new.stamp.version > old.version));
    let end = end.and_then(|old| {
        let archived = view(from?).archived(stop).map(|visible| visible.version.header);
        let in_memory = || table.next_in_row(stop.id?, &old).map(|it| (it.arrived_at, it.version));
        let (arrived_at, version) = archived.and_then(|it| it.successor).or_else(in_memory)?;
        let kind = match new {
            Some(new) if new.stamp.version <= version => return None,
            Some(_) => Kind::Stub,
            None if table.is_bitemporal() => Kind::Retraction,
            None => Kind::Tombstone,
        };
        let stamp = Stamp { kind, version, arrived_at, valid_from: stop.row, ..Stamp::default() };
        Some(VersionRef::without_value(stamp, None))
    });
    end.into_iter().chain(new.filter(|new| Some(new.stamp.arrived_at) > from))
}

pub(super) fn writes_in_memory(table: &Table, span: Span, done: Done) -> Answer {
    let mut versions = Vec::new();
    let end = visit_writes(table, span, done, |key, seen, budget| {
        versions.push(budget.copy(key, seen));
    });
    let next = end.map(|(after, done)| Query::Writes { after, last: span.through, done });
    Answer::Versions { versions, next: next.map(Box::new) }
}

pub(super) fn archived_writes(table: &Table, found: &Found, last: Epoch) -> Answer {
    let copy =
        |key: &Bytes, seen: VersionRef| -> KeyedVersion { Budget::default().copy(key, &seen) };
    let versions =
        found.changes.iter().filter_map(|change| Some(copy(&change.key, change.seen(table)?)));
    let next = match found.last_change.clone().filter(|_| found.has_more) {
        Some((epoch, key, version)) => Some((epoch.previous(), Some((key, version)))),
        None => (table.archived < last).then_some((table.archived, None)),
    };
    let next = next.map(|(after, done)| Box::new(Query::Writes { after, last, done }));
    Answer::Versions { versions: versions.collect(), next }
}
