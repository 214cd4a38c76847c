//! Commands on a whole cache: choosing it, listing and counting its keys, and emptying it.

use std::pin::pin;

use asof_core::{
    Aggregate, CacheChange, DEFAULT_CACHE, Error, Moment, Position, Scan, Selection, Thing,
    check_cache_name, glob, limits,
};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::task::coop::consume_budget;

use super::arguments::Arguments;
use super::reply::{Failure, Reply, SYNTAX, excerpt};
use super::scope::Scope;

/// The number of databases in Valkey by default. The cache for each is created on its first
/// `SELECT`.
pub(super) const DATABASES: i64 = 16;
/// A page of `SCAN` ends after this many keys, or bytes of them, whatever its `COUNT`.
const PAGE_KEYS: u64 = 10_000;
const PAGE_BYTES: usize = 1 << 20;

/// The database number that `SELECT` uses for a cache: 0 for `default`, N for `dbN`.
pub(super) fn number_of(cache: &str) -> Option<u32> {
    let number = cache.strip_prefix("db").map_or(Some(0), |digits| digits.parse().ok())?;
    (cache == cache_of(number)).then_some(number)
}

fn cache_of(number: u32) -> String {
    if number == 0 { DEFAULT_CACHE.into() } else { format!("db{number}") }
}

/// `SELECT`
pub(super) async fn select(
    scope: &mut Scope,
    mut arguments: Arguments<'_>,
) -> Result<Reply, Failure> {
    const OUT_OF_RANGE: Failure = Failure::fixed("ERR DB index is out of range");
    let number = arguments.integer()?;
    if i32::try_from(number).is_err() {
        let why = "ERR value is out of range, value must between -2147483648 and 2147483647";
        return Err(Failure::fixed(why));
    }
    let cache = cache_of(number.try_into().map_err(|_| OUT_OF_RANGE)?);
    if let Err(Error::NotFound(Thing::Cache, _)) = scope.check(&cache, None).await {
        if number >= DATABASES {
            return Err(OUT_OF_RANGE);
        }
        match scope.caller.create_cache(&cache, CacheChange::default()).await {
            Ok(_) | Err(Error::Exists(..)) => {}
            Err(Error::Denied(_)) => {
                let advice = format!("have an admin run `asof cache create {cache}`");
                return Err(Failure::new(format!("there is no cache \"{cache}\"; {advice}")));
            }
            Err(error) => return Err(error.into()),
        }
    }
    enter(scope, cache).await
}

/// `ASOF.USE`
pub(super) async fn choose(
    scope: &mut Scope,
    mut arguments: Arguments<'_>,
) -> Result<Reply, Failure> {
    let Some(cache) = arguments.next() else { return Ok(Reply::bulk(&scope.cache)) };
    arguments.end()?;
    let cache = String::from_utf8_lossy(&cache[..cache.len().min(limits::NAME_BYTES + 1)]);
    check_cache_name(&cache)?;
    enter(scope, cache.into()).await
}

async fn enter(scope: &mut Scope, cache: String) -> Result<Reply, Failure> {
    if cache != scope.cache {
        scope.check(&cache, scope.moment()).await?;
        scope.cache = cache;
    }
    Ok(Reply::OK)
}

/// Streams the keys after `after` that start with the literal prefix of `pattern`, in order.
async fn list(
    scope: &Scope,
    at: Option<Moment>,
    pattern: &[u8],
    after: Option<Bytes>,
    limit: Option<u64>,
) -> Result<impl Stream<Item = Result<Bytes, Error>> + use<>, Error> {
    limits::check_key(pattern.len())?;
    let prefix = Bytes::copy_from_slice(glob::prefix(pattern));
    let scan = Scan {
        at,
        selection: Selection { prefix, ..Selection::default() },
        after: after.map(|key| Position { key, valid_from: None }),
        limit,
        value_limit: Some(0),
        ..Scan::default()
    };
    let pages = scope.caller.scan(&scope.cache, scan).await?;
    let keys = pages.map_ok(|page| stream::iter(page.rows.into_iter().map(|row| Ok(row.key))));
    Ok(keys.try_flatten().and_then(async |key| {
        consume_budget().await;
        Ok(key)
    }))
}

/// Matching a long pattern against a long key can take milliseconds, so this yields first.
async fn matches(pattern: &[u8], key: &[u8]) -> bool {
    if pattern.len() * key.len() > 1 << 14 {
        tokio::task::yield_now().await;
    }
    glob::matches(pattern, key)
}

/// `SCAN`
pub(super) async fn scan(scope: &Scope, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
    let cursor: u64 = arguments.number().map_err(|_| Failure::fixed("ERR invalid cursor"))?;
    let (mut pattern, mut count, mut strings) = (&b"*"[..], 10, true);
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "MATCH" => pattern = arguments.word()?,
            "COUNT" => count = arguments.integer()?,
            "TYPE" => strings = is_string(arguments.word()?)?,
            _ => return Err(SYNTAX),
        }
        if count < 1 {
            return Err(SYNTAX);
        }
    }
    let unknown = "ERR invalid cursor: it was forgotten, or its node is gone; start again at 0";
    let (cursors, mut after) = (scope.caller.cursors(), None);
    if cursor != 0 {
        after = Some(cursors.follow(cursor).await.ok_or(Failure::fixed(unknown))?);
    }
    let count = if strings { count.unsigned_abs().min(PAGE_KEYS) } else { 0 };
    // Ask for one extra key, to find out whether this is the last page.
    let keys = list(scope, scope.moment(), pattern, after, Some(count + 1)).await?;
    let (mut keys, mut page) = (pin!(keys), scope.gather());
    let (mut seen, mut bytes, mut last, mut next) = (0, 0, None::<Bytes>, 0);
    while let Some(key) = keys.try_next().await? {
        if seen == count || bytes >= PAGE_BYTES {
            next = last.map_or(0, |last| cursors.open(cursor, &last));
            break;
        }
        (seen, bytes, last) = (seen + 1, bytes + key.len(), Some(key.clone()));
        if matches(pattern, &key).await {
            page.push(Reply::Bulk(key))?;
        }
    }
    Ok(Reply::Array(vec![Reply::bulk(next.to_string()), Reply::Array(page.finish())]))
}

fn is_string(kind: &[u8]) -> Result<bool, Failure> {
    let kinds = ["string", "list", "set", "zset", "hash", "stream"];
    let known = kinds.iter().position(|name| name.as_bytes().eq_ignore_ascii_case(kind));
    Ok(known.ok_or_else(|| Failure::new(format!("unknown type name '{}'", excerpt(kind))))? == 0)
}

/// `KEYS`
pub(super) async fn keys(scope: &Scope, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
    let (pattern, mut found) = (arguments.word()?, scope.gather());
    let at = scope.moment_or_present().await?;
    let mut keys = pin!(list(scope, Some(at), pattern, None, None).await?);
    while let Some(key) = keys.try_next().await? {
        if matches(pattern, &key).await {
            found.push(Reply::Bulk(key))?;
        }
    }
    Ok(Reply::Array(found.finish()))
}

/// `DBSIZE`
pub(super) async fn size(scope: &Scope) -> Result<Reply, Failure> {
    let count = Aggregate { at: scope.moment_or_present().await?, ..Aggregate::default() };
    let totals = scope.caller.aggregate(&scope.cache, count).await?;
    Ok(Reply::count(totals.groups.iter().map(|group| group.count).sum::<u64>()))
}

/// `FLUSHDB`
pub(super) async fn flush_one(scope: &Scope, arguments: Arguments<'_>) -> Result<Reply, Failure> {
    check_flush_mode(arguments)?;
    scope.in_order(scope.caller.flush(&scope.cache, "FLUSHDB")).await?;
    Ok(Reply::OK)
}

/// `FLUSHALL`
pub(super) async fn flush_all(scope: &Scope, arguments: Arguments<'_>) -> Result<Reply, Failure> {
    check_flush_mode(arguments)?;
    let mut deleted = 0;
    for cache in scope.caller.caches(None).await? {
        match scope.in_order(scope.caller.flush(&cache.name, "FLUSHALL")).await {
            Ok(keys) => deleted += keys,
            Err(Error::NotFound(Thing::Cache, _)) => {}
            Err(error) if deleted == 0 => return Err(error.into()),
            Err(error) => {
                return Err(Failure::new(format!(
                    "FLUSHALL stopped after deleting {deleted} keys: {error}"
                )));
            }
        }
    }
    Ok(Reply::OK)
}

fn check_flush_mode(mut arguments: Arguments) -> Result<(), Failure> {
    if arguments.keyword().is_some_and(|mode| !["SYNC", "ASYNC"].contains(&mode.as_str())) {
        return Err(SYNTAX);
    }
    arguments.end()
}
