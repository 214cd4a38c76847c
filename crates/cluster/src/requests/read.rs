//! The read path: gets, histories, scans and aggregates.

use std::sync::Arc;

use asof_core::collection::{Collection, select};
use asof_core::member_op::{MemberOp, Selected};
use asof_core::rows::Tally;
use asof_core::shard::{Answer, Query, View};
use asof_core::{
    Aggregate, CacheId, CollectionType, Error, Fault, FormatVersion, Get, History, HistoryPage,
    LeaseId, Moment, Page, Position, Record, Result, Scan, StageRef, Thing, Totals, Validity,
    limits,
};
use asof_format::peer::Read;
use asof_format::peer::ReadConsistency::{self, Closed, Latest};
use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};

use super::collections::Collections;
use super::merge::{Source, merged};
use super::moments::{Moments, is_moving};
use super::pages::{Pages, unexpected};
use super::read_pin::ReadPin;
use super::write::Writer;
use crate::env::{Env, spawn};
use crate::routing::{MetaClient, ShardClient};

/// A shard is asked for at most this many rows at a time.
const SHARD_ROWS: u64 = 1_000;
const HISTORY_ROWS: u32 = 10_000;
/// How many times a read at `now` or `read-time` restarts because the horizon has passed its epoch.
const MAX_RESTARTS: usize = 3;

/// Serves reads of the latest state and of the past. A long read takes a lease held by `owner`.
pub struct Reader {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) shards: Arc<ShardClient>,
    pub(crate) moments: Arc<Moments>,
    pub(crate) writer: Arc<Writer>,
}

impl Reader {
    /// The cache that a read of the latest state goes to.
    pub(super) async fn latest_cache(&self, name: &str) -> Result<CacheId> {
        self.env.life.check_serving()?;
        self.meta.live_cache(name).await
    }

    /// One version of a key.
    pub async fn get(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        let Some((mut record, id, at)) = self.find(cache, get).await? else { return Ok(None) };
        if record.collection.is_some() {
            Collections::new(&self.shards, id).fill(&mut record, at, None).await?;
        }
        Ok(Some(record))
    }

    /// The same, but the value of a collection is left out.
    pub async fn get_string(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        Ok(self.find(cache, get).await?.map(|(record, ..)| record))
    }

    /// Reads members of a key's collection: the latest, or the one at a moment.
    pub async fn select(
        &self,
        cache: &str,
        (key, at): (Bytes, Option<Moment>),
        kind: CollectionType,
        op: Box<MemberOp>,
    ) -> Result<Result<Selected, Fault>> {
        if at.is_some() || self.env.version() == FormatVersion::V1 {
            let members =
                match Box::pin(self.find(cache, Get { key, at, ..Get::default() })).await? {
                    None => Collection::new(kind, Vec::new()),
                    Some((record, ..)) if record.collection_type() != Some(kind) => {
                        return Ok(Err(Fault::WrongType));
                    }
                    Some((record, id, at)) => {
                        Collections::new(&self.shards, id).members(&record, at).await?
                    }
                };
            return Ok(select(&members, &op, limits::SELECTED_BYTES));
        }
        let read = || async {
            let (cache, shard) = (self.latest_cache(cache).await?, self.meta.cell().shard_of(&key));
            let query =
                Query::Members { key: key.clone(), now: self.env.now(), kind, op: op.clone() };
            self.shards.read(Read { shard, cache, consistency: Latest, query }).await
        };
        match self.meta.on_cache(cache, read).await? {
            Answer::Selected(selected) => Ok(selected),
            _ => Err(unexpected()),
        }
    }

    /// A version as its shard returns it, its cache, and the epoch that was read.
    pub(super) async fn find(
        &self,
        cache: &str,
        get: Get,
    ) -> Result<Option<(Record, CacheId, Option<asof_core::Closed>)>> {
        let Get { key, at, version, valid_at, with_deleted } = get;
        if version.is_some() && (at.is_some() || valid_at.is_some()) {
            return Err(Error::Invalid("ask for a version or for a moment, not for both".into()));
        }
        // Tombstones are eventually forgotten, so a read at an epoch hides them to stay repeatable.
        let with_deleted = (with_deleted && at.is_none()) || version.is_some();
        let read = || async {
            let (cache, consistency, view) = match &at {
                None => (self.latest_cache(cache).await?, Latest, View::Latest(self.env.now())),
                Some(moment) => {
                    let (cache, at) = self.moments.cache_at(cache, moment).await?;
                    (cache, Closed(at.epoch), View::At(at))
                }
            };
            self.check_validity(cache, valid_at.map_or(Validity::Current, Validity::At))?;
            let query = match version {
                Some(version) => Query::Version { key: key.clone(), version },
                None => Query::Get { key: key.clone(), view, valid_at, live_only: !with_deleted },
            };
            let read = Read { shard: self.meta.cell().shard_of(&key), cache, consistency, query };
            let Answer::Record(record) = self.shards.read(read).await? else {
                return Err(unexpected());
            };
            let record = record.filter(|record| with_deleted || !record.is_deleted());
            Ok(record.map(|record| (record, cache, view.closed())))
        };
        self.meta.on_cache(cache, || newest(at.as_ref(), &read)).await
    }

    /// A key's kept versions, newest first.
    pub async fn history(&self, cache: &str, history: History) -> Result<HistoryPage> {
        let History { key, before, limit, value_limit } = history;
        let limit = limit.unwrap_or(HISTORY_ROWS).min(HISTORY_ROWS);
        let read = || async {
            let (cache, shard) = (self.latest_cache(cache).await?, self.meta.cell().shard_of(&key));
            let query = Query::History {
                key: key.clone(),
                now: self.env.now(),
                before,
                limit,
                value_limit,
            };
            let read = Read { shard, cache, consistency: Latest, query };
            let Answer::History(mut page) = self.shards.read(read).await? else {
                return Err(unexpected());
            };
            let collections = Collections::new(&self.shards, cache);
            page.more |= Box::pin(collections.describe_all(&mut page.records, value_limit)).await?;
            Ok(page)
        };
        self.meta.on_cache(cache, read).await
    }

    /// A moment that shows the cache's current state: `read-time` if nothing has changed since
    /// then, which saves a tick, or else `now`.
    pub async fn present(&self, cache: &str) -> Result<Moment> {
        if self.env.version() == FormatVersion::V1 {
            return Ok(Moment::Now);
        }
        let ask = || async {
            let cache = self.latest_cache(cache).await?;
            let epoch = self.meta.read().timeline.read_time();
            self.ask_all(cache, Latest, Query::ChangedSince { epoch, now: self.env.now() }).await
        };
        let is_changed = self.meta.on_cache(cache, ask).await?.contains(&Answer::Changed(true));
        Ok(if is_changed { Moment::Now } else { Moment::ReadTime })
    }

    pub(super) async fn ask_all(
        &self,
        cache: CacheId,
        consistency: ReadConsistency,
        query: Query,
    ) -> Result<Vec<Answer>> {
        let read =
            |shard| self.shards.read(Read { shard, cache, consistency, query: query.clone() });
        try_join_all(self.env.shards().map(read)).await
    }

    /// Rows in key order.
    pub async fn scan(&self, cache: &str, scan: Scan, owner: &str) -> Result<Pages<Record>> {
        let scan_once = || self.scan_once(cache, scan.clone(), owner);
        let pages = self.meta.on_cache(cache, || newest(scan.at.as_ref(), &scan_once)).await?;
        let omit_origins = |mut page: Page<Record>| {
            page.rows.iter_mut().for_each(|row| row.origin = None);
            page
        };
        Ok(if scan.omit_origins { pages.map_ok(omit_origins).boxed() } else { pages })
    }

    async fn scan_once(&self, cache: &str, scan: Scan, owner: &str) -> Result<Pages<Record>> {
        let Scan {
            at, selection, after, reverse, limit, value_limit, with_deleted, staged, ..
        } = scan;
        let limit = limit.unwrap_or(u64::MAX);
        let (cache, consistency, epoch, view, pins) = match at {
            Some(moment) => {
                let pin =
                    ReadPin::new(&self.moments, cache, &moment, owner, limit <= SHARD_ROWS).await?;
                let ReadPin { cache, at, .. } = pin;
                (cache, Closed(at.epoch), at.epoch, Some(View::At(at)), vec![pin])
            }
            None => {
                let cache = self.latest_cache(cache).await?;
                (cache, Latest, self.meta.read().timeline.read_time(), None, Vec::new())
            }
        };
        self.check_validity(cache, selection.validity)?;
        let staged = self.staged(cache, staged.as_ref()).await?;
        let (env, shards) = (self.env.clone(), u64::from(self.env.admission.shards));
        let query = move |after, wanted: u64| Query::Scan {
            view: view.unwrap_or_else(|| View::Latest(env.now())),
            selection: selection.clone(),
            after,
            reverse,
            // Twice the mean per shard, so that a short scan seldom needs a second round trip.
            limit: (wanted / shards).saturating_mul(2).saturating_add(8).min(SHARD_ROWS) as u32,
            value_limit,
            with_deleted,
            staged,
        };
        merged(
            &self.shards,
            Source { cache, consistency, epoch, pins, after, reverse, limit, query, fills: true },
        )
        .await
    }

    /// Counts and totals, which each shard works out for its own rows.
    pub async fn aggregate(
        &self,
        cache: &str,
        aggregate: Aggregate,
        owner: &str,
    ) -> Result<Totals> {
        self.meta.on_cache(cache, || self.aggregate_once(cache, &aggregate, owner)).await
    }

    async fn aggregate_once(
        &self,
        cache: &str,
        aggregate: &Aggregate,
        owner: &str,
    ) -> Result<Totals> {
        let Aggregate { at, selection, fields, group_by, staged } = aggregate;
        let mut pin = ReadPin::new(&self.moments, cache, at, owner, false).await?;
        self.check_validity(pin.cache, selection.validity)?;
        let (cache, at) = (pin.cache, pin.at);
        let staged = self.staged(cache, staged.as_ref()).await?;
        let mut total = Tally::default();
        let mut cursors: Vec<_> =
            self.env.shards().map(|shard| (shard, None::<Position>)).collect();
        while !cursors.is_empty() {
            pin.keep().await;
            let steps = cursors.drain(..).map(|(shard, after)| {
                let (selection, fields, group_by) =
                    (selection.clone(), fields.clone(), group_by.clone());
                let query = Query::Aggregate { at, selection, fields, group_by, after, staged };
                let (shards, read) = (
                    self.shards.clone(),
                    Read { shard, cache, consistency: Closed(at.epoch), query },
                );
                // A task each, so that the shards of this node are read on all its cores.
                spawn(async move { (shard, shards.read(read).await) })
            });
            let stopping = |_| Error::Unavailable("the node is stopping".into());
            for (shard, answer) in try_join_all(steps).await.map_err(stopping)? {
                let Answer::Tally { tally, collections, next } = answer? else {
                    return Err(unexpected());
                };
                total.merge(tally)?;
                for mut record in collections {
                    Collections::new(&self.shards, cache).fill(&mut record, Some(at), None).await?;
                    total.add_value(aggregate, &record.value.unwrap_or_default());
                }
                cursors.extend(next.map(|next| (shard, Some(next))));
            }
        }
        Ok(Totals { epoch: at.epoch, groups: total.finish(fields.len(), group_by.is_some()) })
    }

    /// The id of a cache's staged load, if one is named.
    pub(super) async fn staged(
        &self,
        cache: CacheId,
        name: Option<&String>,
    ) -> Result<Option<LeaseId>> {
        let Some(name) = name else { return Ok(None) };
        let find = |meta: &asof_core::meta::Meta| match meta
            .catalog
            .stage(&StageRef::Name(name.clone()))?
        {
            (id, stage) if stage.cache == cache => Ok(Some(id)),
            _ => Err(Error::NotFound(Thing::Stage, name.clone())),
        };
        Box::pin(self.meta.look_up(find)).await
    }

    fn check_validity(&self, cache: CacheId, validity: Validity) -> Result<()> {
        let plain =
            || self.meta.read().catalog.cache(cache).is_some_and(|c| !c.settings.bitemporal);
        if matches!(validity, Validity::At(_)) && plain() {
            return Err(Error::Invalid(Fault::NotBitemporal.to_string()));
        }
        Ok(())
    }
}

/// Retries a read at `now` or `read-time` if the horizon passes its epoch. In a cache with no
/// history, the next tick can do that to an unpinned read.
async fn newest<T, F>(moment: Option<&Moment>, read: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut tries = 0;
    loop {
        match read().await {
            Err(Error::TooOld(_)) if tries < MAX_RESTARTS && moment.is_some_and(is_moving) => {
                tries += 1
            }
            answer => return answer,
        }
    }
}
