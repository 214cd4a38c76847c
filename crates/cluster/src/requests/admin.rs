//! Caches, named snapshots and the audit log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Reply, Target};
use asof_core::shard::{Answer, Query};
use asof_core::{
    AuditEvent, Cache, CacheChange, CacheId, Epoch, Error, NewSnapshot, Result, Snapshot, Thing,
    check_snapshot_name,
};
use asof_format::peer::{Read, ReadConsistency};
use tokio::time::timeout;

use super::moments::Moments;
use super::pages::unexpected;
use super::status::StatusReporter;
use crate::env::{Env, REQUEST_TIMEOUT};
use crate::routing::{MetaClient, ShardClient};

/// How long `create_cache` waits for the tick that closes the new cache's first epoch.
const FIRST_TICK_TIMEOUT: Duration = Duration::from_secs(2);

/// Manages caches, snapshots and members.
pub struct Admin {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) shards: Arc<ShardClient>,
    pub(crate) moments: Arc<Moments>,
    pub(crate) status: Arc<StatusReporter>,
}

impl Admin {
    pub(super) async fn commit(&self, actor: &str, command: Command) -> Result<Reply> {
        self.env.life.check_serving()?;
        self.meta.commit(actor, command).await
    }

    /// Brings this node's meta up to date for a listing, if there is a quorum to ask.
    async fn try_catch_up(&self) -> Result<()> {
        self.env.life.check_snapshot_reads().await?;
        self.meta.try_catch_up().await;
        Ok(())
    }

    /// Creates a cache. If `settings` has no history, this node's default applies.
    pub async fn create_cache(
        &self,
        name: &str,
        settings: CacheChange,
        actor: &str,
    ) -> Result<Cache> {
        let history = settings.history.or(Some(self.env.options.history));
        let settings = CacheChange { history, ..settings };
        self.commit(actor, Command::CreateCache { name: name.into(), settings }).await?;
        // Close an epoch in which the cache is empty, so that its first load can be reverted.
        _ = timeout(FIRST_TICK_TIMEOUT, self.meta.tick()).await;
        self.cache(name).await
    }

    /// Changes a cache's settings.
    pub async fn change_cache(
        &self,
        name: &str,
        change: CacheChange,
        actor: &str,
    ) -> Result<Cache> {
        self.commit(actor, Command::ChangeCache { name: name.into(), change }).await?;
        self.cache(name).await
    }

    /// Drops a cache, and returns its last description.
    pub async fn drop_cache(&self, name: &str, actor: &str) -> Result<Cache> {
        let cache = self.cache(name).await?;
        self.commit(actor, Command::DropCache { name: name.into() }).await?;
        Ok(cache)
    }

    async fn cache(&self, name: &str) -> Result<Cache> {
        let found = self.caches(None).await?.into_iter().find(|cache| cache.name == name);
        found.ok_or_else(|| Error::NotFound(Thing::Cache, name.into()))
    }

    /// The live caches by name; or those readable at an epoch, dropped ones included.
    pub async fn caches(&self, at: Option<Epoch>) -> Result<Vec<Cache>> {
        self.try_catch_up().await?;
        let survey = self.status.survey().await;
        let meta = self.meta.read();
        let describe = |(id, _)| survey.cache(&meta, id);
        let mut caches: Vec<_> = match at {
            Some(epoch) => {
                meta.catalog.readable(meta.closed(epoch)?.epoch).filter_map(describe).collect()
            }
            None => meta.catalog.live_caches().filter_map(describe).collect(),
        };
        caches.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(caches)
    }

    /// Makes a named snapshot.
    pub async fn create_snapshot(&self, snapshot: NewSnapshot, actor: &str) -> Result<Snapshot> {
        let NewSnapshot { name, at, ttl, only, message } = snapshot;
        check_snapshot_name(&name)?;
        message.iter().try_for_each(|_| self.env.check_upgraded("messages"))?;
        let target = Target { epoch: self.moments.to_pin(&at).await?, caches: only };
        snapshot_of(
            self.commit(actor, Command::CreateSnapshot { name, target, ttl, message }).await?,
        )
    }

    /// Drops a named snapshot, and returns its description.
    pub async fn drop_snapshot(&self, name: &str, actor: &str) -> Result<Snapshot> {
        snapshot_of(self.commit(actor, Command::DropSnapshot { name: name.into() }).await?)
    }

    /// The snapshots, oldest epoch first. Computing their sizes scans the version histories.
    pub async fn snapshots(&self, with_sizes: bool) -> Result<Vec<Snapshot>> {
        self.try_catch_up().await?;
        let mut snapshots = self.meta.read().catalog.snapshots();
        if with_sizes
            && let Ok(Ok(held)) = timeout(REQUEST_TIMEOUT / 2, self.held(&snapshots)).await
        {
            for (snapshot, caches) in &mut snapshots {
                let parts =
                    caches.iter().filter_map(|&cache| held.get(&(cache, snapshot.at.epoch)));
                snapshot.bytes = Some(parts.sum());
            }
        }
        Ok(snapshots.into_iter().map(|(snapshot, _)| snapshot).collect())
    }

    /// The audit log, newest first.
    pub async fn audit(&self, limit: u32) -> Result<Vec<AuditEvent>> {
        self.try_catch_up().await?;
        Ok(self.meta.read().audit.iter().rev().take(limit as usize).cloned().collect())
    }
}

fn snapshot_of(reply: Reply) -> Result<Snapshot> {
    let Reply::Snapshot(snapshot) = reply else { return Err(unexpected()) };
    Ok(snapshot)
}

impl Admin {
    /// The bytes of superseded versions that each cache keeps for each snapshot's epoch.
    async fn held(
        &self,
        snapshots: &[(Snapshot, Vec<CacheId>)],
    ) -> Result<BTreeMap<(CacheId, Epoch), u64>> {
        let mut pins = BTreeMap::<_, Vec<_>>::new();
        for (snapshot, caches) in snapshots {
            caches.iter().for_each(|&cache| pins.entry(cache).or_default().push(snapshot.at.epoch));
        }
        let mut held = BTreeMap::new();
        for (cache, mut pins) in pins {
            pins.dedup();
            let consistency = ReadConsistency::Closed(pins.last().copied().unwrap_or_default());
            for shard in self.env.shards() {
                let mut cursor = Some(None);
                while let Some(after) = cursor {
                    let query = Query::Held { pins: pins.clone(), after };
                    let answer =
                        self.shards.read(Read { shard, cache, consistency, query }).await?;
                    let Answer::Held { bytes, next } = answer else { return Err(unexpected()) };
                    for (&epoch, bytes) in pins.iter().zip(bytes) {
                        *held.entry((cache, epoch)).or_default() += bytes;
                    }
                    cursor = next.map(Some);
                    tokio::task::yield_now().await;
                }
            }
        }
        Ok(held)
    }
}
