//! Merges the shards' rows, each in key order, into one stream of pages.

use std::collections::VecDeque;
use std::sync::Arc;

use asof_core::rows::passes_filters;
use asof_core::shard::{Answer, Query};
use asof_core::{CacheId, Difference, Epoch, Page, Position, Record, Result, ShardId, WallTime};
use asof_format::peer::{Read, ReadConsistency};
use futures_util::future::try_join_all;

use super::collections::Collections;
use super::pages::{Pages, pages, unexpected};
use super::read_pin::ReadPin;
use crate::routing::ShardClient;

/// A page ends once it has this many bytes.
const PAGE_BYTES: usize = 1 << 20;

/// A row type that shards return in key order.
pub(super) trait Row: Sized + Send + Sync + 'static {
    fn place(&self) -> (&[u8], Option<WallTime>);
    fn bytes(&self) -> usize;
    fn from_answer(answer: Answer) -> Option<(Vec<Self>, Option<Position>)>;
    fn has_collection(&self) -> bool;
    /// Fills in its collections, and returns whether `query` then still selects it.
    fn fill(
        &mut self,
        collections: &Collections,
        query: &Query,
    ) -> impl Future<Output = Result<bool>> + Send;
}

impl Row for Record {
    fn place(&self) -> (&[u8], Option<WallTime>) {
        (&self.key, self.valid_from)
    }

    fn bytes(&self) -> usize {
        self.size() + 64
    }

    fn from_answer(answer: Answer) -> Option<(Vec<Self>, Option<Position>)> {
        let Answer::Rows { rows, next } = answer else { return None };
        Some((rows, next))
    }

    fn has_collection(&self) -> bool {
        self.collection.is_some()
    }

    async fn fill(&mut self, collections: &Collections, query: &Query) -> Result<bool> {
        let Query::Scan { view, selection, value_limit, .. } = query else {
            return Err(unexpected());
        };
        if selection.filters.is_empty() {
            return collections.fill(self, view.closed(), *value_limit).await.map(|()| true);
        }
        collections.fill(self, view.closed(), None).await?;
        let value = self.value.get_or_insert_default();
        let passes = passes_filters(selection, value);
        self.omitted +=
            value.split_off(value.len().min(value_limit.unwrap_or(u32::MAX) as usize)).len() as u32;
        Ok(passes)
    }
}

impl Row for Difference {
    fn place(&self) -> (&[u8], Option<WallTime>) {
        (&self.position.key, self.position.valid_from)
    }

    fn bytes(&self) -> usize {
        self.before.iter().chain(&self.after).map(Row::bytes).sum()
    }

    fn from_answer(answer: Answer) -> Option<(Vec<Self>, Option<Position>)> {
        let Answer::Differences { rows, next } = answer else { return None };
        Some((rows, next))
    }

    fn has_collection(&self) -> bool {
        self.before.iter().chain(&self.after).any(Row::has_collection)
    }

    async fn fill(&mut self, collections: &Collections, query: &Query) -> Result<bool> {
        let &Query::Diff { from, to, by_version, .. } = query else { return Err(unexpected()) };
        Box::pin(collections.fill_difference(self, Some([from, to]), false)).await?;
        Ok(by_version || !Record::have_same_value(self.before.as_ref(), self.after.as_ref()))
    }
}

struct Cursor<T> {
    shard: ShardId,
    rows: VecDeque<T>,
    after: Option<Position>,
    exhausted: bool,
}

impl<T> Cursor<T> {
    /// Whether the merge must fetch more rows from this shard before it can pick the next row.
    fn needs_refill(&self) -> bool {
        self.rows.is_empty() && !self.exhausted
    }
}

/// What to merge.
pub(super) struct Source<Q> {
    pub(super) cache: CacheId,
    pub(super) consistency: ReadConsistency,
    /// The epoch that the pages carry.
    pub(super) epoch: Epoch,
    pub(super) pins: Vec<ReadPin>,
    pub(super) after: Option<Position>,
    pub(super) reverse: bool,
    pub(super) limit: u64,
    /// Builds a shard's query from the position to resume after and the count of rows still wanted.
    pub(super) query: Q,
    /// Whether collections get their JSON.
    pub(super) fills: bool,
}

struct Merge<T, Q> {
    shards: Arc<ShardClient>,
    source: Source<Q>,
    cursors: Vec<Cursor<T>>,
}

/// The first page is read before this returns, so most errors come before any row.
pub(super) async fn merged<T, Q>(shards: &Arc<ShardClient>, source: Source<Q>) -> Result<Pages<T>>
where
    T: Row,
    Q: Fn(Option<Position>, u64) -> Query + Send + Sync + 'static,
{
    let cursor = |shard| Cursor {
        shard,
        rows: VecDeque::new(),
        after: source.after.clone(),
        exhausted: false,
    };
    let cursors = shards.locator.env.shards().map(cursor).collect();
    let mut merge = Merge { shards: shards.clone(), source, cursors };
    let first = merge.page().await?;
    Ok(pages(first, merge, |mut merge| async move {
        let more = merge.cursors.iter().any(|cursor| !cursor.exhausted || !cursor.rows.is_empty());
        Ok(if more && merge.source.limit > 0 { Some((merge.page().await?, merge)) } else { None })
    }))
}

impl<T: Row, Q: Fn(Option<Position>, u64) -> Query> Merge<T, Q> {
    /// Does a bounded amount of work, so a page can be empty if a filter matches few rows.
    async fn page(&mut self) -> Result<Page<T>> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for _ in 0..2 * self.cursors.len() {
            self.refill().await?;
            while self.source.limit > 0 && bytes < PAGE_BYTES {
                let Some(row) = self.next_row() else { break };
                bytes += row.bytes();
                self.source.limit -= 1;
                rows.push(row);
            }
            if self.source.limit == 0 || !self.cursors.iter().any(Cursor::needs_refill) {
                break;
            }
        }
        Ok(Page { epoch: self.source.epoch, rows })
    }

    async fn refill(&mut self) -> Result<()> {
        for pin in &mut self.source.pins {
            pin.keep().await;
        }
        let Self {
            shards,
            source: Source { cache, consistency, limit, query, fills, .. },
            cursors,
        } = self;
        let refills = cursors.iter_mut().filter(|cursor| cursor.needs_refill()).map(|cursor| {
            let query = query(cursor.after.take(), *limit);
            let read =
                Read { shard: cursor.shard, cache: *cache, consistency: *consistency, query };
            async {
                let query = read.query.clone();
                let answer = shards.read(read).await?;
                let (mut rows, next) = T::from_answer(answer).ok_or_else(unexpected)?;
                if *fills && rows.iter().any(T::has_collection) {
                    rows =
                        Box::pin(filled(rows, &Collections::new(shards, *cache), &query)).await?;
                }
                (cursor.rows, cursor.exhausted) = (rows.into(), next.is_none());
                cursor.after = next;
                Result::<()>::Ok(())
            }
        });
        try_join_all(refills.collect::<Vec<_>>()).await?;
        tokio::task::yield_now().await;
        Ok(())
    }

    fn next_row(&mut self) -> Option<T> {
        if self.cursors.iter().any(Cursor::needs_refill) {
            return None;
        }
        let heads = self.cursors.iter().enumerate();
        let heads = heads.filter_map(|(at, cursor)| Some((cursor.rows.front()?.place(), at)));
        let (_, at) = if self.source.reverse { heads.max() } else { heads.min() }?;
        self.cursors[at].rows.pop_front()
    }
}

async fn filled<T: Row>(rows: Vec<T>, collections: &Collections, query: &Query) -> Result<Vec<T>> {
    let mut selected = Vec::with_capacity(rows.len());
    for mut row in rows {
        if !row.has_collection() || row.fill(collections, query).await? {
            selected.push(row);
        }
    }
    Ok(selected)
}
