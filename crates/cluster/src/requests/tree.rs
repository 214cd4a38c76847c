//! Adds up a level of the key tree from the pages of every shard.
//!
//! The shards walk their keys side by side. Once all are past a branch its sum is final, and it is
//! either among the largest so far or added to the rest. So memory does not grow with the number of
//! branches. Each page reads the latest state of its own moment, and nothing is pinned.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::shard::{Answer, Query, TreeWalk};
use asof_core::{
    Branch, CacheId, Epoch, Error, HotKey, KeyTree, Moment, Result, ShardId, TreeLevel, Version,
    limits,
};
use asof_format::peer::{Read, ReadConsistency};
use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::pages::unexpected;
use super::read::Reader;
use crate::env::spawn;
use crate::routing::ShardClient;

const SEPARATOR: &str = ":";
const BRANCHES: u32 = 1_000;
/// Growth covers at most this long, in so many periods.
const GROWTH: (Duration, u32) = (Duration::from_secs(300), 10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// With more unfinished branches than this, only the shard that is furthest behind goes on.
const OPEN_BRANCHES: usize = 100_000;

type Cursor = Option<(Bytes, Version)>;

struct Sum {
    shards: Arc<ShardClient>,
    cache: CacheId,
    consistency: ReadConsistency,
    walk: TreeWalk,
    limit: usize,
    /// The shards that have more keys.
    cursors: BTreeMap<ShardId, Cursor>,
    /// The unfinished branches, by their prefix and whether they are keys.
    open: BTreeMap<(Bytes, bool), Branch>,
    level: TreeLevel,
}

impl Reader {
    /// Reports progress about ten times a second, and ends with the complete level.
    pub async fn tree(
        &self,
        cache: &str,
        KeyTree { prefix, separator, limit }: KeyTree,
    ) -> Result<BoxStream<'static, Result<TreeLevel>>> {
        let (separator, limit) = (separator.unwrap_or(SEPARATOR.into()), limit.unwrap_or(BRANCHES));
        limits::check_branches(limit).and(limits::check_key(prefix.len() + separator.len()))?;
        let walk = TreeWalk { prefix, separator: separator.into(), ..TreeWalk::default() };
        let sum =
            self.meta.on_cache(cache, || self.begin_sum(cache, walk.clone(), limit, true)).await?;
        let reports = stream::try_unfold(Some(sum), async |sum| {
            let Some(mut sum) = sum else { return Ok(None) };
            let report = sum.advance().await?;
            let sum = (!report.is_complete).then_some(sum);
            Ok(Some((report, sum)))
        });
        Ok(reports.boxed())
    }

    /// The keys whose latest values are largest.
    pub(super) async fn largest_keys(&self, cache: &str, limit: u32) -> Result<Vec<Branch>> {
        let begin = || self.begin_sum(cache, TreeWalk::default(), limit, false);
        let mut sum = self.meta.on_cache(cache, begin).await?;
        loop {
            if let TreeLevel { is_complete: true, branches, .. } = sum.advance().await? {
                return Ok(branches);
            }
        }
    }

    /// Sets the size of each key. They are read one by one, so that a hot key is never locked.
    pub(super) async fn fill_in_sizes(&self, cache: &str, keys: &mut [HotKey]) -> Result<()> {
        let (cache, consistency) = if self.moments.can_pin() {
            (self.latest_cache(cache).await?, ReadConsistency::Latest)
        } else {
            // Without a quorum, the sizes are those that a replica last heard of.
            let (cache, at) = self.moments.cache_at(cache, &Moment::ReadTime).await?;
            (cache, ReadConsistency::Closed(at.epoch))
        };
        let reads = keys.iter_mut().map(async |hot| {
            let (keys, shard) = (vec![hot.key.clone()], self.meta.cell().shard_of(&hot.key));
            let query = Query::GetMany { keys, now: self.env.now(), value_limit: Some(0) };
            let read = Read { shard, cache, consistency, query };
            let Answer::Records { mut records, .. } = self.shards.read(read).await? else {
                return Err(unexpected());
            };
            let record = records.pop().flatten().filter(|record| !record.is_deleted());
            hot.bytes = record.map_or(0, |record| hot.key.len() as u64 + u64::from(record.omitted));
            Ok(())
        });
        try_join_all(Vec::from_iter(reads)).await.map(drop)
    }

    async fn begin_sum(
        &self,
        name: &str,
        mut walk: TreeWalk,
        limit: u32,
        with_history: bool,
    ) -> Result<Sum> {
        self.env.check_upgraded("key tree")?;
        // A replica that has closed the present has every write that was acknowledged before now.
        let present =
            if self.moments.can_pin() { self.present(name).await? } else { Moment::ReadTime };
        let (cache, at) = self.moments.cache_at(name, &present).await?;
        let consistency = ReadConsistency::Closed(at.epoch);
        let (mut total, mut first) = (0, Epoch(0));
        for answer in self.ask_all(cache, consistency, Query::Resident).await? {
            let Answer::Resident { keys, complete_after } = answer else {
                return Err(unexpected());
            };
            (total, first) = (total + keys, first.max(complete_after));
        }
        let mut level =
            TreeLevel { total: walk.prefix.is_empty().then_some(total), ..TreeLevel::default() };
        walk.now = self.env.now();
        if with_history {
            (walk.periods, level.span) = self.periods(first);
        }
        Ok(Sum {
            shards: self.shards.clone(),
            cache,
            consistency,
            walk,
            limit: limit as usize,
            cursors: self.env.shards().map(|shard| (shard, None)).collect(),
            open: BTreeMap::new(),
            level,
        })
    }

    /// The epochs after which the periods of growth begin, none before `first`, and their span.
    fn periods(&self, first: Epoch) -> (Vec<Epoch>, Duration) {
        let (meta, now) = (self.meta.read(), self.env.now());
        let began = meta.timeline.closed(first).or_else(|| meta.timeline.closed(first.next()));
        let span = began.map_or(GROWTH.0, |began| now.since(began.closed_at).min(GROWTH.0));
        let start = |period: u32| match now.minus(span - span * period / GROWTH.1) {
            _ if period == 0 && span < GROWTH.0 => first,
            time => meta.closed_by(time).unwrap_or(first).max(first),
        };
        ((0..GROWTH.1).map(start).collect(), span)
    }
}

impl Sum {
    /// Works until there is progress to report, or the level is complete.
    async fn advance(&mut self) -> Result<TreeLevel> {
        let began = Instant::now();
        while !self.cursors.is_empty() {
            if began.elapsed() >= PROGRESS_INTERVAL {
                let TreeLevel { counted, total, .. } = self.level;
                return Ok(TreeLevel { counted, total, ..TreeLevel::default() });
            }
            self.read_pages().await?;
            self.close_branches();
        }
        self.keep_largest();
        let mut level = std::mem::take(&mut self.level);
        level.branches.sort_by_key(|branch| Reverse((branch.bytes, branch.history_bytes)));
        Ok(TreeLevel { is_complete: true, ..level })
    }

    async fn read_pages(&mut self) -> Result<()> {
        let slowest = self.cursors.values().min();
        let is_due = |cursor| self.open.len() < OPEN_BRANCHES || Some(cursor) == slowest;
        let due = self.cursors.iter().filter(|(_, cursor)| is_due(*cursor));
        // A task each, so that the shards are read on all cores, and never wait for a slow client.
        let reads = due.map(|(&shard, done)| {
            let query = Query::Tree { walk: self.walk.clone().into(), done: done.clone() };
            let read = Read { shard, cache: self.cache, consistency: self.consistency, query };
            let shards = self.shards.clone();
            AbortOnDropHandle::new(spawn(async move { (shard, shards.read(read).await) }))
        });
        let pages = try_join_all(Vec::from_iter(reads)).await;
        for (shard, page) in pages.map_err(|_| Error::Unavailable("the node is stopping".into()))? {
            let Answer::Tree { branches, others, rest, counted, next } = page? else {
                return Err(unexpected());
            };
            self.level.rest.add(&rest);
            self.level.others += others;
            self.level.counted += counted;
            for branch in branches {
                let sum = self.open.entry((branch.prefix.clone(), branch.is_key));
                sum.and_modify(|sum| sum.add(&branch)).or_insert(branch);
            }
            match next {
                Some(next) => self.cursors.insert(shard, Some(next)),
                None => self.cursors.remove(&shard),
            };
        }
        Ok(())
    }

    /// Takes the branches that every shard has passed.
    fn close_branches(&mut self) {
        let slowest = self.cursors.values().flatten().map(|(key, _)| key).min().cloned();
        let is_passed = |(prefix, is_key): &(Bytes, bool)| {
            slowest.as_ref().is_none_or(|key| prefix < key && (*is_key || !key.starts_with(prefix)))
        };
        while let Some(first) = self.open.first_entry().filter(|first| is_passed(first.key())) {
            let branch = first.remove();
            if branch.keys + branch.bytes + branch.history_bytes + branch.writes > 0 {
                self.level.branches.push(branch);
            }
            if self.level.branches.len() > 2 * self.limit {
                self.keep_largest();
            }
        }
    }

    /// Adds the branches past the limit to the rest.
    fn keep_largest(&mut self) {
        let TreeLevel { branches, others, rest, .. } = &mut self.level;
        if branches.len() <= self.limit {
            return;
        }
        let weight = |branch: &Branch| branch.bytes + branch.history_bytes;
        branches.sort_by_key(|branch| Reverse(weight(branch)));
        for branch in branches.drain(self.limit..) {
            *others += 1;
            rest.add(&branch);
        }
        self.walk.negligible = branches.last().map_or(u64::MAX, weight);
    }
}
