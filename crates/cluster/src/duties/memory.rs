//! Keeps a node within `max_memory`, and decides before the log whether a write may go in.
//!
//! Near the limit the node has meta raise the horizons, a step at a time. If the latest values
//! alone are near it, LRU caches lose their coldest keys. A write that does not fit waits for that
//! to make room, and is refused once nothing more can be given up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asof_core::meta::{Command, Group};
use asof_core::shard::Ops;
use asof_core::{Action, Epoch, Error, Eviction, Memory, Op, Result, ShardId, limits};
use futures_util::future::join_all;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout, timeout_at};

use crate::deadline::give_up_at;
use crate::node::{Host, Phase, size};

/// Shedding starts at this share of the limit, in percent, and aims for the next.
const NEAR: u64 = 90;
const ROOMY: u64 = 80;
/// What the process takes with no data, and what the log's database takes on top.
const PROCESS_BYTES: u64 = 24 << 20;
const DATABASE_BYTES: u64 = 56 << 20;
/// Under churn, the allocator holds one byte in part-used and just-freed pages for this many of data.
const SLACK_ONE_IN: u64 = 4;
/// What a version takes beside its key and value.
const VERSION_BYTES: usize = 32;
const IDLE: Duration = Duration::from_millis(500);
const BUSY: Duration = Duration::from_millis(20);
/// How long one step of shedding is waited for.
const STEP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Governor {
    pressed: Notify,
    /// The size of the largest write that waits for room.
    wanted: AtomicU64,
    /// After each round of shedding: whether another could free more.
    hope: watch::Sender<bool>,
    /// Whether there is nothing left to shed, and writes are being refused.
    full: AtomicBool,
    peers_full: AtomicBool,
    log_bytes: AtomicU64,
    /// One more than the free bytes of the disk if they are too few, or else zero.
    low_disk: AtomicU64,
}

impl Governor {
    pub(super) fn note_peers_full(&self, full: bool) {
        self.peers_full.store(full, Relaxed);
    }

    pub(super) fn note_logs(&self, bytes: u64) {
        self.log_bytes.store(bytes, Relaxed);
    }

    pub(super) fn note_disk(&self, too_few_free: Option<u64>) {
        self.low_disk.store(too_few_free.map_or(0, |free| free + 1), Relaxed);
    }

    pub(super) fn low_disk(&self) -> Option<u64> {
        self.low_disk.load(Relaxed).checked_sub(1)
    }
}

fn copies_its_value(op: &Op) -> bool {
    matches!(op.action, Action::Append(_) | Action::Expire(..))
}

fn cost(sizes: impl Iterator<Item = usize>) -> u64 {
    sizes.map(|size| (size + VERSION_BYTES) as u64).sum()
}

impl Host {
    fn share(&self, percent: u64) -> u64 {
        self.options.max_memory / 100 * percent
    }

    /// The part that does not grow with the data is capped, so that a small limit leaves some room.
    fn overhead(&self) -> u64 {
        let fixed = PROCESS_BYTES + if self.folder.is_some() { DATABASE_BYTES } else { 0 };
        let slack = self.commons.bytes.load(Relaxed) / SLACK_ONE_IN;
        (fixed + self.governor.log_bytes.load(Relaxed)).min(self.share(50)) + slack
    }

    fn used(&self) -> u64 {
        self.commons.bytes.load(Relaxed) + self.overhead()
    }

    pub(crate) fn memory(&self) -> Memory {
        let (overhead, limit) = (self.overhead(), self.options.max_memory);
        let mut memory = Memory { overhead, limit, ..Memory::default() };
        for (_, usage) in
            self.held_replicas().iter().flat_map(|replica| replica.cell.summary().usage)
        {
            memory.latest += usage.latest;
            memory.history += usage.history;
            memory.pinned += usage.pinned;
        }
        memory
    }

    /// Lets operations into the log of a shard that this node leads, or says what is in their way.
    pub(crate) async fn admit(&self, shard: ShardId, ops: &Ops) -> Result<()> {
        self.check_disk_takes_writes()?;
        let copies = ops.ops.iter().any(copies_its_value);
        let copied = if copies { Box::pin(self.copied_by(shard, ops)).await } else { None };
        let growing = ops.ops.iter().filter(|op| {
            !matches!(
                op.action,
                Action::Delete | Action::Read | Action::Retract | Action::Expire(..)
            )
        });
        let sizes = growing.map(Op::size).chain(copied);
        if self.has_room_for(sizes.clone()) {
            return Ok(());
        }
        Box::pin(self.admit_under_pressure(shard, cost(sizes))).await
    }

    /// The bytes of stored values that `ops` would write again, if there are any.
    async fn copied_by(&self, shard: ShardId, ops: &Ops) -> Option<usize> {
        let (replica, now) = (self.replica(shard)?, self.now());
        let mut shard = replica.cell.lock().await;
        let stored = |op: &Op| Some(shard.value(ops.cache, &op.key, now).ok()??.len());
        let lengths = ops.ops.iter().filter(|op| copies_its_value(op)).filter_map(stored);
        lengths.reduce(usize::saturating_add).map(|bytes| bytes.min(limits::REWRITTEN_BYTES))
    }

    /// Whether versions with keys and values of these sizes fit with nothing given up.
    pub(crate) fn has_room_for(&self, sizes: impl Iterator<Item = usize>) -> bool {
        let (bytes, governor) = (cost(sizes), &self.governor);
        bytes == 0
            || self.used() + bytes <= self.share(NEAR)
                && !governor.peers_full.load(Relaxed)
                && governor.low_disk().is_none()
    }

    async fn admit_under_pressure(&self, shard: ShardId, bytes: u64) -> Result<()> {
        if !self.leads(Group::Shard(shard)) {
            return Ok(());
        }
        if let Some(problem) = self.disk_problem().or_else(|| self.full_follower(shard)) {
            return Err(Error::Full(problem));
        }
        let deadline = give_up_at();
        let mut rounds = self.governor.hope.subscribe();
        // The first round to end may have begun before this write was known.
        let mut hopeless = 0;
        while self.used() + bytes > self.options.max_memory {
            self.governor.wanted.fetch_max(bytes, Relaxed);
            self.governor.pressed.notify_one();
            if hopeless == 2 || timeout_at(deadline, rounds.changed()).await.is_err() {
                self.governor.full.store(self.used() > self.share(NEAR), Relaxed);
                return Err(Error::Full(self.describe_full(Some(bytes))));
            }
            hopeless = if *rounds.borrow() { 0 } else { hopeless + 1 };
        }
        self.governor.pressed.notify_one();
        Ok(())
    }

    /// Why a follower of a shard can take no more.
    fn full_follower(&self, shard: ShardId) -> Option<String> {
        let roster = &self.meta.read().roster;
        let others = roster.placements.get(&Group::Shard(shard))?.target.iter();
        let mut others = others.filter(|&&id| id != self.id && self.peers.is_up(id));
        others.find_map(|id| roster.members.get(id)?.full.clone())
    }

    pub(crate) fn memory_problem(&self) -> Option<String> {
        self.governor.full.load(Relaxed).then(|| self.describe_full(None))
    }

    /// Names what holds the memory, and how to free it.
    fn describe_full(&self, wanted: Option<u64>) -> String {
        let (memory, name) = (self.memory(), &self.admission.name);
        let mut latest = std::collections::BTreeMap::<_, u64>::new();
        for (cache, usage) in
            self.held_replicas().iter().flat_map(|replica| replica.cell.summary().usage)
        {
            *latest.entry(cache).or_default() += usage.latest;
        }
        let catalog = &self.meta.read().catalog;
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

pub(super) async fn run(host: Arc<Host>) {
    let governor = &host.governor;
    // The bytes of data when the horizons last reached read-time with nothing written meanwhile.
    let mut exhausted_at = None;
    let mut pause = IDLE;
    loop {
        _ = timeout(pause, governor.pressed.notified()).await;
        pause = if host.used() > host.share(50) { 5 * BUSY } else { IDLE };
        if host.phase() == Phase::Starting {
            continue;
        }
        let wanted = governor.wanted.swap(0, Relaxed).min(host.share(50));
        let mut hope = evict(&host, wanted).await;
        let (memory, data) = (host.memory(), host.commons.bytes.load(Relaxed));
        if memory.used() + wanted <= host.share(NEAR) {
            governor.full.store(false, Relaxed);
        } else if memory.history > host.share(1) / 2 && exhausted_at != Some(data) {
            let (moved, to_the_end) =
                shed(&host, memory.used() + wanted - host.share(ROOMY), memory.history).await;
            let after = host.commons.bytes.load(Relaxed);
            exhausted_at = (to_the_end && after == data).then_some(data);
            hope |= moved && exhausted_at.is_none();
        }
        if hope {
            governor.full.store(false, Relaxed);
            governor.pressed.notify_one();
        }
        tell_meta(&host, !hope && host.used() > host.share(102)).await;
        governor.hope.send_replace(hope);
    }
}

/// Raises the horizons by about what would free `excess` of the `history` bytes, and waits for the
/// sweep. Says whether they could be moved, and whether they went all the way.
async fn shed(host: &Host, excess: u64, history: u64) -> (bool, bool) {
    let range = || {
        let meta = host.meta.read();
        (meta.catalog.horizon(), meta.timeline.read_time())
    };
    let (horizon, read_time) = range();
    // Writes come in bursts, so even a small excess passes over a good part of what is left.
    let part = (excess as f64 / history as f64).clamp(1.0 / 16.0, 1.0);
    let step = ((read_time.0.saturating_sub(horizon.0)) as f64 * part).ceil() as u64;
    let to_the_end = horizon.0 + step >= read_time.0;
    let raise = async {
        if to_the_end {
            // What was replaced in the open epoch can go only once that has closed.
            _ = timeout(STEP / 2, host.tick()).await;
        }
        let to = if to_the_end { range().1 } else { Epoch(horizon.0 + step) };
        host.commit("", Command::Shed { node: host.id, to }).await?;
        let index = host.meta.read().urgent;
        while host.held_replicas().iter().any(|replica| replica.swept.load(Relaxed) < index) {
            sleep(Duration::from_millis(1)).await;
        }
        Result::<()>::Ok(())
    };
    _ = timeout(STEP, raise).await;
    (range().0 > horizon, to_the_end)
}

/// Evicts from the shards that this node leads, if what cannot be shed is near the limit here or
/// on a follower. An evicted value counts as history at once, and so as freed. Says whether any went.
async fn evict(host: &Host, wanted: u64) -> bool {
    let lru =
        |(_, cache): (_, &asof_core::meta::CacheEntry)| cache.settings.eviction == Eviction::Lru;
    if !host.meta.read().catalog.live_caches().any(lru) {
        return false;
    }
    let (memory, held) = (host.memory(), host.held_replicas());
    let firm =
        (memory.used() + wanted).saturating_sub(memory.history + memory.history / SLACK_ONE_IN);
    let excess = if firm > host.share(NEAR) { firm - host.share(NEAR - 5) } else { 0 };
    let excess = excess / (SLACK_ONE_IN + 1) * SLACK_ONE_IN;
    let led = held.iter().filter(|replica| host.leads(Group::Shard(replica.cell.id)));
    let evictions = led.map(|replica| async {
        let own = replica.cell.bytes();
        let for_follower = host.full_follower(replica.cell.id).map_or(0, |_| own / 50);
        let data = host.commons.bytes.load(Relaxed).max(1);
        let mut left = ((excess as f64 * own as f64 / data as f64) as u64).max(for_follower);
        let mut any = false;
        while left > 0 {
            let (commands, bytes) = replica.cell.lock().await.evictions(left);
            let applied =
                join_all(commands.into_iter().map(|command| replica.submit(command))).await;
            if bytes == 0 || applied.iter().any(Result::is_err) {
                break;
            }
            (any, left) = (true, left.saturating_sub(bytes));
        }
        any
    });
    let any = join_all(evictions).await.contains(&true);
    if any && host.governor.peers_full.load(Relaxed) {
        // The follower needs a moment to see the room, and to say so.
        sleep(5 * BUSY).await;
    }
    any
}

/// Tells the other nodes when this one is over its limit through their writes, and when no longer.
async fn tell_meta(host: &Host, over: bool) {
    let (told, alone) = {
        let members = &host.meta.read().roster.members;
        (members.get(&host.id).is_some_and(|me| me.full.is_some()), members.len() == 1)
    };
    let reason = match (told, over && !alone) {
        (false, true) => Some(host.describe_full(None)),
        (true, false) if host.used() < host.share(98) => None,
        _ => return,
    };
    host.governor.full.store(reason.is_some(), Relaxed);
    _ = timeout(STEP, host.commit("", Command::Full { id: host.id, reason })).await;
}
