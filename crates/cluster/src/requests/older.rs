//! Goes back through one key's history, a page at a time.

use asof_core::shard::{Answer, Query};
use asof_core::{CacheId, HistoryPage, Record, Result, Version};
use asof_format::peer::{Read, ReadConsistency};
use bytes::Bytes;

use super::pages::unexpected;
use crate::routing::ShardClient;

/// Most searches end within a few versions, so pages start at this size and grow.
const FIRST_PAGE: u32 = 8;
const LARGEST_PAGE: u32 = 4096;

/// A key's kept versions, newest first.
pub(super) struct OlderVersions<'a> {
    shards: &'a ShardClient,
    cache: CacheId,
    key: &'a Bytes,
    before: Option<Version>,
    page: std::vec::IntoIter<Record>,
    /// The size of the next page, or 0 after the last.
    limit: u32,
}

impl<'a> OlderVersions<'a> {
    /// They start below `before`.
    pub(super) fn new(
        shards: &'a ShardClient,
        (cache, key): (CacheId, &'a Bytes),
        before: Option<Version>,
    ) -> Self {
        Self { shards, cache, key, before, page: Default::default(), limit: FIRST_PAGE }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Record>> {
        let Self { shards, cache, key, before, limit, .. } = *self;
        if self.page.as_slice().is_empty() && limit > 0 {
            let (shard, now) = (shards.local.replicas.meta.shard_of(key), shards.locator.env.now());
            let query = Query::History { key: key.clone(), now, before, limit, value_limit: None };
            let read = Read { shard, cache, consistency: ReadConsistency::Latest, query };
            let Answer::History(HistoryPage { records, more }) =
                Box::pin(shards.read(read)).await?
            else {
                return Err(unexpected());
            };
            self.before = records.last().map(|oldest| oldest.version).filter(|_| more);
            self.limit = self.before.map_or(0, |_| (limit * 8).min(LARGEST_PAGE));
            self.page = records.into_iter();
        }
        Ok(self.page.next())
    }
}
