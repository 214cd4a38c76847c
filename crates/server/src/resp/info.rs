//! `INFO`, `TIME` and `WAIT`: the node's status, under the names that Redis tools expect.

use std::fmt::Display;
use std::time::{SystemTime, UNIX_EPOCH};

use asof_cluster::{KeyCount, Overview};
use asof_core::{NodeStatus, Status};
use bytesize::ByteSize;

use super::Shared;
use super::arguments::Arguments;
use super::reply::{Failure, Reply};
use super::scope::Scope;

/// The Redis version reported to clients, which use it to decide what commands they can send.
pub(super) const COMPATIBLE_WITH: &str = "7.2.4";

pub(super) fn own(status: &Status) -> NodeStatus {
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
        &[
            ("connected_clients", &ports.connections()),
            ("maxclients", &ports.limit),
            ("blocked_clients", &shared.service.node().messenger().blocked_clients()),
        ],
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
        Some((format!("db{}", asof_core::database_number(&cache.cache)?), figures))
    });
    let databases: Vec<_> = databases.collect();
    let fields = databases.iter().map(|(name, keys)| (name.as_str(), keys as &dyn Display));
    section("Keyspace", &fields.collect::<Vec<_>>());
    Ok(Reply::Text(sections.join("\r\n")))
}

/// `TIME`
pub(super) fn time() -> Reply {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Reply::Array(
        [now.as_secs(), now.subsec_micros().into()].map(|it| Reply::bulk(it.to_string())).into(),
    )
}

/// `WAIT` and `WAITAOF`. A write is on a majority before it is acknowledged, so this answers at once
/// with how many followers that takes.
pub(super) async fn wait(
    scope: &Scope,
    mut arguments: Arguments<'_>,
    is_for_disk: bool,
) -> Result<Reply, Failure> {
    while arguments.len() > 1 {
        arguments.integer()?;
    }
    arguments.at_least(0, "timeout is negative")?;
    let status = scope.caller.overview().await.status;
    let followers = status.shards.iter().map(|shard| shard.replicas.len() / 2).min().unwrap_or(0);
    let on_disk =
        [1, followers].map(|copies| Reply::count(copies * usize::from(own(&status).durable)));
    Ok(if is_for_disk { Reply::Array(on_disk.into()) } else { Reply::count(followers) })
}
