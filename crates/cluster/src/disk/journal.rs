//! The one writer behind the logs of all groups.
//!
//! Groups queue changes. A thread takes all that is queued, writes it as one fjall batch with one
//! `fsync`, and then tells everyone who waits. What comes in meanwhile is the next batch, so the
//! busier the node, the more writes share a sync.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use asof_core::meta::Group;
use fjall::{PersistMode, Slice};
use parking_lot::{Condvar, Mutex, RwLock};
use tokio::sync::SetOnce;

use super::records::{Key, Mark, RawKey, Tally};
use super::recovery::{Recovered, Store, Survey};
use super::{damaged, free_bytes, naming};
use crate::raft::stored::{Entry, GroupState};

const DATABASE: &str = "log";
const MARK: &str = "log.synced";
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
    closed: bool,
}

struct Shared {
    path: PathBuf,
    queue: Mutex<Queue>,
    wake: Condvar,
    /// `None` while the disk is full, and once closed.
    store: RwLock<Option<Store>>,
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

pub(crate) struct Journal {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Journal {
    /// Starts the log of a folder that has no identity yet, and so has acknowledged nothing.
    pub(crate) fn create(folder: &Path) -> io::Result<Arc<Self>> {
        let (path, mark) = (folder.join(DATABASE), folder.join(MARK));
        if Mark::open(&mark).is_ok_and(|(_, batches)| batches > 0) {
            return Err(damaged(folder, "it has a log, but no node.json"));
        }
        let mark = Mark::create(&mark).map_err(|error| naming(&mark, error))?;
        let store = Store::open(&path).map_err(|error| naming(&path, io::Error::other(error)))?;
        Self::start(path, store, mark, Survey::default())
    }

    pub(super) fn open(folder: &Path) -> io::Result<(Arc<Self>, BTreeMap<Group, Recovered>)> {
        let (path, mark) = (folder.join(DATABASE), folder.join(MARK));
        let (mark, synced) = Mark::open(&mark).map_err(|error| damaged(&mark, error))?;
        let (store, mut survey) = Store::recover(&path, synced)?;
        let groups = std::mem::take(&mut survey.groups);
        Ok((Self::start(path, store, mark, survey)?, groups))
    }

    fn start(path: PathBuf, store: Store, mark: Mark, survey: Survey) -> io::Result<Arc<Self>> {
        let shared = Arc::new(Shared {
            path,
            queue: Mutex::default(),
            wake: Condvar::new(),
            store: RwLock::new(Some(store)),
            written: AtomicU64::new(0),
            stalled: AtomicBool::new(false),
            failure: SetOnce::new(),
        });
        let Survey { tally, garbage, .. } = survey;
        let writer = Writer { shared: shared.clone(), mark, tally, garbage };
        let thread = thread::Builder::new().name("asof-log".into()).spawn(|| writer.run())?;
        Ok(Arc::new(Self { shared, thread: Mutex::new(Some(thread)) }))
    }

    pub(crate) fn write(&self, group: Group, changes: Vec<Change>, urgency: Urgency) -> Ticket {
        let mut queue = self.shared.queue.lock();
        queue.tickets += 1;
        if queue.closed {
            return Ticket(queue.tickets);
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

    /// Whether [`Journal::read`] finds what was queued under this ticket.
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
                    let value = item.value().map_err(|error| damaged(&shared.path, error))?;
                    postcard::from_bytes(&value).map_err(|error| damaged(&shared.path, error))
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

impl Drop for Journal {
    fn drop(&mut self) {
        self.close();
    }
}

struct Writer {
    shared: Arc<Shared>,
    mark: Mark,
    tally: Tally,
    garbage: VecDeque<(Group, Range<u64>)>,
}

/// The values of a batch; `None` deletes. fjall gives no order to two writes of a key in one batch.
type Batch = BTreeMap<RawKey, Option<Slice>>;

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
            while !queue.due && !queue.closed && self.garbage.is_empty() {
                self.shared.wake.wait(&mut queue);
            }
            let changes = std::mem::take(&mut queue.changes);
            let waiting = std::mem::take(&mut queue.waiting);
            let (tickets, closed) = (queue.tickets, queue.closed);
            queue.due = false;
            drop(queue);
            // A log that was never used must stay so, or its folder would pass for a damaged one.
            if closed && changes.is_empty() && self.tally.batches == 0 {
                return Ok(());
            }

            let batch = self.encode(changes).map_err(io::Error::other)?;
            let sync = closed || !waiting.is_empty();
            self.commit(&batch, sync)?;
            if sync {
                self.mark.set(self.tally.batches)?;
            }
            self.shared.written.store(tickets, Ordering::Release);
            waiting.into_iter().for_each(|done| done());
            if closed {
                return Ok(());
            }
        }
    }

    fn encode(&mut self, changes: Vec<(Group, Change)>) -> postcard::Result<Batch> {
        fn value(value: &impl serde::Serialize) -> postcard::Result<Option<Slice>> {
            Ok(Some(postcard::to_stdvec(value)?.into()))
        }
        let delete = |group, index| (Key::Entry(group, index).encode(), None);

        let mut batch = Batch::new();
        for (group, change) in changes {
            match change {
                Change::Append(entries) => {
                    self.tally.entries += entries.len() as u64;
                    for entry in entries {
                        batch.insert(Key::Entry(group, entry.id.index).encode(), value(&entry)?);
                    }
                }
                Change::Remove(indexes) => {
                    self.tally.entries -= indexes.end - indexes.start;
                    // A group that starts over must not find its old entries.
                    let garbage = self.garbage.iter_mut().filter(|(of, _)| *of == group);
                    let all = garbage.flat_map(|(_, run)| std::mem::take(run)).chain(indexes);
                    batch.extend(all.map(|index| delete(group, index)));
                }
                Change::Purge(indexes) => {
                    self.tally.entries -= indexes.end - indexes.start;
                    self.garbage.push_back((group, indexes));
                }
                Change::State(state) => {
                    _ = batch.insert(Key::State(group).encode(), value(&state)?)
                }
            }
        }
        let garbage = self.garbage.iter_mut();
        let deletes = garbage.flat_map(|(group, run)| run.map(|index| delete(*group, index)));
        batch.extend(deletes.take(DELETES_AT_ONCE));
        self.garbage.retain(|(_, run)| !run.is_empty());

        self.tally.batches += 1;
        batch.insert(Key::Tally.encode(), value(&self.tally)?);
        Ok(batch)
    }

    /// Writes a batch. If the disk is full, it waits for room and writes it again.
    fn commit(&self, batch: &Batch, sync: bool) -> io::Result<()> {
        let Shared { path, store, stalled, queue, .. } = &*self.shared;
        let mut attempt = self.attempt(batch, sync);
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
            attempt = Store::open(path).and_then(|opened| {
                *store.write() = Some(opened);
                self.attempt(batch, sync)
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

    fn attempt(&self, batch: &Batch, sync: bool) -> fjall::Result<()> {
        let store = self.shared.store.read();
        let Store { database, log } = store.as_ref().ok_or(fjall::Error::Poisoned)?;
        let mode = if sync { PersistMode::SyncData } else { PersistMode::Buffer };
        let mut writes = database.batch().durability(Some(mode));
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(log, &key[..], value.clone()),
                None => writes.remove(log, &key[..]),
            }
        }
        writes.commit()
    }
}
