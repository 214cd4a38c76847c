//! Reads a backup out of the cluster, chunk by chunk. Storing it is up to the caller.

use std::collections::VecDeque;
use std::sync::Arc;

use asof_core::backup::{complete_before, plan};
use asof_core::meta::{Command, Meta};
use asof_core::shard::{Answer, KeyedVersion, Query};
use asof_core::{BackupPart, CacheId, Closed, Epoch, Error, Moment, Result, ShardId};
use asof_format::backup::{Chunk, pack, unpack};
use asof_format::meta::{Chain, Contents, SavedCache};
use asof_format::peer::{Read, ReadConsistency};
use asof_format::{Encode, FormatError};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::pages::unexpected;
use super::read::Reader;
use crate::env::spawn;

/// A chunk ends after about this many bytes, or this many closing times.
const CHUNK_BYTES: usize = 1 << 20;
const CHUNK_TIMES: u64 = 1 << 18;
/// How often a cache is tried with its history, if that is given up while it is being read.
const TRIES_WITH_HISTORY: usize = 2;

pub(super) fn unsound(error: FormatError) -> Error {
    Error::Invalid(format!("the backup cannot be read: {error}"))
}

fn packed(value: &impl Encode) -> Result<Bytes> {
    pack(value).map_err(unsound)
}

impl Reader {
    /// What a backup at an epoch adds to the one with the contents `previous`, or all of it if
    /// there is none or `full` is set. The caller should pin the epoch, and hold the history.
    pub async fn backup(
        self: &Arc<Self>,
        at: Epoch,
        previous: &[u8],
        full: bool,
    ) -> Result<BoxStream<'static, Result<BackupPart>>> {
        self.env.check_upgraded("backups")?;
        self.meta.try_catch_up().await;
        let at = self.moments.resolve(&Moment::Epoch(at)).await?;
        self.meta.read().catalog.check_not_restoring()?;
        let previous = (!previous.is_empty()).then(|| unpack::<Contents>(previous));
        let previous = previous.transpose().map_err(unsound)?;
        if previous.as_ref().is_some_and(|it| it.cluster != self.env.admission.cluster) {
            let why =
                "that place holds the backups of another cluster; give this one a place of its own";
            return Err(Error::Invalid(why.into()));
        }
        if let Some(later) = previous.as_ref().map(|it| it.at.epoch).filter(|&it| it > at.epoch) {
            let why = format!("that place has epoch {later} already, which is after {}", at.epoch);
            return Err(Error::Unavailable(why));
        }
        let (parts, ready) = mpsc::channel(1);
        let erasures =
            previous.as_ref().map(|it| it.erasures.saturating_sub(it.to_erase.len() as u64));
        let backup = Backup {
            reader: self.clone(),
            at,
            previous: previous.filter(|_| !full),
            erasures,
            parts,
        };
        // It has a task of its own, so that a caller who stalls holds up no shard.
        let task = AbortOnDropHandle::new(spawn(async move {
            let last =
                backup.run().await.map(|contents| BackupPart { contents, ..Default::default() });
            _ = backup.parts.send(last).await;
        }));
        let next = async |(mut ready, task): (mpsc::Receiver<_>, _)| {
            Some((ready.recv().await?, (ready, task)))
        };
        Ok(stream::unfold((ready, task), next).boxed())
    }

    /// Notes that a backup is safely stored.
    pub async fn record_backup(&self, at: Closed, place: String, actor: &str) -> Result<()> {
        self.env.life.check_serving()?;
        self.env.check_upgraded("backups")?;
        self.meta.commit(actor, Command::BackedUp { at, place }).await.map(drop)
    }
}

struct Backup {
    reader: Arc<Reader>,
    at: Closed,
    previous: Option<Contents>,
    /// How many erasures the earlier backups of the place have had, if there are any.
    erasures: Option<u64>,
    parts: mpsc::Sender<Result<BackupPart>>,
}

/// What has been read of one shard, and the query for the rest.
struct Source {
    shard: ShardId,
    versions: VecDeque<KeyedVersion>,
    next: Option<Box<Query>>,
}

impl Backup {
    /// Returns the contents.
    async fn run(&self) -> Result<Bytes> {
        let (at, Meta { timeline, catalog, last_changeset, erasures, .. }) =
            (self.at, self.reader.meta.read().clone());
        let first =
            self.previous.as_ref().map_or(Epoch(0), |it| it.at.epoch.next()).max(timeline.first());
        for first in (first.0..=at.epoch.0).step_by(CHUNK_TIMES as usize).map(Epoch) {
            let count = CHUNK_TIMES.min(at.epoch.0 + 1 - first.0) as usize;
            let times = timeline.times_from(first).take(count).collect();
            self.send(&Chunk::ClosingTimes { first, times }, 0).await?;
        }

        let oldest = timeline.closed(timeline.first().min(at.epoch)).unwrap_or(at);
        let since = self.previous.as_ref().map_or(oldest, |previous| previous.since);
        let (cluster, mut snapshots) =
            (self.reader.env.admission.cluster, catalog.named_pins().clone());
        snapshots.retain(|_, pin| pin.at.epoch <= at.epoch);
        let to_erase = self.erasures.and_then(|done| erasures.all.get(done as usize..));
        let (to_erase, erasures) = (to_erase.unwrap_or_default().into(), erasures.all.len() as u64);
        let caches = Default::default();
        let mut contents =
            Contents { cluster, since, at, caches, snapshots, last_changeset, erasures, to_erase };
        let pinned = contents.snapshots.values().flat_map(|pin| pin.caches.iter().copied());
        let mut caches: Vec<_> = pinned.chain(catalog.live_caches().map(|(id, _)| id)).collect();
        caches.sort_unstable();
        caches.dedup();
        for id in caches {
            let Some(saved) = self.save(id, &mut contents).await? else { continue };
            let (entry, first) = (&saved.entry, saved.chain.first);
            if !entry.dropped && first >= entry.created && first > contents.since.epoch {
                contents.since = timeline.closed(first).unwrap_or(at);
            }
            contents.caches.insert(id, saved);
        }
        packed(&contents)
    }

    /// Saves a cache, unless it is gone. Snapshots that have gone meanwhile leave `contents`.
    async fn save(&self, id: CacheId, contents: &mut Contents) -> Result<Option<SavedCache>> {
        let (at, mut tries) = (self.at.epoch, 0);
        loop {
            let (entry, kept) = {
                let meta = self.reader.meta.read();
                let still_there = meta.catalog.named_pins();
                contents.snapshots.retain(|name, pin| still_there.get(name) == Some(pin));
                (meta.catalog.cache(id).cloned(), meta.retention.caches.get(&id).cloned())
            };
            let Some((mut entry, mut kept)) = entry.zip(kept).filter(|(it, _)| it.created <= at)
            else {
                return Ok(None);
            };
            let pins = contents.snapshots.values().filter(|pin| pin.caches.contains(&id));
            kept.pins = pins.map(|pin| pin.at.epoch).collect();
            kept.pins.sort_unstable();
            kept.pins.dedup();
            if kept.dropped && kept.pins.is_empty() {
                return Ok(None);
            }
            let is_last_try = tries == TRIES_WITH_HISTORY;
            if is_last_try {
                kept.horizon = at.next();
            }
            let previous = self.previous.as_ref().and_then(|it| it.caches.get(&id));
            let (chain, queries) = plan(previous.map(|it| &it.chain), &kept, at, fastrand::u64(..));
            entry.horizon = entry.horizon.min(at);
            match self.read_all(id, &chain, queries).await {
                Ok(()) => return Ok(Some(SavedCache { entry, chain })),
                Err(Error::TooOld(_) | Error::NotFound(..)) if !is_last_try => {
                    self.reader.meta.try_catch_up().await;
                    tries += 1;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Puts each query to every shard, and sends the versions. Writes go in the order of their
    /// epochs, so that they can be restored to a cluster with any number of shards.
    async fn read_all(&self, cache: CacheId, chain: &Chain, queries: Vec<Query>) -> Result<()> {
        for query in queries {
            let source = |shard| Source {
                shard,
                versions: VecDeque::new(),
                next: Some(query.clone().into()),
            };
            let mut sources: Vec<_> = self.reader.env.shards().map(source).collect();
            let is_jump = matches!(query, Query::Jump { .. });
            let order =
                |version: &KeyedVersion| if is_jump { Epoch(0) } else { version.stamp.arrived_at };
            let (mut versions, mut bytes) = (Vec::new(), 0);
            loop {
                for source in &mut sources {
                    self.refill(cache, source).await?;
                }
                sources.retain(|source| !source.versions.is_empty());
                let next = sources.iter_mut().min_by_key(|it| it.versions.front().map(order));
                let next = next.and_then(|source| source.versions.pop_front());
                if next.is_none() && !versions.is_empty() || bytes >= CHUNK_BYTES {
                    let (count, complete) = (versions.len(), complete_before(&query, &versions));
                    let versions = std::mem::take(&mut versions);
                    self.send(
                        &Chunk::Versions { cache, chain: chain.id, complete, versions },
                        count,
                    )
                    .await?;
                    bytes = 0;
                }
                let Some(next) = next else { break };
                bytes += size_of_val(&next) + next.size();
                versions.push(next);
            }
        }
        Ok(())
    }

    async fn refill(&self, cache: CacheId, source: &mut Source) -> Result<()> {
        while let Some(query) = source.next.take_if(|_| source.versions.is_empty()) {
            let (Query::Jump { to: last, .. } | Query::Writes { last, .. }) = *query else {
                return Err(unexpected());
            };
            let consistency = ReadConsistency::Closed(last);
            let read = Read { shard: source.shard, cache, consistency, query: *query };
            let Answer::Versions { versions, next } =
                Box::pin(self.reader.shards.read(read)).await?
            else {
                return Err(unexpected());
            };
            (source.versions, source.next) = (versions.into(), next);
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn send(&self, chunk: &Chunk, versions: usize) -> Result<()> {
        let part =
            BackupPart { chunk: packed(chunk)?, versions: versions as u64, ..Default::default() };
        self.parts
            .send(Ok(part))
            .await
            .map_err(|_| Error::Unavailable("the caller has left".into()))
    }
}
