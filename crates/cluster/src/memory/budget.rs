//! What counts against `max_memory`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asof_core::Memory;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::full_caches::FullCaches;
use crate::env::{Env, size};
use crate::replica::Replicas;

/// Shedding (giving up history and evicting keys) starts at this percentage of the limit.
pub(crate) const SHED_AT_PERCENT: u64 = 90;
/// The estimate of allocator fragmentation: under churn, partly used and recently freed pages cost
/// one extra byte for this many bytes of data.
pub(crate) const DATA_PER_SLACK_BYTE: u64 = 4;
/// The memory that this many bytes of data cost.
pub(crate) fn with_slack(bytes: u64) -> u64 {
    bytes + bytes / DATA_PER_SLACK_BYTE
}

/// The memory of the process with no data.
const PROCESS_BYTES: u64 = 24 << 20;
/// The additional memory of the log's database, on a durable node.
const DATABASE_BYTES: u64 = 56 << 20;

pub(crate) struct MemoryBudget {
    env: Arc<Env>,
    replicas: Arc<Replicas>,
    /// The size of the log entries that are held in memory.
    pub(crate) log_bytes: AtomicU64,
    /// The size of meta's list of closing times, which is reported as history.
    timeline_bytes: AtomicU64,
    /// The size of the rest of meta, and of the archive's block cache.
    other_bytes: AtomicU64,
    reserved: AtomicU64,
    pub(crate) shedding: Shedding,
}

const SLOW_TICK: Duration = Duration::from_millis(50);

/// The state shared between writes that wait for memory and the shedding loop that frees it.
#[derive(Default)]
pub(crate) struct Shedding {
    pub(crate) wake: Notify,
    /// The size in bytes of the largest waiting write.
    pub(crate) wanted: AtomicU64,
    pub(crate) round_ended: Notify,
    /// Whether the last shedding round made progress, so that another may free more.
    pub(crate) can_free_more: AtomicBool,
    /// Whether there is nothing left to shed, and writes are being refused.
    pub(crate) is_full: AtomicBool,
    pub(crate) a_peer_is_full: AtomicBool,
    /// A write wakes the loop once this much memory is used, so that no burst goes unseen.
    pub(crate) wake_at: AtomicU64,
    pub(crate) full_caches: FullCaches,
    awaits_tick: AtomicBool,
}

impl Shedding {
    /// Waits for a tick on behalf of the shedding loop. Returns whether it came within `time_limit`.
    pub(crate) async fn await_tick(
        &self,
        tick: impl Future<Output = asof_core::Result<()>>,
        time_limit: Duration,
    ) -> bool {
        self.awaits_tick.store(true, Relaxed);
        let ticked = timeout(time_limit, tick).await;
        self.awaits_tick.store(false, Relaxed);
        matches!(ticked, Ok(Ok(())))
    }

    /// Returns once the shedding loop seems stuck on a tick.
    pub(crate) async fn until_stuck_on_tick(&self) {
        loop {
            let was_waiting = self.awaits_tick.load(Relaxed);
            sleep(SLOW_TICK).await;
            if was_waiting && self.awaits_tick.load(Relaxed) {
                return;
            }
        }
    }
}

/// Memory that counts as used until this is dropped: for a large write that is not applied yet, or
/// a checkpoint that is being received.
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
        let (log_bytes, timeline_bytes, other_bytes, reserved, shedding) = Default::default();
        Self { env, replicas, log_bytes, timeline_bytes, other_bytes, reserved, shedding }
    }

    pub(crate) fn reserve(self: &Arc<Self>, bytes: u64) -> Reservation {
        let mut reservation = Reservation { budget: self.clone(), bytes: 0 };
        reservation.resize(bytes);
        reservation
    }

    pub(crate) fn measure(&self) {
        let meta = self.replicas.meta.read();
        self.timeline_bytes.store(meta.timeline.bytes(), Relaxed);
        self.other_bytes.store(meta.bytes() + self.replicas.archive.cached_bytes(), Relaxed);
    }

    /// This many percent of the limit.
    pub(crate) fn share(&self, percent: u64) -> u64 {
        self.env.options.max_memory / 100 * percent
    }

    /// The memory of the shards.
    pub(crate) fn data(&self) -> u64 {
        self.replicas.proposer.totals.bytes.load(Relaxed)
    }

    /// The memory used besides data. The fixed costs and the log count for at most half of the
    /// limit, so that a small limit still leaves space for data.
    fn overhead(&self) -> u64 {
        let fixed =
            PROCESS_BYTES + if self.env.options.data_dir.is_some() { DATABASE_BYTES } else { 0 };
        let growing = self.other_bytes.load(Relaxed) + self.reserved.load(Relaxed);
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

    /// An error message that says what uses the memory, and how to free it.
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
            let by = if pinning.is_empty() { "undos and running exports" } else { "snapshots" };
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
