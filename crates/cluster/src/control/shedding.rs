//! Frees memory when a node nears `max_memory`.
//!
//! It sheds history by having meta raise the horizons, a step at a time. If the latest values alone
//! are near the limit, LRU caches evict their least recently used keys. A write that does not fit
//! waits for this, and is refused once nothing more can be freed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asof_core::meta::{CacheEntry, Command, Group};
use asof_core::{Epoch, Eviction, Result};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::env::{Env, Phase};
use crate::memory::{DATA_PER_SLACK_BYTE, SHED_AT_PERCENT, WriteAdmission};
use crate::routing::MetaClient;

/// Shedding aims for this share of the limit, in percent.
const TARGET_PERCENT: u64 = 80;
const IDLE_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
/// The timeout of one shedding step.
const STEP_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Shedder {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) admission: Arc<WriteAdmission>,
}

impl Shedder {
    pub(crate) async fn run(self) {
        let (budget, shedding) = (&self.admission.budget, &self.admission.budget.shedding);
        // The data and history bytes when the horizons last reached read-time with no write
        // meanwhile. Shedding again is useless until they change.
        let mut exhausted_at = None;
        let mut pause = IDLE_INTERVAL;
        loop {
            _ = timeout(pause, shedding.wake.notified()).await;
            budget.measure_meta();
            pause = if budget.used() > budget.share(50) { BUSY_INTERVAL } else { IDLE_INTERVAL };
            if self.env.life.phase() == Phase::Starting {
                continue;
            }
            let wanted = shedding.wanted.swap(0, Relaxed).min(budget.share(50));
            let mut can_free_more = self.evict(wanted).await;
            let (memory, data) = (budget.memory(), budget.data());
            if memory.used() + wanted <= budget.share(SHED_AT_PERCENT) {
                shedding.is_full.store(false, Relaxed);
            } else if memory.history > budget.share(1) / 2
                && exhausted_at != Some((data, memory.history))
            {
                let excess = memory.used() + wanted - budget.share(TARGET_PERCENT);
                let (moved, to_the_end) = self.shed(excess, memory.history).await;
                budget.measure_meta();
                exhausted_at =
                    (to_the_end && budget.data() == data).then(|| (data, budget.memory().history));
                can_free_more |= moved && exhausted_at.is_none();
            }
            if can_free_more {
                shedding.is_full.store(false, Relaxed);
                shedding.wake.notify_one();
            }
            self.tell_meta(!can_free_more && budget.used() > budget.share(102)).await;
            shedding.can_free_more.store(can_free_more, Relaxed);
            shedding.round_ended.notify_waiters();
        }
    }

    /// Raises the horizons by about enough to free `excess` of the `history` bytes, and waits for
    /// the sweep. Returns whether the horizon moved, and whether the target was read-time.
    async fn shed(&self, excess: u64, history: u64) -> (bool, bool) {
        let range = || {
            let meta = self.meta.read();
            (meta.catalog.horizon(), meta.timeline.read_time())
        };
        let (horizon, read_time) = range();
        // Writes come in bursts, so even a small excess skips at least 1/16 of the kept epochs.
        let part = (excess as f64 / history as f64).clamp(1.0 / 16.0, 1.0);
        let step = ((read_time.0.saturating_sub(horizon.0)) as f64 * part).ceil() as u64;
        let to_the_end = horizon.0 + step >= read_time.0;
        let raise = async {
            if to_the_end {
                // Versions superseded in the open epoch can be freed only once it has closed.
                _ = timeout(STEP_TIMEOUT / 2, self.meta.tick()).await;
            }
            let to = if to_the_end { range().1 } else { Epoch(horizon.0 + step) };
            self.meta.commit("", Command::Shed { node: self.env.id, to }).await?;
            let index = self.meta.read().urgent;
            while self
                .admission
                .replicas
                .all()
                .iter()
                .any(|replica| replica.swept.load(Relaxed) < index)
            {
                sleep(Duration::from_millis(1)).await;
            }
            Result::<()>::Ok(())
        };
        _ = timeout(STEP_TIMEOUT, raise).await;
        (range().0 > horizon, to_the_end)
    }

    /// Evicts from the shards that this node leads, if its memory other than history is near the
    /// limit or a follower is full. An evicted value becomes history at once, and so counts as
    /// freed. Returns whether any key was evicted.
    async fn evict(&self, wanted: u64) -> bool {
        let lru = |(_, cache): (_, &CacheEntry)| cache.settings.eviction == Eviction::Lru;
        if !self.meta.read().catalog.live_caches().any(lru) {
            return false;
        }
        let WriteAdmission { budget, replicas, .. } = &*self.admission;
        let (memory, held) = (budget.memory(), replicas.all());
        let firm = (memory.used() + wanted)
            .saturating_sub(memory.history + memory.history / DATA_PER_SLACK_BYTE);
        let excess = if firm > budget.share(SHED_AT_PERCENT) {
            firm - budget.share(SHED_AT_PERCENT - 5)
        } else {
            0
        };
        let excess = excess / (DATA_PER_SLACK_BYTE + 1) * DATA_PER_SLACK_BYTE;
        let led =
            held.iter().filter(|replica| replicas.leaders.is_me(Group::Shard(replica.cell.id)));
        let evictions = led.map(|replica| async {
            let own = replica.cell.bytes();
            let for_follower =
                self.admission.full_follower(replica.cell.id).map_or(0, |_| own / 50);
            let own_share = excess as f64 * own as f64 / budget.data().max(1) as f64;
            let (mut left, mut any) = ((own_share as u64).max(for_follower), false);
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
        if any && budget.shedding.a_peer_is_full.load(Relaxed) {
            // Give the follower time to see the freed memory and report that it is no longer full.
            sleep(BUSY_INTERVAL).await;
        }
        any
    }

    /// Records in meta that this node is over its limit, or no longer is. While it is, the leaders
    /// of its shards refuse writes that need memory.
    async fn tell_meta(&self, over: bool) {
        let (id, budget) = (self.env.id, &self.admission.budget);
        let (told, alone) = {
            let members = &self.meta.read().roster.members;
            (members.get(&id).is_some_and(|me| me.full.is_some()), members.len() == 1)
        };
        let reason = match (told, over && !alone) {
            (false, true) => Some(budget.describe_full(None)),
            (true, false) if budget.used() < budget.share(98) => None,
            _ => return,
        };
        budget.shedding.is_full.store(reason.is_some(), Relaxed);
        _ = timeout(STEP_TIMEOUT, self.meta.commit("", Command::Full { id, reason })).await;
    }
}
