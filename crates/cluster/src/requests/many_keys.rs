//! Reads the latest versions of several keys at one instant (P10).
//!
//! One query to one shard is atomic. If more queries are needed, every key is read twice. If no
//! version has changed between the two passes, the first pass is the state at the instant it ended.
//! A read of a key that a batch has locked waits for that batch, so no pass sees half of one. Keys
//! that keep changing are read by a batch instead, which locks them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use asof_core::shard::{Answer, Query, Sighting};
use asof_core::{
    Action, Batch, CacheId, Epoch, Error, FormatVersion, Get, Op, Record, Result, ShardId, limits,
};
use asof_format::peer::{Read, ReadConsistency};
use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::pages::unexpected;
use super::read::Reader;
use super::write::Rejected;

/// The most keys in one query.
const PAGE_KEYS: usize = 1024;
const TRIES: usize = 3;

/// A memory check, called with the total bytes that a pass has read. An error aborts the read.
type Room<'a> = &'a (dyn Fn(usize) -> Result<()> + Sync);

/// What one pass found in one shard.
struct Found {
    records: Vec<Option<Record>>,
    pages: usize,
    /// The shard's write-time when the pass began.
    write_time: Epoch,
    /// At the end of the pass, the shard had forgotten no key written after this epoch.
    complete_after: Epoch,
}

impl Found {
    fn is_confirmed_by(&self, later: &Self) -> bool {
        self.sightings().zip(later.sightings()).all(|(first, second)| first.is_confirmed_by(second))
    }

    fn sightings(&self) -> impl Iterator<Item = Sighting> {
        let Self { write_time, complete_after, .. } = *self;
        self.records.iter().map(move |record| match record {
            Some(record) => Sighting::Version(record.version, record.arrived_at),
            None => Sighting::Nothing { write_time, complete_after },
        })
    }
}

impl Reader {
    /// The latest version of each key, tombstones included, with values cut to `value_limit`. That of a
    /// collection is left out.
    pub async fn get_many(
        &self,
        cache: &str,
        keys: &[Bytes],
        value_limit: Option<u32>,
        room: Room<'_>,
    ) -> Result<Vec<Option<Record>>> {
        self.env.life.check_serving()?;
        if self.env.version() == FormatVersion::V1 {
            return self.get_each(cache, keys, room).await;
        }
        let mut parts = BTreeMap::<ShardId, Vec<Bytes>>::new();
        let shards: Vec<_> = keys.iter().map(|key| self.meta.cell().shard_of(key)).collect();
        shards
            .iter()
            .zip(keys)
            .for_each(|(&shard, key)| parts.entry(shard).or_default().push(key.clone()));

        let read = || async {
            let id = self.meta.live_cache(cache).await?;
            for _ in 0..TRIES {
                let found = self.pass(id, &parts, value_limit, room).await?;
                let is_one_query = found.iter().map(|found| found.pages).sum::<usize>() <= 1;
                if is_one_query || {
                    let later = self.pass(id, &parts, Some(0), &|_| Ok(())).await?;
                    found.iter().zip(&later).all(|(found, later)| found.is_confirmed_by(later))
                } {
                    let records = found.into_iter().map(|found| found.records.into_iter());
                    let mut records: BTreeMap<_, _> = parts.keys().zip(records).collect();
                    return Ok(shards
                        .iter()
                        .map(|shard| records.get_mut(shard)?.next()?)
                        .collect());
                }
            }
            self.get_locked(cache, keys, value_limit, room).await
        };
        self.meta.on_cache(cache, read).await
    }

    async fn pass(
        &self,
        cache: CacheId,
        parts: &BTreeMap<ShardId, Vec<Bytes>>,
        value_limit: Option<u32>,
        room: Room<'_>,
    ) -> Result<Vec<Found>> {
        let bytes = &AtomicUsize::new(0);
        let reads = parts.iter().map(|(&shard, keys)| async move {
            let mut found = Found {
                records: Vec::new(),
                pages: 0,
                write_time: Epoch(u64::MAX),
                complete_after: Epoch(0),
            };
            while let Some(keys) = keys[found.records.len()..].chunks(PAGE_KEYS).next() {
                let query =
                    Query::GetMany { keys: keys.to_vec(), now: self.env.now(), value_limit };
                let read = Read { shard, cache, consistency: ReadConsistency::Latest, query };
                let Answer::Records { records, write_time, complete_after } =
                    self.shards.read(read).await?
                else {
                    return Err(unexpected());
                };
                if !(1..=keys.len()).contains(&records.len()) {
                    return Err(unexpected());
                }
                let size = size(&records);
                room(bytes.fetch_add(size, Relaxed) + size)?;
                found.records.extend(records);
                found.pages += 1;
                (found.write_time, found.complete_after) =
                    (found.write_time.min(write_time), complete_after);
                tokio::task::coop::consume_budget().await;
            }
            Ok(found)
        });
        try_join_all(reads.collect::<Vec<_>>()).await
    }

    async fn get_locked(
        &self,
        cache: &str,
        keys: &[Bytes],
        value_limit: Option<u32>,
        room: Room<'_>,
    ) -> Result<Vec<Option<Record>>> {
        let too_many =
            || Error::Unavailable("the keys kept changing, and are too much to lock".into());
        limits::check_batch(keys.len(), keys.iter().map(Bytes::len).sum())
            .map_err(|_| too_many())?;
        let ops = keys.iter().map(|key| Op::new(key.clone(), Action::Read)).collect();
        let batch = Batch { ops, return_outcomes: true, ..Batch::default() };
        let committed = Box::pin(self.writer.batch(cache, batch, &[], &Default::default()))
            .await?
            .map_err(Rejected::into_error)?;
        let mut records: Vec<_> =
            committed.outcomes.into_iter().map(|outcome| outcome.record).collect();
        for Record { value, omitted, collection, .. } in records.iter_mut().flatten() {
            let (Some(value), None) = (value, collection) else { continue };
            let whole = value.len() + *omitted as usize;
            let wanted = value_limit.map_or(whole, |limit| whole.min(limit as usize));
            if value.len() < wanted {
                return Err(too_many());
            }
            (*value, *omitted) = (value.slice(..wanted), (whole - wanted) as u32);
        }
        room(size(&records)).map(|()| records)
    }

    /// Format 1 has no multi-key query, so until the cluster is upgraded each key is read alone.
    async fn get_each(
        &self,
        cache: &str,
        keys: &[Bytes],
        room: Room<'_>,
    ) -> Result<Vec<Option<Record>>> {
        let get = |key| self.get(cache, Get { key, with_deleted: true, ..Get::default() });
        let mut reads = stream::iter(keys.to_vec()).map(get).buffered(16).boxed();
        let (mut records, mut bytes) = (Vec::new(), 0);
        while let Some(record) = reads.try_next().await? {
            bytes += size(std::slice::from_ref(&record));
            room(bytes)?;
            records.push(record);
        }
        Ok(records)
    }
}

fn size(records: &[Option<Record>]) -> usize {
    size_of_val(records) + records.iter().flatten().map(Record::size).sum::<usize>()
}
