//! Goes back through one key's history, a page at a time.

use asof_core::shard::{Answer, Query};
use asof_core::{CacheId, HistoryPage, Record, Result, Version};
use asof_format::peer::{Read, ReadConsistency};
use bytes::Bytes;

use super::pages::unexpected;
use super::read::Reader;

/// Most searches end within a few versions, so pages start at this size and grow.
const FIRST_PAGE: u32 = 8;
const LARGEST_PAGE: u32 = 4096;

impl Reader {
    /// Visits a key's kept versions below `before`, newest first, while `visit` returns `true`.
    pub(super) async fn visit_older(
        &self,
        (cache, key): (CacheId, &Bytes),
        mut before: Option<Version>,
        mut visit: impl FnMut(&Record) -> bool,
    ) -> Result<()> {
        let (shard, mut limit) = (self.meta.cell().shard_of(key), FIRST_PAGE);
        loop {
            let (key, now) = (key.clone(), self.env.now());
            let query = Query::History { key, now, before, limit, value_limit: None };
            let read = Read { shard, cache, consistency: ReadConsistency::Latest, query };
            let Answer::History(HistoryPage { records, more }) =
                Box::pin(self.shards.read(read)).await?
            else {
                return Err(unexpected());
            };
            let oldest = records.last().map(|oldest| oldest.version);
            if !records.iter().all(&mut visit) || !more || oldest.is_none() {
                return Ok(());
            }
            (before, limit) = (oldest, (limit * 8).min(LARGEST_PAGE));
        }
    }
}
