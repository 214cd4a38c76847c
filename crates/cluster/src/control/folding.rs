//! Folds published loads into their tables, on the shards that this node leads.
//!
//! Reads see a published load whether or not it is folded, so this gives way to other requests: it
//! takes large steps only while there are none.

use std::time::Duration;

use asof_core::meta::Group;
use asof_core::shard::Command;
use tokio::sync::Mutex;
use tokio::time::sleep;

use crate::replica::{Replica, Replicas};

const SMALL_STEP: u32 = 256;
const LARGE_STEP: u32 = 8192;
const RETRY_DELAY: Duration = Duration::from_millis(50);

/// Lets one shard of a node take a step at a time.
#[derive(Default)]
pub(crate) struct Folds {
    /// How many requests the node had served before the last step, and the size of that step.
    last: Mutex<(u64, u32)>,
}

impl Folds {
    pub(super) async fn run(&self, replicas: &Replicas, replica: &Replica) {
        loop {
            replica.cell.until(|progress| progress.folding.is_some()).await;
            replicas.leaders.until(Group::Shard(replica.cell.id), true).await;
            if !self.step(replicas, replica).await {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    async fn step(&self, replicas: &Replicas, replica: &Replica) -> bool {
        let mut last = self.last.lock().await;
        let Some(cache) = replica.cell.progress().folding else { return true };
        let served = replicas.proposer.meter.served();
        let rows = if served == last.0 { last.1.saturating_mul(2) } else { 0 };
        let rows = rows.clamp(SMALL_STEP, LARGE_STEP);
        *last = (served, rows);
        let is_done = replica.submit(Command::Fold { cache, rows }).await.is_ok();
        tokio::task::yield_now().await;
        is_done
    }
}
