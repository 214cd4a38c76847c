//! Compacts the Raft logs, in memory and on disk, and monitors free disk space.
//!
//! A group is checkpointed when its log is larger than its state, so the disk holds a small
//! multiple of the data, and write amplification is bounded. One checkpoint is written at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asof_core::meta::Group;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use crate::consensus::RaftGroup;
use crate::env::{Env, spawn};
use crate::memory::MemoryBudget;
use crate::replica::Replicas;
use crate::rpc::Peers;
use crate::storage::DiskSpace;

const IDLE_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_DELAY: Duration = Duration::from_secs(5);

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
        let (limits, mut pause) = (self.env.platform.log_limits, IDLE_INTERVAL);
        let mut cached_before = 0;
        loop {
            _ = timeout_at(self.env.beat(pause), self.replicas.proposer.log_has_grown.notified())
                .await;
            self.disk.measure();

            let rafts = self.replicas.rafts();
            let cached = || rafts.iter().map(|raft| raft.log_bytes().1).sum::<u64>();
            // Followers are not notified when their logs grow, so poll faster while they do.
            pause = if cached() > cached_before + limits.min_trim_bytes {
                BUSY_INTERVAL
            } else {
                IDLE_INTERVAL
            };
            for raft in &rafts {
                self.trim(raft).await;
            }
            cached_before = cached();
            self.budget.log_bytes.store(cached_before, Relaxed);

            let overweight = rafts.iter().filter(|raft| self.wants_checkpoint(raft));
            if checkpointing.as_ref().is_none_or(JoinHandle::is_finished)
                && let Some(raft) = overweight.max_by_key(|raft| raft.log_bytes().0)
            {
                checkpointing = Some(spawn(self.clone().checkpoint(raft.clone())));
            }
        }
    }

    fn state_bytes(&self, group: Group) -> u64 {
        let Group::Shard(shard) = group else { return self.replicas.meta.read().timeline.bytes() };
        self.replicas.get(shard).map_or(0, |replica| replica.cell.bytes())
    }

    fn wants_checkpoint(&self, raft: &RaftGroup) -> bool {
        let Some(covered) = raft.checkpointed() else { return false };
        let threshold =
            self.state_bytes(raft.group).max(self.env.platform.log_limits.min_checkpoint_bytes);
        raft.log_bytes().0 > threshold && raft.log_bytes_from(covered) > threshold
    }

    async fn checkpoint(self: Arc<Self>, raft: Arc<RaftGroup>) {
        let began = Instant::now();
        match raft.checkpoint().await {
            Ok(_) => tracing::debug!("checkpointed {} in {:?}", raft.group, began.elapsed()),
            Err(_) if self.env.life.stopped.is_cancelled() => {}
            Err(error) => {
                tracing::warn!("could not write the checkpoint of {}: {error}", raft.group);
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
        self.replicas.proposer.log_has_grown.notify_one();
    }

    /// Drops the entries that neither a restart nor a follower needs.
    async fn trim(&self, raft: &RaftGroup) {
        let ((kept, cached), limits) = (raft.log_bytes(), self.env.platform.log_limits);
        let durable = raft.checkpointed().is_some();
        if !durable && kept < limits.min_trim_bytes {
            return;
        }
        let applied = raft.status().applied;
        // A follower that is receiving a checkpoint needs the log after it, or it must start over.
        let matched = raft.followers().map(|followers| followers.matched).unwrap_or_default();
        let answering = matched.into_iter().filter(|&(id, _)| self.peers.is_up(id));
        let needed = answering.map(|(_, matched)| matched).min().unwrap_or(applied).min(applied);

        raft.uncache_before(if cached < limits.cached_for_followers { needed } else { applied });
        let mut most = (2 * self.state_bytes(raft.group)).max(limits.kept_for_followers);
        if !durable {
            // All groups together keep at most a quarter of the memory.
            most = most.min(self.env.options.max_memory / 4 / self.env.groups().count() as u64);
        }
        if let Err(error) = raft.compact(if kept < most { needed } else { applied }).await {
            tracing::debug!("could not compact the log of {}: {error}", raft.group);
        }
    }
}
