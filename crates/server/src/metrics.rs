//! Prometheus metrics. Each request is recorded when it ends. Everything else is read from the
//! status at scrape time, so it costs nothing in between.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use asof_cluster::Recorder;
use asof_core::{Cache, Error, Keep, NodeStatus, ShardStatus, Status, WallTime};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::port::Ports;

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Label = [(&'static str, &'static str); 1];

pub(crate) struct Metrics {
    latency: Family<Label, Histogram>,
    errors: Family<Label, Counter>,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let from_25us_to_13s = || Histogram::new(exponential_buckets(25e-6, 2.0, 20));
        Self { latency: Family::new_with_constructor(from_25us_to_13s), errors: Family::default() }
    }

    pub(crate) fn observe<'a>(
        &self,
        request: &'static str,
        took: Duration,
        errors: impl IntoIterator<Item = &'a Error>,
    ) {
        self.latency.get_or_create(&[("request", request)]).observe(took.as_secs_f64());
        errors.into_iter().for_each(|error| self.count(error));
    }

    pub(crate) fn count(&self, error: &Error) {
        self.errors.get_or_create(&[("kind", error.kind())]).inc();
    }

    pub(crate) fn render(
        &self,
        status: &Status,
        caches: &[Cache],
        ports: &Ports,
        recorder: &Recorder,
    ) -> String {
        let mut registry = Registry::with_prefix("asof");
        registry.register("request_seconds", "How long requests took", self.latency.clone());
        registry.register("errors", "Requests that failed", self.errors.clone());
        let gauges = [
            ("write_time", "The newest epoch that the clock has opened", status.write_time.0),
            ("read_time", "The newest epoch that can be read", status.read_time.0),
            ("horizon", "The oldest epoch that is readable without a snapshot", status.horizon.0),
            ("problems", "How many problems the status lists", status.problems.len() as u64),
            ("connections", "Open connections", ports.connections() as u64),
            ("buffered_bytes", "Requests and replies on their way", ports.budget.held() as u64),
        ];
        for (name, help, value) in gauges {
            registry.register(name, help, ConstGauge::new(value));
        }
        let lag = ConstGauge::new(status.clock_lag.as_secs_f64());
        registry.register("clock_lag_seconds", "How long ago read-time last moved", lag);
        if let Some(age) = status.last_backup_age {
            let age = ConstGauge::new(age.as_secs_f64());
            registry.register("last_backup_age_seconds", "How old the newest backup is", age);
        }
        let up = status.nodes.iter().map(|node| (node.name.clone(), node.up.into()));
        registry.register("node_up", "Whether this node reaches that one", labelled("node", up));
        if let Some(own) = status.own() {
            register_node(&mut registry, own);
        }
        register_clients(&mut registry, recorder);
        register_shards(&mut registry, &status.shards);
        register_caches(&mut registry, caches, status.read_time_closed_at);

        let mut text = String::new();
        // Writing to a string cannot fail.
        prometheus_client::encoding::text::encode(&mut text, &registry).ok();
        text
    }
}

fn register_node(registry: &mut Registry, node: &NodeStatus) {
    let NodeStatus { memory, traffic, archive, .. } = node;
    let parts = [
        ("latest", memory.latest),
        ("history", memory.history),
        ("pinned", memory.pinned),
        ("overhead", memory.overhead),
    ];
    let parts = labelled("part", parts.map(|(part, bytes)| (part.to_owned(), bytes)));
    registry.register("memory_bytes", "The memory in use", parts);
    registry.register("memory_limit_bytes", "The node's max_memory", ConstGauge::new(memory.limit));
    registry.register("archive_bytes", "The history on disk", ConstGauge::new(archive.bytes));
    registry.register("archive_limit_bytes", "The node's max_disk", ConstGauge::new(archive.limit));
    registry.register("reads", "Reads of single keys", ConstCounter::new(traffic.reads));
    registry.register("writes", "Operations logged as leader", ConstCounter::new(traffic.writes));
}

fn register_clients(registry: &mut Registry, recorder: &Recorder) {
    let totals = recorder.connections.totals();
    for (name, help, count) in [
        ("client_requests", "Requests and commands of all protocols", totals.requests),
        ("received_bytes", "From clients", totals.bytes_in),
        ("sent_bytes", "To clients", totals.bytes_out),
        ("hits", "Reads of a key that had a value", totals.hits),
        ("misses", "Reads of a key that had none", totals.misses),
        ("slow_requests", "Requests that went into the slow log", recorder.slow_requests.total()),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
}

fn register_shards(registry: &mut Registry, shards: &[ShardStatus]) {
    let mut each = |name: &str, help: &str, figure: fn(&ShardStatus) -> u64| {
        let figures = shards.iter().map(|shard| (shard.id.to_string(), figure(shard)));
        registry.register(name, help, labelled("shard", figures));
    };
    each("shard_has_leader", "Whether the shard has a leader", |s| s.leader.is_some().into());
    each("shard_write_time", "The epoch that the shard's writes land in", |s| s.write_time.0);
    each("replication_lag_entries", "How far the slowest reachable replica is behind", |s| s.lag);
    each("shard_keys", "Live keys", |s| s.keys);
    each("shard_versions", "Versions held", |s| s.versions);
    each("shard_bytes", "The memory of one copy", |s| s.bytes);
}

fn register_caches(registry: &mut Registry, caches: &[Cache], now: WallTime) {
    let mut each = |name: &str, help: &str, figure: &dyn Fn(&Cache) -> Option<u64>| {
        let figures = caches.iter().filter_map(|cache| Some((cache.name.clone(), figure(cache)?)));
        registry.register(name, help, labelled("cache", figures));
    };
    let promised = |cache: &Cache| match cache.settings.history {
        Keep::For(span) => Some(span.as_secs()),
        Keep::Forever => None,
    };
    each("cache_history_promised_seconds", "The cache's history, unless it is forever", &promised);
    let held = |cache: &Cache| Some(now.since(cache.kept_since?).as_secs());
    each("cache_history_held_seconds", "How far back every moment can be read", &held);
    each("cache_keys", "Live keys", &|cache| Some(cache.keys));
    each("cache_bytes", "The memory of one copy", &|cache| Some(cache.bytes));
    each("cache_archive_bytes", "The disk space of one copy", &|cache| Some(cache.archive_bytes));
}

fn labelled(
    label: &'static str,
    figures: impl IntoIterator<Item = (String, u64)>,
) -> Family<[(&'static str, String); 1], Gauge<u64, AtomicU64>> {
    let family = Family::<_, Gauge<u64, AtomicU64>>::default();
    for (name, figure) in figures {
        family.get_or_create(&[(label, name)]).set(figure);
    }
    family
}
