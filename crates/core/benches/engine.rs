//! Measures the storage engine alone, on one thread, with 8 shards and the node's allocator.
//!
//! `cargo bench -p asof-core` runs everything with a million keys. After `--`, a number sets the
//! keys, and names pick from the parts below.
#![allow(clippy::unwrap_used, clippy::disallowed_methods)]

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use asof_core::shard::{Answer, Command, Entry, Loader, Ops, Query, Shard, View};
use asof_core::{
    CacheId, CacheRetention, CacheSettings, Closed, Comparison, Filter, FormatVersion, Layout, Op,
    Retention, Selection, ShardId, WallTime, shard_of,
};
use bytes::Bytes;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SHARDS: u16 = 8;
const CACHE: CacheId = CacheId(1);

type Part = (&'static str, fn(u64));
const PARTS: [Part; 5] = [
    ("marker", |keys| versions(Layout::Marker, keys)),
    ("split", |keys| versions(Layout::Split, keys)),
    ("hot", |_| hot()),
    ("rows", rows),
    ("churn", churn),
];

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let keys = arguments.iter().find_map(|text| text.parse().ok()).unwrap_or(1_000_000);
    let mut parts = PARTS.to_vec();
    parts.retain(|(name, _)| arguments.iter().any(|argument| argument == name));
    if let [(name, run)] = parts[..] {
        println!("{name}");
        return run(keys);
    }
    // Resident memory means something only in a fresh process.
    for (name, _) in if parts.is_empty() { &PARTS[..] } else { &parts } {
        let mut part = std::process::Command::new(std::env::current_exe().unwrap());
        assert!(part.args([name, keys.to_string().as_str()]).status().unwrap().success());
    }
}

/// Fills a cache, reads it, gives every key more versions, and restarts and sweeps it.
fn versions(layout: Layout, keys: u64) {
    let (mut node, empty) = (Node::new(layout), resident());
    let value = Bytes::from_static(&[b'v'; 16]);
    node.write((0..keys).map(|n| Op::put(key(n), value.clone()))).report("put, new key");
    let (filled, counted) = (resident(), node.counted());
    show("resident bytes a key of 16 + 16", (filled - empty) / keys as f64);
    show("counted bytes a key", counted / keys as f64);
    node.read(keys).report("get");
    node.scan().report("scan, a row");
    node.restart();

    let (filled, mut further) = (resident(), 0);
    for rounds in [1, 3] {
        let ops = (0..keys * rounds).map(|n| Op::put(key(mixed(n) % keys), value.clone()));
        node.write(ops).report("put, further version");
        further += keys * rounds;
        let beyond = (node.counted() - counted) / further as f64 - 16.0;
        show(&format!("counted bytes beyond the value, {} further", further / keys), beyond);
    }
    show("resident bytes beyond the value", (resident() - filled) / further as f64 - 16.0);
    node.read(keys).report("get, with history");
    node.scan().report("scan, a row, with history");
    node.age();
    node.sweep(further).report("sweep, a version");
    show("counted bytes a key, swept", node.counted() / keys as f64);
}

/// What `valkey-benchmark` does: 64-byte values over 100,000 keys.
fn hot() {
    let (mut node, value) = (Node::new(Layout::Marker), Bytes::from_static(&[b'v'; 64]));
    let ops = (0..3_000_000).map(|n| Op::put(key(mixed(n) % 100_000), value.clone()));
    node.write(ops).report("put");
    node.read(100_000).report("get");
}

fn rows(keys: u64) {
    let mut node = Node::new(Layout::Marker);
    let row = |n: u64| {
        let (sector, price, pad) = (n % 11, mixed(n) % 100_000, "lorem ipsum ".repeat(6));
        format!(
            r#"{{"id":"{n}","name":"Company {n}","sector":"Sector {sector}","price":"{price}.25","city":"Springfield","founded":"1987","notes":"{pad}"}}"#
        )
    };
    node.write((0..keys).map(|n| Op::put(key(n), row(n))));
    let at = node.tick();
    let filter =
        Filter { field: "sector".into(), comparison: Comparison::Equal, value: "Sector 3".into() };
    let selection = Selection { filters: vec![filter], ..Selection::default() };
    let count = Query::Aggregate {
        at,
        selection,
        fields: vec![],
        group_by: None,
        after: None,
        staged: None,
    };
    node.page(&count, keys).report(&format!("filtered count, a row of {} bytes", row(keys).len()));
    let (selection, fields, group_by) =
        (Selection::default(), vec!["price".into()], Some("sector".into()));
    let sum = Query::Aggregate { at, selection, fields, group_by, after: None, staged: None };
    node.page(&sum, keys).report("grouped sum, a row");
    node.page(&Query::Digest { at, name: "rows".into(), after: None }, keys)
        .report("digest, a row");
    node.write((0..1000).map(|n| Op::put(key(mixed(n) % keys), "changed")));
    let (to, prefix) = (node.tick(), Bytes::new());
    let diff = Query::Diff { from: at, to, prefix, by_version: false, after: None, staged: None };
    node.page(&diff, 1000).report("diff of 1,000 changes, a change");
}

/// Writes and deletes without end, and keeps no history.
fn churn(keys: u64) {
    let mut node = Node::new(Layout::Marker);
    for round in 0..80 {
        node.write((round * keys / 10..(round + 1) * keys / 10).map(|n| match mixed(n) % 10 {
            0 => Op::delete(key(mixed(!n) % keys)),
            size => Op::put(key(mixed(!n) % keys), vec![0; 20 * size as usize]),
        }));
        node.age();
        let sweep = node.sweep(keys / 10);
        if round % 20 == 19 {
            sweep.report("sweep, a write");
            show("resident MB", resident() / 1e6);
            show("counted MB", node.counted() / 1e6);
        }
    }
}

struct Node {
    shards: Vec<Shard>,
    retention: Retention,
    closed: Closed,
}

impl Node {
    fn new(layout: Layout) -> Self {
        let settings = CacheSettings { layout, ..CacheSettings::default() };
        let cache = CacheRetention { settings, ..CacheRetention::default() };
        let mut node = Self {
            shards: (0..SHARDS).map(|id| Shard::new(ShardId(id), id.into())).collect(),
            retention: Retention { index: 1, caches: [(CACHE, cache)].into() },
            closed: Closed::default(),
        };
        node.tick();
        node
    }

    fn tick(&mut self) -> Closed {
        let (read_time, retention) = (self.closed.epoch, Arc::new(self.retention.clone()));
        self.closed.epoch = read_time.next();
        let commands = vec![Command::Advance { closed: self.closed, read_time, retention }];
        let entry = Entry { commands, ..Entry::default() };
        self.shards.iter_mut().for_each(|shard| _ = shard.apply(&entry));
        self.closed
    }

    fn age(&mut self) {
        let horizon = self.tick().epoch;
        self.retention.index += 1;
        self.retention.caches.values_mut().for_each(|cache| cache.horizon = horizon);
        self.tick();
    }

    /// Applies operations 16 to an entry, as from pipelining clients, with a tick every 100,000.
    fn write(&mut self, ops: impl Iterator<Item = Op>) -> Steps {
        let (mut steps, mut waiting) = (Steps::default(), vec![Vec::new(); SHARDS.into()]);
        let mut flush = |shard: &mut Shard, ops: Vec<Op>| {
            let count = ops.len() as u64;
            let commands = vec![Command::Write(Ops { cache: CACHE, ops, return_outcomes: false })];
            let entry = Entry { commands, ..Entry::default() };
            steps.time(count, || shard.apply(&entry));
        };
        for (count, op) in ops.enumerate() {
            let shard = usize::from(shard_of(&op.key, SHARDS).0);
            waiting[shard].push(op);
            if waiting[shard].len() == 16 {
                flush(&mut self.shards[shard], std::mem::take(&mut waiting[shard]));
            }
            if count % 100_000 == 0 {
                self.tick();
            }
        }
        self.shards.iter_mut().zip(waiting).for_each(|(shard, ops)| flush(shard, ops));
        steps
    }

    fn read(&mut self, keys: u64) -> Steps {
        let mut steps = Steps::default();
        for batch in 0..10_000 {
            let keys = (0..100).map(|n| key(mixed(batch * 100 + n) % keys));
            let keys: Vec<_> =
                keys.map(|key| (usize::from(shard_of(&key, SHARDS).0), key)).collect();
            steps.time(100, || {
                for (shard, key) in &keys {
                    black_box(self.shards[*shard].value(CACHE, key, WallTime(0)).unwrap());
                }
            });
        }
        steps
    }

    fn scan(&mut self) -> Steps {
        let (view, selection) = (View::Latest(WallTime(0)), Selection::default());
        let (after, value_limit, limit) = (None, None, 1000);
        let scan = Query::Scan {
            view,
            selection,
            after,
            reverse: false,
            limit,
            value_limit,
            with_deleted: false,
            staged: None,
        };
        self.page(&scan, self.shards.iter().map(|shard| shard.usage().next().unwrap().1.keys).sum())
    }

    /// Asks every shard for all the pages of a query that covers `items` rows.
    fn page(&mut self, query: &Query, items: u64) -> Steps {
        let mut steps = Steps { items, ..Steps::default() };
        for shard in &mut self.shards {
            let mut query = query.clone();
            while let Answer::Rows { next: next @ Some(_), .. }
            | Answer::Tally { next: next @ Some(_), .. }
            | Answer::Digest { next: next @ Some(_), .. }
            | Answer::Differences { next: next @ Some(_), .. } =
                steps.time(0, || shard.query(CACHE, &query).unwrap())
                && let Query::Scan { after, .. }
                | Query::Aggregate { after, .. }
                | Query::Digest { after, .. }
                | Query::Diff { after, .. } = &mut query
            {
                *after = next;
            }
        }
        steps
    }

    fn sweep(&mut self, items: u64) -> Steps {
        let mut steps = Steps { items, ..Steps::default() };
        self.shards.iter_mut().for_each(|shard| while steps.time(0, || shard.sweep()) {});
        steps
    }

    fn restart(&self) {
        let [mut freeze, mut encode, mut load] = [(); 3].map(|()| Steps::default());
        let mut loaded = Vec::new();
        for (id, shard) in (0..).zip(&self.shards) {
            let mut frozen = freeze.time(1, || shard.freeze(FormatVersion::NEWEST));
            let mut loader = Loader::new(ShardId(id), 1);
            while let Some(chunk) = encode.time(0, || frozen.next()) {
                load.time(0, || loader.push(&chunk).unwrap());
            }
            loaded.push(loader.finish().unwrap());
        }
        freeze.report("freeze, a shard");
        show("encode a checkpoint, ms", encode.total().as_secs_f64() * 1e3);
        show("load a checkpoint, ms", load.total().as_secs_f64() * 1e3);
        // Were these freed, what is written next would reuse their memory and seem to take none.
        std::mem::forget(loaded);
    }

    fn counted(&self) -> f64 {
        let usage = self.shards.iter().flat_map(Shard::usage);
        usage.map(|(_, usage)| usage.bytes()).sum::<u64>() as f64
    }
}

/// The calls that a piece of work took, each of which held a shard.
#[derive(Default)]
struct Steps {
    items: u64,
    nanos: Vec<u32>,
}

impl Steps {
    fn time<T>(&mut self, items: u64, step: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = step();
        self.nanos.push(start.elapsed().as_nanos().try_into().unwrap_or(u32::MAX));
        self.items += items;
        result
    }

    fn total(&self) -> Duration {
        Duration::from_nanos(self.nanos.iter().copied().map(u64::from).sum())
    }

    fn report(mut self, what: &str) {
        self.nanos.sort_unstable();
        let each = self.total().as_nanos() as f64 / self.items as f64;
        let [p50, p99, max] =
            [50, 99, 100].map(|p| self.nanos[(self.nanos.len() - 1) * p / 100] / 1000);
        println!(
            "  {:<48}{each:>10.1}   a call: p50 {p50}, p99 {p99}, max {max} us",
            format!("{what}, ns")
        );
    }
}

fn show(what: &str, figure: f64) {
    println!("  {what:<48}{figure:>10.1}");
}

/// Resident bytes, where the system tells them as Linux does.
fn resident() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    line.and_then(|kib| kib.trim().parse().ok()).unwrap_or(f64::NAN) * 1024.0
}

/// A different number for each `n`, in no order.
fn mixed(n: u64) -> u64 {
    let n = n.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (n ^ n >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29)
}

fn key(n: u64) -> Bytes {
    format!("{:016x}", mixed(n)).into()
}
