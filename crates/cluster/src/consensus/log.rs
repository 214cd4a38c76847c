//! One group's log: the newest entries in memory and, on a durable node, all of them on disk.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use asof_core::meta::Group;
use asof_format::log::{Entry, GroupState, LogId, Vote, end};
use openraft::storage::{IOFlushed, LogState, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{OptionalSend, RaftLogReader};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::convert::Convert;
use super::types::Types;
use crate::storage::{Change, FlushPolicy, LogWriter, Recovered, Ticket};

/// An append to a follower carries at most about this many bytes, but at least one entry.
const APPEND_BYTES: u64 = 2 << 20;

#[derive(Default)]
struct Log {
    state: GroupState,
    last: Option<LogId>,
    /// The last entry that a follower has been told is committed, which can be ahead of `state`.
    announced: Option<LogId>,
    /// The approximate size in bytes of each entry that is not purged, up to `last`.
    entry_sizes: VecDeque<u32>,
    bytes: u64,
    /// The newest entries, up to `last`, each with the ticket of its write.
    cache: VecDeque<(Entry, Ticket)>,
    cached_bytes: u64,
}

impl Log {
    fn first(&self) -> u64 {
        end(self.last) - self.entry_sizes.len() as u64
    }

    fn first_cached(&self) -> u64 {
        end(self.last) - self.cache.len() as u64
    }

    fn size_of(&self, index: u64) -> u64 {
        let place =
            index.checked_sub(self.first()).and_then(|at| self.entry_sizes.get(at as usize));
        place.copied().unwrap_or_default().into()
    }

    fn uncache_first(&mut self) {
        self.cached_bytes -= self.size_of(self.first_cached());
        self.cache.pop_front();
    }

    /// Truncates the entries after `last`, and returns their indexes.
    fn cut_after(&mut self, last: Option<LogId>) -> Range<u64> {
        let cut = end(last).clamp(self.first(), end(self.last))..end(self.last);
        for _ in cut.clone() {
            let size = u64::from(self.entry_sizes.pop_back().unwrap_or_default());
            self.bytes -= size;
            if self.cache.pop_back().is_some() {
                self.cached_bytes -= size;
            }
        }
        if !cut.is_empty() {
            self.last = if self.entry_sizes.is_empty() { self.state.purged } else { last };
        }
        cut
    }
}

/// A handle on a group's log.
#[derive(Clone)]
pub(crate) struct LogStore {
    group: Group,
    log: Arc<Mutex<Log>>,
    writer: Option<Arc<LogWriter>>,
}

impl LogStore {
    pub(crate) fn new(group: Group, writer: Option<Arc<LogWriter>>, found: Recovered) -> Self {
        let Recovered { state, last, entry_sizes } = found;
        let bytes = entry_sizes.iter().copied().map(u64::from).sum();
        let log = Log { state, last: last.or(state.purged), entry_sizes, bytes, ..Log::default() };
        Self { group, log: Arc::new(Mutex::new(log)), writer }
    }

    pub(crate) fn state(&self) -> GroupState {
        self.log.lock().state
    }

    pub(super) fn note_announced(&self, committed: Option<LogId>) {
        let mut log = self.log.lock();
        log.announced = log.announced.max(committed);
    }

    /// The vote, and the last entry that this replica, or a follower of it, may have applied.
    pub(super) fn vote_and_commit(&self) -> (Option<Vote>, Option<LogId>) {
        let log = self.log.lock();
        (log.state.vote, log.state.committed.max(log.announced))
    }

    pub(super) fn last(&self) -> Option<LogId> {
        self.log.lock().last
    }

    /// Whether the log has caught up to where it ended when this node last removed its replica.
    pub(crate) fn has_caught_up(&self) -> bool {
        let log = self.log.lock();
        log.last >= log.state.last_before_removal
    }

    /// The approximate size in bytes of all unpurged entries, and of those cached in memory.
    pub(crate) fn bytes(&self) -> (u64, u64) {
        let log = self.log.lock();
        (log.bytes, log.cached_bytes)
    }

    /// The approximate size in bytes of the entries from `index` on.
    pub(crate) fn bytes_from(&self, index: u64) -> u64 {
        let log = self.log.lock();
        log.bytes - (log.first()..index.min(end(log.last))).map(|at| log.size_of(at)).sum::<u64>()
    }

    /// Evicts the entries before `index` from memory, if they are on disk.
    pub(crate) fn uncache_before(&self, index: u64) {
        let Some(writer) = &self.writer else { return };
        let mut log = self.log.lock();
        while log.cache.front().is_some_and(|(e, t)| e.id.index < index && writer.has_written(*t)) {
            log.uncache_first();
        }
    }

    /// Deletes every entry. Keeps only the vote and the last log id, which make it safe to rejoin
    /// the group later.
    pub(crate) async fn retire(&self) -> io::Result<GroupState> {
        let (state, cut) = {
            let mut log = self.log.lock();
            let last_before_removal = log.last.max(log.state.last_before_removal);
            log.state =
                GroupState { vote: log.state.vote, last_before_removal, ..GroupState::default() };
            (log.state, log.cut_after(None))
        };
        self.write_and_wait(vec![Change::Remove(cut), Change::State(state)]).await?;
        Ok(state)
    }

    /// Waits until all that has been queued is on disk.
    pub(super) async fn sync(&self) -> io::Result<()> {
        let state = self.change_state(|_| {});
        self.write_and_wait(vec![state]).await
    }

    fn write(&self, changes: Vec<Change>, urgency: FlushPolicy) -> Ticket {
        match (&self.writer, urgency) {
            (Some(writer), urgency) => return writer.write(self.group, changes, urgency),
            (None, FlushPolicy::Synced(done)) => done(),
            (None, _) => {}
        }
        Ticket::default()
    }

    async fn write_and_wait(&self, changes: Vec<Change>) -> io::Result<()> {
        let (done, written) = oneshot::channel();
        self.write(changes, FlushPolicy::Synced(Box::new(|| _ = done.send(()))));
        written.await.map_err(|_| io::Error::other("the log has stopped"))
    }

    fn change_state(&self, change: impl FnOnce(&mut GroupState)) -> Change {
        let mut log = self.log.lock();
        change(&mut log.state);
        Change::State(log.state)
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + OptionalSend>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&start) => start + 1,
            Bound::Unbounded => 0,
        };
        let (on_disk, cached) = {
            let log = self.log.lock();
            let first_cached = log.first_cached();
            let skipped = (start.saturating_sub(first_cached) as usize).min(log.cache.len());
            let cached = log.cache.range(skipped..).map(|(entry, _)| entry);
            let cached = cached.take_while(|entry| range.contains(&entry.id.index));
            let stop = match range.end_bound() {
                Bound::Included(&last) => last.saturating_add(1),
                Bound::Excluded(&stop) => stop,
                Bound::Unbounded => u64::MAX,
            };
            let on_disk = start.max(log.first())..stop.min(first_cached);
            (on_disk, cached.map(|entry| entry.clone().convert()).collect::<Vec<_>>())
        };
        match &self.writer {
            Some(writer) if !on_disk.is_empty() => {
                let older = writer.read(self.group, on_disk).await?;
                Ok(older.into_iter().map(Convert::convert).chain(cached).collect())
            }
            _ => Ok(cached),
        }
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.state().vote.convert())
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let stop = {
            let log = self.log.lock();
            let mut bytes = 0;
            let over = (start..end).find(|&index| {
                bytes += log.size_of(index);
                bytes > APPEND_BYTES && index > start
            });
            over.unwrap_or(end)
        };
        self.try_get_log_entries(start..stop).await
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let log = self.log.lock();
        Ok(LogState {
            last_purged_log_id: log.state.purged.convert(),
            last_log_id: log.last.convert(),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let change = self.change_state(|state| state.vote = Some((*vote).convert()));
        self.write_and_wait(vec![change]).await
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        let change = self.change_state(|state| state.committed = committed.convert());
        // A node that restarts without a quorum serves meta as of this index, so write it promptly.
        let urgency =
            if self.group == Group::Meta { FlushPolicy::Soon } else { FlushPolicy::WithTheNext };
        self.write(vec![change], urgency);
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.state().committed.convert())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + OptionalSend,
    {
        let entries: Vec<Entry> = entries.into_iter().map(Convert::convert).collect();
        // Locked across the write, because the callback can trigger a read of these entries.
        let mut log = self.log.lock();
        let done = FlushPolicy::Synced(Box::new(|| callback.io_completed(Ok(()))));
        let ticket = self.write(vec![Change::Append(entries.clone())], done);
        for entry in entries {
            let is_next = log.entry_sizes.is_empty() || entry.id.index == end(log.last);
            assert!(is_next, "the log of {} would have a gap", self.group);
            let size = entry.size_bytes() as u32;
            log.last = Some(entry.id);
            log.entry_sizes.push_back(size);
            log.bytes += u64::from(size);
            log.cached_bytes += u64::from(size);
            log.cache.push_back((entry, ticket));
        }
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let (last, committed) = (last.convert(), self.state().committed);
        let cut = self.log.lock().cut_after(last);
        let is_safe = cut.is_empty() || cut.start >= end(committed);
        assert!(is_safe, "the log of {} would lose an entry that is committed", self.group);
        self.write(vec![Change::Remove(cut)], FlushPolicy::WithTheNext);
        Ok(())
    }

    async fn purge(&mut self, up_to: LogIdOf<Types>) -> io::Result<()> {
        let mut log = self.log.lock();
        let purged = log.first()..(up_to.index + 1).clamp(log.first(), end(log.last));
        for _ in purged.clone() {
            if log.cache.len() == log.entry_sizes.len() {
                log.uncache_first();
            }
            log.bytes -= u64::from(log.entry_sizes.pop_front().unwrap_or_default());
        }
        log.state.purged = Some(up_to.convert());
        if log.entry_sizes.is_empty() {
            log.last = log.state.purged;
        }
        self.write(vec![Change::State(log.state), Change::Purge(purged)], FlushPolicy::Soon);
        Ok(())
    }
}
