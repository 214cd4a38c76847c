//! Takes erased keys out of this node's files, and confirms that to meta.
//!
//! The slices are rewritten first, since the shard must remember the keys until then. Next comes its
//! checkpoint, which lets its log be purged, and last the database that all logs share. Each step
//! can be repeated, so after a crash or a failure it simply starts again.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asof_core::ShardId;
use asof_core::meta::{Command, Meta};
use tokio::time::{Instant, sleep, timeout_at};

use crate::consensus::RaftGroup;
use crate::env::{Env, spawn_blocking};
use crate::replica::{Replica, Replicas};
use crate::routing::MetaClient;
use crate::storage::Folder;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const BUSY_INTERVAL: Duration = Duration::from_millis(20);
const PURGE_TIMEOUT: Duration = Duration::from_secs(5);
/// Writes wait while the logs are copied, so a group with a longer log is checkpointed first.
const COPIED_BYTES: u64 = 2 << 20;

pub(crate) struct Scrubber {
    env: Arc<Env>,
    replicas: Arc<Replicas>,
    meta: Arc<MetaClient>,
    folder: Option<Arc<Folder>>,
    /// The shards whose checkpoints may hold erased keys.
    stale: BTreeSet<ShardId>,
    /// Whether the log's database may.
    has_stale_log: bool,
}

impl Scrubber {
    pub(crate) fn new(meta: Arc<MetaClient>, folder: Option<Arc<Folder>>) -> Self {
        let (env, replicas) = (meta.locator.env.clone(), meta.locator.replicas.clone());
        Self { env, replicas, meta, folder, stale: BTreeSet::new(), has_stale_log: false }
    }

    pub(crate) async fn run(mut self) {
        let (meta, id) = (self.meta.clone(), self.env.id);
        loop {
            let is_owed = |meta: &Meta| meta.erasures.owed.contains_key(&id);
            _ = timeout_at(self.env.beat(POLL_INTERVAL), meta.cell().until(is_owed)).await;
            let scrubbed = self.scrub().await;
            if let Err(error) = &scrubbed {
                tracing::warn!("could not erase keys from the files of this node: {error}");
            }
            sleep(if scrubbed.is_ok() { BUSY_INTERVAL } else { POLL_INTERVAL }).await;
        }
    }

    /// Does as much as can be done now.
    async fn scrub(&mut self) -> io::Result<()> {
        let owed = {
            let meta = self.meta.read();
            let is_owed = meta.erasures.owed.contains_key(&self.env.id);
            is_owed.then(|| (meta.last_erasure(), meta.erasures.shards.clone()))
        };
        let mut is_ready = true;
        for replica in self.replicas.all() {
            let (shard, progress) = (replica.cell.id, replica.cell.progress());
            if progress.is_erasing || progress.erasures != replica.scrubbed.load(Relaxed) {
                is_ready &= self.rewrite_slices(&replica).await?;
            }
            if self.stale.contains(&shard) {
                is_ready &= self.rewrite_checkpoint(&replica).await?;
            }
            if let Some(&number) = owed.as_ref().and_then(|(_, shards)| shards.get(&shard)) {
                is_ready &=
                    replica.scrubbed.load(Relaxed) >= number && purge(&replica.raft).await?;
            }
        }
        if !is_ready || owed.is_none() && !self.has_stale_log || !self.has_only_known_slices().await
        {
            return Ok(());
        }
        self.rewrite_log().await?;
        if let Some((erasure, _)) = owed {
            _ = self.meta.commit("", Command::Scrubbed { id: self.env.id, erasure }).await;
        }
        Ok(())
    }

    /// Returns whether every slice of the shard is now clean.
    async fn rewrite_slices(&mut self, replica: &Replica) -> io::Result<bool> {
        let (id, archive) = (replica.cell.id, &self.replicas.archive);
        let (number, rules): (_, Vec<_>) = {
            let shard = replica.cell.lock().await;
            let rule = |cache| Some((cache, shard.keep_rule(cache)?));
            (shard.erasures(), shard.erased_caches().into_iter().filter_map(rule).collect())
        };
        for (cache, rule) in rules {
            let (archive, erasures) = (archive.clone(), rule.erasures.clone());
            let erased = spawn_blocking(async move { archive.erase((id, cache), &rule) }).await?;
            if !erased.map_err(io::Error::other)? {
                return Ok(false);
            }
            if !erasures.pending.is_empty() {
                self.stale.insert(id);
                replica.cell.lock().await.note_erased(cache, erasures.last);
            }
        }
        replica.scrubbed.store(number, Relaxed);
        Ok(true)
    }

    /// Returns whether the shard's checkpoint and log are now clean.
    async fn rewrite_checkpoint(&mut self, replica: &Replica) -> io::Result<bool> {
        if !replica.raft.checkpoint().await? {
            // A checkpoint is replaced only by one that covers more, and a tick adds an entry.
            _ = self.meta.tick().await;
            return Ok(false);
        }
        self.has_stale_log = true;
        Ok(purge(&replica.raft).await? && self.stale.remove(&replica.cell.id))
    }

    /// Whether the slices of the caches and the replicas that are gone have been removed.
    async fn has_only_known_slices(&self) -> bool {
        for (shard, cache) in self.replicas.archive.tables() {
            let Some(replica) = self.replicas.get(shard) else { return false };
            if replica.cell.lock().await.keep_rule(cache).is_none() {
                return false;
            }
        }
        true
    }

    async fn rewrite_log(&mut self) -> io::Result<()> {
        let Some(folder) = &self.folder else {
            self.has_stale_log = false;
            return Ok(());
        };
        for raft in self.replicas.rafts().iter().filter(|raft| raft.log_bytes().0 > COPIED_BYTES) {
            raft.checkpoint().await?;
            purge(raft).await?;
        }
        if !folder.log.rewrite().await {
            return Err(io::Error::other("the log could not be rewritten"));
        }
        let files = || {
            let folder = folder.clone();
            spawn_blocking(async move { folder.files() })
        };
        let mut leftovers = files().await??;
        leftovers.retain(|path| self.replicas.archive.is_leftover(path));
        while !leftovers.is_empty() {
            sleep(BUSY_INTERVAL).await;
            let present = files().await??;
            leftovers
                .retain(|path| present.contains(path) && self.replicas.archive.is_leftover(path));
        }
        self.has_stale_log = false;
        Ok(())
    }
}

/// Purges all of a log that a restart does not need, and returns whether that is done. A follower
/// that lacks those entries is sent a checkpoint.
async fn purge(raft: &RaftGroup) -> io::Result<bool> {
    let (index, deadline) = (raft.checkpointed(), Instant::now() + PURGE_TIMEOUT);
    let index = index.unwrap_or(raft.status().applied);
    while raft.purged() < index && Instant::now() < deadline {
        raft.compact(index).await?;
        sleep(BUSY_INTERVAL).await;
    }
    Ok(raft.purged() >= index)
}
