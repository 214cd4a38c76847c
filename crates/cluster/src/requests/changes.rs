//! Changes by epoch: watches, write counts, and stepping to the next change. None needs a scan.

use std::sync::Arc;

use asof_core::shard::{Answer, Query};
use asof_core::{
    Activity, Bucket, CacheId, Closed, Direction, Epoch, Moment, Page, Record, Result, ShardId,
    Version, Watch,
};
use asof_format::peer::{Read, ReadConsistency};
use bytes::Bytes;

use super::collections::Collections;
use super::pages::{Pages, pages, unexpected};
use super::read::Reader;

const MAX_BUCKETS: u32 = 4_096;

impl Reader {
    /// The first page is empty and has the epoch of `from`; at least one follows each tick.
    pub async fn watch(self: &Arc<Self>, cache: &str, watch: Watch) -> Result<Pages<Record>> {
        let begin = || async {
            let (cache, Closed { epoch: done, .. }) =
                self.moments.cache_at(cache, &watch.from).await?;
            // A snapshot can be read below the horizon, but the writes that followed it are gone.
            let consistency = ReadConsistency::Changes { after: done, last: done };
            self.nearest(cache, consistency, done, Direction::Later, done)
                .await
                .map(|_| (cache, done))
        };
        let (cache, done) = self.meta.on_cache(cache, begin).await?;
        let feed = Feed { reader: self.clone(), cache, watch, done, reading: None };
        Ok(pages(Page { epoch: done, rows: Vec::new() }, feed, |mut feed| async move {
            let over = feed.watch.until.is_some_and(|until| feed.done >= until);
            Ok(if over { None } else { Some((feed.page().await?, feed)) })
        }))
    }

    /// Counts a cache's writes over its kept history, in buckets of epochs.
    pub async fn activity(&self, cache: &str, activity: Activity) -> Result<Vec<Bucket>> {
        self.meta.on_cache(cache, || self.activity_once(cache, &activity)).await
    }

    async fn activity_once(&self, cache: &str, activity: &Activity) -> Result<Vec<Bucket>> {
        let (cache, horizon, last) = self.readable(cache).await?;
        if horizon > last {
            return Ok(Vec::new());
        }
        let buckets = u64::from(activity.buckets.clamp(1, MAX_BUCKETS));
        let (first, width) = (horizon, (last.0 - horizon.0 + 1).div_ceil(buckets));
        let query = Query::Activity { first, last, width };
        let mut writes = vec![0; (last.0 - first.0 + 1).div_ceil(width) as usize];
        for answer in self.ask_all(cache, ReadConsistency::Closed(last), query).await? {
            let Answer::Counts(counts) = answer else { return Err(unexpected()) };
            writes.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
        }
        let meta = self.meta.read();
        let starts = (first.0..).step_by(width as usize);
        let bucket = |(start, writes): (u64, u64)| {
            let last = meta.timeline.closed(Epoch(start + width - 1).min(last))?;
            Some(Bucket { first: Epoch(start), last, writes })
        };
        Ok(starts.zip(writes).filter_map(bucket).collect())
    }

    /// The nearest readable epoch beyond `from` in which the cache changed.
    pub async fn step(
        &self,
        cache: &str,
        from: Epoch,
        direction: Direction,
    ) -> Result<Option<Closed>> {
        let step = || async {
            let (cache, horizon, last) = self.readable(cache).await?;
            if horizon > last {
                return Ok(None);
            }
            self.nearest(cache, ReadConsistency::Closed(last), from, direction, last).await
        };
        let nearest = self.meta.on_cache(cache, step).await?;
        Ok(nearest.and_then(|epoch| self.meta.read().timeline.closed(epoch)))
    }

    /// The live cache of this name, its horizon, and read-time.
    async fn readable(&self, name: &str) -> Result<(CacheId, Epoch, Epoch)> {
        let read_time = self.moments.resolve(&Moment::ReadTime).await?.epoch;
        let cache = self.meta.live_cache(name).await?;
        let horizon = self.meta.read().catalog.cache(cache).map(|cache| cache.horizon);
        Ok((cache, horizon.unwrap_or_default(), read_time))
    }

    async fn nearest(
        &self,
        cache: CacheId,
        consistency: ReadConsistency,
        from: Epoch,
        direction: Direction,
        last: Epoch,
    ) -> Result<Option<Epoch>> {
        let answers =
            self.ask_all(cache, consistency, Query::Step { from, direction, last }).await?;
        let epochs = answers.into_iter().filter_map(|answer| match answer {
            Answer::Epoch(epoch) => epoch,
            _ => None,
        });
        Ok(if direction == Direction::Later { epochs.min() } else { epochs.max() })
    }
}

/// The state of a watch. It holds no rows and no pin, so a reader that falls behind the horizon
/// gets an error.
struct Feed {
    reader: Arc<Reader>,
    cache: CacheId,
    watch: Watch,
    /// Every write up to this epoch is delivered.
    done: Epoch,
    reading: Option<Reading>,
}

/// The position within the epoch being delivered. Shards are read in order of id.
struct Reading {
    epoch: Epoch,
    shard: ShardId,
    after: Option<(Bytes, Version)>,
}

impl Feed {
    async fn page(&mut self) -> Result<Page<Record>> {
        if self.reading.is_none() {
            self.find_next_epoch().await?;
        }
        let mut rows = Vec::new();
        while let Some(Reading { epoch, shard, after }) = self.reading.take_if(|_| rows.is_empty())
        {
            let Watch { prefix, value_limit, .. } = self.watch.clone();
            let query = Query::Changes { epoch, prefix, value_limit, after };
            let consistency = ReadConsistency::Changes { after: epoch.previous(), last: epoch };
            let answer = self
                .reader
                .shards
                .read(Read { shard, cache: self.cache, consistency, query })
                .await?;
            let Answer::Changes { rows: found, next } = answer else { return Err(unexpected()) };
            rows = found;
            if let Some(by) = &self.watch.by {
                rows.retain(|row| by.matches(row.origin.as_deref()));
            }
            let collections = Collections::new(&self.reader.shards, self.cache);
            for row in rows.iter_mut().filter(|row| row.collection.is_some()) {
                Box::pin(collections.describe(row, None, value_limit)).await?;
            }
            let shard = if next.is_some() { shard } else { ShardId(shard.0 + 1) };
            if shard.0 < self.reader.env.admission.shards {
                self.reading = Some(Reading { epoch, shard, after: next });
            } else {
                self.done = epoch;
            }
        }
        Ok(Page { epoch: self.done, rows })
    }

    /// Waits for read-time to advance, and skips the epochs in which nothing changed.
    async fn find_next_epoch(&mut self) -> Result<()> {
        let (reader, after) = (&self.reader, self.done);
        reader.meta.cell().until(|meta| meta.timeline.read_time() > after).await;
        let read_time = reader.meta.read().timeline.read_time();
        let last = self.watch.until.map_or(read_time, |until| until.min(read_time));
        let consistency = ReadConsistency::Changes { after, last };
        let next = reader.nearest(self.cache, consistency, after, Direction::Later, last).await?;
        self.done = next.map_or(last, Epoch::previous);
        self.reading = next.map(|epoch| Reading { epoch, shard: ShardId(0), after: None });
        Ok(())
    }
}
