//! A shard's replica on this node: batches queued commands into log entries, and confirms reads.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use asof_core::shard::{ArchiveProgress, Command, Entry, Reply};
use asof_format::peer::Refusal;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::proposer::{Proposer, count_ops, stopping};
use super::recall::recall;
use crate::consensus::RaftGroup;
use crate::env::{Wait, spawn, waiting};
use crate::state::{Progress, ShardCell, ShardGuard, is_long};
use crate::storage::TableId;

/// Commands are added to an entry until it reaches this many bytes.
const ENTRY_BYTES: usize = 1 << 20;
/// A group commit round does not wait for a larger entry.
const PROMPT_BYTES: usize = 256 << 10;
/// The most bytes of commands that may be queued, unless one command alone is larger. This bounds
/// memory: the commands of cancelled callers stay queued, and no other limit counts them.
const QUEUE_BYTES: usize = 4 * ENTRY_BYTES;
/// A command that has waited this long to be proposed is refused, and can be retried.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);
/// Spins on a shard's lock: enough to outlast another thread's batch of fast-path requests.
const SPINS: usize = 200;

struct Queued {
    command: Command,
    bytes: usize,
    since: Instant,
    done: oneshot::Sender<Result<Reply, Refusal>>,
    _room: OwnedSemaphorePermit,
}

pub(crate) struct Replica {
    pub(crate) raft: Arc<RaftGroup>,
    pub(crate) cell: Arc<ShardCell>,
    /// Cancelled when the replica is removed, or the node stops.
    pub(crate) stopped: CancellationToken,
    /// The progress that the shard had when the last sweep that has finished began.
    pub(crate) swept: Mutex<Progress>,
    /// The last of the shard's erasures that its slices are known to have had.
    pub(crate) scrubbed: AtomicU64,
    /// Allows one proposal in flight: locked from building an entry until it is applied. The value
    /// is whether the last proposal succeeded; if not, its entry may still be applied later.
    pub(super) proposal_lock: tokio::sync::Mutex<bool>,
    proposer: Arc<Proposer>,
    queue: mpsc::UnboundedSender<Queued>,
    /// Backpressure for `queue`: one permit for each byte of free capacity.
    room: Arc<Semaphore>,
    /// Whether this is the group's only member, and has applied its whole log. No other node can
    /// then lead, so a read needs no leadership check. If the node also has no disk, the log serves
    /// no purpose, and commands are applied directly to `cell`.
    sole: AtomicBool,
    /// Whether the group is about to get other members.
    growing: Mutex<bool>,
}

impl Replica {
    pub(super) fn start(
        raft: RaftGroup,
        cell: Arc<ShardCell>,
        proposer: Arc<Proposer>,
        stopped: CancellationToken,
    ) -> Arc<Self> {
        let (raft, room) = (Arc::new(raft), Arc::new(Semaphore::new(QUEUE_BYTES)));
        let (queue, queued) = mpsc::unbounded_channel();
        let ((sole, swept, growing), proposal_lock) = (Default::default(), true.into());
        let replica = Arc::new(Self {
            raft,
            cell,
            stopped,
            swept,
            scrubbed: AtomicU64::new(0),
            proposal_lock,
            proposer,
            queue,
            room,
            sole,
            growing,
        });
        spawn(replica.stopped.clone().run_until_cancelled_owned(replica.clone().propose(queued)));
        replica
    }

    /// Commits a command, if this replica leads.
    pub(crate) async fn submit(&self, command: Command) -> Result<Reply, Refusal> {
        if self.cell.is_direct() {
            return self.apply_directly(command).await;
        }
        let (since, bytes) = (Instant::now(), command.size_bytes());
        let room = self.room_for(bytes).await.ok_or(Refusal::Elsewhere(None))?;
        let (done, answer) = oneshot::channel();
        let queued = Queued { command, bytes, since, done, _room: room };
        self.queue.send(queued).map_err(|_| Refusal::Elsewhere(None))?;
        self.proposer.group_commit.note_arrival();
        waiting(Wait::Log, answer).await.unwrap_or_else(|_| Err(stopping()))
    }

    async fn room_for(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let bytes = (bytes + size_of::<Queued>()).min(QUEUE_BYTES) as u32;
        if let Ok(room) = self.room.clone().try_acquire_many_owned(bytes) {
            return Some(room);
        }
        Box::pin(timeout(QUEUE_TIMEOUT, self.room.clone().acquire_many_owned(bytes)))
            .await
            .ok()?
            .ok()
    }

    async fn apply_directly(&self, command: Command) -> Result<Reply, Refusal> {
        let began = self.proposer.meter.is_due_for_timing().then(Instant::now);
        let entry = self.proposer.stamp()(vec![command]);
        let ops = count_ops(&entry);
        let applied = self.cell.apply_directly(entry).await;
        let mut replies = applied.map_err(|_| stopping())?.ok_or(Refusal::Elsewhere(None))?;
        self.proposer.meter.wrote(ops, began);
        replies.pop().ok_or_else(stopping)
    }

    /// Waits until a read here would see every write that was acknowledged before this call.
    pub(crate) async fn confirm_read(&self) -> Result<(), Refusal> {
        if self.is_sole() {
            return Ok(());
        }
        self.raft.confirm_read().await?;
        let growing = self.growing.lock();
        if !*growing && self.raft.followers().is_some_and(|followers| followers.matched.is_empty())
        {
            self.sole.store(true, SeqCst);
            self.cell.set_direct(self.raft.checkpointed().is_none());
        }
        Ok(())
    }

    /// How far each cache that has an archive has got with it.
    pub(crate) async fn archives(&self) -> Vec<(TableId, ArchiveProgress)> {
        if self.cell.progress().ordered == 0 {
            return Vec::new();
        }
        let shard = self.cell.lock().await;
        shard.archives().map(|(cache, progress)| ((self.cell.id, cache), progress)).collect()
    }

    pub(crate) fn is_sole(&self) -> bool {
        self.sole.load(SeqCst)
    }

    /// Locks the shard for a fast path. Returns `None` if the shard is fenced, or the lock is not
    /// free within a few microseconds.
    pub(crate) fn try_lock(&self) -> Option<ShardGuard<'_>> {
        let attempt = |_| {
            let shard = self.cell.try_lock();
            if shard.is_none() {
                std::hint::spin_loop();
            }
            shard
        };
        (0..SPINS).find_map(attempt).filter(|shard| !shard.is_fenced())
    }

    /// Disables the fast paths of a single-member group. Must be called before a member is added.
    pub(crate) async fn prepare_to_grow(&self) -> io::Result<()> {
        let in_memory = self.raft.checkpointed().is_none();
        {
            let mut growing = self.growing.lock();
            *growing = true;
            self.sole.store(false, SeqCst);
            self.cell.set_direct(false);
        }
        // Wait for any joint write in flight, which relies on there being no other member.
        drop(self.proposal_lock.lock().await);
        if in_memory && self.raft.followers().is_some_and(|followers| followers.matched.is_empty())
        {
            // The log lacks what was applied directly, so no other replica may be built from it.
            self.raft.purge_whole_log().await?;
        }
        Ok(())
    }

    /// Allows the fast paths again, if the group has only one member.
    pub(crate) fn stop_growing(&self) {
        *self.growing.lock() = false;
    }

    /// Proposes one entry at a time. Commands that arrive before the next group commit round form
    /// the next entry, so entries grow with the load.
    async fn propose(self: Arc<Self>, mut queue: mpsc::UnboundedReceiver<Queued>) {
        while let Some(first) = queue.recv().await {
            let mut is_applied = self.proposal_lock.lock().await;
            let slot = self.proposer.group_commit.join().await;
            let (began, oldest) = (Instant::now(), first.since);
            let (mut commands, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
            let mut next = Some(first);
            while let Some(Queued { command, bytes: size, since, done, _room }) = next {
                if began.saturating_duration_since(since) > QUEUE_TIMEOUT {
                    _ = done.send(Err(Refusal::Elsewhere(None)));
                } else {
                    bytes += size;
                    commands.push(command);
                    waiting.push(done);
                }
                next = if bytes < ENTRY_BYTES { queue.try_recv().ok() } else { None };
            }
            if commands.is_empty() {
                continue;
            }

            // The other shards do not wait for an entry that will take long.
            let _slot = (bytes <= PROMPT_BYTES && !commands.iter().any(is_long)).then_some(slot);
            let (recalled, _) = recall(&self.proposer.archive, &self.cell, &commands).await;
            let entry = Entry { recalled, ..self.proposer.stamp()(commands) };
            let committed = self.proposer.commit(&self.raft, entry, oldest).await;
            *is_applied = committed.is_ok();
            match committed {
                Ok(replies) => waiting
                    .into_iter()
                    .zip(replies)
                    .for_each(|(done, reply)| _ = done.send(Ok(reply))),
                Err(refusal) => {
                    waiting.into_iter().for_each(|done| _ = done.send(Err(refusal.clone())))
                }
            }
        }
    }
}
