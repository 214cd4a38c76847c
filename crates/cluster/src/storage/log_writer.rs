//! The single writer shared by the logs of all groups.
//!
//! Groups queue changes. A thread takes the whole queue, writes it as one fjall batch with one
//! `fsync`, and then notifies the waiters. Changes that arrive meanwhile form the next batch, so
//! the busier the node, the more writes share an fsync.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use asof_core::FormatVersion;
use asof_core::meta::Group;
use asof_format::FormatError;
use asof_format::log::{Entry, GroupState, LogCounts, Payload};
use futures_util::FutureExt;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, SetOnce, oneshot};
use tokio::time::sleep;

use super::errors::{damaged, unreadable, with_path};
use super::identity::IdentityFile;
use super::records::{Key, SyncMarker, decode, encode};
use super::recovery::{Inventory, Recovered, recover};
use crate::env::{Batch, Database, Disk, Priority, Thread, spawn, spawn_blocking};

pub(super) const DATABASE: &str = "log";
pub(super) const SYNC_MARKER: &str = "log.synced";
/// fjall has no range delete, so purged entries are deleted one by one. At most this many are added
/// to a batch, which keeps it from stalling other writes.
const DELETES_AT_ONCE: usize = 256;
/// After the disk was full, the database is reopened once this many bytes are free.
const ROOM_TO_RESUME: u64 = 8 << 20;
const RETRY_DELAY: Duration = Duration::from_millis(200);

/// A change to one group's log.
pub(crate) enum Change {
    Append(Vec<Entry>),
    /// Deletes entries immediately, since their indexes may be reused.
    Remove(Range<u64>),
    /// Lazily deletes entries that the group's state marks as purged.
    Purge(Range<u64>),
    State(GroupState),
}

/// How soon changes must be written. They are always written in queue order.
pub(crate) enum FlushPolicy {
    /// Immediately, with an fsync, after which the callback runs.
    Synced(Box<dyn FnOnce() + Send>),
    /// Immediately, but no fsync is required.
    Soon,
    /// With the next batch, whenever another change triggers one.
    WithTheNext,
}

/// The sequence number of a queued write.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ticket(u64);

#[derive(Default)]
struct Queue {
    changes: Vec<(Group, Change)>,
    waiting: Vec<Box<dyn FnOnce() + Send>>,
    /// Those who wait for the database to be rewritten.
    rewrites: Vec<oneshot::Sender<bool>>,
    tickets: u64,
    /// Whether a [`Shared::wake_soon`] task is pending.
    gathering: bool,
    due: bool,
    /// The groups whose next proposal must be queued before anything more is written.
    awaited: BTreeSet<Group>,
    closed: bool,
}

struct Shared {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    queue: Mutex<Queue>,
    wake: Notify,
    /// `None` while the disk is full, and once closed.
    store: RwLock<Option<Box<dyn Database>>>,
    written: AtomicU64,
    stalled: AtomicBool,
    failure: SetOnce<String>,
    /// Set when the writer has closed the database.
    ended: SetOnce<()>,
}

impl Shared {
    /// Yields once before waking the writer, so that other groups can add their changes to the
    /// batch.
    async fn wake_soon(self: Arc<Self>) {
        tokio::task::yield_now().await;
        let mut queue = self.queue.lock();
        (queue.gathering, queue.due) = (false, !queue.changes.is_empty());
        drop(queue);
        self.wake.notify_one();
    }
}

pub(crate) struct LogWriter {
    shared: Arc<Shared>,
    thread: Thread,
}

impl LogWriter {
    /// Creates the log of a folder that has no identity yet, and so has acknowledged nothing.
    pub(crate) fn create(
        disk: Arc<dyn Disk>,
        folder: &Path,
        identity: Arc<IdentityFile>,
    ) -> io::Result<Arc<Self>> {
        let (path, mark) = (folder.join(DATABASE), folder.join(SYNC_MARKER));
        if SyncMarker::open(&*disk, &mark).is_ok_and(|(_, batches)| batches > 0) {
            return Err(damaged(folder, "it has a log, but no node.json"));
        }
        let mark = SyncMarker::create(&*disk, &mark).map_err(|error| with_path(&mark, error))?;
        let store = disk.open_database(&path).map_err(|error| with_path(&path, error))?;
        Self::start(disk, path, store, mark, identity, Inventory::default())
    }

    pub(super) fn open(
        disk: Arc<dyn Disk>,
        folder: &Path,
        identity: Arc<IdentityFile>,
    ) -> io::Result<(Arc<Self>, BTreeMap<Group, Recovered>)> {
        let (path, mark) = (folder.join(DATABASE), folder.join(SYNC_MARKER));
        let (mark, synced) =
            SyncMarker::open(&*disk, &mark).map_err(|error| unreadable(&mark, error))?;
        let (store, mut inventory) = recover(&*disk, &path, synced)?;
        let groups = std::mem::take(&mut inventory.groups);
        Ok((Self::start(disk, path, store, mark, identity, inventory)?, groups))
    }

    fn start(
        disk: Arc<dyn Disk>,
        path: PathBuf,
        store: Box<dyn Database>,
        mark: SyncMarker,
        identity: Arc<IdentityFile>,
        inventory: Inventory,
    ) -> io::Result<Arc<Self>> {
        let shared = Arc::new(Shared {
            disk,
            path,
            queue: Mutex::default(),
            wake: Notify::new(),
            store: RwLock::new(Some(store)),
            written: AtomicU64::new(0),
            stalled: AtomicBool::new(false),
            failure: SetOnce::new(),
            ended: SetOnce::new(),
        });
        let Inventory { counts, garbage, .. } = inventory;
        let writer = Writer {
            shared: shared.clone(),
            mark,
            identity,
            counts,
            garbage,
            rewrites: Vec::new(),
        };
        let thread = Thread::start("asof-log", Priority::Normal, writer.run())?;
        Ok(Arc::new(Self { shared, thread }))
    }

    pub(crate) fn write(&self, group: Group, changes: Vec<Change>, urgency: FlushPolicy) -> Ticket {
        let mut queue = self.shared.queue.lock();
        queue.tickets += 1;
        if queue.closed {
            return Ticket(queue.tickets);
        }
        let proposes = |change: &Change| {
            let is_proposal = |entry: &Entry| matches!(entry.payload, Payload::Proposal(_));
            matches!(change, Change::Append(entries) if entries.iter().any(is_proposal))
        };
        if !queue.awaited.is_empty()
            && changes.iter().any(proposes)
            && queue.awaited.remove(&group)
            && queue.awaited.is_empty()
            && queue.due
        {
            self.shared.wake.notify_one();
        }
        queue.changes.extend(changes.into_iter().map(|change| (group, change)));
        if !matches!(urgency, FlushPolicy::WithTheNext) && !queue.due && !queue.gathering {
            queue.gathering = true;
            spawn(self.shared.clone().wake_soon());
        }
        if let FlushPolicy::Synced(done) = urgency {
            queue.waiting.push(done);
        }
        Ticket(queue.tickets)
    }

    /// Writes the next proposal of each of these groups in one batch, so that after a crash all of
    /// them are there or none. All log writes are blocked until each has been queued.
    pub(crate) fn write_next_together(&self, groups: impl Iterator<Item = Group>) {
        self.shared.queue.lock().awaited.extend(groups);
    }

    /// Whether [`LogWriter::write_next_together`] is still waiting for this group's proposal.
    pub(crate) fn awaits(&self, group: Group) -> bool {
        self.shared.queue.lock().awaited.contains(&group)
    }

    /// Whether [`LogWriter::read`] finds what was queued under this ticket.
    pub(crate) fn has_written(&self, ticket: Ticket) -> bool {
        self.shared.written.load(Ordering::Acquire) >= ticket.0
    }

    pub(crate) async fn read(&self, group: Group, indexes: Range<u64>) -> io::Result<Vec<Entry>> {
        let keys =
            Key::Entry(group, indexes.start).encode()..Key::Entry(group, indexes.end).encode();
        loop {
            let (shared, keys) = (self.shared.clone(), keys.clone());
            let read = async move {
                let store = shared.store.read();
                let entries = store.as_ref()?.range(keys).map(|record| {
                    let (_, value) = record.map_err(|error| unreadable(&shared.path, error))?;
                    decode(&value).map_err(|error| damaged(&shared.path, error))
                });
                Some(entries.collect())
            };
            match spawn_blocking(read).await? {
                Some(entries) => return entries,
                None if self.shared.queue.lock().closed => return Err(io::Error::other("closed")),
                None => sleep(RETRY_DELAY).await,
            }
        }
    }

    /// Rewrites the database, so that its files have nothing of the entries that have been purged or
    /// removed so far. Writes wait meanwhile. Returns whether it has succeeded.
    pub(crate) async fn rewrite(&self) -> bool {
        let (done, rewritten) = oneshot::channel();
        {
            let mut queue = self.shared.queue.lock();
            if queue.closed {
                return false;
            }
            queue.rewrites.push(done);
        }
        self.shared.wake.notify_one();
        rewritten.await.unwrap_or(false)
    }

    /// Whether writes are blocked because the disk is full.
    pub(crate) fn is_stalled(&self) -> bool {
        self.shared.stalled.load(Ordering::Relaxed)
    }

    /// Resolves if the log can never be written again.
    pub(crate) async fn failed(&self) -> String {
        self.shared.failure.wait().await.clone()
    }

    /// Flushes the queue, and closes the database.
    pub(crate) async fn close(&self) {
        self.begin_to_close();
        self.shared.ended.wait().await;
    }

    fn begin_to_close(&self) {
        self.shared.queue.lock().closed = true;
        self.shared.wake.notify_one();
    }
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        self.begin_to_close();
        self.thread.join();
    }
}

struct Writer {
    shared: Arc<Shared>,
    mark: SyncMarker,
    identity: Arc<IdentityFile>,
    counts: LogCounts,
    garbage: VecDeque<(Group, Range<u64>)>,
    /// They are answered once the garbage is deleted.
    rewrites: Vec<oneshot::Sender<bool>>,
}

impl Writer {
    async fn run(mut self) {
        let written = AssertUnwindSafe(self.write_until_closed()).catch_unwind().await;
        if let Err(error) = written.unwrap_or_else(|_| Err(io::Error::other("its writer panicked")))
        {
            let error = with_path(&self.shared.path, error);
            _ = self.shared.failure.set(format!("the log cannot be written: {error}"));
        }
        // Dropping the callbacks tells their owners that nothing more will be written.
        let abandoned = {
            let mut queue = self.shared.queue.lock();
            queue.closed = true;
            (std::mem::take(&mut queue.waiting), std::mem::take(&mut queue.rewrites))
        };
        drop(abandoned);
        self.shared.store.write().take();
        _ = self.shared.ended.set(());
    }

    /// Takes the queued changes, if a write is due.
    fn take_due(&self) -> Option<Queue> {
        let mut queue = self.shared.queue.lock();
        let has_work = queue.due || !self.garbage.is_empty() || !queue.rewrites.is_empty();
        let is_due = queue.awaited.is_empty() && has_work;
        (is_due || queue.closed).then(|| {
            queue.due = false;
            Queue {
                changes: std::mem::take(&mut queue.changes),
                waiting: std::mem::take(&mut queue.waiting),
                rewrites: std::mem::take(&mut queue.rewrites),
                awaited: queue.awaited.clone(),
                ..*queue
            }
        })
    }

    async fn write_until_closed(&mut self) -> io::Result<()> {
        loop {
            let Some(Queue { changes, waiting, rewrites, tickets, awaited, closed, .. }) =
                self.take_due()
            else {
                self.shared.wake.notified().await;
                continue;
            };
            // Closed in the middle of a joint write, which must not be persisted in part. Dropping
            // the queue is safe: nothing in it has been acknowledged.
            if !awaited.is_empty() {
                return Ok(());
            }
            // An unused log must stay empty: a log without a `node.json` is reported as damage.
            if closed && changes.is_empty() && self.counts.batches == 0 {
                return Ok(());
            }

            let appends = changes.iter().flat_map(|(_, change)| match change {
                Change::Append(entries) => &entries[..],
                _ => &[],
            });
            let version = appends.map(Entry::version).max().unwrap_or_default();
            let batch = self.encode(changes)?;
            let sync = closed || !waiting.is_empty();
            self.commit(&batch, version, sync).await?;
            if sync {
                self.mark.set(self.counts.batches)?;
            }
            self.shared.written.store(tickets, Ordering::Release);
            waiting.into_iter().for_each(|done| done());
            if closed {
                return Ok(());
            }
            self.rewrites.extend(rewrites);
            if self.garbage.is_empty() && !self.rewrites.is_empty() {
                let is_done = self.rewrite()?;
                self.rewrites.drain(..).for_each(|done| _ = done.send(is_done));
            }
        }
    }

    /// Returns `false` if no copy could be made, which leaves the database as it was.
    fn rewrite(&self) -> io::Result<bool> {
        let Shared { disk, path, store, .. } = &*self.shared;
        let copied = store.read().as_deref().map(|old| disk.copy_database(path, old));
        if let Err(error) = copied.ok_or(io::ErrorKind::BrokenPipe)? {
            tracing::warn!("could not rewrite {}: {error}", path.display());
            return Ok(false);
        }
        let mut store = store.write();
        store.take();
        disk.replace_database(path)?;
        *store = Some(disk.open_database(path)?);
        Ok(true)
    }

    fn encode(&mut self, changes: Vec<(Group, Change)>) -> Result<Batch, FormatError> {
        let delete = |group, index| (Key::Entry(group, index).encode(), None);

        let mut batch = Batch::new();
        for (group, change) in changes {
            match change {
                Change::Append(entries) => {
                    self.counts.entries += entries.len() as u64;
                    for entry in entries {
                        batch.insert(
                            Key::Entry(group, entry.id.index).encode(),
                            Some(encode(&entry)?),
                        );
                    }
                }
                Change::Remove(indexes) => {
                    self.counts.entries -= indexes.end - indexes.start;
                    // A group that is recreated must not find its old, purged entries.
                    let garbage = self.garbage.iter_mut().filter(|(of, _)| *of == group);
                    let all = garbage.flat_map(|(_, run)| std::mem::take(run)).chain(indexes);
                    batch.extend(all.map(|index| delete(group, index)));
                }
                Change::Purge(indexes) => {
                    self.counts.entries -= indexes.end - indexes.start;
                    self.garbage.push_back((group, indexes));
                }
                Change::State(state) => {
                    _ = batch.insert(Key::State(group).encode(), Some(encode(&state)?))
                }
            }
        }
        let garbage = self.garbage.iter_mut();
        let deletes = garbage.flat_map(|(group, run)| run.map(|index| delete(*group, index)));
        batch.extend(deletes.take(DELETES_AT_ONCE));
        self.garbage.retain(|(_, run)| !run.is_empty());

        self.counts.batches += 1;
        batch.insert(Key::Counts.encode(), Some(encode(&self.counts)?));
        Ok(batch)
    }

    /// Writes a batch. If the disk is full, waits for free space and retries.
    async fn commit(
        &mut self,
        batch: &Batch,
        version: FormatVersion,
        sync: bool,
    ) -> io::Result<()> {
        let Shared { disk, path, store, stalled, queue, .. } = &*self.shared;
        let has_room = || disk.free_bytes(path) >= ROOM_TO_RESUME;
        let mut attempt = self.attempt(batch, version, sync);
        while let Err(error) = attempt {
            if has_room() && !self.may_have_been_full(&error) {
                return Err(error);
            }
            if !stalled.swap(true, Ordering::Relaxed) {
                tracing::error!("the disk of {} is full; writes wait for room", path.display());
            }
            // After a failed write, fjall rejects all others until it is reopened.
            store.write().take();
            loop {
                sleep(RETRY_DELAY).await;
                if queue.lock().closed {
                    return Err(io::ErrorKind::StorageFull.into());
                }
                if has_room() {
                    break;
                }
            }
            attempt = disk.open_database(path).and_then(|opened| {
                *store.write() = Some(opened);
                self.attempt(batch, version, sync)
            });
        }
        if stalled.swap(false, Ordering::Relaxed) {
            tracing::info!("the disk of {} has room again", path.display());
        }
        Ok(())
    }

    fn may_have_been_full(&self, error: &io::Error) -> bool {
        match error.kind() {
            io::ErrorKind::StorageFull => true,
            // A failed background flush does not report its cause, so reopen and retry once.
            io::ErrorKind::BrokenPipe => !self.shared.stalled.load(Ordering::Relaxed),
            _ => false,
        }
    }

    fn attempt(&self, batch: &Batch, version: FormatVersion, sync: bool) -> io::Result<()> {
        self.identity.raise_format(version)?;
        self.shared.store.read().as_ref().ok_or(io::ErrorKind::BrokenPipe)?.commit(batch, sync)
    }
}
