//! What changed, epoch by epoch: watching, charting and stepping. None of it needs a scan.

use std::sync::Arc;

use asof_core::shard::{Answer, Query};
use asof_core::{
    Activity, Bucket, CacheId, Closed, Direction, Epoch, Page, Record, Result, ShardId, Version,
    Watch,
};
use bytes::Bytes;
use futures_util::future::try_join_all;

use super::pages::pages;
use super::read::unexpected;
use super::{Host, Node, Pages};
use crate::peer::{Need, Question};

const MOST_BUCKETS: u32 = 4_096;

impl Node {
    /// The first page is empty and has the epoch of `from`; at least one follows each tick.
    pub async fn watch(&self, cache: &str, watch: Watch) -> Result<Pages<Record>> {
        let host = self.ready_host()?;
        let (cache, Closed { epoch: done, .. }) = host.cache_at(cache, &watch.from).await?;
        // A snapshot can be read below the horizon, but the writes that followed it are gone.
        let need = Need::Changes { after: done, last: done };
        host.nearest(cache, need, done, Direction::Later, done).await?;

        let feed = Feed { host: host.clone(), cache, watch, done, reading: None };
        Ok(pages(Page { epoch: done, rows: Vec::new() }, feed, |mut feed| async move {
            let over = feed.watch.until.is_some_and(|until| feed.done >= until);
            Ok(if over { None } else { Some((feed.page().await?, feed)) })
        }))
    }

    /// A cache's writes over its kept history.
    pub async fn activity(&self, cache: &str, activity: Activity) -> Result<Vec<Bucket>> {
        let host = self.ready_host()?;
        let cache = host.live_cache(cache).await?;
        let (horizon, last) = host.readable(cache);
        if horizon > last {
            return Ok(Vec::new());
        }
        let buckets = u64::from(activity.buckets.clamp(1, MOST_BUCKETS));
        let (first, width) = (horizon, (last.0 - horizon.0 + 1).div_ceil(buckets));
        let query = Query::Activity { first, last, width };
        let mut writes = vec![0; (last.0 - first.0 + 1).div_ceil(width) as usize];
        for answer in host.ask_all(Question { cache, need: Need::Closed(last), query }).await? {
            let Answer::Counts(counts) = answer else { return Err(unexpected()) };
            writes.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
        }
        let meta = host.meta.read();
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
        let host = self.ready_host()?;
        let cache = host.live_cache(cache).await?;
        let (horizon, last) = host.readable(cache);
        if horizon > last {
            return Ok(None);
        }
        let nearest = host.nearest(cache, Need::Closed(last), from, direction, last).await?;
        Ok(nearest.and_then(|epoch| host.meta.read().timeline.closed(epoch)))
    }
}

impl Host {
    /// A cache's horizon, and read-time.
    fn readable(&self, cache: CacheId) -> (Epoch, Epoch) {
        let meta = self.meta.read();
        let horizon = meta.catalog.cache(cache).map(|cache| cache.horizon);
        (horizon.unwrap_or_default(), meta.timeline.read_time())
    }

    async fn ask_all(&self, question: Question) -> Result<Vec<Answer>> {
        try_join_all(self.shards().map(|shard| self.query(shard, question.clone()))).await
    }

    async fn nearest(
        &self,
        cache: CacheId,
        need: Need,
        from: Epoch,
        direction: Direction,
        last: Epoch,
    ) -> Result<Option<Epoch>> {
        let question = Question { cache, need, query: Query::Step { from, direction, last } };
        let epochs = self.ask_all(question).await?.into_iter().filter_map(|answer| match answer {
            Answer::Epoch(epoch) => epoch,
            _ => None,
        });
        Ok(if direction == Direction::Later { epochs.min() } else { epochs.max() })
    }
}

/// A watch. It holds no rows and no pin: a reader that falls behind the horizon gets an error.
struct Feed {
    host: Arc<Host>,
    cache: CacheId,
    watch: Watch,
    /// Every write up to this epoch is delivered.
    done: Epoch,
    reading: Option<Reading>,
}

/// How far the delivery of an epoch has come. Shards go in the order of their ids.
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
            let need = Need::Changes { after: epoch.previous(), last: epoch };
            let answer =
                self.host.query(shard, Question { cache: self.cache, need, query }).await?;
            let Answer::Changes { rows: found, next } = answer else { return Err(unexpected()) };
            rows = found;
            let shard = if next.is_some() { shard } else { ShardId(shard.0 + 1) };
            if shard.0 < self.host.admission.shards {
                self.reading = Some(Reading { epoch, shard, after: next });
            } else {
                self.done = epoch;
            }
        }
        Ok(Page { epoch: self.done, rows })
    }

    /// Waits for read-time to move, and passes over the epochs in which nothing changed.
    async fn find_next_epoch(&mut self) -> Result<()> {
        let (host, after) = (&self.host, self.done);
        host.meta.until(|meta| meta.timeline.read_time() > after).await;
        let read_time = host.meta.read().timeline.read_time();
        let last = self.watch.until.map_or(read_time, |until| until.min(read_time));
        let need = Need::Changes { after, last };
        let next = host.nearest(self.cache, need, after, Direction::Later, last).await?;
        self.done = next.map_or(last, Epoch::previous);
        self.reading = next.map(|epoch| Reading { epoch, shard: ShardId(0), after: None });
        Ok(())
    }
}
