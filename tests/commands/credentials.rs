//! Tokens for single caches, and credentials that are replaced while a node runs.

use rustix::process::Signal;
use serde_json::json;

use crate::column;
use crate::common::{Node, wait_until};
use crate::wire::{RESP, Wire};

/// A node that is yet to be started. Each token is also in a file of its own name.
fn guarded(tokens: &str, flags: &str) -> Node {
    let node = Node::stopped(&format!("--in-memory --tokens tokens {flags}"));
    node.write("tokens", tokens);
    ["root", "old", "new"].into_iter().for_each(|token| node.write(token, token));
    node
}

/// Replaces a file, and waits until the node has tried to read it.
fn reload(node: &Node, file: &str, content: &str) {
    let tries = || node.log().matches("tokens, secrets and certificates").count();
    let before = tries();
    node.write(file, content);
    node.signal(Signal::HUP);
    wait_until("the node has read its files", || tries() > before);
}

#[test]
fn a_token_for_some_caches_sees_and_changes_no_other() {
    let tokens = "root admin root\nshop admin old prices, stock\n";
    let mut node = guarded(tokens, RESP);
    node.start();
    node.json("put k secret --token-file root");
    node.json("snapshot create all --token-file root");
    let shop = |line: &str| format!("{line} --token-file old");
    for line in [
        "cache create prices",
        "put k 1 --cache prices -m why",
        "query --cache prices",
        "revert --changeset 1 --cache prices --yes",
        "snapshot create own --only prices",
        "status",
    ] {
        node.run(&shop(line)).exits(0);
    }
    assert_eq!(column(&node.objects(&shop("cache list")), "name"), json!(["prices"]));
    assert_eq!(column(&node.objects(&shop("snapshot list")), "name"), json!(["own"]));
    for line in [
        "get k",
        "get k --at all",
        "put k 1",
        "query",
        "diff all now",
        "blame k",
        "log",
        "cache create other",
        "snapshot create more",
        "snapshot drop all --yes",
        "snapshot verify all",
        "backup create place",
        "cluster audit",
    ] {
        node.run(&shop(line)).exits(7).says("good only for prices, stock");
    }
    let mut redis = Wire::to(&node);
    redis.ask("AUTH old");
    for line in ["GET k", "MGET k l", "SET k 1", "SCAN 0", "DBSIZE", "FLUSHDB"] {
        assert!(redis.ask(line).starts_with("-NOPERM"), "{line}");
    }
    redis.ask("FLUSHALL");
    assert_eq!(node.text("get k --token-file root"), "secret");
}

#[test]
fn a_token_is_replaced_without_a_restart() {
    let mut node = guarded("root admin root\nshop write old\n", RESP);
    node.start();
    let from = node.json("put k v --token-file old")["arrived_at"].as_u64().unwrap() - 1;
    let mut watch = node.spawn(&format!("watch --from {from} --json --token-file old"));
    let lines = watch.lines();
    lines.recv().unwrap();
    let mut redis = Wire::to(&node);
    redis.ask("AUTH old");

    reload(&node, "tokens", "root admin root\nshop writer new\n");
    assert_eq!(node.text("get k --token-file old"), "v");
    let status = node.run("status --token-file root").exits(1).text();
    assert!(status.contains("line 2"), "{status}");

    reload(&node, "tokens", "root admin root\nshop write new\n");
    assert_eq!(node.text("get k --token-file new"), "v");
    node.run("get k --token-file old").exits(7);
    node.run("status --token-file root").exits(0);
    assert_eq!(watch.wait().code(), Some(7));
    redis.send("GET k\r\n");
    assert_eq!(redis.rest(), "");
}

#[test]
fn an_old_and_a_new_cluster_secret_stand_together() {
    let member = |secret: &str, flags: &str| {
        let node = guarded("root admin root\n", &format!("--cluster-secret-file secret {flags}"));
        node.write("secret", secret);
        node
    };
    let mut first = member("before\n", "");
    first.start();
    let join = format!("--join {}", first.address);
    reload(&first, "secret", "before\r\nafter\r\n");
    let mut second = member("after\n", &join);
    second.start();
    reload(&first, "secret", "after\n");
    assert!(member("before\n", &join).try_start().is_err());
    second.json("put k v --token-file root");
    assert_eq!(first.text("get k --token-file root"), "v");
}
