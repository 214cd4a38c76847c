//! A shard: a deterministic state machine over the caches' tables.
//!
//! Query results change only through [`Shard::apply`] and its fast paths, [`Shard::put`] and
//! [`Shard::write`]. Replicas
//! that have applied the same entries give the same results, regardless of how far each has swept
//! or archived, and of whether it was loaded from a checkpoint.

mod archiving;
mod authors;
mod backup;
mod batches;
mod changes;
mod checkpoint;
mod collection_rules;
mod diff;
mod erasing;
mod history;
mod load;
mod log;
mod members;
mod notices;
mod overlay;
mod read;
mod restore;
mod rules;
mod scan;
mod search;
mod staging;
mod tree;
mod trial;
mod view;
mod walk;
mod write;

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;

pub use archiving::{ArchiveProgress, Recall};
pub use asof_format::shard::{
    Answer, BatchId, ChangesetPart, Command, Entry, KeySet, KeyedVersion, Latest, Ops, Pending,
    Query, Recalled, Reply, RestoreProgress, StagePart, TreeWalk, Usage, View, WholeChange,
};
pub use checkpoint::Frozen;
pub use collection_rules::Allowance;
pub use load::{Loader, Malformed};
pub use notices::{Events, Listening, Notice};
pub use read::{Obstacle, Sighting};
pub use rules::can_fail;
pub use trial::Trial;

use crate::store::Table;
use crate::{
    CacheId, Cause, ChangesetId, Closed, Epoch, Horizons, Op, Origin, Outcome, Retention, ShardId,
    WallTime,
};
use batches::Batches;
use notices::Notices;
use rules::Clock;
use write::Writer;

/// The most keys, and about the most bytes of them, that one `Expire` command names.
const EXPIRE_KEYS: usize = 1024;
const EXPIRE_BYTES: usize = 256 << 10;

/// One replica of a shard.
pub struct Shard {
    id: ShardId,
    seed: u64,
    write_time: Epoch,
    /// The closing time from the last `Advance`.
    closed_at: WallTime,
    retention: Arc<Retention>,
    /// A table for each cache of the retention.
    tables: BTreeMap<CacheId, Table>,
    /// Tables that have left the retention, and are being freed.
    discarded: Vec<Table>,
    /// The cache that was swept last. Caches are swept round-robin.
    swept: CacheId,
    batches: Batches,
    /// The number of the last erasure.
    erasures: u64,
    notices: Notices,
}

impl Shard {
    /// How many keys [`Shard::warm`] takes.
    pub const WARMED: usize = Table::GROUP;

    /// An empty shard at write-time 1. `seed` seeds its hash tables, and affects no query result.
    pub fn new(id: ShardId, seed: u64) -> Self {
        Self {
            id,
            seed,
            write_time: Epoch(1),
            closed_at: WallTime::default(),
            retention: Arc::default(),
            tables: BTreeMap::new(),
            discarded: Vec::new(),
            swept: CacheId::default(),
            batches: Batches::default(),
            erasures: 0,
            notices: Notices::default(),
        }
    }

    /// Applies a log entry, and answers each of its commands.
    ///
    /// The outcomes of a `Prepare` carry this shard's write-time. The batch's versions actually
    /// arrive in the epoch that it commits in, which can be later.
    pub fn apply(&mut self, entry: &Entry) -> Vec<Reply> {
        self.raise(entry.floor);
        let mut replies = Vec::with_capacity(entry.commands.len());
        for group in entry.commands.chunks(Table::GROUP) {
            if let [Command::Write(Ops { cache, .. }), _, ..] = group {
                let first_keys = group.iter().filter_map(|command| match command {
                    Command::Write(ops) => ops.ops.first().map(|op| (&*self, &op.key[..])),
                    _ => None,
                });
                Self::warm(*cache, first_keys);
            }
            replies.extend(group.iter().map(|command| self.run(command, entry)));
        }
        replies
    }

    /// The fast path for an entry with one put that has no condition and no expiry. Returns `false`
    /// and writes nothing if the general path is needed, as for a locked key, an expired key, a key
    /// that may be in the archive, or a bitemporal cache.
    #[inline]
    pub fn put(
        &mut self,
        cache: CacheId,
        (key, value): (&[u8], &[u8]),
        origin: Option<&Arc<Origin>>,
        now: WallTime,
        floor: Epoch,
    ) -> bool {
        self.raise(floor);
        self.writer_at(cache, now).is_some_and(|writer| writer.put(key, value, origin))
    }

    /// Applies one operation of a batch that cannot be refused, as if `entry` had it. The shard must
    /// [accept](Shard::accepts) the operation, and have no archive.
    #[inline]
    pub fn write(
        &mut self,
        cache: CacheId,
        op: &Op,
        entry: &Entry,
        outcomes: Option<&mut Vec<Outcome>>,
        allowance: &mut Allowance,
    ) {
        self.raise(entry.floor);
        if let Some(mut writer) = self.writer(cache, entry) {
            writer.table.fold_key(&op.key);
            writer.run(op, None, outcomes, allowance);
        }
    }

    /// Prefetches several keys, each from its own shard, into the CPU cache, so that the reads that
    /// follow do not each wait for memory. It affects no query result.
    pub fn warm<'a>(cache: CacheId, keys: impl Iterator<Item = (&'a Self, &'a [u8])>) {
        Table::warm_keys(keys.filter_map(|(shard, key)| Some((shard.tables.get(&cache)?, key))));
    }

    /// Sets which of the next writes leave a notice.
    #[inline]
    pub fn listen(&mut self, listening: Listening) {
        self.notices.listening = listening;
    }

    #[inline]
    pub fn take_notices(&mut self) -> Option<Vec<Notice>> {
        (!self.notices.all.is_empty()).then(|| std::mem::take(&mut self.notices.all))
    }

    /// The epoch that writes land in.
    pub fn write_time(&self) -> Epoch {
        self.write_time
    }

    /// The newest epoch in which nothing more can land.
    pub fn closed(&self) -> Epoch {
        self.batches.earliest().unwrap_or(self.write_time).previous()
    }

    /// The batches that are prepared here.
    pub fn prepared(&self) -> Vec<Pending> {
        self.batches.pending(Epoch(u64::MAX))
    }

    /// How many writes the largest of them makes. A change to a whole cache has no bound.
    pub fn prepared_writes(&self) -> usize {
        let each = self.batches.prepared.values();
        each.map(|it| if it.header.is_whole { usize::MAX } else { it.writes.len() })
            .max()
            .unwrap_or(0)
    }

    /// The epoch in which a batch was committed here, for as long as that is remembered.
    pub fn committed_in(&self, batch: BatchId) -> Option<Epoch> {
        self.batches.settled.get(&batch).filter(|it| it.committed).map(|decision| decision.epoch)
    }

    /// The closing time of the last epoch that the clock has closed here.
    pub fn closed_at(&self) -> WallTime {
        self.closed_at
    }

    /// The highest id of a changeset that has written here.
    pub fn last_changeset(&self) -> ChangesetId {
        self.tables.values().map(|table| table.changesets.last()).max().unwrap_or_default()
    }

    /// The memory of what waits to be written: prepared batches, and staged loads.
    #[inline]
    pub fn prepared_bytes(&self) -> u64 {
        self.batches.bytes() + self.tables.values().map(|table| table.stages.bytes()).sum::<u64>()
    }

    /// A cache that has a published load to fold.
    pub fn folding(&self) -> Option<CacheId> {
        self.tables.iter().find(|(_, table)| table.stages.fold.is_some()).map(|(&cache, _)| cache)
    }

    /// Whether a write to these keys would now find its cache live and none of them locked.
    pub fn accepts<'a>(&self, cache: CacheId, mut keys: impl Iterator<Item = &'a Bytes>) -> bool {
        self.tables.get(&cache).is_some_and(|table| {
            let has_locks = table.is_wholly_locked || !table.locks.is_empty();
            table.retention.takes_writes() && !(has_locks && keys.any(|key| table.is_locked(key)))
        })
    }

    /// The retention in force.
    pub fn retention(&self) -> &Retention {
        &self.retention
    }

    /// What each cache holds.
    pub fn usage(&self) -> impl Iterator<Item = (CacheId, Usage)> {
        self.tables.iter().map(|(&cache, table)| (cache, table.usage()))
    }

    /// Frees a few of the versions that the keep rule no longer keeps. Returns `false` if there was
    /// nothing to do.
    pub fn sweep(&mut self) -> bool {
        if !self.discarded.is_empty() {
            self.discarded.pop_if(|table| !table.free_some());
            return true;
        }
        let turns = [(Excluded(self.swept), Unbounded), (Unbounded, Included(self.swept))];
        let swept = turns.into_iter().find_map(|caches| {
            self.tables.range_mut(caches).find_map(|(&cache, table)| table.sweep().then_some(cache))
        });
        swept.inspect(|&cache| self.swept = cache).is_some()
    }

    /// `Expire` commands for some of the keys that have expired by `now`, and some of the rows
    /// of collections that are gone. They are found without a scan.
    pub fn expired(&self, now: WallTime) -> Vec<Command> {
        let live = self.tables.iter().filter(|(_, table)| table.retention.takes_writes());
        live.filter_map(|(&cache, table)| {
            let mut bytes = 0;
            let keys = table.expired(now).map(Bytes::copy_from_slice).chain(table.orphaned_rows());
            let keys = keys.take(EXPIRE_KEYS).take_while(|key| {
                bytes += key.len();
                bytes <= EXPIRE_BYTES
            });
            let keys: Vec<_> = keys.collect();
            (!keys.is_empty()).then_some(Command::Expire { cache, keys })
        })
        .collect()
    }

    /// `Evict` commands for cold, unpinned keys of LRU caches, and the bytes that they will free.
    /// The target is `bytes`, but the search is bounded and may find less.
    pub fn evictions(&mut self, bytes: u64) -> (Vec<Command>, u64) {
        let mut tables: Vec<_> = self.tables.iter_mut().filter(|(_, t)| t.evicts()).collect();
        let mut held: u64 = tables.iter().map(|(_, table)| table.usage().latest).sum();
        let (mut commands, mut freed) = (Vec::new(), 0);
        for (cache, table) in &mut tables {
            // Each cache frees in proportion to its size, plus what earlier caches fell short by.
            let size = table.usage().latest;
            let wanted = u128::from(bytes.saturating_sub(freed)) * u128::from(size);
            let share = wanted.div_ceil(held.max(1).into()) as u64;
            held -= size;
            let (keys, bytes) = table.coldest(share, self.closed_at);
            freed += bytes;
            commands.extend((!keys.is_empty()).then_some(Command::Evict { cache: **cache, keys }));
        }
        (commands, freed)
    }

    fn run(&mut self, command: &Command, entry: &Entry) -> Reply {
        match command {
            Command::Write(ops) => {
                self.release(ops, entry);
                let writer = self.writer(ops.cache, entry);
                return writer.map_or(Reply::NoCache, |writer| writer.write(ops));
            }
            Command::Prepare { batch, home, ops } => {
                self.release(ops, entry);
                return self.prepare(*batch, *home, ops, entry);
            }
            Command::LockCache { batch, home, change } => {
                return self.lock_cache(*batch, *home, change);
            }
            Command::Stage { stage, chunk, ops } => {
                let writer = self.writer(ops.cache, entry);
                return writer.map_or(Reply::NoCache, |it| it.stage_rows(*stage, *chunk, ops));
            }
            Command::Fold { cache, rows } => {
                self.tables.get_mut(cache).into_iter().for_each(|table| table.fold(*rows as usize));
            }
            Command::Erase { caches, keys } => return self.erase(caches, keys),
            Command::Decide { batch, epoch } => return self.settle(*batch, Some(*epoch), entry),
            Command::Abort { batch } => return self.settle(*batch, None, entry),
            Command::Commit { batch, epoch } => _ = self.settle(*batch, Some(*epoch), entry),
            Command::Advance { closed, read_time, retention } => {
                self.retain(retention);
                return self.advance(*closed, *read_time);
            }
            Command::AdvanceHorizons { horizons, .. } if horizons.base > self.retention.index => {
                return Reply::Behind;
            }
            Command::AdvanceHorizons { closed, read_time, horizons } => {
                self.raise_horizons(horizons);
                return self.advance(*closed, *read_time);
            }
            Command::Retain(retention) => self.retain(retention),
            Command::Archive { cache, through } => {
                let through = self.closed().min(*through);
                self.tables
                    .get_mut(cache)
                    .into_iter()
                    .for_each(|table| table.order_archive(through));
            }
            Command::Restore { cache, progress, versions } => {
                return self.restore(*cache, *progress, versions);
            }
            Command::Expire { cache, keys } => {
                if let Some(mut writer) = self.writer(*cache, entry) {
                    keys.iter().for_each(|key| writer.expire(key));
                }
            }
            Command::Evict { cache, keys } => {
                if let Some(mut writer) = self.writer(*cache, entry) {
                    for (key, version) in keys {
                        writer.delete_if(key, Cause::Evicted, |old| old.version == *version);
                    }
                }
            }
        }
        Reply::Ack
    }

    fn raise(&mut self, write_time: Epoch) {
        self.write_time = self.write_time.max(write_time);
    }

    fn advance(&mut self, closed: Closed, read_time: Epoch) -> Reply {
        self.raise(closed.epoch.next());
        self.closed_at = self.closed_at.max(closed.closed_at);
        self.tables.values_mut().for_each(|table| table.note_closing(self.closed_at));
        self.batches.forget_published(read_time);
        Reply::Advanced { pending: self.batches.pending(closed.epoch) }
    }

    fn raise_horizons(&mut self, horizons: &Horizons) {
        if horizons.index <= self.retention.index {
            return;
        }
        let retention = Arc::make_mut(&mut self.retention);
        retention.index = horizons.index;
        for (&horizon, caches) in &horizons.raised {
            for cache in caches {
                if let (Some(kept), Some(table)) =
                    (retention.caches.get_mut(cache), self.tables.get_mut(cache))
                {
                    kept.horizon = kept.horizon.max(horizon);
                    table.retention.horizon = kept.horizon;
                }
            }
        }
    }

    fn retain(&mut self, retention: &Arc<Retention>) {
        if retention.index > self.retention.index {
            self.adopt(Arc::clone(retention));
        }
    }

    fn adopt(&mut self, retention: Arc<Retention>) {
        let gone = self.tables.extract_if(.., |cache, _| !retention.caches.contains_key(cache));
        self.discarded.extend(gone.map(|(_, table)| table));
        for (&cache, kept) in &retention.caches {
            self.raise(kept.created);
            let table = self.tables.entry(cache).and_modify(|table| table.retain(kept));
            table.or_insert_with(|| Table::new(kept, self.seed)).stages.closed_at = self.closed_at;
        }
        self.retention = retention;
    }

    fn writer<'a>(&'a mut self, cache: CacheId, entry: &'a Entry) -> Option<Writer<'a>> {
        let writer = self.writer_at(cache, entry.now)?;
        let table = &*writer.table;
        let is_valid = |it: &&Recalled| it.cache == cache && it.archive_to == table.archive_to;
        let recalled = entry.recalled.iter().find(is_valid).filter(|_| table.has_archived_keys());
        Some(Writer { recalled, records_causes: entry.records_causes, ..writer })
    }

    #[inline]
    fn writer_at(&mut self, cache: CacheId, now: WallTime) -> Option<Writer<'_>> {
        let table = self.tables.get_mut(&cache).filter(|table| table.retention.takes_writes())?;
        let clock = Clock { now, epoch: self.write_time, closed_at: self.closed_at };
        self.notices.cache = cache;
        Some(Writer {
            table,
            clock,
            recalled: None,
            records_causes: false,
            notices: &mut self.notices,
        })
    }
}
