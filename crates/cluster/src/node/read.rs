//! Reads of one key, of many in order, and of their totals.

use asof_core::rows::Tally;
use asof_core::shard::{Answer, Query, View};
use asof_core::{
    Aggregate, CacheId, Diff, Difference, Error, Get, History, HistoryPage, Moment, Position,
    Record, Result, Scan, Totals, Validity,
};
use futures_util::future::try_join_all;

use super::merge::{Source, merged};
use super::moment::{Hold, is_moving};
use super::{Host, Node, Pages};
use crate::peer::{Need, Question};

/// A shard is asked for at most this many rows at a time.
const SHARD_ROWS: u64 = 1_000;
const HISTORY_ROWS: u32 = 10_000;
/// How often a read of the newest epoch starts over because the horizon has passed it.
const OVERTAKEN: usize = 3;

impl Node {
    /// One version of a key.
    pub async fn get(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        let host = self.ready_host()?;
        let Get { key, at, version, valid_at, with_deleted } = get;
        if version.is_some() && (at.is_some() || valid_at.is_some()) {
            return Err(Error::Invalid("ask for a version or for a moment, not for both".into()));
        }
        let read = || async {
            let (cache, need, view) = match &at {
                None => (host.live_cache(cache).await?, Need::Latest, View::Latest(host.now())),
                Some(moment) => {
                    let (cache, at) = host.cache_at(cache, moment).await?;
                    (cache, Need::Closed(at.epoch), View::At(at))
                }
            };
            host.check_validity(cache, valid_at.map_or(Validity::Current, Validity::At))?;
            let query = match version {
                Some(version) => Query::Version { key: key.clone(), version },
                None => Query::Get { key: key.clone(), view, valid_at },
            };
            host.query(host.shard_of(&key), Question { cache, need, query }).await
        };
        let Answer::Record(record) = newest(at.as_ref(), read).await? else {
            return Err(unexpected());
        };
        Ok(record.filter(|record| with_deleted || version.is_some() || !record.is_deleted()))
    }

    /// A key's kept versions, newest first.
    pub async fn history(&self, cache: &str, history: History) -> Result<HistoryPage> {
        let host = self.ready_host()?;
        let History { key, before, limit, value_limit } = history;
        let (cache, shard) = (host.live_cache(cache).await?, host.shard_of(&key));
        let limit = limit.unwrap_or(HISTORY_ROWS).min(HISTORY_ROWS);
        let query = Query::History { key, now: host.now(), before, limit, value_limit };
        match host.query(shard, Question { cache, need: Need::Latest, query }).await? {
            Answer::History(page) => Ok(page),
            _ => Err(unexpected()),
        }
    }

    /// Rows in key order.
    pub async fn scan(&self, cache: &str, scan: Scan) -> Result<Pages<Record>> {
        newest(scan.at.as_ref(), || self.scan_once(cache, scan.clone())).await
    }

    async fn scan_once(&self, cache: &str, scan: Scan) -> Result<Pages<Record>> {
        let host = self.ready_host()?;
        let Scan { at, selection, after, reverse, limit, value_limit, with_deleted } = scan;
        let limit = limit.unwrap_or(u64::MAX);
        let (cache, need, epoch, view, holds) = match at {
            Some(moment) => {
                let hold = Hold::new(host, cache, &moment, limit <= SHARD_ROWS).await?;
                let Hold { cache, at, .. } = hold;
                (cache, Need::Closed(at.epoch), at.epoch, Some(View::At(at)), vec![hold])
            }
            None => {
                let cache = host.live_cache(cache).await?;
                (cache, Need::Latest, host.meta.read().timeline.read_time(), None, Vec::new())
            }
        };
        host.check_validity(cache, selection.validity)?;
        let (wall, shards) = (host.commons.wall, u64::from(host.admission.shards));
        let query = move |after, wanted: u64| Query::Scan {
            view: view.unwrap_or_else(|| View::Latest(wall.now())),
            selection: selection.clone(),
            after,
            reverse,
            // Twice a fair share, so that a short list seldom needs a second round.
            limit: (wanted / shards).saturating_mul(2).saturating_add(8).min(SHARD_ROWS) as u32,
            value_limit,
            with_deleted,
        };
        merged(host, Source { cache, need, epoch, holds, after, reverse, limit, query }).await
    }

    /// The rows that differ between two moments, in key order.
    pub async fn diff(&self, cache: &str, diff: Diff) -> Result<Pages<Difference>> {
        let host = self.ready_host()?;
        let Diff { from, to, prefix, after, by_version } = diff;
        let holds = vec![
            Hold::new(host, cache, &from, false).await?,
            Hold::new(host, cache, &to, false).await?,
        ];
        let (id, from, to) = (holds[0].cache, holds[0].at, holds[1].at);
        if holds[1].cache != id {
            let why =
                format!("the cache {cache:?} was dropped and made again between those moments");
            return Err(Error::Invalid(why));
        }
        let epoch = from.epoch.max(to.epoch);
        let query =
            move |after, _| Query::Diff { from, to, prefix: prefix.clone(), by_version, after };
        let (need, limit) = (Need::Closed(epoch), u64::MAX);
        merged(host, Source { cache: id, need, epoch, holds, after, reverse: false, limit, query })
            .await
    }

    /// Counts and totals, which each shard works out for its own rows.
    pub async fn aggregate(&self, cache: &str, aggregate: Aggregate) -> Result<Totals> {
        let host = self.ready_host()?;
        let Aggregate { at, selection, fields, group_by } = aggregate;
        let mut hold = Hold::new(host, cache, &at, false).await?;
        host.check_validity(hold.cache, selection.validity)?;
        let (cache, at) = (hold.cache, hold.at);
        let mut total = Tally::default();
        let mut cursors: Vec<_> = host.shards().map(|shard| (shard, None::<Position>)).collect();
        while !cursors.is_empty() {
            hold.keep().await;
            let steps = cursors.drain(..).map(|(shard, after)| {
                let (selection, fields, group_by) =
                    (selection.clone(), fields.clone(), group_by.clone());
                let query = Query::Aggregate { at, selection, fields, group_by, after };
                let (host, question) =
                    (host.clone(), Question { cache, need: Need::Closed(at.epoch), query });
                // A task each, so that the shards of this node are read on all its cores.
                tokio::spawn(async move { (shard, host.query(shard, question).await) })
            });
            let stopping = |_| Error::Unavailable("the node is stopping".into());
            for (shard, answer) in try_join_all(steps).await.map_err(stopping)? {
                let Answer::Tally { tally, next } = answer? else { return Err(unexpected()) };
                total.merge(tally)?;
                cursors.extend(next.map(|next| (shard, Some(next))));
            }
        }
        Ok(Totals { epoch: at.epoch, groups: total.finish(fields.len(), group_by.is_some()) })
    }
}

impl Host {
    fn check_validity(&self, cache: CacheId, validity: Validity) -> Result<()> {
        let plain =
            || self.meta.read().catalog.cache(cache).is_some_and(|c| !c.settings.bitemporal);
        if matches!(validity, Validity::At(_)) && plain() {
            return Err(Error::Invalid(asof_core::Fault::NotBitemporal.to_string()));
        }
        Ok(())
    }
}

/// Runs a read that takes no pin. In a cache with no history the next tick can overtake it.
async fn newest<T, F>(moment: Option<&Moment>, read: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let mut tries = 0;
    loop {
        match read().await {
            Err(Error::TooOld(_)) if tries < OVERTAKEN && moment.is_some_and(is_moving) => {
                tries += 1
            }
            answer => return answer,
        }
    }
}

pub(super) fn unexpected() -> Error {
    Error::Unavailable("a shard gave an answer of another kind".into())
}
