//! Keeps the logs short, in memory and on disk, and watches the room on the disk.
//!
//! A group is checkpointed when its log outweighs its state, so the disk holds a small multiple of
//! the data, and each byte is written a bounded number of times. One group goes at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asof_core::meta::Group;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use crate::consensus::RaftGroup;
use crate::env::Env;
use crate::memory::MemoryBudget;
use crate::replica::Replicas;
use crate::rpc::Peers;
use crate::storage::DiskSpace;

/// A log on disk that is lighter than this is not worth a checkpoint.
const LIGHT_ON_DISK: u64 = 4 << 20;
const LIGHT_IN_MEMORY: u64 = 64 << 10;
/// A durable leader keeps this much in memory for followers that are behind.
const CACHED_FOR_FOLLOWERS: u64 = 2 << 20;
/// However small the state, this much log is kept for a follower that answers.
const KEPT_FOR_FOLLOWERS: u64 = 128 << 20;
const IDLE: Duration = Duration::from_millis(500);
const BUSY: Duration = Duration::from_millis(50);
const AFTER_A_FAILURE: Duration = Duration::from_secs(5);

pub(crate) struct LogTrimmer {
    pub(crate) env: Arc<Env>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) budget: Arc<MemoryBudget>,
    pub(crate) disk: Arc<DiskSpace>,
}

impl LogTrimmer {
    pub(crate) async fn run(self: Arc<Self>) {
        let mut checkpointing: Option<JoinHandle<()>> = None;
        let mut pause = IDLE;
        let mut cached_before = 0;
        loop {
            _ = timeout(pause, self.replicas.proposer.log_has_grown.notified()).await;
            self.disk.measure();

            let rafts = self.replicas.rafts();
            let cached = || rafts.iter().map(|raft| raft.log_bytes().1).sum::<u64>();
            // Followers get no signal when their logs grow.
            pause = if cached() > cached_before + LIGHT_IN_MEMORY { BUSY } else { IDLE };
            for raft in &rafts {
                self.trim(raft).await;
            }
            cached_before = cached();
            self.budget.log_bytes.store(cached_before, Relaxed);

            let overweight = rafts.iter().filter(|raft| self.wants_checkpoint(raft));
            if checkpointing.as_ref().is_none_or(JoinHandle::is_finished)
                && let Some(raft) = overweight.max_by_key(|raft| raft.log_bytes().0)
            {
                checkpointing = Some(tokio::spawn(self.clone().checkpoint(raft.clone())));
            }
        }
    }

    fn state_bytes(&self, group: Group) -> u64 {
        let Group::Shard(shard) = group else { return self.replicas.meta.read().timeline.bytes() };
        self.replicas.get(shard).map_or(0, |replica| replica.cell.bytes())
    }

    fn wants_checkpoint(&self, raft: &RaftGroup) -> bool {
        let Some(covered) = raft.checkpointed() else { return false };
        let heavy = self.state_bytes(raft.group).max(LIGHT_ON_DISK);
        raft.log_bytes().0 > heavy && raft.log_bytes_from(covered) > heavy
    }

    async fn checkpoint(self: Arc<Self>, raft: Arc<RaftGroup>) {
        let began = Instant::now();
        match raft.checkpoint().await {
            Ok(()) => tracing::debug!("checkpointed {} in {:?}", raft.group, began.elapsed()),
            Err(_) if self.env.life.stopped.is_cancelled() => {}
            Err(error) => {
                tracing::warn!("could not write the checkpoint of {}: {error}", raft.group);
                tokio::time::sleep(AFTER_A_FAILURE).await;
            }
        }
        self.replicas.proposer.log_has_grown.notify_one();
    }

    /// Drops the entries that neither a restart nor a follower needs.
    async fn trim(&self, raft: &RaftGroup) {
        let (kept, cached) = raft.log_bytes();
        let durable = raft.checkpointed().is_some();
        if !durable && kept < LIGHT_IN_MEMORY {
            return;
        }
        let applied = raft.status().applied;
        // A follower that is taking a checkpoint needs the log that follows it, or it must start over.
        let matched = raft.followers().map(|followers| followers.matched).unwrap_or_default();
        let answering = matched.into_iter().filter(|&(id, _)| self.peers.is_up(id));
        let needed = answering.map(|(_, matched)| matched).min().unwrap_or(applied).min(applied);

        raft.uncache_before(if cached < CACHED_FOR_FOLLOWERS { needed } else { applied });
        let mut most = (2 * self.state_bytes(raft.group)).max(KEPT_FOR_FOLLOWERS);
        if !durable {
            // All groups together keep at most a quarter of the memory.
            most = most.min(self.env.options.max_memory / 4 / self.env.groups().count() as u64);
        }
        if let Err(error) = raft.compact(if kept < most { needed } else { applied }).await {
            tracing::debug!("could not compact the log of {}: {error}", raft.group);
        }
    }
}
