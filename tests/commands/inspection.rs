//! The key tree, hot keys, clients, slow requests and packed values.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::common::{Node, wait_until};
use crate::wire::{RESP, Wire, encode, node};
use crate::{column, pick};

fn tree(node: &Node, flags: &str) -> Value {
    let rows = node.objects(&format!("usage {flags}"));
    rows.iter().map(|row| pick(row, "prefix keys bytes history_bytes writes")).collect()
}

#[test]
fn the_key_tree_equals_the_sums_of_what_was_written_through_any_node() {
    let nodes = Node::three(RESP);
    let mut random = fastrand::Rng::with_seed(1);
    let (mut latest, mut commands) = (BTreeMap::<String, usize>::new(), Vec::new());
    // The replaced bytes and the writes of each top level.
    let mut past = BTreeMap::<&str, (usize, usize)>::new();
    for _ in 0..3_000 {
        let top = ["cart:", "report:", "é:"][random.usize(..3)];
        // One key in each has hundreds of versions.
        let key = format!("{top}{}:{}", random.u8(..3), random.u32(..200).saturating_sub(100));
        let value = (random.u8(..9) > 0).then(|| "x".repeat(random.usize(..top.len() * 20)));
        let (command, replaced) = match &value {
            Some(value) => (encode(&["SET", &key, value]), latest.insert(key, value.len())),
            None => (encode(&["DEL", &key]), latest.remove(&key)),
        };
        let (bytes, writes) = past.entry(top).or_default();
        *bytes += replaced.unwrap_or(0);
        *writes += usize::from(value.is_some() || replaced.is_some());
        commands.push(command);
    }
    let mut redis = Wire::to(&nodes[1]);
    redis.send(commands.concat());
    commands.iter().for_each(|_| assert!(!redis.reply().starts_with('-')));

    let expected = ["report:", "cart:", "é:"].map(|top| {
        let sizes = latest.iter().filter(|(key, _)| key.starts_with(top));
        let sizes = Vec::from_iter(sizes.map(|(key, length)| key.len() + length));
        json!([top, sizes.len(), sizes.iter().sum::<usize>(), past[top].0, past[top].1])
    });
    for node in &nodes {
        assert_eq!(tree(node, ""), json!(expected));
    }
    let level = nodes[2].objects("usage --prefix cart: --limit 2");
    assert_eq!(pick(&level[2], "prefix others"), json!([null, 1]));
    let bytes: u64 = level.iter().map(|row| row["bytes"].as_u64().unwrap()).sum();
    assert_eq!(bytes, expected[1][2]);
}

#[test]
fn a_separator_may_be_any_text_and_a_key_is_not_its_own_prefix() {
    let node = node("");
    Wire::to(&node).script("MSET a 1 a// 22 a//b 333 a//c//d 4444 -> +OK");
    assert_eq!(tree(&node, "--separator //"), json!([["a//", 3, 23, 0, 3], ["a", 1, 2, 0, 1]]));
    let below = node.objects("usage --separator // --prefix a//");
    assert_eq!(column(&below, "prefix"), json!(["a//c//", "a//b", "a//"]));
    assert_eq!(column(&below, "is_key"), json!([false, true, true]));
    assert_eq!(node.objects("usage --separator ''").len(), 4);
}

#[test]
fn hot_keys_clients_and_slow_requests_are_seen_from_another_node() {
    let nodes = Node::three(RESP);
    let mut redis = Wire::to(&nodes[2]);
    redis.script("CLIENT SETNAME web -> +OK\nSET big 0123456789 -> +OK");
    (0..5).for_each(|_| redis.script("INCR counter -> :…"));
    (0..9).for_each(|_| redis.script("GET page -> $-1"));
    let top = |flags: &str| {
        let keys = nodes[0].objects(&format!("top --for 5m --limit 1 {flags}"));
        pick(&keys[0], "key reads writes bytes")
    };
    assert_eq!(top(""), json!(["page", 9, 0, 0]));
    assert_eq!(top("--sort writes"), json!(["counter", 0, 5, 8]));
    assert_eq!(top("--sort bytes"), json!(["big", 0, 1, 13]));

    redis.script("CONFIG SET slowlog-log-slower-than 0 -> +OK\nSET slow secret -> +OK");
    let slow = nodes[0].objects("slowlog").into_iter().find(|it| it["key"] == "slow").unwrap();
    assert_eq!(pick(&slow, "node client"), json!(["three", "web"]));
    assert!(!slow.to_string().contains("secret"));

    let clients = nodes[0].objects("clients");
    let web = clients.iter().find(|client| client["client"] == "web").unwrap();
    assert_eq!(pick(web, "node protocol requests"), json!(["three", "redis", 18]));
    assert!(clients.iter().any(|it| pick(it, "node protocol") == json!(["one", "grpc"])));
    nodes[0].text(&format!("clients kill {}", web["id"]));
    assert_eq!(redis.rest(), "");
    wait_until("it is gone", || nodes[1].run(&format!("clients kill {}", web["id"])).code == 1);
}

#[test]
fn a_caller_sees_only_its_own_caches_connections_and_requests() {
    let mut node = Node::stopped(&format!("--in-memory --tokens tokens {RESP}"));
    node.write("tokens", "root admin root\nshop write shop prices\nlook read look\n");
    ["root", "shop", "look"].into_iter().for_each(|token| node.write(token, token));
    node.start();
    let mut root = Wire::to(&node);
    root.script(
        "AUTH root -> +OK
        CONFIG SET slowlog-log-slower-than 0 -> +OK
        SET secret 1 -> +OK
        GET missing -> $-1",
    );
    for line in ["usage", "top"] {
        node.run(&format!("{line} --token-file shop")).exits(7);
    }
    for line in ["clients", "slowlog"] {
        let authors =
            |token| column(&node.objects(&format!("{line} --token-file {token}")), "author");
        assert!(!authors("look").to_string().contains("root"), "{line}");
        assert!(authors("root").to_string().contains("root"), "{line}");
    }
    let hot = node.objects("top --for 5m --sort reads --token-file look");
    assert_eq!(pick(&hot[0], "key author"), json!(["missing", null]));
    let id = root.ask("CLIENT ID");
    node.run(&format!("clients kill {} --token-file look", &id[1..])).exits(7);
}

#[test]
fn an_erased_key_is_neither_hot_nor_slow() {
    let node = node("");
    Wire::to(&node).script("CONFIG SET slowlog-log-slower-than 0 -> +OK\nMSET user:ada 1 -> +OK");
    let is_named = |line| node.text(line).contains("user:ada");
    assert!(is_named("top --for 5m") && is_named("slowlog"));
    node.text("erase user:ada --yes");
    assert!(!is_named("top --for 5m") && !is_named("slowlog"));
}

#[test]
fn a_packed_value_is_unpacked_and_a_broken_one_is_left_as_bytes() {
    let node = node("");
    let packed = include_bytes!("../../crates/unpack/src/samples/django-redis-zlib");
    node.feed("put whole -", packed).exits(0);
    node.feed("put cut -", &packed[..packed.len() - 9]).exits(0);
    let whole = node.json("get whole --decode");
    assert_eq!(whole["encoding"], "zlib, pickle");
    let value: Value = serde_json::from_str(whole["value"].as_str().unwrap()).unwrap();
    assert_eq!(node.run("get whole --decode").object(), value);
    let cut = node.run("get cut --decode").exits(0).says("cut short");
    assert_eq!(cut.stdout, packed[..packed.len() - 9]);
}

#[test]
fn yesterday_is_a_time_unless_a_snapshot_has_that_name() {
    let node = node("");
    node.text("put k v");
    for moment in ["yesterday", "'yesterday 16:30'"] {
        node.run(&format!("get k --at {moment}")).exits(4);
        Wire::to(&node).script(&format!("ASOF.GET k AT {moment} -> -TOOOLD…"));
    }
    node.text("snapshot create yesterday");
    assert_eq!(node.text("get k --at yesterday"), "v");
}

#[test]
fn a_glob_selects_whole_keys() {
    let node = node("");
    Wire::to(&node).script("MSET user:1:cart 1 user:2:cart 2 user:2:name 3 cart 4 -> +OK");
    let keys = node.objects("query --at now --match 'user:?:cart'");
    assert_eq!(column(&keys, "key"), json!(["user:1:cart", "user:2:cart"]));
    assert_eq!(node.json("query --at now --match '*cart' --count")["count"], 3);
    node.run(&format!("query --match {}", "?".repeat(257))).exits(8);
}
