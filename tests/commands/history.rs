//! History as it ages out: watches, slow readers, forgotten keys and expiry.

use std::io::Read;

use serde_json::{Value, json};

use crate::column;
use crate::common::{Node, Process, Signal, WAIT_LIMIT, wait_until};

/// What a process printed after `start`, and its exit code.
fn finish(mut process: Process, start: &[u8]) -> (Vec<Value>, String, i32) {
    let (mut stdout, mut stderr) = (start.to_vec(), String::new());
    process.0.stdout.take().unwrap().read_to_end(&mut stdout).unwrap();
    process.0.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
    let objects = serde_json::Deserializer::from_slice(&stdout).into_iter().map(Result::unwrap);
    (objects.collect(), stderr, process.wait().code().unwrap())
}

/// Starts a command, and leaves it stalled on a full pipe after its first byte.
fn stalled(node: &Node, line: &str) -> (Process, [u8; 1]) {
    let (mut process, mut first) = (node.spawn(line), [0]);
    process.0.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
    (process, first)
}

#[test]
fn a_watch_delivers_every_write_in_order() {
    let node = Node::in_memory("--tick 50ms");
    let from = node.now();
    node.json("put a1 one");
    let mut watch = node.spawn(&format!("watch --from {from} --prefix a --json"));
    let lines = watch.lines();
    for write in ["put b other", "put a1 two", "del a1"] {
        node.json(write);
    }
    let seen =
        [(); 3].map(|()| serde_json::from_str(&lines.recv_timeout(WAIT_LIMIT).unwrap()).unwrap());
    assert_eq!(column(&seen, "value"), json!(["one", "two", null]));
    watch.signal(Signal::INT);
    assert_eq!(watch.wait().code(), Some(130));
}

#[test]
fn a_delete_at_the_horizon_is_delivered_or_refused_but_never_skipped() {
    let node = Node::in_memory("--tick 50ms --history 300ms");
    node.json("put k v");
    let before = node.now();
    node.json("del k");
    wait_until("the watch is refused as too old", || {
        let ran = node.run(&format!("watch --from {before} --until now --json"));
        if ran.code == 0 {
            assert_eq!(column(&ran.objects(), "deleted"), json!([true]));
            return false;
        }
        ran.exits(4).says("readable");
        true
    });
}

#[test]
fn a_watch_that_is_not_read_has_no_gap() {
    let node = Node::in_memory("--tick 50ms");
    let from = node.now();
    node.fill("default", 20);
    let until = node.now() + 20;
    let (watch, first) = stalled(&node, &format!("watch --from {from} --until {until} --json"));
    node.json("cache set default --history 0");
    node.fill("default", 1000);
    let last = node.json("get k00000")["arrived_at"].as_u64().unwrap();
    node.wait_until_aged_out("default", last);
    let (records, stderr, code) = finish(watch, &first);
    if code == 0 {
        assert_eq!(records.len(), if last > until { 20 } else { 1020 });
    } else {
        assert!(code == 4 && stderr.contains("every write up to epoch"), "{stderr}");
    }
}

#[test]
fn a_slow_reader_stays_in_its_epoch_and_a_dead_one_loses_its_pin() {
    let node = Node::in_memory("--tick 50ms --history 0 --lease 3s");
    node.fill("default", 600);
    let (slow, first) = stalled(&node, "export --format jsonl");
    let (killed, _) = stalled(&node, "export");
    let rewritten = node.json("put k00599 new")["arrived_at"].as_u64().unwrap();
    node.wait_until_aged_out("default", rewritten);

    let (rows, stderr, code) = finish(slow, &first);
    assert!(rows.iter().all(|row| row["asof.value"] != "new"));
    assert!((code, rows.len()) == (0, 600) || (code != 0 && stderr.contains("error")), "{stderr}");
    drop(killed);
    wait_until("the old version is let go", || node.json("cache list")["versions"] == 600);
}

#[test]
fn a_key_that_was_forgotten_and_made_again_fails_the_old_condition() {
    let node = Node::in_memory("--tick 50ms --history 0");
    let arrived = node.json("put k old")["arrived_at"].clone();
    node.json("del k");
    wait_until("the key is forgotten", || node.run("history k").code == 1);
    assert_eq!(node.json("put k new")["version"], 1);
    node.run(&format!("put k stale --if-version 1 --if-arrived {arrived}")).exits(3);
}

#[test]
fn an_expired_key_stays_in_its_snapshot() {
    let node = Node::in_memory("--tick 50ms");
    // On a slow machine the key may expire before the snapshot is taken; then it gets longer.
    let name = [300, 1500, 8000].into_iter().find_map(|ttl| {
        node.json(&format!("put k v --ttl {ttl}ms"));
        node.json(&format!("snapshot create s{ttl}"));
        (node.run(&format!("get k --at s{ttl}")).code == 0).then(|| format!("s{ttl}"))
    });
    let name = name.unwrap();
    wait_until("the key expires", || node.run("get k").code == 1);
    assert_eq!(node.text(&format!("get k --at {name}")), "v");
    node.run(&format!("restore {name} --yes")).exits(0).says("expired");
    node.run("get k").exits(1);
}
