//! A shard behind a lock, with statistics and progress that can be read without that lock.

use std::io;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use asof_core::shard::{Allowance, Command, Entry, Reply, Shard, Usage};
use asof_core::{CacheId, Epoch, Op, Origin, Outcome, ShardId, WallTime};
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, watch};

use super::floor::Floor;
use super::notices::NoticeSink;
use crate::env::{Wait, spawn_blocking, waiting};

/// A command with more operations is applied on the blocking pool, so as not to delay heartbeats.
const MANY_OPS: usize = 2_000;

/// Node-wide values that every shard updates.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) floor: Floor,
    /// The memory used by all shards.
    pub(crate) bytes: AtomicU64,
    pub(crate) notices: NoticeSink,
}

/// A flag shared by the shards of a joint write (see `replica::joint`), and set by the first to
/// apply its part. From then on the others must not be read until they have applied theirs.
#[derive(Clone, Default)]
pub(crate) struct Fence(Arc<AtomicBool>);

struct Guarded {
    shard: Shard,
    /// The fence of the next entry, if that is part of a joint write.
    fence: Option<Fence>,
}

/// The values of a shard that other tasks can wait on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    pub(crate) closed: Epoch,
    /// The meta log index of its retention.
    pub(crate) retention: u64,
    /// Counts the entries that may have released locks, or folded rows.
    pub(crate) unlocks: u64,
    /// The sums, over its caches, of how far they are ordered into the archive and how far they
    /// have got. The first is zero if the shard has no archive.
    pub(crate) ordered: u64,
    pub(crate) archived: u64,
    /// A cache that has a published load to fold.
    pub(crate) folding: Option<CacheId>,
    /// The number of its last erasure, and whether it still remembers erased keys.
    pub(crate) erasures: u64,
    pub(crate) is_erasing: bool,
}

/// A shard's statistics, which can be read while the shard is locked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Summary {
    pub(crate) write_time: Epoch,
    pub(crate) usage: Vec<(CacheId, Usage)>,
    /// The memory of prepared batches and staged loads.
    pub(crate) prepared: u64,
    bytes: u64,
    /// A copy of the last published progress, so that a write need not lock the watch channel too.
    progress: Progress,
}

/// This node's copy of a shard.
pub(crate) struct ShardCell {
    pub(crate) id: ShardId,
    /// A fair async lock, so a slow entry blocks only its own shard and no runtime thread.
    shard: tokio::sync::Mutex<Guarded>,
    progress: watch::Sender<Progress>,
    summary: Mutex<Summary>,
    totals: Arc<Totals>,
    /// Whether commands may bypass the log.
    direct: AtomicBool,
}

/// A locked shard. Changes to its summary and progress are published when the guard is dropped.
pub(crate) struct ShardGuard<'a> {
    cell: &'a ShardCell,
    guarded: MutexGuard<'a, Guarded>,
    changed: bool,
    /// Whether it took a write by a fast path. That alone changes the usage, and seldom the progress.
    has_put: bool,
    /// Whether a batch may have released its key locks.
    unlocked: bool,
}

impl ShardCell {
    pub(crate) fn new(id: ShardId, totals: Arc<Totals>) -> Self {
        let shard = Guarded { shard: Shard::new(id, fastrand::u64(..)), fence: None }.into();
        Self {
            id,
            shard,
            progress: watch::Sender::default(),
            summary: Mutex::default(),
            totals,
            direct: AtomicBool::new(false),
        }
    }

    pub(crate) async fn lock(&self) -> ShardGuard<'_> {
        self.guard(waiting(Wait::Shard, pin!(self.shard.lock())).await)
    }

    pub(crate) fn try_lock(&self) -> Option<ShardGuard<'_>> {
        Some(self.guard(self.shard.try_lock().ok()?))
    }

    fn guard<'a>(&'a self, mut guarded: MutexGuard<'a, Guarded>) -> ShardGuard<'a> {
        guarded.shard.listen(self.totals.notices.listening());
        ShardGuard { cell: self, guarded, changed: false, has_put: false, unlocked: false }
    }

    pub(crate) fn summary(&self) -> Summary {
        self.summary.lock().clone()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.summary.lock().bytes
    }

    pub(crate) fn progress(&self) -> Progress {
        *self.progress.borrow()
    }

    pub(crate) async fn until(&self, holds: impl Fn(&Progress) -> bool) {
        _ = self.progress.subscribe().wait_for(holds).await;
    }

    /// Whether commands may bypass the log. With the shard locked, `true` can be relied on until
    /// the unlock: the checkpoint for a second member is also taken under that lock, and only after
    /// this has become false.
    pub(crate) fn is_direct(&self) -> bool {
        self.direct.load(SeqCst)
    }

    pub(crate) fn set_direct(&self, direct: bool) {
        self.direct.store(direct, SeqCst);
    }

    /// Applies an entry of the log.
    pub(crate) async fn apply(self: &Arc<Self>, entry: Arc<Entry>) -> io::Result<Vec<Reply>> {
        self.work(self.is_long(&entry).await, move |shard| shard.apply(&entry)).await
    }

    /// Applies an entry without logging it. Returns `None` if the log may no longer be bypassed.
    pub(crate) async fn apply_directly(
        self: &Arc<Self>,
        entry: Entry,
    ) -> io::Result<Option<Vec<Reply>>> {
        let is_long = self.is_long(&entry).await;
        self.work(is_long, move |shard| shard.cell.is_direct().then(|| shard.apply(&entry))).await
    }

    /// `Decide` and `Commit` do not carry the size of their batch, so the shard is asked.
    async fn is_long(&self, entry: &Entry) -> bool {
        let commits =
            |command| matches!(command, &Command::Decide { .. } | &Command::Commit { .. });
        entry.commands.iter().any(is_long)
            || entry.commands.iter().any(commits) && self.lock().await.prepared_writes() > MANY_OPS
    }

    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        is_long: bool,
        work: impl FnOnce(&mut ShardGuard) -> T + Send + 'static,
    ) -> io::Result<T> {
        if !is_long {
            return Ok(work(&mut self.lock().await));
        }
        let cell = self.clone();
        Ok(spawn_blocking(async move { work(&mut cell.lock().await) }).await?)
    }

    pub(crate) async fn replace(&self, shard: Shard) {
        let mut guard = self.lock().await;
        let old = std::mem::replace(&mut *guard, shard);
        (guard.changed, guard.unlocked) = (true, true);
        spawn_blocking(async { drop(old) });
    }
}

/// Whether applying a command may be slow, as it is for those that may have to finish a sweep or a fold.
pub(crate) fn is_long(command: &Command) -> bool {
    match command {
        Command::Write(ops) | Command::Prepare { ops, .. } => ops.ops.len() > MANY_OPS,
        Command::Fold { rows, .. } => *rows as usize > MANY_OPS,
        Command::Restore { .. } | Command::Stage { .. } | Command::Erase { .. } => true,
        Command::Archive { .. } | Command::LockCache { .. } => true,
        _ => false,
    }
}

impl Drop for ShardCell {
    fn drop(&mut self) {
        self.totals.bytes.fetch_sub(self.summary.get_mut().bytes, Relaxed);
    }
}

impl ShardGuard<'_> {
    pub(crate) fn set_fence(&mut self, fence: Fence) {
        self.guarded.fence = Some(fence);
    }

    /// Whether another shard has applied its part of a joint write, and this one has not yet.
    pub(crate) fn is_fenced(&self) -> bool {
        self.guarded.fence.as_ref().is_some_and(|fence| fence.0.load(SeqCst))
    }

    pub(crate) fn apply(&mut self, entry: &Entry) -> Vec<Reply> {
        self.changed = true;
        if let Some(fence) = self.guarded.fence.take() {
            fence.0.store(true, SeqCst);
            self.unlocked = true;
        }
        self.unlocked |= entry.commands.iter().any(|command| {
            matches!(
                command,
                Command::Decide { .. }
                    | Command::Commit { .. }
                    | Command::Abort { .. }
                    | Command::Fold { .. }
            ) || matches!(command, Command::Write(ops) | Command::Prepare { ops, .. } if ops.released().is_some())
        });
        self.guarded.shard.apply(entry)
    }

    pub(crate) fn put(
        &mut self,
        cache: CacheId,
        pair: (&[u8], &[u8]),
        origin: Option<&Arc<Origin>>,
        now: WallTime,
        floor: Epoch,
    ) -> bool {
        self.has_put = true;
        self.guarded.shard.put(cache, pair, origin, now, floor)
    }

    pub(crate) fn write(
        &mut self,
        cache: CacheId,
        op: &Op,
        entry: &Entry,
        outcomes: Option<&mut Vec<Outcome>>,
        allowance: &mut Allowance,
    ) {
        self.has_put = true;
        self.guarded.shard.write(cache, op, entry, outcomes, allowance);
    }

    pub(crate) fn sweep(&mut self) -> bool {
        self.changed = true;
        self.guarded.shard.sweep()
    }

    pub(crate) fn note_archived(&mut self, cache: CacheId, through: Epoch) {
        self.changed = true;
        self.guarded.shard.note_archived(cache, through);
    }

    pub(crate) fn note_erased(&mut self, cache: CacheId, number: u64) {
        self.changed = true;
        self.guarded.shard.note_erased(cache, number);
    }

    fn publish(&self) {
        let (cell, shard) = (self.cell, &self.guarded.shard);
        cell.totals.floor.raise(shard.write_time());
        let mut summary = cell.summary.lock();
        let (before, closed, retention) =
            (summary.progress, shard.closed(), shard.retention().index);
        let is_in_order = summary.write_time <= shard.write_time() && before.closed <= closed;
        assert!(is_in_order, "the time of shard {} has gone back", cell.id);
        assert!(before.retention <= retention, "shard {} has taken an old retention", cell.id);
        summary.write_time = shard.write_time();
        summary.usage.clear();
        summary.usage.extend(shard.usage());
        summary.prepared = shard.prepared_bytes();
        let bytes =
            summary.prepared + summary.usage.iter().map(|(_, cache)| cache.bytes()).sum::<u64>();
        cell.totals.bytes.fetch_add(bytes.wrapping_sub(summary.bytes), Relaxed);
        summary.bytes = bytes;
        if !self.changed && before.closed == closed && before.folding.is_none() {
            return;
        }

        let (folding, erasures, is_erasing) =
            (shard.folding(), shard.erasures(), shard.is_erasing());
        let unlocks = before.unlocks + u64::from(self.unlocked || folding != before.folding);
        let mut progress = Progress {
            closed,
            retention,
            unlocks,
            folding,
            erasures,
            is_erasing,
            ..Progress::default()
        };
        for (_, table) in shard.archives() {
            progress.ordered = progress.ordered.wrapping_add(table.ordered.0);
            progress.archived = progress.archived.wrapping_add(table.archived.0);
        }
        if progress != before {
            summary.progress = progress;
            cell.progress.send_replace(progress);
        }
    }
}

impl Drop for ShardGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.changed || self.has_put {
            self.publish();
            if let Some(notices) = self.guarded.shard.take_notices() {
                self.cell.totals.notices.send(self.cell.id, notices);
            }
            #[cfg(test)]
            crate::simulation::observe_shard(self.cell.id, &mut self.guarded.shard);
        }
    }
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    fn deref(&self) -> &Shard {
        &self.guarded.shard
    }
}

impl DerefMut for ShardGuard<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.guarded.shard
    }
}
