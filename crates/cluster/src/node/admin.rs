//! Caches, named snapshots and the audit log.

use std::collections::BTreeMap;
use std::time::Duration;

use asof_core::meta::{CacheEntry, Command, Reply, Target};
use asof_core::shard::{Answer, Query};
use asof_core::{
    AuditEvent, Cache, CacheChange, CacheId, Epoch, Error, NewSnapshot, Result, Snapshot, Thing,
    check_snapshot_name,
};
use tokio::time::timeout;

use super::read::unexpected;
use super::{Host, Node};
use crate::deadline::PATIENCE;
use crate::peer::{Need, Question};

/// How long a listing waits for what would only make it fresher or fuller.
const NICETY: Duration = Duration::from_secs(2);

impl Node {
    /// Makes a cache. What `settings` leaves out is this node's default.
    pub async fn create_cache(
        &self,
        name: &str,
        settings: CacheChange,
        actor: &str,
    ) -> Result<Cache> {
        let host = self.ready_host()?;
        let history = settings.history.or(Some(host.options.history));
        let settings = CacheChange { history, ..settings };
        host.commit(actor, Command::CreateCache { name: name.into(), settings }).await?;
        // Closing its first epoch gives it an empty past, so that its first load can be reverted.
        _ = timeout(NICETY, host.tick()).await;
        self.cache(name).await
    }

    /// Changes a cache's settings.
    pub async fn change_cache(
        &self,
        name: &str,
        change: CacheChange,
        actor: &str,
    ) -> Result<Cache> {
        self.ready_host()?
            .commit(actor, Command::ChangeCache { name: name.into(), change })
            .await?;
        self.cache(name).await
    }

    /// Drops a cache, and gives what it was.
    pub async fn drop_cache(&self, name: &str, actor: &str) -> Result<Cache> {
        let cache = self.cache(name).await?;
        self.host.commit(actor, Command::DropCache { name: name.into() }).await?;
        Ok(cache)
    }

    async fn cache(&self, name: &str) -> Result<Cache> {
        let found = self.caches(None).await?.into_iter().find(|cache| cache.name == name);
        found.ok_or_else(|| Error::NotFound(Thing::Cache, name.into()))
    }

    /// The live caches by name; or those readable at an epoch, dropped ones included.
    pub async fn caches(&self, at: Option<Epoch>) -> Result<Vec<Cache>> {
        let host = self.ready_host()?;
        host.freshen().await;
        let survey = host.survey().await;
        let meta = host.meta.read();
        let describe = |(id, entry): (CacheId, &CacheEntry)| {
            let CacheEntry { name, settings, horizon, .. } = entry.clone();
            let mut cache = Cache { name, settings, horizon, ..Cache::default() };
            let usages = host.shards().filter_map(|shard| survey.foremost(shard));
            for (_, usage) in usages.flat_map(|report| &report.usage).filter(|(of, _)| *of == id) {
                cache.keys += usage.keys;
                cache.versions += usage.versions;
                cache.bytes += usage.bytes();
            }
            cache
        };
        let mut caches: Vec<_> = match at {
            Some(epoch) => meta.catalog.readable(meta.closed(epoch)?.epoch).map(describe).collect(),
            None => meta.catalog.live_caches().map(describe).collect(),
        };
        caches.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(caches)
    }

    /// Makes a named snapshot.
    pub async fn create_snapshot(&self, snapshot: NewSnapshot, actor: &str) -> Result<Snapshot> {
        let host = self.ready_host()?;
        let NewSnapshot { name, at, ttl, only } = snapshot;
        check_snapshot_name(&name)?;
        let target = Target { epoch: host.to_pin(&at).await?, caches: only };
        snapshot_of(host.commit(actor, Command::CreateSnapshot { name, target, ttl }).await?)
    }

    /// Drops a named snapshot, and gives what it was.
    pub async fn drop_snapshot(&self, name: &str, actor: &str) -> Result<Snapshot> {
        snapshot_of(
            self.ready_host()?.commit(actor, Command::DropSnapshot { name: name.into() }).await?,
        )
    }

    /// The snapshots, oldest epoch first. Their sizes cost a walk over the histories.
    pub async fn snapshots(&self, with_sizes: bool) -> Result<Vec<Snapshot>> {
        let host = self.ready_host()?;
        host.freshen().await;
        let mut snapshots = host.meta.read().catalog.snapshots();
        if with_sizes && let Ok(Ok(held)) = timeout(PATIENCE / 2, host.held(&snapshots)).await {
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
        self.ready_host()?.freshen().await;
        Ok(self.host.meta.read().audit.iter().rev().take(limit as usize).cloned().collect())
    }
}

fn snapshot_of(reply: Reply) -> Result<Snapshot> {
    let Reply::Snapshot(snapshot) = reply else { return Err(unexpected()) };
    Ok(snapshot)
}

impl Host {
    /// The bytes of replaced versions that each cache keeps for each snapshot's epoch.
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
            let need = Need::Closed(pins.last().copied().unwrap_or_default());
            for shard in self.shards() {
                let mut cursor = Some(None);
                while let Some(after) = cursor {
                    let query = Query::Held { pins: pins.clone(), after };
                    let answer = self.query(shard, Question { cache, need, query }).await?;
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
