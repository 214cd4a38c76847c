//! The data folders and backups in `tests/fixtures`, which releases wrote and every later one must
//! open. A new fixture may hold more than the old ones, but those never change.

use std::fs;
use std::path::{Path, PathBuf};

use asof_client::{Action, Moment, Op, shard_of};
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::common::{Node, Signal, wait_until};
use crate::rig::apply;
use crate::wire::{RESP, Wire};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
/// Longer than anyone will run these tests, so that nothing in a fixture runs out by itself.
const AGES: &str = "300000d";
/// Each is in another shard, and is written until its small version has wrapped.
const COUNTERS: [&str; 2] = ["odometer", "turnstile"];
const WRAPPED: u64 = 65_540;

/// What the checkpoints hold.
const EARLY: &str = "
    cache create stock --layout split --history forever --eviction lru --race-window 5m
    cache create rates --bitemporal --history forever
    cache create scrap --history forever
    put tea 1.10
    put jam 2.50
    put ticket early --ttl AGES
    put bolt 40 --cache stock --if-newer 65535
    put nut 15 --cache stock
    put vat 19 --cache rates --valid-from 2001-01-01
    put vat 21 --cache rates --valid-from 2010-01-01
    put note kept --cache scrap
    snapshot create first
    put tea 1.20
    del jam
    cache drop scrap --yes";

/// What only the log holds.
const LATE: &str = "
    put tea 1.30 --if-version 2
    put pass late --ttl AGES
    put brief gone --ttl 1ms
    put bolt 42 --cache stock --if-newer 3
    del nut --cache stock --if-newer 9
    put vat 20 --cache rates --valid-from 2001-01-01
    del vat --cache rates --valid-from 2020-01-01
    batch move.jsonl";

const MOVE: &str = r#"{"op": "put", "key": "a", "value": "left"}
{"op": "put", "key": "b", "value_base64": "AP8="}"#;

/// The only fixture of format 1. Its versions have no authors, and it has nothing of [`COLLECTED`].
const FIRST_RELEASE: &str = "0.1.0";

/// What format 2 has added, in a cache of its own, before the checkpoints.
const COLLECTED: &str = r#"
    cache create shop --history forever
    put cart '{"tea": "1", "jam": "2"}' --type hash --cache shop -m 'the first cart'
    put board '{"ana": 1.5}' --type zset --cache shop
    put tags '["new"]' --type set --cache shop
    put person private --cache shop
    erase person --cache shop --yes
    import next.jsonl --key id --cache shop --stage next"#;

fn check_format_2(node: &Node, has_history: bool) {
    assert_eq!(
        fields(node, "query --cache shop", "key type length"),
        json!([
            ["board", "zset", 1],
            ["cart", "hash", 2],
            ["queue", "list", 99],
            ["tags", "set", 1]
        ])
    );
    assert_eq!(node.text("get cart --cache shop"), r#"{"tea":"3","jam":"2"}"#);
    if has_history {
        let blamed = fields(node, "blame cart --cache shop", "field version message");
        assert_eq!(blamed, json!([["tea", 2, null], ["jam", 1, "the first cart"]]));
        let popped = json!([{ "member": "", "before": "0", "after": null }]);
        assert_eq!(node.json("history queue --cache shop --limit 1")["changes"], popped);
        assert!(node.text("get queue --cache shop --at first").starts_with(r#"["0","1","#));
        assert_eq!(fields(node, "stage list", "name added"), json!([["next", 1]]));
        node.run("history person --cache shop").exits(1);
    }
}

fn releases() -> Vec<PathBuf> {
    let releases: Vec<_> = fs::read_dir(FIXTURES).unwrap().map(|f| f.unwrap().path()).collect();
    assert!(!releases.is_empty());
    releases
}

/// Copies a folder. Git keeps no empty one, so in a fixture that holds a `.keep`.
fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    let files: Vec<_> = fs::read_dir(from).unwrap().map(Result::unwrap).collect();
    if files.is_empty() {
        fs::write(to.join(".keep"), "").unwrap();
    }
    for file in files.iter().filter(|file| file.file_name() != ".keep") {
        let (from, to) = (file.path(), to.join(file.file_name()));
        if from.is_dir() { copy(&from, &to) } else { _ = fs::copy(from, to).unwrap() }
    }
}

/// Some fields of each object that a line prints.
#[track_caller]
fn fields(node: &Node, line: &str, names: &str) -> Value {
    let pick =
        |object: &Value| names.split(' ').map(|name| object[name].clone()).collect::<Value>();
    node.objects(line).iter().map(pick).collect()
}

/// Checks what both a folder and its backup hold.
fn check_the_latest(node: &Node) {
    let mut caches = fields(node, "cache list", "name layout bitemporal eviction keys");
    caches.as_array_mut().unwrap().retain(|cache| cache[0] != "shop");
    assert_eq!(
        caches,
        json!([
            ["default", "marker", false, "none", 7],
            ["rates", "marker", true, "none", 0],
            ["stock", "split", false, "lru", 1],
        ])
    );
    assert_eq!(
        fields(node, "query", "key value"),
        json!([
            ["a", "left"],
            ["b", null],
            ["odometer", "65541"],
            ["pass", "late"],
            ["tea", "1.30"],
            ["ticket", "early"],
            ["turnstile", "65541"],
        ])
    );
    assert_eq!(node.run("get b").exits(0).stdout, b"\0\xff");
    for key in ["pass", "ticket"] {
        assert!(node.json(&format!("get {key}"))["expires_at"].as_str().unwrap() > "2800");
    }
    assert_eq!(fields(node, "query --cache stock", "key value"), json!([["bolt", "42"]]));
    let vat = |year| node.run(&format!("get vat --cache rates --valid-at {year}-06-01")).text();
    assert_eq!([2000, 2005, 2015, 2025].map(vat), ["", "20", "21", ""]);
}

fn check_the_past(node: &Node) {
    let history = |key| fields(node, &format!("history {key}"), "version value source_version");
    assert_eq!(history("tea"), json!([[3, "1.30", null], [2, "1.20", null], [1, "1.10", null]]));
    assert_eq!(history("jam"), json!([[2, null, null], [1, "2.50", null]]));
    assert_eq!(history("brief"), json!([[2, null, null], [1, "gone", null]]));
    assert_eq!(history("bolt --cache stock"), json!([[2, "42", 3], [1, "40", 65535]]));
    assert_eq!(history("nut --cache stock"), json!([[2, null, 9], [1, "15", null]]));
    for key in COUNTERS {
        let versions = fields(node, &format!("history {key}"), "version small_version");
        assert_eq!(versions, json!([[65_541, 5], [65_540, 4]]));
    }
    assert_eq!(node.json("get a")["arrived_at"], node.json("get b")["arrived_at"]);

    let mut snapshots = fields(node, "snapshot list", "name caches");
    for snapshot in snapshots.as_array_mut().unwrap() {
        snapshot[1].as_array_mut().unwrap().retain(|cache| cache != "shop");
    }
    assert_eq!(
        snapshots,
        json!([
            ["first", ["default", "stock", "rates", "scrap"]],
            ["last", ["default", "stock", "rates"]],
        ])
    );
    assert_eq!(fields(node, "diff first last --prefix t", "key"), json!([["tea"], ["turnstile"]]));
    assert_eq!(node.text("get jam --at first"), "2.50");
    assert_eq!(node.text("get vat --cache rates --at first --valid-at 2005-01-01"), "19");
    assert_eq!(node.text("get note --cache scrap --at first"), "kept");
    node.run("get note --cache scrap").exits(1);
    let audit = node.text("cluster audit");
    for action in ["the cluster", "cache drop scrap", "cluster remove", "create last"] {
        assert!(audit.contains(action), "no {action:?} in {audit}");
    }
}

#[test]
fn the_data_folder_of_each_release_opens_and_takes_writes() {
    // The wall clock has no say in what a fixture holds, be it earlier or far later.
    for (release, offset) in releases().iter().flat_map(|r| [(r, "-3650d"), (r, "36500d")]) {
        let mut node = Node::stopped(&format!("--data-dir data --clock-offset={offset}"));
        copy(&release.join("data"), &node.path("data"));
        node.start();
        check_the_latest(&node);
        check_the_past(&node);
        let is_first = release.ends_with(FIRST_RELEASE);
        if !is_first {
            check_format_2(&node, true);
        }

        node.run("put bolt stale --cache stock --if-newer 65535").exits(3);
        assert_eq!(node.json("put odometer 0 --if-version 65541")["version"], 65_542);
        node.crash_and_restart();
        let versions = node.objects("history odometer --limit 2");
        assert!(versions[0]["author"].is_string() && versions[1]["author"].is_null() == is_first);
        assert_eq!(
            node.text("history odometer --limit 2").contains("(none: asof 0.1.0)"),
            is_first
        );
        assert_eq!(node.text("get odometer --at now"), "0");
        assert_eq!(node.text("get odometer --at last"), "65541");
    }
}

#[test]
fn the_backup_of_each_release_loads() {
    for release in releases() {
        let node = Node::in_memory("--shards 3");
        fs::copy(release.join("backup"), node.path("backup")).unwrap();
        node.run("snapshot load backup").exits(0);
        check_the_latest(&node);
        if !release.ends_with(FIRST_RELEASE) {
            check_format_2(&node, false);
            let restored = Node::durable("--shards 3");
            restored.text(&format!("backup restore {} --yes", release.join("backups").display()));
            check_the_latest(&restored);
            assert_eq!(restored.text("get jam --at first"), "2.50");
            assert_eq!(restored.objects("history queue --cache shop").len(), 2);
        }
    }
}

fn play(node: &Node, script: &str) {
    for line in script.trim().lines() {
        node.run(&line.replace("AGES", AGES)).exits(0);
    }
}

fn count(node: &Node, times: u64) {
    for key in COUNTERS {
        apply(node, (0..times).map(|_| Op::new(key, Action::Increment(1))));
    }
}

/// A node writes a checkpoint only after megabytes of log. So one node does all that, and the
/// fixture is the folder of a second, which was sent the checkpoints when it joined.
#[test]
#[ignore = "writes the fixtures of the newest format"]
fn write_the_fixtures() {
    for keys in [COUNTERS, ["a", "b"]] {
        assert_ne!(shard_of(keys[0].as_bytes(), 2), shard_of(keys[1].as_bytes(), 2));
    }
    let groups = ["meta", "shard-0", "shard-1"];
    let has_checkpoints = |node: &Node| {
        groups
            .iter()
            .all(|group| node.path(format!("data/checkpoints/{group}.checkpoint")).exists())
    };
    let mut founder =
        Node::durable(&format!("--name founder --shards 2 --tick 1h --history 0 {RESP}"));
    count(&founder, WRAPPED);
    founder.now();
    founder.run("cache set default --history forever").exits(0);
    founder.write("next.jsonl", r#"{"id": "coffee"}"#);
    play(&founder, COLLECTED);
    let elements = String::from_iter((0..100).map(|number| format!(" {number}")));
    Wire::to(&founder).script(&format!("ASOF.USE shop -> +OK\nRPUSH queue{elements} -> :100"));
    play(&founder, EARLY);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(async {
        let client = founder.client();
        while !has_checkpoints(&founder) {
            // Each lease is two entries of the meta log, and leaves nothing behind.
            drop(join_all((0..64).map(|_| client.pin(Moment::ReadTime, Vec::new()))).await);
        }
    });
    wait_until("the counters' history is swept away", || {
        founder.objects("cache list")[0]["versions"].as_u64() < Some(10)
    });

    let mut heir =
        Node::durable(&format!("--name heir --tick 1h {RESP} --join {}", founder.address));
    heir.run("cluster remove founder --yes").exits(0);
    founder.wait();
    assert!(has_checkpoints(&heir));
    heir.write("move.jsonl", MOVE);
    play(&heir, LATE);
    count(&heir, 1);
    Wire::to(&heir).script("ASOF.USE shop -> +OK\nHINCRBY cart tea 2 -> :3\nLPOP queue -> $0");
    wait_until("its delete is logged", || heir.run("get brief").code == 1);
    play(
        &heir,
        "snapshot create last --ttl AGES\nsnapshot save last backup\nbackup create backups",
    );
    assert!(heir.stop(Signal::TERM).success());

    // fjall makes its journal 64 MiB long in advance.
    let observations = heir.path("data/log/0.jnl");
    let bytes = fs::read(&observations).unwrap();
    fs::write(observations, &bytes[..=bytes.iter().rposition(|&byte| byte != 0).unwrap()]).unwrap();
    let release = Path::new(FIXTURES).join("format-2");
    _ = fs::remove_dir_all(&release);
    copy(&heir.path("data"), &release.join("data"));
    copy(&heir.path("backups"), &release.join("backups"));
    fs::write(release.join("backup"), fs::read(heir.path("backup")).unwrap()).unwrap();
}
