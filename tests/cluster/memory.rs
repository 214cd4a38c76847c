//! A node at its memory limit: what it gives up, in which order, and what it then refuses.

use asof_client::{Batch, Client, Error, Op};
use tokio::runtime::Runtime;

use crate::common::{Node, wait_until};
use crate::rig::{Cluster, apply};

/// Two fifths of it are left for data.
const LIMIT: &str = "--max-memory 16MiB";
const LIMIT_BYTES: u64 = 16 << 20;

/// Writes values of 8 KiB, 16 at a time.
struct Writer {
    client: Client,
    runtime: Runtime,
}

impl Writer {
    fn new(node: &Node) -> Self {
        let runtime = Runtime::new().unwrap();
        Self { client: runtime.block_on(async { node.client() }), runtime }
    }

    fn write(&self, cache: &str, keys: std::ops::Range<u32>, fill: u8) -> Result<(), Error> {
        for first in keys.step_by(16) {
            let ops = (first..first + 16).map(|n| Op::put(format!("key:{n}"), vec![fill; 8 << 10]));
            let batch = Batch { ops: ops.collect(), ..Batch::default() };
            self.runtime.block_on(self.client.batch(cache, batch))?;
        }
        Ok(())
    }
}

fn used(node: &Node) -> u64 {
    let status = node.run("--json status").object();
    let memory = &status["nodes"][0]["memory"];
    ["latest", "history", "pinned", "overhead"]
        .iter()
        .map(|part| memory[part].as_u64().unwrap())
        .sum()
}

#[test]
fn history_gives_way_to_new_writes_while_a_snapshot_stays_whole() {
    let node = Node::in_memory(&format!("{LIMIT} --shards 2"));
    let writer = Writer::new(&node);
    writer.write("default", 0..128, b'a').unwrap();
    node.run("snapshot create kept").exits(0);
    let digest = node.json("snapshot verify kept")["digest"].clone();
    let early = node.now();

    (b'b'..=b'z').for_each(|fill| writer.write("default", 0..128, fill).unwrap());
    assert!(used(&node) <= LIMIT_BYTES);
    assert!(node.json("status")["notes"].to_string().contains("history is being given up early"));
    node.run(&format!("get key:1 --at {early}")).exits(4);
    assert_eq!(node.json("snapshot verify kept")["digest"], digest);
    assert!(node.json("snapshot list")["bytes"].as_u64().unwrap() >= 128 << 13);
}

#[test]
fn a_refusal_names_the_snapshot_that_holds_the_memory_and_dropping_it_helps() {
    let node = Node::in_memory(&format!("{LIMIT} --shards 2"));
    let writer = Writer::new(&node);
    writer.write("default", 0..512, b'a').unwrap();
    node.run("snapshot create hoard").exits(0);

    let Err(Error::Full(refusal)) = writer.write("default", 0..512, b'b') else { panic!() };
    assert!(refusal.contains("max_memory") && refusal.contains("(hoard)"), "{refusal}");
    node.feed("put more -", vec![b'x'; 1 << 20]).exits(8).says("hoard");
    assert!(node.run("status").exits(1).text().contains("hoard"));
    assert!(node.text("get key:0 --at hoard").starts_with("aaa"));
    node.run("del key:511").exits(0);

    node.run("snapshot drop hoard --yes").exits(0);
    writer.write("default", 0..512, b'c').unwrap();
    wait_until("the node is healthy", || node.run("status").code == 0);
}

#[test]
fn an_lru_cache_loses_its_cold_keys_and_keeps_hot_and_pinned_ones() {
    let node = Node::in_memory(&format!("{LIMIT} --shards 2"));
    node.run("cache create lru --eviction lru").exits(0);
    node.run("--cache lru put pinned value").exits(0);
    node.run("snapshot create early").exits(0);
    node.run("--cache lru put hot value").exits(0);
    let writer = Writer::new(&node);
    for first in (0..2560).step_by(128) {
        writer.write("lru", first..first + 128, b'a').unwrap();
        node.run("--cache lru get hot").exits(0);
    }
    assert!(used(&node) <= LIMIT_BYTES);
    for (key, code) in [("key:0", 1), ("key:2559", 0), ("pinned", 0)] {
        node.run(&format!("--cache lru get {key}")).exits(code);
    }
    assert!(node.json("--cache lru query --count")["count"].as_u64().unwrap() > 300);
}

#[test]
fn a_follower_that_is_full_stops_the_writes_of_its_leader() {
    let mut cluster = Cluster::start(1, "--in-memory --shards 1");
    let small = cluster.grow(LIMIT);
    assert_eq!(cluster.settle()["shards"][0]["leader"], "n0");
    let writer = Writer::new(&cluster[0]);
    let Err(Error::Full(refusal)) = writer.write("default", 0..16_000, b'a') else { panic!() };
    assert!(refusal.starts_with(&format!("n{small} refuses writes")), "{refusal}");

    apply(&cluster[0], (0..16_000).map(|n| Op::delete(format!("key:{n}"))));
    wait_until("writes resume", || cluster[0].run("put again yes").code == 0);
}

#[test]
fn a_batch_whose_parts_each_fit_is_refused_if_they_do_not_fit_together() {
    let node = Node::in_memory(LIMIT);
    let Writer { client, runtime } = Writer::new(&node);
    let ops = (0..1_500).map(|n| Op::put(format!("key:{n}"), vec![b'x'; 8 << 10])).collect();
    let refusal = runtime.block_on(client.batch("default", Batch { ops, ..Batch::default() }));
    assert!(matches!(refusal, Err(Error::Full(_))), "{refusal:?}");
    assert_eq!(node.json("query --count")["count"], 0);
    assert!(used(&node) <= LIMIT_BYTES);
}
