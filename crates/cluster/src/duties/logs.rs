//! Keeps the logs short, in memory and on disk, and watches the room on the disk.
//!
//! A group is checkpointed when its log outweighs its state, so the disk holds a small multiple of
//! the data, and each byte is written a bounded number of times. One group goes at a time.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::{Error, Result};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use crate::disk::free_bytes;
use crate::node::{Host, size};
use crate::raft::RaftGroup;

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

pub(super) async fn run(host: Arc<Host>) {
    let mut checkpointing: Option<JoinHandle<()>> = None;
    let mut pause = IDLE;
    let mut cached_before = 0;
    loop {
        _ = timeout(pause, host.commons.log_has_grown.notified()).await;
        let free = host.folder.as_ref().map(|folder| free_bytes(&folder.path));
        host.governor.note_disk(free.filter(|&free| free < host.options.min_free_disk));

        let rafts: Vec<_> = host.groups().filter_map(|group| host.raft(group)).collect();
        let cached = || rafts.iter().map(|raft| raft.log_bytes().1).sum::<u64>();
        // Followers get no signal when their logs grow.
        pause = if cached() > cached_before + LIGHT_IN_MEMORY { BUSY } else { IDLE };
        for raft in &rafts {
            trim(&host, raft).await;
        }
        cached_before = cached();
        host.governor.note_logs(cached_before);

        let overweight = rafts.iter().filter(|raft| wants_checkpoint(&host, raft));
        if checkpointing.as_ref().is_none_or(JoinHandle::is_finished)
            && let Some(raft) = overweight.max_by_key(|raft| raft.log_bytes().0)
        {
            checkpointing = Some(tokio::spawn(checkpoint(host.clone(), raft.clone())));
        }
    }
}

fn state_bytes(host: &Host, group: Group) -> u64 {
    let Group::Shard(shard) = group else { return 0 };
    host.replica(shard).map_or(0, |replica| replica.cell.bytes())
}

fn wants_checkpoint(host: &Host, raft: &RaftGroup) -> bool {
    let Some(covered) = raft.checkpointed() else { return false };
    let heavy = state_bytes(host, raft.group).max(LIGHT_ON_DISK);
    raft.log_bytes().0 > heavy && raft.log_bytes_from(covered) > heavy
}

async fn checkpoint(host: Arc<Host>, raft: Arc<RaftGroup>) {
    let began = Instant::now();
    match raft.checkpoint().await {
        Ok(()) => tracing::debug!("checkpointed {} in {:?}", raft.group, began.elapsed()),
        Err(_) if host.stopped.is_cancelled() => {}
        Err(error) => {
            tracing::warn!("could not write the checkpoint of {}: {error}", raft.group);
            tokio::time::sleep(AFTER_A_FAILURE).await;
        }
    }
    host.commons.log_has_grown.notify_one();
}

/// Drops the entries that neither a restart nor a follower needs.
async fn trim(host: &Host, raft: &RaftGroup) {
    let (kept, cached) = raft.log_bytes();
    let durable = raft.checkpointed().is_some();
    if !durable && kept < LIGHT_IN_MEMORY {
        return;
    }
    let applied = raft.seat().applied;
    // A follower that is taking a checkpoint needs the log that follows it, or it must start over.
    let matched = raft.followers().map(|followers| followers.matched).unwrap_or_default();
    let answering = matched.into_iter().filter(|&(id, _)| host.peers.is_up(id));
    let needed = answering.map(|(_, matched)| matched).min().unwrap_or(applied).min(applied);

    raft.uncache_before(if cached < CACHED_FOR_FOLLOWERS { needed } else { applied });
    let mut most = (2 * state_bytes(host, raft.group)).max(KEPT_FOR_FOLLOWERS);
    if !durable {
        // All groups together keep at most a quarter of the memory.
        most = most.min(host.options.max_memory / 4 / host.groups().count() as u64);
    }
    if let Err(error) = raft.compact(if kept < most { needed } else { applied }).await {
        tracing::debug!("could not compact the log of {}: {error}", raft.group);
    }
}

impl Host {
    /// Why the disk takes no new data.
    pub(crate) fn disk_problem(&self) -> Option<String> {
        let folder = self.folder.as_ref()?;
        let (name, path) = (&self.admission.name, folder.path.display());
        if folder.journal.is_stalled() {
            return Some(format!(
                "the disk of {name} is full at {path}; it takes no writes until there is room"
            ));
        }
        let (free, least) = (size(self.governor.low_disk()?), size(self.options.min_free_disk));
        Some(format!(
            "the disk of {name} has {free} free at {path}, less than its min_free_disk of {least}; \
             it takes only deletes until there is room"
        ))
    }

    /// Whether the log cannot be written, because the disk is full.
    pub(crate) fn is_stalled(&self) -> bool {
        self.folder.as_ref().is_some_and(|folder| folder.journal.is_stalled())
    }

    /// Refuses even small writes while the log cannot be written.
    pub(crate) fn check_disk_takes_writes(&self) -> Result<()> {
        match self.is_stalled().then(|| self.disk_problem()).flatten() {
            Some(problem) => Err(Error::Full(problem)),
            None => Ok(()),
        }
    }
}
