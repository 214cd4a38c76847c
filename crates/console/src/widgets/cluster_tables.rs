//! Builds the tables of nodes, shards, caches and audit events, for Cluster and Overview.

use asof_client::{AuditEvent, Cache, Health, Keep, NodeStatus, ShardStatus, Status};
use asof_commands::{text, time};

use super::Cell;
use crate::context::Context;
use crate::paint::Column;
use crate::text::{StyledLine, Tone};

/// The columns of a table, and its rows, each with an id.
pub(crate) type TableData = (Vec<Column>, Vec<(String, Vec<Cell>)>);

/// `health` holds what the nodes that are not up report about themselves.
pub(crate) fn nodes(status: &Status, health: &[(String, Health)]) -> TableData {
    let columns = vec![
        Column::elastic("node"),
        Column::text("state"),
        Column::text("role"),
        Column::number("leads"),
        Column::number("shards"),
        Column::number("memory"),
        Column::text("address"),
        Column::number("archive"),
        Column::text("storage"),
        Column::number("clock skew"),
    ];
    let row = |node: &NodeStatus| {
        let answers = health.iter().any(|(name, said)| *name == node.name && *said != Health::Down);
        let state = match (node.up, node.draining) {
            (true, false) => Tone::Good.on("● up"),
            (true, true) => Tone::Warning.on("◐ drained"),
            (false, _) if answers => Tone::Bad.on("✗ cut off"),
            (false, _) => Tone::Bad.on("✗ down"),
        };
        let roles = [
            (status.clock.as_ref() == Some(&node.name), "clock"),
            (status.node == node.name, "console"),
        ];
        let roles =
            roles.into_iter().filter(|(has, _)| *has).map(|(_, role)| Tone::Accent.on(role));
        let shards =
            |has: &dyn Fn(&&ShardStatus) -> bool| status.shards.iter().filter(has).count() as u64;
        let if_up = |cell: Cell| if node.up { cell } else { Cell::sorted_as("", 0.0) };
        let cells = vec![
            Tone::Strong.on(&node.name).into(),
            state.into(),
            StyledLine::join(roles, ", ").into(),
            Cell::count(shards(&|shard| shard.leader.as_ref() == Some(&node.name))),
            Cell::count(shards(&|shard| shard.replicas.contains(&node.name))),
            if_up(Cell::size(node.memory.used())),
            node.address.as_str().into(),
            if_up(Cell::size(node.archive.bytes)),
            if_up(if node.durable { "disk" } else { "memory" }.into()),
            if_up(Cell::sorted_as(format!("{} ms", node.skew_ms), node.skew_ms as f64)),
        ];
        (node.name.clone(), cells)
    };
    (columns, status.nodes.iter().map(row).collect())
}

pub(crate) fn leader(shard: &ShardStatus) -> StyledLine {
    shard.leader.as_deref().map_or_else(|| Tone::Bad.on("✗ none"), StyledLine::from)
}

pub(crate) fn shards(status: &Status) -> TableData {
    let columns = vec![
        Column::number("#"),
        Column::text("leader"),
        Column::text("replicas"),
        Column::number("lag"),
        Column::number("keys"),
        Column::number("versions"),
        Column::number("memory"),
        Column::number("write-time"),
        Column::number("closed"),
    ];
    let replica =
        |name: &String| match status.nodes.iter().any(|node| node.name == *name && node.up) {
            true => StyledLine::from(name.as_str()),
            false => Tone::Bad.on(format!("✗{name}")),
        };
    let row = |shard: &ShardStatus| {
        let joining = shard.joining.iter().map(|name| Tone::Warning.on(format!("+{name}")));
        let cells = vec![
            shard.id.to_string().into(),
            leader(shard).into(),
            StyledLine::join(shard.replicas.iter().map(replica).chain(joining), " ").into(),
            Cell::count(shard.lag),
            Cell::count(shard.keys),
            Cell::count(shard.versions),
            Cell::size(shard.bytes),
            shard.write_time.to_string().into(),
            shard.closed.to_string().into(),
        ];
        (shard.id.to_string(), cells)
    };
    (columns, status.shards.iter().map(row).collect())
}

fn promised(cache: &Cache) -> Cell {
    match cache.settings.history {
        Keep::For(span) => Cell::sorted_as(time::span(span), span.as_secs_f64()),
        forever => forever.to_string().into(),
    }
}

fn held(cache: &Cache, context: &Context) -> Cell {
    Cell::sorted_as(time::held(cache, context.display_time()), -(cache.horizon.0 as f64))
}

/// The history that each cache is promised and the history that it holds, the cache in view first.
pub(crate) fn histories(context: &Context) -> TableData {
    let columns = vec![
        Column::elastic("cache"),
        Column::text("promised"),
        Column::text("held"),
        Column::number("keys"),
    ];
    let mut caches = Vec::from_iter(context.cluster.caches());
    caches.sort_by_key(|cache| cache.name != context.cache);
    let row = |cache: &Cache| {
        let name = Tone::Strong.on(&cache.name).into();
        (
            cache.name.clone(),
            vec![name, promised(cache), held(cache, context), Cell::count(cache.keys)],
        )
    };
    (columns, caches.into_iter().map(row).collect())
}

pub(crate) fn caches(context: &Context) -> TableData {
    let columns = vec![
        Column::elastic("cache"),
        Column::number("keys"),
        Column::number("versions"),
        Column::number("memory"),
        Column::text("promised"),
        Column::text("held"),
        Column::number("archive"),
        Column::text("layout"),
        Column::text("eviction"),
        Column::number("horizon"),
        Column::text("race window"),
    ];
    let rows = context.cluster.caches().iter().map(|cache| {
        let settings = cache.settings;
        let tone = if cache.name == context.cache { Tone::Key } else { Tone::Strong };
        let kind = if settings.bitemporal { " bitemporal" } else { "" };
        let cells = vec![
            tone.on(&cache.name).into(),
            Cell::count(cache.keys),
            Cell::count(cache.versions),
            Cell::size(cache.bytes),
            promised(cache),
            held(cache, context),
            Cell::size(cache.archive_bytes),
            format!("{}{kind}", settings.layout.name()).into(),
            settings.eviction.name().into(),
            cache.horizon.to_string().into(),
            Cell::sorted_as(time::span(settings.race_window), settings.race_window.as_secs_f64()),
        ];
        (cache.name.clone(), cells)
    });
    (columns, rows.collect())
}

/// Each row's id starts with its epoch, and ends with its action.
pub(crate) fn audit(events: &[AuditEvent], context: &Context) -> TableData {
    let columns = vec![
        Column::text("time"),
        Column::number("epoch"),
        Column::elastic("who"),
        Column::elastic("what"),
    ];
    let rows = events.iter().map(|event| {
        let cells = vec![
            Cell::sorted_as(context.format_time(event.time), event.time.0 as f64),
            event.epoch.to_string().into(),
            Tone::Dim.on(text::excerpt(event.actor.as_bytes(), 24)).into(),
            Tone::Plain.on_excerpt(&event.action).into(),
        ];
        (format!("{} {} {}", event.epoch, event.time, event.action), cells)
    });
    (columns, rows.collect())
}
