//! Commands on a whole cache: choosing it, and emptying it.

use asof_core::{CacheChange, Error, Thing, check_cache_name, database_cache, limits};

use super::arguments::Arguments;
use super::reply::{Failure, Reply, SYNTAX};
use super::scope::Scope;

/// The number of databases in Valkey by default. The cache for each is created on its first
/// `SELECT`.
pub(super) const DATABASES: i64 = 16;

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
    let cache = database_cache(number.try_into().map_err(|_| OUT_OF_RANGE)?);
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

/// `FLUSHDB`
pub(super) async fn flush_one(scope: &Scope, arguments: Arguments<'_>) -> Result<Reply, Failure> {
    check_flush_mode(arguments)?;
    scope.in_order(scope.caller.flush(&scope.cache, "FLUSHDB")).await?;
    Ok(Reply::OK)
}

/// `FLUSHALL`. A transaction has emptied its own cache already.
pub(super) async fn flush_all(
    scope: &Scope,
    arguments: Arguments<'_>,
    skips_own: bool,
) -> Result<Reply, Failure> {
    check_flush_mode(arguments)?;
    let mut deleted = 0;
    for cache in
        scope.caller.caches(None).await?.iter().filter(|it| !skips_own || it.name != scope.cache)
    {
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

pub(super) fn check_flush_mode(mut arguments: Arguments) -> Result<(), Failure> {
    if arguments.keyword().is_some_and(|mode| !["SYNC", "ASYNC"].contains(&mode.as_str())) {
        return Err(SYNTAX);
    }
    arguments.end()
}
