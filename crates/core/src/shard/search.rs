//! Says what a query needs from the archive, as a search that can run without the shard's lock.

use bytes::Bytes;

use super::overlay::Load;
use super::view::ReadView;
use super::walk::Walk;
use super::{Query, Shard, View, authors, changes, diff};
use crate::archive::{
    DiffHint, HistorySearch, KeepRule, KeyWindow, LogSearch, RowSearch, Search, Span, Wanted,
};
use crate::store::{END, KeyId, Table};
use crate::{CacheId, Epoch, Validity, Version};

/// The most keys in memory that one search covers.
const PAGE_KEYS: usize = 2048;

impl Shard {
    /// The search for a query that has met [`Obstacle::Archived`](super::Obstacle::Archived).
    pub fn search(&self, cache: CacheId, query: &Query) -> Option<Search> {
        let table = self.tables.get(&cache)?;
        let archived = |span: Span| Span { through: span.through.min(table.archived), ..span };
        let wanted = match query {
            Query::Get { key, view, live_only, .. } => Wanted::Rows(RowSearch {
                epochs: vec![epoch_of(*view)],
                with_tombstones: !live_only,
                keys: vec![key.clone()],
                ..RowSearch::default()
            }),
            Query::Version { key, version } => {
                let before = Some(Version(version.0.saturating_add(1)));
                history(table, key, before, 1, None)
            }
            Query::History { key, before, limit, value_limit, .. } => {
                history(table, key, *before, *limit, *value_limit)
            }
            Query::Scan { view, selection, after, reverse, limit, with_deleted, .. } => {
                let (prefix, by_row) =
                    (&selection.prefix, selection.validity == Validity::Timeline);
                let walk =
                    Walk { reverse: *reverse, by_row, ..Walk::rows(table, prefix, after.as_ref()) };
                let keys = (*limit as usize).saturating_mul(4).clamp(64, PAGE_KEYS);
                let search = rows(&walk, vec![epoch_of(*view)], *with_deleted, keys);
                let deleted_after =
                    if *with_deleted { Some(Epoch(0)) } else { search.deleted_after };
                Wanted::Rows(RowSearch { deleted_after, ..search })
            }
            Query::Aggregate { at, selection, after, .. } => {
                let walk = Walk::rows(table, &selection.prefix, after.as_ref());
                Wanted::Rows(rows(&walk, vec![at.epoch], false, PAGE_KEYS))
            }
            Query::Digest { at, after, .. } => Wanted::Rows(rows(
                &Walk::rows(table, &[], after.as_ref()),
                vec![at.epoch],
                false,
                PAGE_KEYS,
            )),
            Query::Held { pins, after } => {
                let is_archived =
                    |&pin: &Epoch| pin < table.archived && table.retention.covers(pin);
                let mut epochs: Vec<_> = pins.iter().copied().filter(is_archived).collect();
                epochs.sort_unstable();
                Wanted::Rows(rows(
                    &Walk { with_members: true, ..Walk::rows(table, &[], after.as_ref()) },
                    epochs,
                    false,
                    PAGE_KEYS,
                ))
            }
            Query::Diff { from, to, prefix, after, staged, .. } => {
                let (from, to) = if from.epoch <= to.epoch { (*from, *to) } else { (*to, *from) };
                let load = staged
                    .map(Load::Staged)
                    .or(table.folding_by(to.epoch).map(|_| Load::Published));
                let overlay = ReadView { load, ..ReadView::at(to) }.overlay(table);
                let walk = Walk { overlay, ..Walk::rows(table, prefix, after.as_ref()) };
                let sides = load.is_none().then(|| [from, to].map(ReadView::at));
                let diff =
                    sides.and_then(|sides| diff::candidates(&walk, sides)).map(|stops| DiffHint {
                        keys: stops.iter().map(|stop| Bytes::copy_from_slice(stop.key)).collect(),
                        times: (from.closed_at.min(to.closed_at), from.closed_at.max(to.closed_at)),
                    });
                Wanted::Rows(RowSearch {
                    diff,
                    ..rows(&walk, vec![from.epoch, to.epoch], true, PAGE_KEYS)
                })
            }
            Query::Changes { epoch, prefix, value_limit, after } => Wanted::Changes {
                span: Span { after: epoch.previous(), through: *epoch },
                after: after.clone(),
                prefix: prefix.clone(),
                value_limit: *value_limit,
            },
            Query::Jump { from, to, after, .. } => {
                let walk = Walk::stored(table, after.as_ref());
                let search =
                    rows(&walk, from.iter().chain([to]).copied().collect(), true, PAGE_KEYS);
                Wanted::Rows(RowSearch { deleted_after: from.or(Some(Epoch(0))), ..search })
            }
            Query::Writes { after, last, done } => Wanted::Changes {
                span: archived(Span { after: *after, through: *last }),
                after: done.clone(),
                prefix: Bytes::new(),
                value_limit: None,
            },
            Query::Log { after, last, by, before, limit } => {
                let span = Span { after: table.complete_after().max(*after), through: *last };
                Wanted::Log(LogSearch::new(archived(span), by, *before, *limit))
            }
            Query::Writers { after, last, prefix, done } => {
                let span = Span { after: *after, through: *last };
                let (span, done) = authors::remaining(table, span, done.as_ref());
                Wanted::Writers {
                    span: archived(span),
                    done: done.cloned(),
                    prefix: prefix.clone(),
                }
            }
            &Query::Activity { first, last, width } => Wanted::Counts {
                span: archived(changes::counted(table, first, last)),
                first,
                width: width.max(1),
                buckets: changes::buckets(first, last, width.max(1)),
            },
            &Query::Step { from, direction, last } => Wanted::Step {
                span: archived(changes::stepped(table, from, direction, last)),
                direction,
            },
            Query::GetMany { .. } | Query::ChangedSince { .. } => return None,
            Query::Members { .. } | Query::Latest { .. } => return None,
            Query::Stage(_) | Query::Unfolded | Query::Resident | Query::Tree { .. } => {
                return None;
            }
        };
        Some(Search { rule: KeepRule::of(table), wanted })
    }
}

fn epoch_of(view: View) -> Epoch {
    if let View::At(at) = view { at.epoch } else { END }
}

fn history(
    table: &Table,
    key: &Bytes,
    before: Option<Version>,
    limit: u32,
    value_limit: Option<u32>,
) -> Wanted {
    let is_resident = table.keys.find(key).is_some_and(|id| table.is_resident(id));
    Wanted::History(HistorySearch { key: key.clone(), is_resident, before, limit, value_limit })
}

/// The search for the next `count` keys of a walk.
fn rows(walk: &Walk, epochs: Vec<Epoch>, with_tombstones: bool, count: usize) -> RowSearch {
    let mut page: Vec<_> = walk.keys().take(count).map(|(id, key)| (Some(id), key)).collect();
    if walk.overlay.is_some() {
        // A key that only the load has may have a tombstone in the archive.
        let overlaid = walk.overlaid_keys(count).into_iter();
        page.extend(overlaid.map(|key| (walk.table.keys.find(key), key)));
        page.sort_by(|a, b| walk.order(a.1, b.1));
        page.dedup();
        page.truncate(count);
    }
    let needs =
        |id| epochs.iter().any(|&epoch| !is_in_memory(walk.table, id, epoch, with_tombstones));
    let keys = page.iter().filter(|&&(id, _)| needs(id));
    RowSearch {
        keys: keys.map(|(_, key)| Bytes::copy_from_slice(key)).collect(),
        window: KeyWindow {
            prefix: Bytes::copy_from_slice(walk.prefix),
            start: walk.after.map(|after| after.key.clone()),
            end: page.get(count - 1).map(|(_, key)| Bytes::copy_from_slice(key)),
            reverse: walk.reverse,
        },
        deleted_after: epochs.first().copied(),
        epochs,
        with_tombstones,
        diff: None,
    }
}

/// Whether memory has all that a key shows at `epoch`, however far the sweep gets meanwhile.
pub(super) fn is_in_memory(
    table: &Table,
    id: Option<KeyId>,
    epoch: Epoch,
    with_tombstones: bool,
) -> bool {
    if !reaches_archive(table, epoch, with_tombstones) {
        return true;
    }
    let Some((id, latest)) = id.and_then(|id| Some((id, table.latest(id)?.stamp))) else {
        return table.is_bitemporal();
    };
    let stays = || {
        table.in_row(id, None, epoch).is_some_and(|seen| {
            !table.leaves_by(&seen.stamp, table.archived)
                && table.arrival_after(id, &seen.stamp).is_none_or(|next| next > table.archived)
        })
    };
    table.began_after(id, epoch)
        || if table.is_bitemporal() { latest.arrived_at <= epoch } else { stays() }
}

/// Whether a read at `epoch` can see anything that has left memory.
pub(super) fn reaches_archive(table: &Table, epoch: Epoch, with_tombstones: bool) -> bool {
    epoch < table.archived || with_tombstones && table.archived > Epoch(0) && !table.is_bitemporal()
}
