//! Looks after one replica: sweeps it and, if it leads, brings it news and removes expired keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::shard::Command;
use tokio::time::{sleep, timeout};

use crate::node::Host;
use crate::raft::Refusal;
use crate::replica::Replica;

/// How often expired keys are looked for.
const EXPIRING: Duration = Duration::from_secs(1);
const AGAIN: Duration = Duration::from_millis(50);

pub(crate) async fn tend(host: Arc<Host>, replica: Arc<Replica>) {
    tokio::join!(sweep(&host, &replica), bring_retention(&host, &replica), expire(&host, &replica));
}

/// Only a new retention lets anything go. The lock is fair, so writes get their turn between steps.
async fn sweep(host: &Host, replica: &Replica) {
    loop {
        let retention = replica.cell.progress().retention;
        let step = || async {
            let _step = host.commons.steps.next().await;
            replica.cell.lock().await.sweep()
        };
        while step().await {
            tokio::task::yield_now().await;
        }
        replica.swept.store(retention, Relaxed);
        replica.cell.until(|progress| progress.retention != retention).await;
    }
}

/// Retention also travels with each tick. This is for news that cannot wait, or a clock that is stuck.
async fn bring_retention(host: &Host, replica: &Replica) {
    let group = Group::Shard(replica.cell.id);
    loop {
        host.meta.until(|meta| meta.urgent > replica.cell.progress().retention).await;
        let retention = host.meta.read().retention.clone();
        let index = retention.index;
        if host.leads(group) && replica.submit(Command::Retain(retention)).await.is_ok() {
            continue;
        }
        _ = timeout(AGAIN, replica.cell.until(|progress| progress.retention >= index)).await;
    }
}

async fn expire(host: &Host, replica: &Replica) {
    loop {
        sleep(EXPIRING).await;
        _ = remove_expired(host, replica).await;
    }
}

/// Goes on until no key that is due is left, however fast new keys arrive.
pub(crate) async fn remove_expired(host: &Host, replica: &Replica) -> Result<(), Refusal> {
    let mut last = Vec::new();
    while host.leads(Group::Shard(replica.cell.id)) && host.check_disk_takes_writes().is_ok() {
        let commands = replica.cell.lock().await.expired(host.now());
        // The same keys again: the wall clock has stepped back between finding and logging them.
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
