//! Background work for each replica: the sweep, archiving and, on the leader, propagating
//! retention, folding loads, deleting expired keys, and resolving abandoned batches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::shard::Command;
use asof_format::peer::Refusal;
use futures_util::future::join_all;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::archiving::Archiver;
use super::folding::Folds;
use crate::env::{Env, spawn};
use crate::replica::{Replica, Replicas};
use crate::requests::TwoPhase;
use crate::state::Progress;
use crate::storage::DiskSpace;

/// How often expired keys and abandoned batches are looked for.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A batch prepared for this long is aborted, unless decided, even if its coordinator is active.
const BATCH_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_millis(50);

pub(crate) struct Maintenance {
    pub(crate) env: Arc<Env>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) two_phase: Arc<TwoPhase>,
    pub(crate) disk: Arc<DiskSpace>,
    pub(crate) archiver: Arc<Archiver>,
    pub(crate) folds: Folds,
}

impl Maintenance {
    pub(crate) async fn run(self: Arc<Self>, mut started: mpsc::UnboundedReceiver<Arc<Replica>>) {
        while let Some(replica) = started.recv().await {
            let (this, stopped) = (self.clone(), replica.stopped.clone());
            spawn(stopped.run_until_cancelled_owned(async move {
                let replica = &*replica;
                tokio::join!(
                    this.sweep(replica),
                    this.archiver.follow_orders(replica),
                    this.propagate_retention(replica),
                    this.folds.run(&this.replicas, replica),
                    this.expire(replica),
                    this.settle_abandoned(replica),
                );
            }));
        }
    }

    fn leads(&self, replica: &Replica) -> bool {
        self.replicas.leaders.is_me(Group::Shard(replica.cell.id))
    }

    /// Sweeps after each retention change and each new slice, since nothing else makes versions
    /// collectable. The lock is fair, so writes run between steps.
    async fn sweep(&self, replica: &Replica) {
        loop {
            let before = replica.cell.progress();
            let step = || async {
                let _step = self.replicas.steps.next().await;
                replica.cell.lock().await.sweep()
            };
            while step().await {
                tokio::task::yield_now().await;
            }
            *replica.swept.lock() = before;
            let cause = |progress: &Progress| (progress.retention, progress.archived);
            replica.cell.until(|progress| cause(progress) != cause(&before)).await;
        }
    }

    /// Each tick also carries the retention. This sends urgent changes without waiting for a tick,
    /// which may be stuck.
    async fn propagate_retention(&self, replica: &Replica) {
        let meta = &self.replicas.meta;
        loop {
            meta.until(|meta| meta.urgent > replica.cell.progress().retention).await;
            let retention = meta.read().retention.clone();
            let index = retention.index;
            if self.leads(replica) && replica.submit(Command::Retain(retention)).await.is_ok() {
                continue;
            }
            _ = timeout(RETRY_DELAY, replica.cell.until(|progress| progress.retention >= index))
                .await;
        }
    }

    async fn expire(&self, replica: &Replica) {
        loop {
            sleep_until(self.env.beat(POLL_INTERVAL)).await;
            _ = self.remove_expired(replica).await;
        }
    }

    /// Continues until no expired key is left, however fast new keys arrive.
    pub(crate) async fn remove_expired(&self, replica: &Replica) -> Result<(), Refusal> {
        let mut last = Vec::new();
        while self.leads(replica) && !self.disk.is_full() {
            let commands = replica.cell.lock().await.expired(self.env.now());
            // The same keys again: the wall clock stepped back between finding and logging them.
            if commands.is_empty() || commands == last {
                break;
            }
            last.clone_from(&commands);
            for command in commands {
                replica.submit(command).await?;
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// The clock resolves the batches that block a tick. This resolves those that it does not
    /// reach, because it is stuck at an earlier epoch or ticks rarely.
    async fn settle_abandoned(&self, replica: &Replica) {
        let mut first_seen = BTreeMap::new();
        loop {
            sleep_until(self.env.beat(POLL_INTERVAL)).await;
            let prepared =
                if self.leads(replica) { replica.cell.lock().await.prepared() } else { Vec::new() };
            let (now, before) = (Instant::now(), std::mem::take(&mut first_seen));
            first_seen.extend(
                prepared.iter().map(|p| (p.batch, before.get(&p.batch).copied().unwrap_or(now))),
            );
            let old = prepared
                .into_iter()
                .filter_map(|pending| Some((pending, *before.get(&pending.batch)?)));
            let settle = old.map(|(pending, since): (_, Instant)| async move {
                if now - since > BATCH_TIMEOUT
                    || !self.two_phase.is_coordinator_active(pending.batch).await
                {
                    _ = self.two_phase.settle(replica.cell.id, pending).await;
                }
            });
            join_all(settle.collect::<Vec<_>>()).await;
        }
    }
}
