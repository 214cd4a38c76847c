//! `CONFIG`: settings under the names that Redis tools and frameworks expect.

use std::fmt::Display;
use std::sync::atomic::Ordering;

use asof_cluster::SlowRequests;
use asof_core::{CacheChange, Eviction, glob, limits};

use super::arguments::{Arguments, Keyword};
use super::eval::TIME_LIMIT;
use super::info::own;
use super::reply::{Answer, Failure, Reply, excerpt, unknown_subcommand};
use super::scope::Scope;
use super::{Shared, keyspace};

const SLOW_THRESHOLD: &str = "slowlog-log-slower-than";
const NOTIFY: &str = "notify-keyspace-events";
const POLICY: &str = "maxmemory-policy";
/// The classes of events that `A` stands for, and the other letters, in the order that Valkey prints.
const ALL_CLASSES: &str = "g$lshzxetd";
const OTHER_CLASSES: &str = "nKEm";
/// Settings that tune how Valkey works inside. Setting them is accepted, and changes nothing.
const TUNING: &[&str] = &[
    "*-max-listpack-*",
    "*-max-ziplist-*",
    "set-max-intset-entries",
    "lazyfree-*",
    "hz",
    "dynamic-hz",
    "tcp-keepalive",
    "stop-writes-on-bgsave-error",
    "save",
];

fn spelled(classes: &str) -> String {
    let has_all = ALL_CLASSES.chars().all(|class| classes.contains(class));
    let all = if has_all { "A" } else { ALL_CLASSES };
    all.chars()
        .chain(OTHER_CLASSES.chars())
        .filter(|&class| class == 'A' || classes.contains(class))
        .collect()
}

pub(super) async fn config(shared: &Shared, scope: &Scope, mut arguments: Arguments<'_>) -> Answer {
    let word = arguments.word()?;
    match (Keyword::new(word).as_str(), arguments.len()) {
        ("GET", 0) => Err(Failure::arity("config|get")),
        ("GET", _) => {
            limits::check_key(arguments.size())?;
            let patterns: Vec<_> = arguments.map(<[u8]>::to_ascii_lowercase).collect();
            let asked =
                |name: &str| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes()));
            let settings = settings(shared, scope, asked).await?.into_iter();
            Ok(Reply::Map(settings.map(|(name, value)| (name, Reply::bulk(value))).collect()))
        }
        ("SET", count) if count == 0 || count % 2 == 1 => Err(Failure::arity("config|set")),
        ("SET", _) => {
            while let Some(name) = arguments.next() {
                set(shared, scope, &excerpt(name).to_lowercase(), &mut arguments).await?;
            }
            Ok(Reply::OK)
        }
        _ => Err(unknown_subcommand("CONFIG", word, "GET and SET")),
    }
}

async fn settings(
    shared: &Shared,
    scope: &Scope,
    asked: impl Fn(&str) -> bool,
) -> Result<Vec<(&'static str, String)>, Failure> {
    let node = own(&scope.caller.overview().await.status);
    let evicts = asked(POLICY) && {
        let caches = scope.caller.caches(None).await?;
        caches.iter().any(|c| c.name == scope.cache && c.settings.eviction == Eviction::Lru)
    };
    let settings: [(_, &dyn Display); _] = [
        ("appendfsync", &"always"),
        ("appendonly", if node.durable { &"yes" } else { &"no" }),
        ("databases", &keyspace::DATABASES),
        ("lua-time-limit", &TIME_LIMIT.as_millis()),
        ("maxclients", &shared.service.ports.limit),
        ("maxmemory", &node.memory.limit),
        (POLICY, if evicts { &"allkeys-lru" } else { &"noeviction" }),
        (NOTIFY, &spelled(&scope.caller.notified_classes())),
        ("port", &shared.listen.port()),
        ("proto-max-bulk-len", &limits::VALUE_BYTES),
        ("save", &""),
        (SLOW_THRESHOLD, &shared.service.recorder.slow_requests.threshold.load(Ordering::Relaxed)),
        ("slowlog-max-len", &SlowRequests::KEPT),
        ("timeout", &0),
    ];
    Ok(settings
        .into_iter()
        .filter(|(name, _)| asked(name))
        .map(|(name, value)| (name, value.to_string()))
        .collect())
}

async fn set(
    shared: &Shared,
    scope: &Scope,
    name: &str,
    arguments: &mut Arguments<'_>,
) -> Result<(), Failure> {
    if name == SLOW_THRESHOLD {
        return Ok(scope.caller.set_slow_threshold(arguments.integer()?)?);
    }
    let value = excerpt(arguments.word()?);
    let failed = |why| {
        Failure::new(format!("CONFIG SET failed (possibly related to argument '{name}') - {why}"))
    };
    let present = settings(shared, scope, |known| known == name).await?.pop();
    match (name, present) {
        (_, Some((_, present))) if present.eq_ignore_ascii_case(&value) => Ok(()),
        _ if TUNING.iter().any(|tuning| glob::matches(tuning.as_bytes(), name.as_bytes())) => {
            Ok(())
        }
        (NOTIFY, _) => {
            let classes = value.replace('A', ALL_CLASSES);
            if !classes
                .chars()
                .all(|class| ALL_CLASSES.contains(class) || OTHER_CLASSES.contains(class))
            {
                return Err(failed("Invalid event class character. Use 'Ag$lshzxeKEtmdn'."));
            }
            Ok(scope.caller.set_notified_classes(classes).await?)
        }
        (POLICY, _) => {
            let eviction = match &value.to_lowercase()[..] {
                "noeviction" => Eviction::None,
                "allkeys-lru" => Eviction::Lru,
                _ => return Err(failed("asof has noeviction and allkeys-lru")),
            };
            let change = CacheChange { eviction: Some(eviction), ..CacheChange::default() };
            Ok(scope.caller.change_cache(&scope.cache, change).await.map(drop)?)
        }
        (_, Some(_)) => Err(failed("it is fixed, or set when `asof node` starts")),
        (_, None) => Err(Failure::new(format!(
            "Unknown option or number of arguments for CONFIG SET - '{name}'"
        ))),
    }
}
