//! Answers queries: checks that this replica can answer, then reads single keys or the change
//! index.

use bytes::Bytes;

use super::scan::{Budget, PAGE_BYTES, ReadView, Walk};
use super::{Answer, Query, Shard, View, diff, scan};
use crate::store::{END, KeyId, Table};
use crate::{
    CacheId, Direction, Epoch, HistoryPage, Position, Record, Selection, Validity, Version,
    WallTime,
};

/// Why a replica cannot answer a [`Query`] in its current state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Its retention lacks the cache, or the cache is dropped and the query is not at a pin.
    NoCache,
    /// It has not closed the epoch yet.
    NotClosed,
    /// Its retention no longer covers `epoch`.
    TooOld { epoch: Epoch, horizon: Epoch },
    /// A prepared batch has locked a key whose latest state is asked for.
    Locked,
    /// A latest value has expired, and the delete must be logged first.
    Expired,
}

/// The most buckets (ranges of epochs) in an `Activity` query.
const BUCKETS: u64 = 1 << 20;

impl Shard {
    /// Answers a query. It changes nothing but how recently a key was used.
    pub fn query(&mut self, cache: CacheId, query: &Query) -> Result<Answer, Obstacle> {
        let table = self.tables.get(&cache).ok_or(Obstacle::NoCache)?;
        let read_view = |view| self.read_view(table, view);
        Ok(match query {
            Query::Get { key, view, valid_at } => {
                let read_view = read_view(*view)?;
                let is_latest = matches!(view, View::Latest(_));
                let id = if is_latest {
                    find(table, key, Some(read_view.now))?
                } else {
                    table.keys.find(key)
                };
                let read_view = read_view.with(valid_at.map_or(Validity::Current, Validity::At));
                let entry = id.and_then(|id| read_view.read(table, id, None));
                let record = entry.map(|entry| entry.record(key.clone(), None));
                if let (Some(id), Some(table), true) = (id, self.tables.get_mut(&cache), is_latest)
                {
                    table.touch(id);
                }
                Answer::Record(record)
            }
            Query::GetMany { keys, now, value_limit } => {
                let (read_view, complete_after) =
                    (read_view(View::Latest(*now))?, table.complete_after());
                let (mut records, mut found, mut bytes) = (Vec::new(), Vec::new(), 0);
                for key in keys {
                    let id = find(table, key, Some(*now))?;
                    let entry = id.and_then(|id| read_view.read(table, id, None));
                    let record = entry.map(|entry| entry.record(key.clone(), *value_limit));
                    bytes += record.as_ref().map_or(0, Record::size);
                    records.push(record);
                    found.extend(id);
                    if bytes >= PAGE_BYTES {
                        break;
                    }
                }
                if let Some(table) = self.tables.get_mut(&cache) {
                    found.into_iter().for_each(|id| table.touch(id));
                }
                Answer::Records { records, write_time: self.write_time, complete_after }
            }
            Query::ChangedSince { epoch, now } => {
                // A bitemporal cache's current values can change as time passes, without any write.
                let is_unchanged = !live(table)?.is_bitemporal()
                    && table.retention.horizon <= *epoch
                    && table.changes.between(*epoch, END).next().is_none()
                    && table.locks.is_empty()
                    && !table.is_flushing
                    && table.expired(*now).next().is_none();
                Answer::Changed(!is_unchanged)
            }
            Query::Version { key, version } => {
                let id = find(live(table)?, key, None)?.filter(|&id| !table.is_forgotten(id));
                let kept = id.and_then(|id| table.kept(id, *version));
                Answer::Record(kept.map(|(entry, superseded_at)| Record {
                    superseded_at,
                    ..entry.record(key.clone(), None)
                }))
            }
            Query::History { key, now, before, limit, value_limit } => {
                let id = find(live(table)?, key, Some(*now))?.filter(|&id| !table.is_forgotten(id));
                let records = id.into_iter().flat_map(|id| table.history(id, *before));
                let records = records.map(|(entry, superseded_at)| Record {
                    superseded_at,
                    ..entry.record(key.clone(), *value_limit)
                });
                Answer::History(history_page(records, *limit))
            }
            Query::Scan { view, selection, after, reverse, limit, value_limit, with_deleted } => {
                let walk = Walk { reverse: *reverse, ..walk(table, selection, after.as_ref()) };
                let read_view = read_view(*view)?.with(selection.validity);
                scan::rows(&walk, read_view, selection, *limit, *value_limit, *with_deleted)
            }
            Query::Aggregate { at, selection, fields, group_by, after } => {
                let read_view = read_view(View::At(*at))?.with(selection.validity);
                let walk = walk(table, selection, after.as_ref());
                scan::tally(&walk, read_view, selection, fields, group_by.as_ref())
            }
            Query::Diff { from, to, prefix, by_version, after } => {
                let sides = [read_view(View::At(*from))?, read_view(View::At(*to))?];
                diff::differences(&Walk::rows(table, prefix, after.as_ref()), sides, *by_version)
            }
            Query::Digest { at, name, after } => scan::digest(
                &Walk::rows(table, &[], after.as_ref()),
                read_view(View::At(*at))?,
                name,
            ),
            Query::Held { pins, after } => {
                scan::held(&Walk::rows(table, &[], after.as_ref()), pins)
            }
            Query::Changes { epoch, prefix, value_limit, after } => {
                self.check_closed(*epoch)?;
                if *epoch <= live(table)?.complete_after() {
                    let horizon = table.retention.horizon;
                    return Err(Obstacle::TooOld { epoch: epoch.previous(), horizon });
                }
                changes(table, *epoch, prefix, *value_limit, after.as_ref())
            }
            Query::Activity { first, last, width } => {
                self.check_closed(*last)?;
                Answer::Counts(activity(live(table)?, *first, *last, (*width).max(1)))
            }
            Query::Step { from, direction, last } => {
                self.check_closed(*last)?;
                let (changes, start) = (&table.changes, live(table)?.complete_after());
                let nearest = match direction {
                    Direction::Earlier => {
                        changes.between(start, from.previous().min(*last)).next_back()
                    }
                    Direction::Later => changes.between(start.max(*from), *last).next(),
                };
                Answer::Epoch(nearest.map(|range| range.epoch))
            }
        })
    }

    /// The latest live value of a key, without a copy.
    pub fn value(
        &mut self,
        cache: CacheId,
        key: &[u8],
        now: WallTime,
    ) -> Result<Option<&[u8]>, Obstacle> {
        let table = self.tables.get_mut(&cache).ok_or(Obstacle::NoCache)?;
        let Some(id) = find(live(table)?, key, None)? else { return Ok(None) };
        table.touch(id);
        let read_view = ReadView::latest(now, self.closed_at);
        match table.in_force(id, read_view.epoch, read_view.valid_at) {
            Some(entry) if entry.stamp.expired_by(now) => Err(Obstacle::Expired),
            entry => Ok(entry.and_then(|entry| entry.live())),
        }
    }

    fn read_view(&self, table: &Table, view: View) -> Result<ReadView, Obstacle> {
        let at = match view {
            View::Latest(now) => return live(table).map(|_| ReadView::latest(now, self.closed_at)),
            View::At(at) => at,
        };
        if !table.retention.covers(at.epoch) {
            return Err(Obstacle::TooOld {
                epoch: at.epoch,
                horizon: live(table)?.retention.horizon,
            });
        }
        self.check_closed(at.epoch).map(|()| ReadView::at(at))
    }

    fn check_closed(&self, epoch: Epoch) -> Result<(), Obstacle> {
        if epoch <= self.closed() { Ok(()) } else { Err(Obstacle::NotClosed) }
    }
}

#[inline]
fn live(table: &Table) -> Result<&Table, Obstacle> {
    if table.retention.dropped { Err(Obstacle::NoCache) } else { Ok(table) }
}

/// Finds a key for a read of its latest state. Fails if it is locked or, given `now`, has expired.
#[inline]
fn find(table: &Table, key: &[u8], now: Option<WallTime>) -> Result<Option<KeyId>, Obstacle> {
    if table.is_locked(key) {
        return Err(Obstacle::Locked);
    }
    let id = table.keys.find(key);
    match id.zip(now).and_then(|(id, now)| table.latest(id).filter(|l| l.stamp.expired_by(now))) {
        Some(_) => Err(Obstacle::Expired),
        None => Ok(id),
    }
}

fn walk<'a>(table: &'a Table, selection: &'a Selection, after: Option<&'a Position>) -> Walk<'a> {
    let by_row = selection.validity == Validity::Timeline;
    Walk { by_row, ..Walk::rows(table, &selection.prefix, after) }
}

fn history_page(records: impl Iterator<Item = Record>, limit: u32) -> HistoryPage {
    let (mut page, mut bytes) = (HistoryPage::default(), 0);
    for record in records {
        page.more = page.records.len() >= limit as usize || bytes >= PAGE_BYTES;
        if page.more {
            break;
        }
        bytes += record.size();
        page.records.push(record);
    }
    page
}

fn changes(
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

fn activity(table: &Table, first: Epoch, last: Epoch, width: u64) -> Vec<u64> {
    let Some(span) = last.0.checked_sub(first.0) else { return Vec::new() };
    let mut counts = vec![0; (span / width).min(BUCKETS - 1) as usize + 1];
    for range in table.changes.between(table.complete_after().max(first.previous()), last) {
        if let Some(count) = counts.get_mut(((range.epoch.0 - first.0) / width) as usize) {
            *count += u64::from(range.count);
        }
    }
    counts
}
