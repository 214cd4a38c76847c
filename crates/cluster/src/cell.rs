//! The state machines as a node holds them: each behind its own lock, with a way to wait for change.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use asof_core::meta::{self, Meta};
use asof_core::shard::{Command, Entry, Reply, Shard, Usage};
use asof_core::{CacheId, Epoch, Result, ShardId, WallTime};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::sync::{MutexGuard, watch};

/// An entry with more operations is applied on a thread of its own, so that heartbeats go on.
const MANY_OPS: usize = 2_000;

/// This node's copy of meta.
#[derive(Default)]
pub(crate) struct MetaCell {
    meta: RwLock<Meta>,
    applied: watch::Sender<u64>,
}

impl MetaCell {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Meta> {
        self.meta.read()
    }

    /// How many entries are applied.
    pub(crate) fn applied(&self) -> u64 {
        *self.applied.borrow()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<u64> {
        self.applied.subscribe()
    }

    pub(crate) async fn until(&self, holds: impl Fn(&Meta) -> bool) {
        let mut changes = self.changes();
        while !holds(&self.read()) && changes.changed().await.is_ok() {}
    }

    pub(crate) async fn until_applied(&self, entries: u64) {
        _ = self.changes().wait_for(|&applied| applied >= entries).await;
    }

    pub(crate) fn apply(&self, index: u64, entry: &meta::Entry) -> Result<meta::Reply> {
        self.meta.write().apply(index, entry)
    }

    pub(crate) fn reach(&self, entries: u64) {
        self.applied.send_replace(entries);
    }

    pub(crate) fn replace(&self, meta: Meta, entries: u64) {
        *self.meta.write() = meta;
        self.reach(entries);
    }
}

/// What others wait for in a shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    pub(crate) closed: Epoch,
    /// The index of its retention.
    pub(crate) retention: u64,
    /// Counts the entries that may have released locks.
    pub(crate) unlocks: u64,
}

/// A shard's figures, which can be read while it is busy.
#[derive(Clone, Debug, Default)]
pub(crate) struct Summary {
    pub(crate) write_time: Epoch,
    pub(crate) usage: Vec<(CacheId, Usage)>,
    bytes: u64,
    /// What the cell last sent, so that a write need not take that lock too.
    progress: Progress,
}

/// This node's copy of a shard.
pub(crate) struct ShardCell {
    pub(crate) id: ShardId,
    /// A fair lock that does not block a thread, so a long entry holds up only its own shard.
    shard: tokio::sync::Mutex<Shard>,
    progress: watch::Sender<Progress>,
    summary: Mutex<Summary>,
    /// The bytes of all this node's shards.
    node_bytes: Arc<AtomicU64>,
    /// Whether commands may bypass the log.
    direct: AtomicBool,
}

/// A locked shard. What has changed is published as it is let go.
pub(crate) struct ShardGuard<'a> {
    cell: &'a ShardCell,
    shard: MutexGuard<'a, Shard>,
    changed: bool,
    /// Whether a batch may have let go of its locks.
    unlocked: bool,
}

impl ShardCell {
    pub(crate) fn new(id: ShardId, node_bytes: Arc<AtomicU64>) -> Self {
        let shard = Shard::new(id, fastrand::u64(..)).into();
        Self {
            id,
            shard,
            progress: watch::Sender::default(),
            summary: Mutex::default(),
            node_bytes,
            direct: AtomicBool::new(false),
        }
    }

    pub(crate) async fn lock(&self) -> ShardGuard<'_> {
        self.guard(self.shard.lock().await)
    }

    pub(crate) fn try_lock(&self) -> Option<ShardGuard<'_>> {
        Some(self.guard(self.shard.try_lock().ok()?))
    }

    fn guard<'a>(&'a self, shard: MutexGuard<'a, Shard>) -> ShardGuard<'a> {
        ShardGuard { cell: self, shard, changed: false, unlocked: false }
    }

    pub(crate) fn summary(&self) -> Summary {
        self.summary.lock().clone()
    }

    pub(crate) fn write_time(&self) -> Epoch {
        self.summary.lock().write_time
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

    /// Asked with the shard locked, the answer holds until it is let go: the checkpoint that a
    /// second member starts from is taken under that lock too, and only after this has turned false.
    pub(crate) fn is_direct(&self) -> bool {
        self.direct.load(SeqCst)
    }

    pub(crate) fn set_direct(&self, direct: bool) {
        self.direct.store(direct, SeqCst);
    }

    /// Applies an entry of the log.
    pub(crate) async fn apply(self: &Arc<Self>, entry: Arc<Entry>) -> io::Result<Vec<Reply>> {
        self.work(is_long(&entry), move |shard| shard.apply(&entry)).await
    }

    /// Applies an entry that is in no log, if that is still allowed.
    pub(crate) async fn apply_directly(
        self: &Arc<Self>,
        entry: Entry,
    ) -> io::Result<Option<Vec<Reply>>> {
        let is_long = is_long(&entry);
        self.work(is_long, move |shard| shard.cell.is_direct().then(|| shard.apply(&entry))).await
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
        let work = move || work(&mut cell.guard(cell.shard.blocking_lock()));
        Ok(tokio::task::spawn_blocking(work).await?)
    }

    pub(crate) async fn replace(&self, shard: Shard) {
        let mut guard = self.lock().await;
        let old = std::mem::replace(&mut *guard, shard);
        (guard.changed, guard.unlocked) = (true, true);
        tokio::task::spawn_blocking(move || drop(old));
    }
}

/// Whether applying an entry can take long. How large a batch a commit stands for is not known.
fn is_long(entry: &Entry) -> bool {
    entry.commands.iter().any(|command| match command {
        Command::Write(ops) | Command::Prepare { ops, .. } => ops.ops.len() > MANY_OPS,
        Command::Decide { .. } | Command::Commit { .. } => true,
        _ => false,
    })
}

impl Drop for ShardCell {
    fn drop(&mut self) {
        self.node_bytes.fetch_sub(self.summary.get_mut().bytes, Relaxed);
    }
}

impl ShardGuard<'_> {
    fn apply(&mut self, entry: &Entry) -> Vec<Reply> {
        self.changed = true;
        self.unlocked |= entry.commands.iter().any(|command| {
            matches!(
                command,
                Command::Decide { .. } | Command::Commit { .. } | Command::Abort { .. }
            )
        });
        self.shard.apply(entry)
    }

    pub(crate) fn put(
        &mut self,
        cache: CacheId,
        key: &[u8],
        value: &[u8],
        now: WallTime,
        floor: Epoch,
    ) -> bool {
        self.changed = true;
        self.shard.put(cache, key, value, now, floor)
    }

    pub(crate) fn sweep(&mut self) -> bool {
        self.changed = true;
        self.shard.sweep()
    }

    fn publish(&self) {
        let (cell, shard) = (self.cell, &*self.shard);
        let mut summary = cell.summary.lock();
        summary.write_time = shard.write_time();
        summary.usage.clear();
        summary.usage.extend(shard.usage());
        let bytes: u64 = summary.usage.iter().map(|(_, cache)| cache.bytes()).sum();
        cell.node_bytes.fetch_add(bytes.wrapping_sub(summary.bytes), Relaxed);
        summary.bytes = bytes;

        let unlocks = summary.progress.unlocks + u64::from(self.unlocked);
        let progress =
            Progress { closed: shard.closed(), retention: shard.retention().index, unlocks };
        if std::mem::replace(&mut summary.progress, progress) != progress {
            cell.progress.send_replace(progress);
        }
    }
}

impl Drop for ShardGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.changed {
            self.publish();
        }
    }
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    fn deref(&self) -> &Shard {
        &self.shard
    }
}

impl DerefMut for ShardGuard<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }
}
