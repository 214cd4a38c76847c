//! Keeps a node within `max_memory` and `max_disk`.
//!
//! History moves to the archive first, and is given up only if that has no room either. If the
//! latest values alone are near the limit, LRU caches evict their least recently used keys. A write
//! that does not fit waits for this, and is refused once nothing more can be freed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asof_core::meta::{CacheEntry, Command, Group};
use asof_core::{Eviction, FormatVersion, Result};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout, timeout_at};

use super::archiving::Archiver;
use super::giving_up::GivingUp;
use super::overflow::{Outlook, Overflow};
use crate::env::{Env, Phase};
use crate::memory::{
    DATA_PER_SLACK_BYTE, HistoryUsage, SHED_AT_PERCENT, WriteAdmission, with_slack,
};
use crate::routing::{MetaClient, ShardClient};

const IDLE_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
/// How often waiting writes look for the memory that archiving frees.
const ARCHIVING_INTERVAL: Duration = Duration::from_millis(2);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Shedder {
    env: Arc<Env>,
    meta: Arc<MetaClient>,
    admission: Arc<WriteAdmission>,
    overflow: Overflow,
    giving_up: GivingUp,
}

impl Shedder {
    pub(crate) fn new(shards: Arc<ShardClient>, archiver: Arc<Archiver>) -> Self {
        let (meta, admission) = (shards.local.meta.clone(), shards.local.admission.clone());
        let giving_up = GivingUp::new(meta.clone(), admission.clone(), archiver);
        Self {
            env: admission.env.clone(),
            meta,
            admission,
            overflow: Overflow::new(shards),
            giving_up,
        }
    }

    pub(crate) async fn run(mut self) {
        let budget = self.admission.budget.clone();
        let (shedding, mut pause, mut used_before) = (&budget.shedding, IDLE_INTERVAL, 0);
        loop {
            _ = timeout_at(self.env.beat(pause), shedding.wake.notified()).await;
            budget.measure();
            // A follower admits no writes, so only its own polling tells it of a burst.
            let is_busy = budget.used() > budget.share(50).min(used_before + budget.share(1));
            (pause, used_before) =
                (if is_busy { BUSY_INTERVAL } else { IDLE_INTERVAL }, budget.used());
            if self.env.life.phase() == Phase::Starting {
                continue;
            }
            let can_free_more =
                self.shed(shedding.wanted.swap(0, Relaxed).min(budget.share(50))).await;
            if can_free_more {
                shedding.is_full.store(false, Relaxed);
                shedding.wake.notify_one();
            }
            self.tell_meta(!can_free_more && budget.used() > budget.share(102)).await;
            shedding.wake_at.store(budget.used() + budget.share(2), Relaxed);
            shedding.can_free_more.store(can_free_more, Relaxed);
            shedding.round_ended.notify_waiters();
        }
    }

    /// One round. Returns whether memory is short, and another round may free more.
    async fn shed(&mut self, wanted: u64) -> bool {
        let WriteAdmission { budget, replicas, disk, .. } = &*self.admission.clone();
        let history = HistoryUsage::measure(replicas, budget, disk);
        self.refuse_full_caches(&history);
        let has_evicted = self.evict(&history, wanted).await;
        self.giving_up.free_disk(&history).await;
        let outlook = match self.env.version() {
            FormatVersion::V1 => Outlook::NoRoom,
            _ => self.overflow.archive(&history, wanted).await,
        };
        if budget.used() + wanted <= budget.share(SHED_AT_PERCENT) {
            budget.shedding.is_full.store(false, Relaxed);
            return has_evicted;
        }
        match outlook {
            Outlook::Moving => {
                sleep(ARCHIVING_INTERVAL).await;
                true
            }
            Outlook::Idle => has_evicted,
            Outlook::NoRoom => {
                let history = HistoryUsage::measure(replicas, budget, disk);
                self.giving_up.free_memory(&history, wanted).await
                    || has_evicted
                    || self.giving_up.free_undo(&history, wanted).await
            }
        }
    }

    fn refuse_full_caches(&self, history: &HistoryUsage) {
        let (budget, meta) = (&self.admission.budget, self.meta.read());
        let named = |(id, bytes)| Some((id, meta.catalog.cache(id)?.name.clone(), bytes));
        let full = history.full_caches(budget.share(1)).into_iter().filter_map(named).collect();
        budget.shedding.full_caches.set_own(
            self.env.name(),
            self.env.options.data_dir.is_some(),
            full,
        );
    }

    /// Evicts from the shards that this node leads, if its memory other than history is near the
    /// limit or a follower is full. An evicted value becomes history at once, and so counts as
    /// freed. Returns whether any key was evicted.
    async fn evict(&self, history: &HistoryUsage, wanted: u64) -> bool {
        let lru = |(_, cache): (_, &CacheEntry)| cache.settings.eviction == Eviction::Lru;
        if !self.meta.read().catalog.live_caches().any(lru) {
            return false;
        }
        let WriteAdmission { budget, replicas, .. } = &*self.admission;
        let (memory, held) = (budget.memory(), replicas.all());
        let passing = memory.history.saturating_sub(history.stuck_in_memory());
        let firm = (memory.used() + wanted).saturating_sub(with_slack(passing));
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
        _ = timeout(COMMIT_TIMEOUT, self.meta.commit("", Command::Full { id, reason })).await;
    }
}
