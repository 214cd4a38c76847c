//! Diffs, of everybody's changes or of one writer's.

use std::sync::Arc;

use asof_core::rows::LastRun;
use asof_core::shard::Query;
use asof_core::{By, CacheId, Diff, Difference, Epoch, Error, Page, Result, Version};
use asof_format::peer::ReadConsistency::Closed;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::merge::{Source, merged};
use super::pages::{Pages, pages, unexpected};
use super::read::Reader;
use super::read_pin::ReadPin;

/// How many keys have their histories read at a time.
const CONCURRENT_KEYS: usize = 32;

impl Reader {
    /// The rows that differ between two moments, in key order.
    pub async fn diff(
        self: &Arc<Self>,
        cache: &str,
        diff: Diff,
        owner: &str,
    ) -> Result<Pages<Difference>> {
        self.meta.on_cache(cache, || self.diff_once(cache, diff.clone(), owner)).await
    }

    async fn diff_once(
        self: &Arc<Self>,
        name: &str,
        diff: Diff,
        owner: &str,
    ) -> Result<Pages<Difference>> {
        let Diff { from, to, prefix, after, by_version, by, staged } = diff;
        if by.is_some() && staged.is_some() {
            return Err(Error::Invalid("a staged load has no writers yet".into()));
        }
        let pins = vec![
            ReadPin::new(&self.moments, name, &from, owner, false).await?,
            ReadPin::new(&self.moments, name, &to, owner, false).await?,
        ];
        let (cache, from, to) = (pins[0].cache, pins[0].at, pins[1].at);
        if pins[1].cache != cache {
            let why =
                format!("the cache {name:?} was dropped and made again between those moments");
            return Err(Error::Invalid(why));
        }
        if by.is_some() && from.epoch > to.epoch {
            return Err(Error::Invalid(
                "for one writer's changes, give the earlier moment first".into(),
            ));
        }
        let staged = self.staged(cache, staged.as_ref()).await?;
        let narrowed = by.map(|by| {
            let (reader, from, to) = (self.clone(), from.epoch, to.epoch);
            WriterDiff { reader, cache, from, to, by, by_version }
        });
        let (epoch, by_version) = (from.epoch.max(to.epoch), by_version || narrowed.is_some());
        let query = move |after, _| Query::Diff {
            from,
            to,
            prefix: prefix.clone(),
            by_version,
            after,
            staged,
        };
        let (consistency, limit) = (Closed(epoch), u64::MAX);
        let source =
            Source { cache, consistency, epoch, pins, after, reverse: false, limit, query };
        let rows = merged(&self.shards, source).await?;
        match narrowed {
            Some(narrowed) => Box::pin(narrowed.narrow(rows)).await,
            None => Ok(rows),
        }
    }
}

/// Narrows a diff to the changes of one writer.
struct WriterDiff {
    reader: Arc<Reader>,
    cache: CacheId,
    from: Epoch,
    to: Epoch,
    by: By,
    /// Whether rows that have the same value on both sides are listed.
    by_version: bool,
}

impl WriterDiff {
    /// `written` must list every row that was written between the epochs.
    async fn narrow(self, mut written: Pages<Difference>) -> Result<Pages<Difference>> {
        let first = self.page(written.try_next().await?.ok_or_else(unexpected)?).await?;
        Ok(pages(first, (self, written), |(diff, mut written)| async move {
            let Some(page) = written.try_next().await? else { return Ok(None) };
            Ok(Some((diff.page(page).await?, (diff, written))))
        }))
    }

    async fn page(&self, Page { epoch, rows }: Page<Difference>) -> Result<Page<Difference>> {
        let keys = rows.chunk_by(|a, b| a.position.key == b.position.key);
        let keys: Vec<_> = keys.map(|rows| self.key(rows)).collect();
        let mut rows: Vec<_> = stream::iter(keys).buffered(CONCURRENT_KEYS).try_concat().await?;
        rows.retain(|row| {
            let [before, after] = [&row.before, &row.after]
                .map(|side| side.as_ref().and_then(|it| it.value.as_ref()));
            self.by_version || before != after
        });
        Ok(Page { epoch, rows })
    }

    /// `rows` are of one key.
    async fn key(&self, rows: &[Difference]) -> Result<Vec<Difference>> {
        let mut runs: Vec<_> = rows.iter().cloned().map(LastRun::new).collect();
        if let Some(writes) = runs.iter().map(LastRun::only_write).collect::<Option<Vec<_>>>() {
            runs.iter_mut().zip(&writes).for_each(|(run, write)| run.take(&self.by, write));
            return Ok(runs.into_iter().filter_map(LastRun::finish).collect());
        }
        let last = rows.iter().map(|row| row.after.as_ref().map(|after| after.version));
        let last = last.collect::<Option<Vec<_>>>().and_then(|last| last.into_iter().max());
        let key = (self.cache, &rows[0].position.key);
        let search =
            self.reader.visit_older(key, last.map(|last| Version(last.0 + 1)), |version| {
                if (self.from.next()..=self.to).contains(&version.arrived_at) {
                    // The rows are in the order of their business times.
                    let place = rows
                        .binary_search_by_key(&version.valid_from, |row| row.position.valid_from);
                    place.into_iter().for_each(|place| runs[place].take(&self.by, version));
                }
                version.arrived_at > self.from && runs.iter().any(LastRun::needs_older)
            });
        search.await?;
        let horizon = self.reader.meta.read().catalog.cache(self.cache).map(|cache| cache.horizon);
        runs.retain(|run| horizon <= Some(self.from) || run.is_certain());
        Ok(runs.into_iter().filter_map(LastRun::finish).collect())
    }
}
