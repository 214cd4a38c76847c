//! A node at its memory limit: what it gives up, in which order, and what it then refuses.

use asof_client::{Action, Batch, Client, Error, Expiry, ExpiryRule, Op, WallTime};
use tokio::runtime::Runtime;

use crate::common::{Node, wait_until};
use crate::rig::{Cluster, apply};

/// Two fifths of it are left for data.
pub(crate) const LIMIT: &str = "--max-memory 16MiB";
const LIMIT_BYTES: u64 = 16 << 20;

/// Writes values of 8 KiB, 16 at a time.
pub(crate) struct Writer {
    client: Client,
    runtime: Runtime,
}

/// Letters that start with three of `fill`, and that neither compress nor resemble another value.
pub(crate) fn value(key: u32, fill: u8) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(u64::from(key) << 8 | u64::from(fill));
    let mut value = vec![fill; 8 << 10];
    random.fill(&mut value[3..]);
    value[3..].iter_mut().for_each(|byte| *byte = b'0' + *byte % 64);
    value
}

impl Writer {
    pub(crate) fn new(node: &Node) -> Self {
        let runtime = Runtime::new().unwrap();
        Self { client: runtime.block_on(async { node.client() }), runtime }
    }

    pub(crate) fn write(
        &self,
        cache: &str,
        keys: std::ops::Range<u32>,
        fill: u8,
    ) -> Result<(), Error> {
        for first in keys.step_by(16) {
            let ops = (first..first + 16).map(|n| Op::put(format!("key:{n}"), value(n, fill)));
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
    let problem = node.run("--json status").exits(1).object()["problems"].to_string();
    assert!(problem.contains("default holds") && problem.contains("and not 24h"), "{problem}");
    assert!(node.text("cluster audit").contains("give up the history of default"));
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
    wait_until("the refusals are over", || !node.run("status").text().contains("refuses writes"));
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

#[test]
fn the_cache_that_floods_a_node_pays_and_a_forever_cache_refuses_instead() {
    let node = Node::in_memory(&format!("{LIMIT} --shards 2"));
    for line in ["cache create ledger --history forever", "cache create quiet"] {
        node.run(line).exits(0);
    }
    let entries = |value| {
        ["ledger", "quiet"].map(|cache| node.json(&format!("put k {value} --cache {cache}")))
    };
    let early = (entries("first"), node.now(), entries("second")).1;
    let writer = Writer::new(&node);
    (b'a'..=b'z').for_each(|fill| writer.write("default", 0..128, fill).unwrap());
    node.run(&format!("get key:1 --at {early}")).exits(4);

    let mut rounds = (b'a'..=b'z').map(|fill| writer.write("ledger", 0..64, fill));
    let Some(Err(Error::Full(refusal))) = rounds.find(Result::is_err) else {
        panic!("it took all")
    };
    assert!(refusal.contains("ledger, which keeps it for ever"), "{refusal}");
    (b'a'..=b'm').for_each(|fill| writer.write("default", 0..64, fill).unwrap());
    for cache in ["ledger", "quiet"] {
        assert_eq!(node.text(&format!("get k --cache {cache} --at {early}")), "first");
    }
}

#[test]
fn an_undo_that_was_offered_outlasts_the_history_and_a_load_without_room_for_one_is_refused() {
    let node = Node::in_memory(&format!("{LIMIT} --shards 2"));
    let import = |rows: u32, fill: &str| {
        let rows: String = (0..rows).map(|n| format!("row:{n},{}\n", fill.repeat(900))).collect();
        node.write("rows.csv", format!("id,text\n{rows}"));
        node.run("import rows.csv --key id --yes")
    };
    import(1200, "g").exits(0);
    let good = node.text("export --prefix row:");
    let said = import(1200, "b").exits(0).says("to undo this: ").stderr;
    let writer = Writer::new(&node);
    (b'a'..=b'z').for_each(|fill| writer.write("default", 0..64, fill).unwrap());
    assert!(node.text("cluster audit").contains("give up the history of default"));

    import(9000, "x").exits(8).says("beside what would undo it").says("nothing was written");
    node.run(&format!("{} --yes", said.split("to undo this: ").nth(1).unwrap().trim())).exits(0);
    assert!(node.text("export --prefix row:") == good);

    node.run("cache set default --history 0").exits(0);
    import(10, "y").exits(0).says("cannot be undone");
}

#[test]
fn changing_an_expiry_takes_no_memory_for_the_value() {
    let node = Node::in_memory("--shards 1");
    apply(&node, [Op::put("session", vec![b's'; 10_000])].into_iter());
    let expire = |n: i64| {
        Op::new(
            "session",
            Action::Expire(Expiry::At(WallTime((1 << 42) + n)), ExpiryRule::default()),
        )
    };
    apply(&node, (0..20_000).map(expire));
    let cache = node.json("cache list");
    assert!(cache["versions"] == 20_001 && cache["bytes"].as_u64() < Some(2 << 20), "{cache}");
}
