//! Answers queries: checks that this replica can answer, and whether it needs the archive,
//! and then reads single keys or hands over to a walk.

use super::overlay::Load;
use super::search::{is_in_memory, reaches_archive};
use super::view::ReadView;
use super::walk::{PAGE_BYTES, Stop, Walk};
use super::{
    Answer, Query, Shard, View, authors, backup, changes, diff, history, log, members, scan, tree,
};
use crate::archive::{Found, LogSearch, Span};
use crate::store::{END, Form, KeyId, Stage, Table, VersionRef};
use crate::{CacheId, Closed, Direction, Epoch, LeaseId, Record, Validity, Version, WallTime};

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
    /// A key must be written first: its latest value has expired, or is not folded yet. A logged
    /// read of the key does that.
    Unsettled,
    /// It needs rows of a published load that are not folded yet.
    Folding,
    /// The staged load has been dropped or published.
    NoStage,
    /// The version after which it goes on has been erased.
    Erased,
    /// Part of the answer may have left memory. Run [`Shard::search`], and give what it finds to
    /// [`Shard::query_with`].
    Archived,
}

/// What a read has found under a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sighting {
    /// A value or a tombstone, with its number and the epoch in which it arrived.
    Version(Version, Epoch),
    /// The shard had this write-time, and had forgotten no key written after `complete_after`.
    Nothing { write_time: Epoch, complete_after: Epoch },
}

impl Sighting {
    /// Whether the key was not written between this sighting and a later one.
    pub fn is_confirmed_by(self, later: Self) -> bool {
        match (self, later) {
            // It could have been written, deleted and forgotten in between.
            (Self::Nothing { write_time, .. }, Self::Nothing { complete_after, .. }) => {
                complete_after < write_time
            }
            _ => self == later,
        }
    }
}

impl Shard {
    /// Answers a query from memory. It changes nothing but how recently a key was used.
    pub fn query(&mut self, cache: CacheId, query: &Query) -> Result<Answer, Obstacle> {
        self.query_with(cache, query, None)
    }

    /// Answers a query from memory, and from what its search has found in the archive.
    pub fn query_with(
        &mut self,
        cache: CacheId,
        query: &Query,
        found: Option<&Found>,
    ) -> Result<Answer, Obstacle> {
        let table = self.tables.get(&cache).ok_or(Obstacle::NoCache)?;
        let read_view = |view| self.read_view(table, view);
        let walk_view = |view, staged| with_load(table, read_view(view)?, staged);
        let archive = |is_needed: bool| match found {
            _ if !is_needed => Ok(None),
            Some(found) if found.is_for(table) && found.has_lost_place => Err(Obstacle::Erased),
            Some(found) if found.is_for(table) => Ok(Some(found)),
            _ => Err(Obstacle::Archived),
        };
        let rows_at = |epoch, with_tombstones| {
            archive(reaches_archive(table, epoch, with_tombstones)).map(|it| it.map(|it| &it.rows))
        };
        let has_archived = |span: Span| span.after < span.through.min(table.archived);
        Ok(match query {
            Query::Get { key, view, valid_at, live_only } => {
                let read_view = read_view(*view)?;
                let is_latest = matches!(view, View::Latest(_));
                let id = if is_latest {
                    find(table, key, Some(read_view.now))?
                } else {
                    table.keys.find(key)
                };
                let found = archive(!is_in_memory(table, id, read_view.epoch, !live_only))?;
                let read_view = read_view.with(valid_at.map_or(Validity::Current, Validity::At));
                let seen = read_key(table, read_view, Stop::at(key, id, found.map(|it| &it.rows)))?;
                let seen = seen.filter(|seen| !live_only || seen.stamp.is_value());
                let record = seen.map(|seen| seen.record(key.clone(), None));
                if let (Some(id), Some(table), true) = (id, self.tables.get_mut(&cache), is_latest)
                {
                    table.touch(id);
                }
                Answer::Record(record)
            }
            Query::GetMany { keys, now, value_limit } => {
                let read_view = read_view(View::Latest(*now))?;
                let complete_after = table.complete_after().max(table.archive_to);
                let (mut records, mut found, mut bytes) = (Vec::new(), Vec::new(), 0);
                for key in keys {
                    let id = find(table, key, Some(*now))?;
                    let seen = read_key(table, read_view, Stop::at(key, id, None))?;
                    let seen = seen.filter(|seen| !table.leaves_by(&seen.stamp, table.archive_to));
                    let record = seen.map(|seen| seen.record(key.clone(), *value_limit));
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
            Query::Members { key, now, .. } | Query::Latest { key, now, .. } => {
                let id = match query {
                    Query::Latest { ignores_locks: true, .. } => table.keys.find(key),
                    _ => find_folded(table, key, Some(*now))?,
                };
                let seen = read_view(View::Latest(*now))?.read(table, Stop::at(key, id, None));
                let live = seen.filter(|seen| seen.stamp.is_value());
                let answer = match query {
                    Query::Members { kind, op, .. } => {
                        Answer::Selected(members::selected(table, (key, live), *kind, op))
                    }
                    _ => Answer::Latest(live.map(|live| members::latest(table, key, live).into())),
                };
                let id = id.filter(|_| !matches!(query, Query::Latest { ignores_locks: true, .. }));
                id.zip(self.tables.get_mut(&cache))
                    .into_iter()
                    .for_each(|(id, table)| table.touch(id));
                answer
            }
            Query::ChangedSince { epoch, now } => {
                // A bitemporal cache's current values can change as time passes, without any write.
                let is_unchanged = !live(table)?.is_bitemporal()
                    && table.retention.horizon.max(table.archived) <= *epoch
                    && table.changes.between(*epoch, END).next().is_none()
                    && table.locks.is_empty()
                    && !table.is_wholly_locked
                    && table.stages.fold.is_none()
                    && table.expired(*now).next().is_none();
                Answer::Changed(!is_unchanged)
            }
            Query::Version { key, version } => {
                let id = find_folded(live(table)?, key, None)?.filter(|&id| table.is_resident(id));
                let is_here = id.is_some_and(|id| table.kept(id, *version).is_some());
                let found = archive(!is_here && table.archived > Epoch(0))?;
                let before = Some(Version(version.0.saturating_add(1)));
                let mut page = history::page(table, (key, id), before, (1, None), found);
                Answer::Record(page.records.pop().filter(|record| record.version == *version))
            }
            Query::History { key, now, before, limit, value_limit } => {
                let id =
                    find_folded(live(table)?, key, Some(*now))?.filter(|&id| table.is_resident(id));
                let found = archive(table.archived > Epoch(0))?;
                Answer::History(history::page(
                    table,
                    (key, id),
                    *before,
                    (*limit, *value_limit),
                    found,
                ))
            }
            Query::Scan {
                view,
                selection,
                after,
                reverse,
                limit,
                value_limit,
                with_deleted,
                staged,
            } => {
                let read_view = walk_view(*view, *staged)?.with(selection.validity);
                let walk = Walk {
                    overlay: read_view.overlay(table),
                    reverse: *reverse,
                    by_row: selection.validity == Validity::Timeline,
                    found: rows_at(read_view.epoch, *with_deleted)?,
                    ..Walk::rows(table, &selection.prefix, after.as_ref())
                };
                scan::rows(&walk, read_view, selection, *limit, *value_limit, *with_deleted)
            }
            Query::Aggregate { at, selection, fields, group_by, after, staged } => {
                let read_view = walk_view(View::At(*at), *staged)?.with(selection.validity);
                let walk = Walk {
                    overlay: read_view.overlay(table),
                    by_row: selection.validity == Validity::Timeline,
                    found: rows_at(at.epoch, false)?,
                    ..Walk::rows(table, &selection.prefix, after.as_ref())
                };
                scan::tally(&walk, read_view, selection, fields, group_by.as_ref())
            }
            Query::Diff { from, to, prefix, by_version, after, staged } => {
                let sides = [walk_view(View::At(*from), None)?, walk_view(View::At(*to), *staged)?];
                let found = rows_at(from.epoch.min(to.epoch), true)?;
                let overlay = sides.iter().rev().find_map(|side| side.overlay(table));
                let walk = Walk { found, overlay, ..Walk::rows(table, prefix, after.as_ref()) };
                diff::differences(&walk, sides, *by_version)
            }
            Query::Digest { at, name, after } => {
                let read_view = walk_view(View::At(*at), None)?;
                let (found, overlay) = (rows_at(at.epoch, false)?, read_view.overlay(table));
                let walk = Walk { found, overlay, ..Walk::rows(table, &[], after.as_ref()) };
                scan::digest(&walk, read_view, name)
            }
            Query::Held { pins, after } => {
                let found = rows_at(pins.iter().copied().min().unwrap_or(END), false)?;
                let walk =
                    Walk { found, with_members: true, ..Walk::rows(table, &[], after.as_ref()) };
                scan::held(&walk, pins)
            }
            Query::Changes { epoch, prefix, value_limit, after } => {
                self.check_complete(table, epoch.previous(), *epoch)?;
                check_listable(
                    table,
                    Span { after: epoch.previous(), through: *epoch },
                    after.as_ref(),
                )?;
                match archive(*epoch <= table.archived)? {
                    Some(found) => changes::archived(table, found, *value_limit),
                    None => changes::in_memory(table, *epoch, prefix, *value_limit, after.as_ref()),
                }
            }
            Query::Jump { from, to, after, done } => {
                for &epoch in from.iter().chain([to]) {
                    read_view(View::At(Closed { epoch, ..Closed::default() }))?;
                }
                check_listable(table, Span { after: Epoch(0), through: *to }, None)?;
                let found = rows_at(from.unwrap_or(*to), true)?;
                let walk = Walk { found, ..Walk::stored(table, after.as_ref()) };
                backup::jump(&walk, *from, *to, done.as_ref())
            }
            Query::Writes { after, last, done } => {
                self.check_complete(table, *after, *last)?;
                let span = Span { after: *after, through: *last };
                check_listable(table, span, done.as_ref())?;
                match archive(has_archived(span))? {
                    Some(found) => backup::archived_writes(table, found, *last),
                    None => backup::writes_in_memory(table, span, done.as_ref()),
                }
            }
            Query::Log { after, last, by, before, limit } => {
                self.check_closed(*last)?;
                let search =
                    LogSearch::new(Span { after: *after, through: *last }, by, *before, *limit);
                log::page(table, &search, archive(log::reaches_archive(live(table)?, &search))?)
            }
            Query::Writers { after, last, prefix, done } => {
                self.check_closed(*last)?;
                let span = Span { after: *after, through: *last };
                let rest = authors::remaining(live(table)?, span, done.as_ref());
                check_listable(table, rest.0, rest.1)?;
                authors::count(table, rest, prefix, archive(has_archived(rest.0))?)
            }
            Query::Stage(id) => Answer::Stage(live(table)?.stages.all.get(id).map(Stage::part)),
            Query::Unfolded => Answer::Unfolded(
                live(table)?.stages.fold.as_ref().map_or(0, |fold| fold.rows.len()),
            ),
            Query::Resident => Answer::Resident {
                keys: live(table)?.keys.len() as u64,
                complete_after: table.in_memory_after(),
            },
            Query::Tree { .. } if table.stages.fold.is_some() => return Err(Obstacle::Folding),
            Query::Tree { walk, done } => tree::page(live(table)?, walk, done.as_ref()),
            &Query::Activity { first, last, width } => {
                self.check_closed(last)?;
                let found = archive(has_archived(changes::counted(live(table)?, first, last)))?;
                Answer::Counts(changes::activity(table, first, last, width.max(1), found))
            }
            &Query::Step { from, direction, last } => {
                self.check_closed(last)?;
                let span = changes::stepped(live(table)?, from, direction, last);
                let recent = changes::step(table, span, direction);
                let is_nearest = recent.is_some() && direction == Direction::Earlier;
                let found = archive(!is_nearest && has_archived(span))?;
                Answer::Epoch(found.and_then(|found| found.epoch).or(recent))
            }
        })
    }

    /// The latest live value of a key, without a copy. It fails for a collection.
    #[inline]
    pub fn value(
        &mut self,
        cache: CacheId,
        key: &[u8],
        now: WallTime,
    ) -> Result<Option<&[u8]>, Obstacle> {
        self.latest(cache, key, now).map(|(value, _)| value)
    }

    /// The same, with what is needed to tell later whether the key has changed.
    #[inline]
    pub fn latest(
        &mut self,
        cache: CacheId,
        key: &[u8],
        now: WallTime,
    ) -> Result<(Option<&[u8]>, Sighting), Obstacle> {
        let table = self.tables.get_mut(&cache).ok_or(Obstacle::NoCache)?;
        let id = find_folded(live(table)?, key, None)?;
        id.into_iter().for_each(|id| table.touch(id));
        let view = ReadView::latest(now, self.closed_at);
        match id.and_then(|id| table.in_force(id, view.epoch, view.valid_at)) {
            Some(entry) if entry.stamp.expired_by(now) || entry.stamp.form != Form::String => {
                Err(Obstacle::Unsettled)
            }
            Some(entry) => {
                Ok((entry.live(), Sighting::Version(entry.stamp.version, entry.stamp.arrived_at)))
            }
            None => {
                let complete_after = table.complete_after().max(table.archive_to);
                Ok((None, Sighting::Nothing { write_time: self.write_time, complete_after }))
            }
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

    /// Fails unless the table has every write after `after`, up to `last`.
    fn check_complete(&self, table: &Table, after: Epoch, last: Epoch) -> Result<(), Obstacle> {
        self.check_closed(last)?;
        if after < live(table)?.complete_after() || last == Epoch(0) {
            return Err(Obstacle::TooOld { epoch: after, horizon: table.retention.horizon });
        }
        Ok(())
    }

    fn check_closed(&self, epoch: Epoch) -> Result<(), Obstacle> {
        if epoch <= self.closed() { Ok(()) } else { Err(Obstacle::NotClosed) }
    }
}

#[inline]
fn live(table: &Table) -> Result<&Table, Obstacle> {
    if table.retention.dropped { Err(Obstacle::NoCache) } else { Ok(table) }
}

/// Adds to a view the load that it must lay over the table: `staged`, or one that is being folded.
fn with_load(table: &Table, view: ReadView, staged: Option<LeaseId>) -> Result<ReadView, Obstacle> {
    let load = match (staged, table.folding_by(view.epoch)) {
        (Some(id), _) if table.stages.waiting(id).is_none() => return Err(Obstacle::NoStage),
        (staged, None) => staged.map(Load::Staged),
        // Bitemporal rows get their numbers only as they are folded.
        (None, Some(_)) if !table.is_bitemporal() => Some(Load::Published),
        (_, Some(_)) => return Err(Obstacle::Folding),
    };
    Ok(ReadView { load, ..view })
}

/// Reads one key. The latest state of one that is not folded yet need not wait for its turn.
#[inline]
fn read_key<'a>(
    table: &'a Table,
    view: ReadView,
    stop: Stop<'a>,
) -> Result<Option<VersionRef<'a>>, Obstacle> {
    if !table.is_unfolded(stop.key, view.epoch) {
        return Ok(view.read(table, stop));
    }
    match with_load(table, view, None).map(|view| view.read(table, stop)) {
        Ok(None) | Err(_) if view.epoch == END => Err(Obstacle::Unsettled),
        read => read,
    }
}

/// Fails unless the writes of a span can be listed in their order, from the one after `done`.
fn check_listable(table: &Table, span: Span, done: changes::Done) -> Result<(), Obstacle> {
    if table.stages.fold.as_ref().is_some_and(|fold| span.contains(fold.epoch)) {
        return Err(Obstacle::Folding);
    }
    if changes::has_lost_place(table, span.after, done) { Err(Obstacle::Erased) } else { Ok(()) }
}

/// Like [`find`], for a read that needs every version of the key to be in the table.
#[inline]
fn find_folded(
    table: &Table,
    key: &[u8],
    now: Option<WallTime>,
) -> Result<Option<KeyId>, Obstacle> {
    let id = find(table, key, now)?;
    if table.is_unfolded(key, END) { Err(Obstacle::Unsettled) } else { Ok(id) }
}

/// Finds a key for a read of its latest state. Fails if it is locked or, given `now`, has expired.
#[inline]
fn find(table: &Table, key: &[u8], now: Option<WallTime>) -> Result<Option<KeyId>, Obstacle> {
    if table.is_locked(key) {
        return Err(Obstacle::Locked);
    }
    let id = table.keys.find(key);
    match id.zip(now).and_then(|(id, now)| table.latest(id).filter(|l| l.stamp.expired_by(now))) {
        Some(_) => Err(Obstacle::Unsettled),
        None => Ok(id),
    }
}
