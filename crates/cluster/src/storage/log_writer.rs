//! The one writer behind the logs of all groups.
//!
//! Groups queue changes. A thread takes all that is queued, writes it as one fjall batch with one
//! `fsync`, and then tells everyone who waits. What comes in meanwhile is the next batch, so the
//! busier the node, the more writes share a sync.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use asof_core::FormatVersion;
use asof_core::meta::Group;
use asof_format::FormatError;
use asof_format::log::{Entry, GroupState, LogCounts, Payload};
use parking_lot::{Condvar, Mutex, RwLock};
use tokio::sync::SetOnce;

use super::database::{Batch, Database, io_error};
use super::files::{damaged, free_bytes, naming, unreadable};
use super::identity::IdentityFile;
use super::records::{Key, Mark, decode, encode};
use super::recovery::{Inventory, Recovered, recover};

pub(super) const DATABASE: &str = "log";
pub(super) const MARK: &str = "log.synced";
/// fjall has no range delete, so purged entries go this many to a batch, which stalls nobody.
const DELETES_AT_ONCE: usize = 256;
/// After the disk was full, the database is opened again when this much is free.
const ROOM_TO_RESUME: u64 = 8 << 20;
const RETRY: Duration = Duration::from_millis(200);

/// A change to one group's log.
pub(crate) enum Change {
    Append(Vec<Entry>),
    /// Deletes entries whose indexes may be used again.
    Remove(Range<u64>),
    /// Deletes, in good time, entries that the group's state calls purged.
    Purge(Range<u64>),
    State(GroupState),
}

/// When changes must be written. They always are in the order in which they were queued.
pub(crate) enum Urgency {
    /// At once and synced, after which this is called.
    Synced(Box<dyn FnOnce() + Send>),
    /// At once, with no need for a sync.
    Soon,
    WithTheNext,
}

/// Names a queued write.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ticket(u64);

#[derive(Default)]
struct Queue {
    changes: Vec<(Group, Change)>,
    waiting: Vec<Box<dyn FnOnce() + Send>>,
    tickets: u64,
    /// Whether [`Shared::wake_soon`] is on its way.
    gathering: bool,
    due: bool,
    /// The groups whose next proposal must be queued before anything more is written.
    awaited: BTreeSet<Group>,
    closed: bool,
}

struct Shared {
    path: PathBuf,
    queue: Mutex<Queue>,
    wake: Condvar,
    /// `None` while the disk is full, and once closed.
    store: RwLock<Option<Database>>,
    written: AtomicU64,
    stalled: AtomicBool,
    failure: SetOnce<String>,
}

impl Shared {
    /// Wakes the writer once the other groups that are about to queue something have done so.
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
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl LogWriter {
    /// Starts the log of a folder that has no identity yet, and so has acknowledged nothing.
    pub(crate) fn create(folder: &Path, identity: Arc<IdentityFile>) -> io::Result<Arc<Self>> {
        let (path, mark) = (folder.join(DATABASE), folder.join(MARK));
        if Mark::open(&mark).is_ok_and(|(_, batches)| batches > 0) {
            return Err(damaged(folder, "it has a log, but no node.json"));
        }
        let mark = Mark::create(&mark).map_err(|error| naming(&mark, error))?;
        let store = Database::open(&path).map_err(|error| naming(&path, io_error(error)))?;
        Self::start(path, store, mark, identity, Inventory::default())
    }

    pub(super) fn open(
        folder: &Path,
        identity: Arc<IdentityFile>,
    ) -> io::Result<(Arc<Self>, BTreeMap<Group, Recovered>)> {
        let (path, mark) = (folder.join(DATABASE), folder.join(MARK));
        let (mark, synced) = Mark::open(&mark).map_err(|error| unreadable(&mark, error))?;
        let (store, mut inventory) = recover(&path, synced)?;
        let groups = std::mem::take(&mut inventory.groups);
        Ok((Self::start(path, store, mark, identity, inventory)?, groups))
    }

    fn start(
        path: PathBuf,
        store: Database,
        mark: Mark,
        identity: Arc<IdentityFile>,
        inventory: Inventory,
    ) -> io::Result<Arc<Self>> {
        let shared = Arc::new(Shared {
            path,
            queue: Mutex::default(),
            wake: Condvar::new(),
            store: RwLock::new(Some(store)),
            written: AtomicU64::new(0),
            stalled: AtomicBool::new(false),
            failure: SetOnce::new(),
        });
        let Inventory { counts, garbage, .. } = inventory;
        let writer = Writer { shared: shared.clone(), mark, identity, counts, garbage };
        let thread = thread::Builder::new().name("asof-log".into()).spawn(|| writer.run())?;
        Ok(Arc::new(Self { shared, thread: Mutex::new(Some(thread)) }))
    }

    pub(crate) fn write(&self, group: Group, changes: Vec<Change>, urgency: Urgency) -> Ticket {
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
        if !matches!(urgency, Urgency::WithTheNext) && !queue.due && !queue.gathering {
            queue.gathering = true;
            tokio::spawn(self.shared.clone().wake_soon());
        }
        if let Urgency::Synced(done) = urgency {
            queue.waiting.push(done);
        }
        Ticket(queue.tickets)
    }

    /// Has the next proposal of each of these groups written in one batch, so that after a crash
    /// all of them are there or none. Nothing at all is written until each has been queued.
    pub(crate) fn write_next_together(&self, groups: impl Iterator<Item = Group>) {
        self.shared.queue.lock().awaited.extend(groups);
    }

    /// Whether the next proposal of a group is still waited for.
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
            let read = move || {
                let store = shared.store.read();
                let entries = store.as_ref()?.log.range(keys).map(|item| {
                    let value =
                        item.value().map_err(|error| unreadable(&shared.path, io_error(error)))?;
                    decode(&value).map_err(|error| damaged(&shared.path, error))
                });
                Some(entries.collect())
            };
            match tokio::task::spawn_blocking(read).await? {
                Some(entries) => return entries,
                None if self.shared.queue.lock().closed => return Err(io::Error::other("closed")),
                None => tokio::time::sleep(RETRY).await,
            }
        }
    }

    /// Whether writes wait for room on the disk.
    pub(crate) fn is_stalled(&self) -> bool {
        self.shared.stalled.load(Ordering::Relaxed)
    }

    /// Resolves if the log can never be written again.
    pub(crate) async fn failed(&self) -> String {
        self.shared.failure.wait().await.clone()
    }

    pub(crate) fn close(&self) {
        self.shared.queue.lock().closed = true;
        self.shared.wake.notify_one();
        if let Some(thread) = self.thread.lock().take() {
            _ = thread.join();
        }
    }
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        self.close();
    }
}

struct Writer {
    shared: Arc<Shared>,
    mark: Mark,
    identity: Arc<IdentityFile>,
    counts: LogCounts,
    garbage: VecDeque<(Group, Range<u64>)>,
}

impl Writer {
    fn run(mut self) {
        let written = catch_unwind(AssertUnwindSafe(|| self.write_until_closed()));
        if let Err(error) = written.unwrap_or_else(|_| Err(io::Error::other("its writer panicked")))
        {
            let error = naming(&self.shared.path, error);
            _ = self.shared.failure.set(format!("the log cannot be written: {error}"));
        }
        // Dropping the callbacks tells their owners that nothing more will be written.
        let abandoned = {
            let mut queue = self.shared.queue.lock();
            queue.closed = true;
            std::mem::take(&mut queue.waiting)
        };
        drop(abandoned);
        self.shared.store.write().take();
    }

    fn write_until_closed(&mut self) -> io::Result<()> {
        loop {
            let mut queue = self.shared.queue.lock();
            while !queue.closed
                && (!queue.awaited.is_empty() || !queue.due && self.garbage.is_empty())
            {
                self.shared.wake.wait(&mut queue);
            }
            // Nothing in the queue has been acknowledged, and part of a joint write must not stay.
            if !queue.awaited.is_empty() {
                return Ok(());
            }
            let changes = std::mem::take(&mut queue.changes);
            let waiting = std::mem::take(&mut queue.waiting);
            let (tickets, closed) = (queue.tickets, queue.closed);
            queue.due = false;
            drop(queue);
            // A log that was never used must stay so, or its folder would pass for a damaged one.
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
            self.commit(&batch, version, sync)?;
            if sync {
                self.mark.set(self.counts.batches)?;
            }
            self.shared.written.store(tickets, Ordering::Release);
            waiting.into_iter().for_each(|done| done());
            if closed {
                return Ok(());
            }
        }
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
                    // A group that starts over must not find its old entries.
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

    /// Writes a batch. If the disk is full, it waits for room and writes it again.
    fn commit(&self, batch: &Batch, version: FormatVersion, sync: bool) -> io::Result<()> {
        let Shared { path, store, stalled, queue, .. } = &*self.shared;
        let mut attempt = self.attempt(batch, version, sync);
        while let Err(error) = attempt {
            let full =
                matches!(&error, fjall::Error::Io(e) if e.kind() == io::ErrorKind::StorageFull);
            if !full && free_bytes(path) >= ROOM_TO_RESUME && !self.may_have_been_full(&error) {
                return Err(io::Error::other(format!("{error:?}")));
            }
            if !stalled.swap(true, Ordering::Relaxed) {
                tracing::error!("the disk of {} is full; writes wait for room", path.display());
            }
            // After a failed write fjall takes no other until it is opened again.
            store.write().take();
            loop {
                thread::sleep(RETRY);
                if queue.lock().closed {
                    return Err(io::ErrorKind::StorageFull.into());
                }
                if free_bytes(path) >= ROOM_TO_RESUME {
                    break;
                }
            }
            attempt = Database::open(path).and_then(|opened| {
                *store.write() = Some(opened);
                self.attempt(batch, version, sync)
            });
        }
        if stalled.swap(false, Ordering::Relaxed) {
            tracing::info!("the disk of {} has room again", path.display());
        }
        Ok(())
    }

    /// A background flush that fails does not say why, so it gets one new start.
    fn may_have_been_full(&self, error: &fjall::Error) -> bool {
        matches!(error, fjall::Error::Poisoned) && !self.shared.stalled.load(Ordering::Relaxed)
    }

    fn attempt(&self, batch: &Batch, version: FormatVersion, sync: bool) -> fjall::Result<()> {
        self.identity.raise_format(version)?;
        self.shared.store.read().as_ref().ok_or(fjall::Error::Poisoned)?.commit(batch, sync)
    }
}
