//! Queries, answered whole by going through every record.

use std::collections::{BTreeMap, BTreeSet};

use asof_core::rows::WriterTally;
use asof_core::shard::{Answer, Obstacle, Query, View};
use asof_core::{
    Difference, Direction, Epoch, HistoryPage, Position, Record, Validity, WallTime, WriterTotals,
};
use bytes::Bytes;

use super::{Model, Row, expired, visible};

impl Model {
    pub(crate) fn query(&self, query: &Query) -> Result<Answer, Obstacle> {
        Ok(match query {
            Query::Get { key, view, valid_at, live_only } => {
                let mut rows =
                    self.rows(*view, valid_at.map_or(Validity::Current, Validity::At))?;
                if let View::Latest(now) = view {
                    self.kept(key, Some(*now))?;
                }
                rows.retain(|row| row.key == key && !(*live_only && row.is_deleted()));
                Answer::Record(rows.pop())
            }
            Query::Version { key, version } => {
                Answer::Record(self.kept(key, None)?.into_iter().find(|r| r.version == *version))
            }
            Query::History { key, now, before, .. } => {
                let mut records = self.kept(key, Some(*now))?;
                records.retain(|record| before.is_none_or(|before| record.version < before));
                Answer::History(HistoryPage { records, more: false })
            }
            Query::Scan { view, selection, after, reverse, with_deleted, .. } => {
                let timeline =
                    selection.validity == Validity::Timeline && self.cache.settings.bitemporal;
                let place = |p: &Position| (p.key.clone(), p.valid_from.filter(|_| timeline));
                let is_past = |row: &Record, after| {
                    let (row, after) = (place(&row.into()), place(after));
                    if *reverse { row < after } else { row > after }
                };
                let mut rows = self.rows(*view, selection.validity)?;
                rows.retain(|row| {
                    row.key.starts_with(&selection.prefix)
                        && (*with_deleted || timeline || !row.is_deleted())
                        && after.as_ref().is_none_or(|after| is_past(row, after))
                });
                if *reverse {
                    rows.reverse();
                }
                Answer::Rows { rows, next: None }
            }
            Query::Diff { from, to, prefix, by_version, after, .. } => {
                let side = |at| -> Result<BTreeMap<_, _>, _> {
                    let rows = self.rows(View::At(at), Validity::Timeline)?;
                    Ok(rows.into_iter().map(|row| (Position::from(&row), row)).collect())
                };
                let (old, new) = (side(*from)?, side(*to)?);
                let positions: BTreeSet<_> = old.keys().chain(new.keys()).collect();
                let rows = positions.into_iter().map(|position| Difference {
                    position: position.clone(),
                    before: old.get(position).cloned(),
                    after: new.get(position).cloned(),
                });
                let value = |side: &Option<Record>| side.clone().and_then(|record| record.value);
                let rows = rows.filter(|row| {
                    row.position.key.starts_with(prefix)
                        && Some(&row.position) > after.as_ref()
                        && (value(&row.before) != value(&row.after)
                            || (*by_version && row.before != row.after))
                });
                Answer::Differences { rows: rows.collect(), next: None }
            }
            Query::Changes { epoch, prefix, .. } => {
                let mut rows = self.arrivals(*epoch)?;
                if *epoch <= self.horizon() {
                    let horizon = self.cache.horizon;
                    return Err(Obstacle::TooOld { epoch: epoch.previous(), horizon });
                }
                rows.retain(|row| row.arrived_at == *epoch && row.key.starts_with(prefix));
                Answer::Changes { rows, next: None }
            }
            Query::Activity { first, last, width } => {
                let rows = self.arrivals(*last)?;
                let count = |start| {
                    rows.iter().filter(|r| (start..start + width).contains(&r.arrived_at.0)).count()
                };
                let starts = (first.0..=last.0).step_by(*width as usize);
                Answer::Counts(starts.map(|start| count(start) as u64).collect())
            }
            Query::Step { from, direction, last } => {
                let epochs = self.arrivals(*last)?.into_iter().map(|row| row.arrived_at);
                Answer::Epoch(match direction {
                    Direction::Earlier => epochs.filter(|epoch| epoch < from).max(),
                    Direction::Later => epochs.filter(|epoch| epoch > from).min(),
                })
            }
            Query::Log { after, last, by, before, .. } => {
                self.check_closed(*last)?;
                self.check_live()?;
                let kept_from = self.log.keys().nth_back(99).copied().unwrap_or_default();
                let parts = self.log.range(..*before).rev().map(|(_, part)| part).filter(|part| {
                    (after.next()..=*last).contains(&part.epoch)
                        && (part.epoch > self.horizon() || part.id() >= kept_from)
                        && by.as_ref().is_none_or(|by| by.matches(Some(&part.origin)))
                });
                let (parts, complete_after) = (parts.cloned().collect(), self.horizon());
                Answer::Log { parts, next: None, complete_after, kept_from }
            }
            Query::Writers { after, last, prefix, .. } => {
                let mut rows = self.arrivals(*last)?;
                rows.retain(|row| {
                    row.arrived_at > *after && row.key.starts_with(prefix) && !row.is_automatic()
                });
                let totals = rows.iter().map(|row| {
                    let origin = row.origin.as_ref();
                    let (author, client) =
                        origin.map(|it| (it.author.clone(), it.client.clone())).unzip();
                    let deletes = u64::from(row.is_deleted());
                    let (first, prefix) = (row.arrived_at, row.key.clone());
                    let plain = asof_core::PlainWrites { count: 1, first, last: first, prefix };
                    let plain = row.changeset().is_none().then_some(plain);
                    WriterTotals { author, client, writes: 1 - deletes, deletes, plain }
                });
                let mut tally = WriterTally::default();
                tally.merge(totals.collect());
                Answer::Writers {
                    writers: tally.finish(),
                    after: self.horizon().max(*after),
                    next: None,
                }
            }
            _ => unreachable!("replicas are compared with each other on the rest"),
        })
    }

    fn check_live(&self) -> Result<(), Obstacle> {
        if self.cache.dropped { Err(Obstacle::NoCache) } else { Ok(()) }
    }

    fn check_closed(&self, epoch: Epoch) -> Result<(), Obstacle> {
        if epoch > self.closed() { Err(Obstacle::NotClosed) } else { Ok(()) }
    }

    /// A key's versions, newest first.
    fn kept(&self, key: &Bytes, now: Option<WallTime>) -> Result<Vec<Record>, Obstacle> {
        self.check_live()?;
        if self.is_locked(key) {
            return Err(Obstacle::Locked);
        }
        if self.latest(key).zip(now).is_some_and(|(latest, now)| expired(latest, now)) {
            return Err(Obstacle::Unsettled);
        }
        let records = self.keys.get(key).into_iter().flatten().rev().map(|row| &row.record);
        Ok(records.filter(|record| !self.is_old_tombstone(record)).cloned().collect())
    }

    /// Whether it is a tombstone that the horizon has passed, and that is not the last of its row.
    fn is_old_tombstone(&self, record: &Record) -> bool {
        let is_old = record.arrived_at <= self.horizon() && record.superseded_at.is_some();
        record.is_deleted() && !record.retracted && (is_old || self.cache.dropped)
    }

    /// What arrived above the horizon and up to `last`, key by key.
    fn arrivals(&self, last: Epoch) -> Result<Vec<Record>, Obstacle> {
        self.check_closed(last)?;
        self.check_live()?;
        let mut rows: Vec<_> = self.keys.values().flatten().collect();
        rows.retain(|row| self.horizon() < row.record.arrived_at && row.record.arrived_at <= last);
        Ok(rows.into_iter().map(as_it_stood).collect())
    }

    /// Every row of a view in order, tombstones included.
    fn rows(&self, view: View, validity: Validity) -> Result<Vec<Record>, Obstacle> {
        let (epoch, now, present) = match view {
            View::Latest(now) => {
                self.check_live()?;
                (Epoch(u64::MAX), now, now.max(self.closed_at))
            }
            View::At(at) => {
                if !self.cache.covers(at.epoch) {
                    self.check_live()?;
                    return Err(Obstacle::TooOld { epoch: at.epoch, horizon: self.cache.horizon });
                }
                self.check_closed(at.epoch)?;
                (at.epoch, at.closed_at, at.closed_at)
            }
        };
        let in_force =
            |time| self.keys.keys().filter_map(move |key| self.in_force(key, epoch, time));
        let mut rows: Vec<_> = match validity {
            Validity::Current => in_force(present).collect(),
            Validity::At(time) => in_force(time).collect(),
            Validity::Timeline => self.keys.values().flatten().collect(),
        };
        let is_recent =
            self.cache.settings.bitemporal && !self.cache.dropped && epoch >= self.horizon();
        let has_value = |key| {
            self.keys[key].iter().any(|row| visible(&row.record, epoch) && !row.record.is_deleted())
        };
        rows.retain(|Row { record, .. }| {
            visible(record, epoch)
                && !record.retracted
                && !expired(record, now)
                && (!self.is_old_tombstone(record) || is_recent || has_value(&record.key))
        });
        rows.sort_by_key(|row| Position::from(&row.record));
        Ok(rows.into_iter().map(as_it_stood).collect())
    }
}

fn as_it_stood(row: &Row) -> Record {
    Record { superseded_at: None, ..row.record.clone() }
}
