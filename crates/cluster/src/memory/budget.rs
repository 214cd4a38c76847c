//! What counts against `max_memory`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use asof_core::Memory;
use tokio::sync::Notify;

use crate::env::{Env, size};
use crate::replica::Replicas;

/// Shedding starts at this share of the limit, in percent.
pub(crate) const SHED_AT_PERCENT: u64 = 90;
/// Under churn, the allocator holds one byte in part-used and just-freed pages for this many of data.
pub(crate) const DATA_PER_SLACK_BYTE: u64 = 4;
/// What the process takes with no data, and what the log's database takes on top.
const PROCESS_BYTES: u64 = 24 << 20;
const DATABASE_BYTES: u64 = 56 << 20;

pub(crate) struct MemoryBudget {
    env: Arc<Env>,
    replicas: Arc<Replicas>,
    /// The log entries that are in memory.
    pub(crate) log_bytes: AtomicU64,
    /// Meta's closing times, which go with the history, and the rest of meta.
    timeline_bytes: AtomicU64,
    meta_bytes: AtomicU64,
    reserved: AtomicU64,
    pub(crate) shedding: Shedding,
}

/// Where the writes that wait for room meet the loop that makes it.
#[derive(Default)]
pub(crate) struct Shedding {
    pub(crate) wake: Notify,
    /// The size of the largest write that waits.
    pub(crate) wanted: AtomicU64,
    pub(crate) round_ended: Notify,
    /// What the last round found.
    pub(crate) can_free_more: AtomicBool,
    /// Whether there is nothing left to shed, and writes are being refused.
    pub(crate) is_full: AtomicBool,
    pub(crate) a_peer_is_full: AtomicBool,
}

/// Memory that is counted until this is dropped: a large write on its way into a shard, or a
/// checkpoint that is being received.
pub(crate) struct Reservation {
    budget: Arc<MemoryBudget>,
    bytes: u64,
}

impl Reservation {
    pub(crate) fn resize(&mut self, bytes: u64) {
        self.budget.reserved.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

impl MemoryBudget {
    pub(crate) fn new(env: Arc<Env>, replicas: Arc<Replicas>) -> Self {
        let (log_bytes, timeline_bytes, meta_bytes, reserved, shedding) = Default::default();
        Self { env, replicas, log_bytes, timeline_bytes, meta_bytes, reserved, shedding }
    }

    pub(crate) fn reserve(self: &Arc<Self>, bytes: u64) -> Reservation {
        let mut reservation = Reservation { budget: self.clone(), bytes: 0 };
        reservation.resize(bytes);
        reservation
    }

    pub(crate) fn measure_meta(&self) {
        let meta = self.replicas.meta.read();
        self.timeline_bytes.store(meta.timeline.bytes(), Relaxed);
        self.meta_bytes.store(meta.bytes(), Relaxed);
    }

    /// This many percent of the limit.
    pub(crate) fn share(&self, percent: u64) -> u64 {
        self.env.options.max_memory / 100 * percent
    }

    /// The memory of the shards.
    pub(crate) fn data(&self) -> u64 {
        self.replicas.proposer.totals.bytes.load(Relaxed)
    }

    /// The part that does not grow with the data is capped, so that a small limit leaves some room.
    fn overhead(&self) -> u64 {
        let fixed =
            PROCESS_BYTES + if self.env.options.data_dir.is_some() { DATABASE_BYTES } else { 0 };
        let growing = self.meta_bytes.load(Relaxed) + self.reserved.load(Relaxed);
        (fixed + self.log_bytes.load(Relaxed)).min(self.share(50))
            + self.data() / DATA_PER_SLACK_BYTE
            + growing
    }

    pub(crate) fn used(&self) -> u64 {
        self.data() + self.timeline_bytes.load(Relaxed) + self.overhead()
    }

    pub(crate) fn memory(&self) -> Memory {
        let (overhead, history) = (self.overhead(), self.timeline_bytes.load(Relaxed));
        let limit = self.env.options.max_memory;
        let mut memory = Memory { overhead, history, limit, ..Memory::default() };
        for summary in self.replicas.all().iter().map(|replica| replica.cell.summary()) {
            memory.overhead += summary.prepared;
            for (_, usage) in summary.usage {
                memory.latest += usage.latest;
                memory.history += usage.history;
                memory.pinned += usage.pinned;
            }
        }
        memory
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.shedding.is_full.load(Relaxed).then(|| self.describe_full(None))
    }

    /// Names what holds the memory, and how to free it.
    pub(crate) fn describe_full(&self, wanted: Option<u64>) -> String {
        let (memory, name) = (self.memory(), self.env.name());
        let mut latest = BTreeMap::<_, u64>::new();
        for (cache, usage) in
            self.replicas.all().iter().flat_map(|replica| replica.cell.summary().usage)
        {
            *latest.entry(cache).or_default() += usage.latest;
        }
        let catalog = &self.replicas.meta.read().catalog;
        let largest = latest.into_iter().max_by_key(|&(_, bytes)| bytes);
        let largest = largest.and_then(|(id, _)| catalog.cache(id)).map_or("", |cache| &cache.name);
        let pinning = catalog.snapshots().into_iter().map(|(snapshot, _)| snapshot.name).take(8);
        let pinning = pinning.collect::<Vec<_>>().join(", ");

        let limit = size(memory.limit);
        let mut text = match wanted {
            Some(bytes) => {
                format!("{name} has no room for {} within its max_memory of {limit}", size(bytes))
            }
            None => format!("{name} refuses writes at its max_memory of {limit}"),
        };
        text +=
            &format!(": latest values hold {} (most in the cache {largest})", size(memory.latest));
        if memory.pinned > 0 {
            let by = if pinning.is_empty() { "running exports" } else { "snapshots" };
            let named = if pinning.is_empty() { String::new() } else { format!(" ({pinning})") };
            text += &format!(", {by} {}{named}", size(memory.pinned));
        }
        text += &format!(
            ", history {} and the process {}. ",
            size(memory.history),
            size(memory.overhead)
        );
        text + if pinning.is_empty() { "Delete keys" } else { "Drop a snapshot, delete keys" }
            + ", or raise max_memory"
    }
}
