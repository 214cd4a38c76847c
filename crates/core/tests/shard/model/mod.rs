//! The design, written down naively: lists of records, from which the keep rule strikes versions
//! the moment that it may. It shares no code with the engine.

mod reads;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_core::shard::{BatchId, ChangesetPart, Command, Entry, Pending, Reply};
use asof_core::{
    CacheRetention, Cause, ChangesetId, Epoch, Op, Origin, Record, Retention, ShardId, Version,
    WallTime,
};
use bytes::Bytes;

use crate::rig::CACHE;

#[derive(Clone)]
struct Row {
    record: Record,
    source_set_at: Option<WallTime>,
}

#[derive(Clone)]
struct Prepared {
    write_time: Epoch,
    locks: Vec<Bytes>,
    writes: Vec<Row>,
    flushes: bool,
    origin: Option<Arc<Origin>>,
}

#[derive(Clone, Default)]
pub(crate) struct Model {
    pub write_time: Epoch,
    closed_at: WallTime,
    races_over: WallTime,
    archive_to: Epoch,
    index: u64,
    cache: CacheRetention,
    keys: BTreeMap<Bytes, Vec<Row>>,
    log: BTreeMap<ChangesetId, ChangesetPart>,
    prepared: BTreeMap<BatchId, Prepared>,
    /// Each batch's fate, and the epoch whose publication ends the record of it.
    settled: BTreeMap<BatchId, (Option<Epoch>, Epoch)>,
}

impl Model {
    pub(crate) fn apply(&mut self, entry: &Entry) -> Vec<Reply> {
        self.write_time = self.write_time.max(entry.floor).max(Epoch(1));
        let run = |command| {
            let reply = self.run(command, entry.now);
            self.prune();
            reply
        };
        entry.commands.iter().map(run).collect()
    }

    pub(crate) fn closed(&self) -> Epoch {
        self.prepared.values().map(|p| p.write_time).fold(self.write_time, Epoch::min).previous()
    }

    pub(crate) fn versions(&self) -> u64 {
        self.keys.values().map(|rows| rows.len() as u64).sum()
    }

    pub(crate) fn live_keys(&self) -> u64 {
        let last = |key| self.in_force(key, Epoch(u64::MAX), WallTime(i64::MAX));
        let live = self.keys.keys().filter_map(last).filter(|row| !row.record.is_deleted());
        if self.cache.dropped { 0 } else { live.count() as u64 }
    }

    /// Whether some key may be forgotten only because no pin sees a value in the archive.
    pub(crate) fn depends_on_archive(&self) -> bool {
        self.cache.pins.first().is_some_and(|&pin| pin < self.archive_to.min(self.horizon()))
    }

    /// The latest version of a key.
    pub(crate) fn latest(&self, key: &[u8]) -> Option<&Record> {
        Some(&self.keys.get(key)?.last()?.record)
    }

    /// Gives a key's only version another number.
    pub(crate) fn renumber(&mut self, key: &[u8], version: Version) {
        self.keys.get_mut(key).unwrap()[0].record.version = version;
    }

    fn run(&mut self, command: &Command, now: WallTime) -> Reply {
        match command {
            Command::Restore { .. } => return Reply::NoCache,
            Command::Write(ops) => {
                let (reply, writes) = self.attempt(ops, now);
                writes.into_iter().for_each(|row| self.store(row, self.write_time));
                return reply;
            }
            Command::Prepare { batch, ops, .. } => {
                if self.prepared.contains_key(batch) || self.settled.contains_key(batch) {
                    return Reply::Locked;
                }
                let (reply, writes) = self.attempt(ops, now);
                if let Reply::Done { write_time, .. } = reply {
                    let locks = ops.ops.iter().map(|op| op.key.clone()).collect();
                    self.prepared.insert(
                        *batch,
                        Prepared { write_time, locks, writes, flushes: false, origin: None },
                    );
                }
                return reply;
            }
            Command::Stage { .. } | Command::Fold { .. } | Command::Erase { .. } => {
                unreachable!("`staging` and `erasure` have random runs of their own")
            }
            Command::LockCache { batch, change, .. } => {
                return self.prepare_flush(*batch, change.origin.clone());
            }
            Command::Decide { batch, epoch } => return self.settle(*batch, Some(*epoch), now),
            Command::Abort { batch } => return self.settle(*batch, None, now),
            Command::Commit { batch, epoch } => _ = self.settle(*batch, Some(*epoch), now),
            Command::AdvanceHorizons { horizons, .. } if horizons.base > self.index => {
                return Reply::Behind;
            }
            Command::AdvanceHorizons { closed, read_time, horizons } => {
                let horizon = horizons.raised.keys().copied().next().unwrap_or(self.cache.horizon);
                let caches = [(CACHE, CacheRetention { horizon, ..self.cache.clone() })].into();
                let retention = Retention { index: horizons.index, caches }.into();
                return self.run(
                    &Command::Advance { closed: *closed, read_time: *read_time, retention },
                    now,
                );
            }
            Command::Advance { closed, read_time, retention } => {
                self.retain(retention);
                self.write_time = self.write_time.max(closed.epoch.next());
                self.closed_at = self.closed_at.max(closed.closed_at);
                let over = self.closed_at.minus(self.cache.settings.race_window);
                self.races_over = self.races_over.max(over);
                self.settled.retain(|_, (_, until)| *until > *read_time);
                let pending = self.prepared.iter().filter(|(_, p)| p.write_time <= closed.epoch);
                let pending = pending.map(|(&batch, _)| Pending { batch, home: ShardId(0) });
                return Reply::Advanced { pending: pending.collect() };
            }
            Command::Retain(retention) => self.retain(retention),
            Command::Archive { .. } if self.cache.dropped => {}
            Command::Archive { through, .. } => {
                self.archive_to = self.archive_to.max(self.closed().min(*through));
            }
            Command::Expire { keys, .. } => {
                keys.iter()
                    .for_each(|key| self.delete_if(key, Cause::Expired, |old| expired(old, now)));
            }
            Command::Evict { keys, .. } => {
                keys.iter().for_each(|(key, at)| {
                    self.delete_if(key, Cause::Evicted, |old| old.version == *at)
                });
            }
        }
        Reply::Ack
    }

    fn retain(&mut self, retention: &Retention) {
        if retention.index > self.index {
            (self.index, self.cache) = (retention.index, retention.caches[&CACHE].clone());
            self.write_time = self.write_time.max(self.cache.created);
            self.prune();
        }
    }

    fn prepare_flush(&mut self, batch: BatchId, origin: Option<Arc<Origin>>) -> Reply {
        let is_mine = self.prepared.get(&batch).map(|prepared| prepared.flushes);
        let is_taken =
            self.settled.contains_key(&batch) || self.prepared.values().any(|p| p.flushes);
        if self.cache.dropped {
            return Reply::NoCache;
        }
        if !is_mine.unwrap_or(!is_taken) {
            return Reply::Locked;
        }
        let write_time = self.write_time;
        self.prepared.entry(batch).or_insert(Prepared {
            write_time,
            locks: vec![],
            writes: vec![],
            flushes: true,
            origin,
        });
        match self.prepared.values().all(|prepared| prepared.locks.is_empty()) {
            true => {
                let counts =
                    asof_core::RowCounts { removed: self.live_keys(), ..Default::default() };
                Reply::CacheLocked { write_time, counts }
            }
            false => Reply::Draining,
        }
    }

    fn settle(&mut self, batch: BatchId, epoch: Option<Epoch>, now: WallTime) -> Reply {
        let prepared = self.prepared.remove(&batch);
        let epoch = epoch.filter(|_| prepared.is_some());
        if let (Some(prepared), Some(epoch)) = (prepared, epoch) {
            self.write_time = self.write_time.max(epoch);
            if !self.cache.dropped {
                prepared.writes.into_iter().for_each(|row| self.store(row, epoch));
            }
            if prepared.flushes {
                let write_time = std::mem::replace(&mut self.write_time, epoch);
                let mut deletes = crate::rig::ops(self.keys.keys().cloned().map(Op::delete));
                deletes.ops.iter_mut().for_each(|op| op.origin.clone_from(&prepared.origin));
                self.run(&Command::Write(deletes), now);
                self.write_time = write_time;
            }
        }
        Reply::Decision(
            self.settled.entry(batch).or_insert((epoch, epoch.unwrap_or(self.write_time))).0,
        )
    }

    fn store(&mut self, mut row: Row, epoch: Epoch) {
        row.record.arrived_at = epoch;
        let is_above_horizon = epoch > self.horizon();
        let rows = self.keys.entry(row.record.key.clone()).or_default();
        if let Some(origin) = row.record.origin.clone().filter(|_| is_above_horizon)
            && let Some(id) = origin.changeset_id()
        {
            let part =
                self.log.entry(id).or_insert(ChangesetPart { origin, epoch, ..Default::default() });
            let old = rows.iter().rfind(|old| old.record.valid_from == row.record.valid_from);
            match old
                .is_some_and(|old| !old.record.is_deleted() && old.record.superseded_at.is_none())
            {
                _ if row.record.is_deleted() => part.removed += 1,
                true => part.changed += 1,
                false => part.added += 1,
            }
        }
        for old in rows.iter_mut().filter(|old| old.record.valid_from == row.record.valid_from) {
            old.record.superseded_at.get_or_insert(epoch);
        }
        rows.push(row);
    }

    fn is_locked(&self, key: &Bytes) -> bool {
        self.prepared.values().any(|prepared| prepared.flushes || prepared.locks.contains(key))
    }

    /// A cache keeps all of its first epoch until the horizon moves on.
    fn horizon(&self) -> Epoch {
        let CacheRetention { horizon, created, .. } = self.cache;
        if horizon == created { created.previous() } else { horizon }
    }

    fn prune(&mut self) {
        let (horizon, cache) = (self.horizon(), &self.cache);
        self.keys.retain(|_, rows| {
            let last = rows[rows.len() - 1].clone();
            rows.retain(|Row { record, .. }| match record {
                Record { retracted: true, version, arrived_at, .. } => {
                    !cache.dropped && (*version == last.record.version || *arrived_at > horizon)
                }
                _ => {
                    (!cache.dropped && record.superseded_at.is_none_or(|epoch| epoch > horizon))
                        || cache.pins.iter().any(|&pin| visible(record, pin))
                }
            });
            let recent = last.record.arrived_at > horizon
                || last.source_set_at.is_some_and(|time| time > self.races_over);
            // In memory, a pin that reaches into the archive keeps every key that was written later.
            let arrived_at = last.record.arrived_at;
            let may_be_pinned = (cache.settings.bitemporal || arrived_at > self.archive_to)
                && cache.pins.iter().any(|&pin| pin < arrived_at.min(self.archive_to));
            rows.iter().any(|row| !row.record.is_deleted())
                || ((recent || may_be_pinned) && !cache.dropped)
        });
    }

    /// The greatest business time up to `valid_at` among the versions visible at `epoch`.
    fn in_force(&self, key: &Bytes, epoch: Epoch, valid_at: WallTime) -> Option<&Row> {
        let rows = self.keys.get(key)?.iter().filter(|row| visible(&row.record, epoch));
        rows.filter(|row| !row.record.retracted && row.record.valid_from <= Some(valid_at))
            .max_by_key(|row| row.record.valid_from)
    }
}

fn visible(record: &Record, epoch: Epoch) -> bool {
    record.arrived_at <= epoch && record.superseded_at.is_none_or(|until| epoch < until)
}

fn expired(record: &Record, now: WallTime) -> bool {
    record.expires_at.is_some_and(|at| at <= now)
}
