//! Diffs, of everybody's changes or of one writer's.

use std::sync::Arc;

use asof_core::rows::LastRun;
use asof_core::shard::{Answer, Query, View};
use asof_core::{By, Diff, Difference, Error, Page, Record, Result, Version};
use asof_format::peer::Read;
use asof_format::peer::ReadConsistency::Closed;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::collections::Collections;
use super::merge::{Row, Source, merged};
use super::older::OlderVersions;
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
        let Diff { from, to, prefix, after, by_version, by, staged, onto } = diff;
        if by.is_some() && staged.is_some() {
            return Err(Error::Invalid("a staged load has no writers yet".into()));
        }
        let mut pins = vec![
            ReadPin::new(&self.moments, name, &from, owner, false).await?,
            ReadPin::new(&self.moments, name, &to, owner, false).await?,
        ];
        let (cache, from, to) = (pins[0].cache, pins[0].at, pins[1].at);
        if pins[1].cache != cache {
            let why =
                format!("the cache {name:?} was dropped and made again between those moments");
            return Err(Error::Invalid(why));
        }
        if (by.is_some() || onto.is_some()) && from.epoch > to.epoch {
            return Err(Error::Invalid(
                "for one writer's changes, or an undo, give the earlier moment first".into(),
            ));
        }
        let staged = self.staged(cache, staged.as_ref()).await?;
        if let Some(onto) = &onto {
            pins.push(ReadPin::new(&self.moments, name, onto, owner, false).await?);
        }
        let (epoch, onto) = (from.epoch.max(to.epoch), pins.get(2).map(|pin| pin.at));
        let lists_all = by_version || by.is_some();
        let narrowed = (by.is_some() || onto.is_some()).then(|| {
            let collections = Collections::new(&self.shards, cache);
            Narrowing { collections, from, to, by, onto, by_version }
        });
        let query = move |after, _| Query::Diff {
            from,
            to,
            prefix: prefix.clone(),
            by_version: lists_all,
            after,
            staged,
        };
        let (consistency, limit) = (Closed(epoch), u64::MAX);
        let source = Source {
            cache,
            consistency,
            epoch,
            pins,
            after,
            reverse: false,
            limit,
            query,
            fills: narrowed.is_none(),
        };
        let rows = merged(&self.shards, source).await?;
        match narrowed {
            Some(narrowed) => Box::pin(narrowed.narrow(rows)).await,
            None => Ok(rows),
        }
    }
}

/// Narrows a diff to the changes of one writer, or to the members that can still be undone.
struct Narrowing {
    collections: Collections,
    from: asof_core::Closed,
    to: asof_core::Closed,
    by: Option<By>,
    onto: Option<asof_core::Closed>,
    /// Whether rows that have the same value on both sides are listed.
    by_version: bool,
}

impl Narrowing {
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
            self.by_version || !Record::have_same_value(row.before.as_ref(), row.after.as_ref())
        });
        Ok(Page { epoch, rows })
    }

    /// `rows` are of one key.
    async fn key(&self, rows: &[Difference]) -> Result<Vec<Difference>> {
        let mut narrowed = match &self.by {
            Some(by) => self.last_runs(by, rows).await?,
            None => rows.to_vec(),
        };
        for row in narrowed.iter_mut().filter(|row| row.has_collection()) {
            if let Some([before, after]) = Box::pin(self.undo_members(&row.position.key)).await? {
                (row.before, row.after) = (Some(before), Some(after));
                continue;
            }
            // A writer's run may start or end between the two epochs.
            let is_whole_span = row.before.iter().all(|it| it.arrived_at <= self.from.epoch)
                && row.after.iter().all(|it| it.superseded_at.is_none());
            let epochs = (self.by.is_none() || is_whole_span).then_some([self.from, self.to]);
            Box::pin(self.collections.fill_difference(row, epochs, self.onto.is_some())).await?;
        }
        Ok(narrowed)
    }

    /// The sides for an undo, if the key is a collection that others have written too.
    async fn undo_members(&self, key: &Bytes) -> Result<Option<[Record; 2]>> {
        let (Some(onto), Collections { shards, cache, .. }) = (self.onto, &self.collections) else {
            return Ok(None);
        };
        let (key, view) = (key.clone(), View::At(onto));
        let (shard, consistency) = (shards.local.replicas.meta.shard_of(&key), Closed(onto.epoch));
        let query = Query::Get { key, view, valid_at: None, live_only: true };
        let Answer::Record(Some(present)) =
            shards.read(Read { shard, cache: *cache, consistency, query }).await?
        else {
            return Ok(None);
        };
        if self.by.is_none() && present.arrived_at <= self.to.epoch {
            return Ok(None);
        }
        let is_unwanted = |version: &Record| {
            version.arrived_at <= self.to.epoch
                && self.by.as_ref().is_none_or(|by| by.matches(version.origin.as_deref()))
        };
        match self.collections.damage(&present, self.from.epoch, is_unwanted).await? {
            Some(damage) => self.collections.without(present, &damage).await.map(Some),
            None => Ok(None),
        }
    }

    async fn last_runs(&self, by: &By, rows: &[Difference]) -> Result<Vec<Difference>> {
        let mut runs: Vec<_> = rows.iter().cloned().map(LastRun::new).collect();
        if let Some(writes) = runs.iter().map(LastRun::only_write).collect::<Option<Vec<_>>>() {
            runs.iter_mut().zip(&writes).for_each(|(run, write)| run.take(by, write));
            return Ok(runs.into_iter().filter_map(LastRun::finish).collect());
        }
        let last = rows.iter().map(|row| row.after.as_ref().map(|after| after.version));
        let last = last.collect::<Option<Vec<_>>>().and_then(|last| last.into_iter().max());
        let (Collections { shards, cache, .. }, key) = (&self.collections, &rows[0].position.key);
        let mut versions =
            OlderVersions::new(shards, (*cache, key), last.map(|last| Version(last.0 + 1)));
        while runs.iter().any(LastRun::needs_older)
            && let Some(version) =
                versions.next().await?.filter(|it| it.arrived_at > self.from.epoch)
        {
            // The rows are in the order of their business times.
            let place =
                rows.binary_search_by_key(&version.valid_from, |row| row.position.valid_from);
            if let (Ok(place), true) = (place, version.arrived_at <= self.to.epoch) {
                runs[place].take(by, &version);
            }
        }
        let horizon = shards.local.meta.read().catalog.cache(*cache).map(|cache| cache.horizon);
        runs.retain(|run| horizon <= Some(self.from.epoch) || run.is_certain());
        Ok(runs.into_iter().filter_map(LastRun::finish).collect())
    }
}
