//! `MEMORY` and `OBJECT`: the size of a key, and how often it is asked for.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use asof_core::rows::integer;
use asof_core::{CollectionType, Epoch, Error, Get, Moment, Record};
use tokio::time::Instant;

use super::arguments::{Arguments, Keyword};
use super::reply::{Failure, Reply, SYNTAX, unknown_subcommand};
use super::scope::Scope;

/// `OBJECT FREQ` counts the requests of so many seconds.
const COUNTED_SECONDS: u64 = 60;
/// `--hotkeys` asks about every key, so the nodes' counts are kept for this long.
const REUSED_FOR: Duration = Duration::from_millis(250);
/// Valkey's name for a string changes above this length.
const EMBEDDED_BYTES: usize = 44;
/// The same for a collection.
const LISTPACK_MEMBERS: u64 = 128;

/// The counts that a connection has last fetched. It has hashes, so that it outlives no erased key.
pub(super) struct Frequencies {
    cache: String,
    fetched: Instant,
    hasher: RandomState,
    counts: HashMap<u64, u64>,
}

/// The key's version. Looking at a key in this way does not make it hot.
async fn peek(scope: &Scope, arguments: &mut Arguments<'_>) -> Result<Option<Record>, Failure> {
    let get = Get { key: arguments.bytes()?, at: scope.moment(), ..Get::default() };
    Ok(scope.caller.peek(&scope.cache, get).await?)
}

/// `MEMORY`
pub(super) async fn memory(scope: &Scope, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
    let word = arguments.word()?;
    match (Keyword::new(word).as_str(), arguments.len()) {
        ("USAGE", 0) => return Err(Failure::arity("memory|usage")),
        ("USAGE", _) => {}
        _ => return Err(unknown_subcommand("MEMORY", word, "only USAGE")),
    }
    let record = peek(scope, &mut arguments).await?;
    while let Some(option) = arguments.keyword() {
        if option.as_str() != "SAMPLES" || arguments.integer()? < 0 {
            return Err(SYNTAX);
        }
    }
    let size = |record: Record| {
        Some(Reply::count(record.key.len() + record.value?.len() + record.omitted as usize))
    };
    Ok(record.and_then(size).unwrap_or(Reply::Null))
}

/// `OBJECT`
pub(super) async fn object(
    scope: &Scope,
    frequencies: &mut Option<Frequencies>,
    mut arguments: Arguments<'_>,
) -> Result<Reply, Failure> {
    let word = arguments.word()?;
    let asked = Keyword::new(word);
    match (asked.as_str(), arguments.len()) {
        ("FREQ" | "ENCODING" | "IDLETIME" | "REFCOUNT", 1) => {}
        (known @ ("FREQ" | "ENCODING" | "IDLETIME" | "REFCOUNT"), _) => {
            return Err(Failure::arity(&format!("object|{}", known.to_lowercase())));
        }
        _ => {
            return Err(unknown_subcommand(
                "OBJECT",
                word,
                "ENCODING, FREQ, IDLETIME and REFCOUNT",
            ));
        }
    }
    let Some(Record { key, value: Some(value), collection, arrived_at, .. }) =
        peek(scope, &mut arguments).await?
    else {
        return Ok(Reply::Null);
    };
    Ok(match asked.as_str() {
        "FREQ" => Reply::count(frequency(scope, frequencies, &key).await?),
        "REFCOUNT" => Reply::Integer(1),
        "IDLETIME" => Reply::count(seconds_since(scope, arrived_at).await?),
        _ if let Some(collection) = collection => Reply::bulk(match collection.kind {
            _ if collection.length <= LISTPACK_MEMBERS => "listpack",
            CollectionType::Hash | CollectionType::Set => "hashtable",
            CollectionType::SortedSet => "skiplist",
            CollectionType::List => "quicklist",
        }),
        _ if integer(&value).is_some() => Reply::bulk("int"),
        _ => Reply::bulk(if value.len() <= EMBEDDED_BYTES { "embstr" } else { "raw" }),
    })
}

/// How long ago an epoch closed or, if that is forgotten, the horizon.
async fn seconds_since(scope: &Scope, epoch: Epoch) -> Result<u64, Error> {
    let closed = match scope.caller.resolve(Moment::Epoch(epoch)).await {
        Err(Error::TooNew(_)) => return Ok(0),
        Err(Error::TooOld(range)) => scope.caller.resolve(Moment::Epoch(range.horizon)).await,
        closed => closed,
    };
    Ok(scope.now().since(closed?.closed_at).as_secs())
}

async fn frequency(
    scope: &Scope,
    kept: &mut Option<Frequencies>,
    key: &[u8],
) -> Result<u64, Failure> {
    let is_fresh =
        |old: &Frequencies| old.cache == scope.cache && old.fetched.elapsed() < REUSED_FOR;
    let frequencies = match kept.take().filter(is_fresh) {
        Some(fresh) => fresh,
        None => {
            let hot = scope.caller.hot_keys(&scope.cache, COUNTED_SECONDS).await?;
            let hasher = RandomState::new();
            let counts =
                hot.values().map(|hot| (hasher.hash_one(&hot.key[..]), hot.reads + hot.writes));
            let (counts, cache) = (counts.collect(), scope.cache.clone());
            Frequencies { cache, fetched: Instant::now(), hasher, counts }
        }
    };
    let Frequencies { hasher, counts, .. } = kept.insert(frequencies);
    Ok(counts.get(&hasher.hash_one(key)).copied().unwrap_or(0))
}
