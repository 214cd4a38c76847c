//! `INFO` and `CONFIG`: the node's status and settings, under the names that Redis tools
//! expect.

use std::fmt::Display;
use std::sync::atomic::Ordering;

use asof_cluster::{KeyCount, Overview, SlowRequests};
use asof_core::{Eviction, NodeStatus, Status, glob, limits};
use bytesize::ByteSize;

use super::arguments::{Arguments, Keyword};
use super::command::unknown_subcommand;
use super::reply::{Failure, Reply, excerpt};
use super::scope::Scope;
use super::{Shared, keyspace};

/// The Redis version reported to clients, which use it to decide what commands they can send.
pub(super) const COMPATIBLE_WITH: &str = "7.2.4";

const SLOW_THRESHOLD: &str = "slowlog-log-slower-than";

fn own(status: &Status) -> NodeStatus {
    status.own().cloned().unwrap_or_default()
}

/// `INFO`
pub(super) async fn info(
    shared: &Shared,
    scope: &Scope,
    arguments: Arguments<'_>,
) -> Result<Reply, Failure> {
    let asked =
        |name: &str| arguments.clone().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let all = arguments.len() == 0 || ["all", "default", "everything"].into_iter().any(asked);
    let Overview { status, caches } = scope.caller.overview().await;
    let (NodeStatus { memory, durable, .. }, ports) = (own(&status), &shared.service.ports);
    let mut sections = Vec::new();
    let mut section = |title: &str, fields: &[(&str, &dyn Display)]| {
        if all || asked(title) {
            let lines = fields.iter().map(|(name, value)| format!("{name}:{value}\r\n"));
            sections.push(format!("# {title}\r\n{}", lines.collect::<String>()));
        }
    };
    section(
        "Server",
        &[
            ("redis_version", &COMPATIBLE_WITH),
            ("server_name", &"asof"),
            ("asof_version", &env!("CARGO_PKG_VERSION")),
            ("redis_mode", &"standalone"),
            ("process_id", &std::process::id()),
            ("tcp_port", &shared.listen.port()),
            ("uptime_in_seconds", &shared.started.elapsed().as_secs()),
        ],
    );
    section(
        "Clients",
        &[("connected_clients", &ports.connections()), ("maxclients", &ports.limit)],
    );
    section(
        "Memory",
        &[
            ("used_memory", &memory.used()),
            ("used_memory_human", &ByteSize(memory.used()).display().iec_short()),
            ("used_memory_history", &memory.history),
            ("maxmemory", &memory.limit),
        ],
    );
    section("Persistence", &[("loading", &0), ("aof_enabled", &u8::from(durable))]);
    let totals = shared.service.recorder.connections.totals();
    section(
        "Stats",
        &[
            ("total_connections_received", &totals.connections),
            ("total_commands_processed", &totals.requests),
            ("total_net_input_bytes", &totals.bytes_in),
            ("total_net_output_bytes", &totals.bytes_out),
            ("keyspace_hits", &totals.hits),
            ("keyspace_misses", &totals.misses),
        ],
    );
    section("Replication", &[("role", &"master"), ("connected_slaves", &0)]);
    section("Cluster", &[("cluster_enabled", &0)]);
    section(
        "Asof",
        &[
            ("node", &status.node),
            ("nodes", &status.nodes.len()),
            ("write_time", &status.write_time),
            ("read_time", &status.read_time),
            ("horizon", &status.horizon),
            ("problems", &status.problems.len()),
        ],
    );
    let databases = caches.iter().filter(|cache| cache.keys > 0).filter_map(|cache| {
        let KeyCount { keys, expiring, mean_ttl, .. } = cache;
        let figures = format!("keys={keys},expires={expiring},avg_ttl={}", mean_ttl.as_millis());
        Some((format!("db{}", keyspace::number_of(&cache.cache)?), figures))
    });
    let databases: Vec<_> = databases.collect();
    let fields = databases.iter().map(|(name, keys)| (name.as_str(), keys as &dyn Display));
    section("Keyspace", &fields.collect::<Vec<_>>());
    Ok(Reply::Text(sections.join("\r\n")))
}

/// `CONFIG`
pub(super) async fn config(
    shared: &Shared,
    scope: &Scope,
    mut arguments: Arguments<'_>,
) -> Result<Reply, Failure> {
    let word = arguments.word()?;
    match Keyword::new(word).as_str() {
        "GET" => {}
        "SET" => return set(scope, arguments),
        _ => return Err(unknown_subcommand("CONFIG", word, "GET and SET")),
    }
    if arguments.len() == 0 {
        return Err(Failure::arity("config|get"));
    }
    limits::check_key(arguments.size())?;
    let patterns: Vec<_> = arguments.map(<[u8]>::to_ascii_lowercase).collect();
    let asked = |name: &str| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes()));
    let node = own(&scope.caller.overview().await.status);
    let evicts = asked("maxmemory-policy") && {
        let caches = scope.caller.caches(None).await?;
        caches.iter().any(|c| c.name == scope.cache && c.settings.eviction == Eviction::Lru)
    };
    let settings: [(_, &dyn Display); _] = [
        ("appendfsync", &"always"),
        ("appendonly", if node.durable { &"yes" } else { &"no" }),
        ("databases", &keyspace::DATABASES),
        ("maxclients", &shared.service.ports.limit),
        ("maxmemory", &node.memory.limit),
        ("maxmemory-policy", if evicts { &"allkeys-lru" } else { &"noeviction" }),
        ("port", &shared.listen.port()),
        ("proto-max-bulk-len", &limits::VALUE_BYTES),
        ("save", &""),
        (SLOW_THRESHOLD, &shared.service.recorder.slow_requests.threshold.load(Ordering::Relaxed)),
        ("slowlog-max-len", &SlowRequests::KEPT),
        ("timeout", &0),
    ];
    let settings = settings.into_iter().filter(|(name, _)| asked(name));
    Ok(Reply::Map(settings.map(|(name, value)| (name, Reply::bulk(value.to_string()))).collect()))
}

/// `CONFIG SET`
fn set(scope: &Scope, mut arguments: Arguments) -> Result<Reply, Failure> {
    if arguments.len() == 0 || arguments.len() % 2 == 1 {
        return Err(Failure::arity("config|set"));
    }
    let mut threshold = 0;
    while let Some(name) = arguments.next() {
        if !name.eq_ignore_ascii_case(SLOW_THRESHOLD.as_bytes()) {
            let name = excerpt(name);
            return Err(Failure::new(format!(
                "Unknown option or number of arguments for CONFIG SET - '{name}'"
            )));
        }
        threshold = arguments.integer()?;
    }
    Ok(scope.caller.set_slow_threshold(threshold).map(|()| Reply::OK)?)
}
