//! Fills an empty cluster from the chunks of a backup.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_core::collection::owner_of;
use asof_core::meta::{self, Meta};
use asof_core::shard::{Command, KeyedVersion, Reply, RestoreProgress};
use asof_core::{CacheId, Closed, Error, Lease, LeaseId, Result, Scan, Selection, Thing, Validity};
use asof_format::backup::{Chunk, unpack};
use asof_format::meta::Contents;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;

use super::backup::unsound;
use super::read::Reader;

/// Restores backups.
pub struct Restorer {
    pub(crate) reader: Arc<Reader>,
}

impl Restorer {
    /// Starts to restore the moment `at` of the backup that has these contents.
    pub async fn begin(&self, contents: &[u8], at: Closed, owner: &str) -> Result<Lease> {
        let Reader { env, meta, moments, .. } = &*self.reader;
        env.life.check_serving()?;
        env.check_upgraded("backups")?;
        let contents: Contents = unpack(contents).map_err(unsound)?;
        if !contents.covers(at.epoch) {
            return Err(Error::Invalid(format!("the backup does not cover epoch {}", at.epoch)));
        }
        self.check_empty().await?;
        let (contents, term) = (Box::new(contents.cut(at)), env.options.lease);
        let lease = moments.take(meta::Command::BeginRestore { contents, term }, owner).await?;
        // After this tick every shard refuses writes, and has closed the backup's epochs.
        let sealed = async {
            meta.tick().await?;
            self.check_empty().await
        };
        sealed.await.map(|()| lease).inspect_err(|_| moments.release_soon(lease.id))
    }

    /// Fails if there is a snapshot, or if any cache has a key or the history of one.
    async fn check_empty(&self) -> Result<()> {
        let meta = &self.reader.meta;
        meta.catch_up().await?;
        meta.read().catalog.check_no_snapshots()?;
        let caches: Vec<_> =
            meta.read().catalog.live_caches().map(|(_, it)| it.name.clone()).collect();
        for cache in caches {
            let selection = Selection { validity: Validity::Timeline, ..Selection::default() };
            let scan = Scan { selection, limit: Some(1), with_deleted: true, ..Scan::default() };
            let mut pages = self.reader.scan(&cache, scan, "").await?;
            while let Some(page) = pages.try_next().await? {
                if !page.rows.is_empty() {
                    let why = format!(
                        "the cluster is not empty: the cache {cache} has keys or their history"
                    );
                    return Err(Error::Invalid(why));
                }
            }
        }
        Ok(())
    }

    /// Loads a chunk, as far as the restore needs it. Chunks are numbered from 1, and one that is
    /// repeated has no effect.
    pub async fn load(&self, lease: LeaseId, number: u64, chunk: &[u8]) -> Result<()> {
        let Reader { env, meta, .. } = &*self.reader;
        env.life.check_serving()?;
        env.check_upgraded("backups")?;
        let (cache, chain, complete, mut versions) = match unpack(chunk).map_err(unsound)? {
            Chunk::Versions { cache, chain, complete, versions } => {
                (cache, chain, complete, versions)
            }
            Chunk::ClosingTimes { first, times } => {
                let command = meta::Command::RestoreTimes { lease, first, times };
                return meta.commit("", command).await.map(drop);
            }
        };
        let destination = |meta: &Meta| {
            let restore = meta.catalog.restore(lease)?;
            let saved = restore.contents.caches.get(&cache).filter(|saved| saved.chain.id == chain);
            Ok(saved.map(|_| (CacheId(restore.first_cache + cache.0), restore.contents.at.epoch)))
        };
        let Some((cache, at)) = meta.look_up(destination).await? else { return Ok(()) };
        versions.retain(|version| version.stamp.arrived_at <= at);
        self.add(lease, cache, RestoreProgress { chunk: number, complete }, versions).await
    }

    async fn add(
        &self,
        lease: LeaseId,
        cache: CacheId,
        progress: RestoreProgress,
        versions: Vec<KeyedVersion>,
    ) -> Result<()> {
        let mut parts = BTreeMap::<_, Vec<_>>::new();
        for version in versions {
            parts
                .entry(self.reader.meta.cell().shard_of(owner_of(&version.key)))
                .or_default()
                .push(version);
        }
        let submit = async |(shard, versions): (_, Vec<_>)| {
            let command = Command::Restore { cache, progress, versions: versions.into() };
            match self.reader.shards.submit(shard, command).await? {
                Reply::Ack => Ok(()),
                Reply::Malformed(why) => {
                    Err(Error::Invalid(format!("the backup is not sound: {why}")))
                }
                _ => Err(Error::NotFound(Thing::Lease, lease.0.to_string())),
            }
        };
        try_join_all(parts.into_iter().map(submit)).await.map(drop)
    }

    /// Puts the restored caches in place, and lets writes go on.
    pub async fn finish(&self, lease: LeaseId, actor: &str) -> Result<()> {
        let Reader { env, meta, .. } = &*self.reader;
        env.life.check_serving()?;
        env.check_upgraded("backups")?;
        meta.commit(actor, meta::Command::FinishRestore(lease)).await?;
        // A tick takes the news to every shard, and so in effect to every node.
        _ = meta.tick().await;
        Ok(())
    }
}
