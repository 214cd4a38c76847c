//! `snapshot save`, `load` and `verify`.

use std::fs;

use serde_json::json;

use crate::common::Node;
use crate::pick;

#[test]
fn a_backup_gives_the_same_data_in_a_cluster_of_another_size() {
    let (old, new) = (Node::in_memory(""), Node::in_memory("--shards 3"));
    old.json("cache create lru --layout split --eviction lru --history 2h");
    old.json("cache create timed --bitemporal");
    old.fill("default", 250);
    let expiry = old.json("put k v --ttl 1h --cache lru")["expires_at"].clone();
    old.json("put k a --valid-from 2001-01-01 --cache timed");
    old.json("del k --valid-from 2002-01-01 --cache timed");
    old.json("snapshot create kept");
    old.json("put later v");
    assert_eq!(old.json("snapshot save kept b.asof")["rows"], 253);
    let backup = fs::read(old.path("b.asof")).unwrap();

    let mut flipped = backup.clone();
    flipped[backup.len() - 60] ^= 1;
    for damaged in [&flipped[..], &backup[..backup.len() - 1], b"k,v\n"] {
        new.write("damaged", damaged);
        new.run("snapshot load damaged").exits(2).says("nothing was loaded");
    }
    assert_eq!(new.json("cache list")["keys"], 0);

    new.write("b.asof", &backup);
    new.objects("snapshot load b.asof");
    let digest = pick(&old.json("snapshot verify kept"), "keys digest");
    assert_eq!(pick(&new.json("snapshot verify now"), "keys digest"), digest);
    assert_eq!(new.json("get k --cache lru")["expires_at"], expiry);
    assert_eq!(new.text("export --cache timed"), old.text("export --cache timed"));
    let settings = |node: &Node| -> Vec<_> {
        node.objects("cache list")
            .iter()
            .map(|c| pick(c, "name layout history eviction bitemporal"))
            .collect()
    };
    assert_eq!(settings(&new), settings(&old));

    new.json("put k00001 other");
    new.json("put extra v");
    new.json("del k00002");
    new.run("snapshot load b.asof").exits(2).says("--replace");
    let loaded = new.objects("snapshot load b.asof --replace");
    assert_eq!(pick(&loaded[0], "added changed removed unchanged"), json!([1, 1, 1, 248]));
    assert_eq!(pick(&new.json("snapshot verify now"), "keys digest"), digest);
}

#[test]
fn a_save_that_fails_leaves_the_earlier_backup_and_no_draft() {
    let node = Node::in_memory("");
    node.write("b.asof", "earlier");
    node.run("snapshot save nothing b.asof").exits(1);
    node.run("snapshot save now -").exits(2).says("to a file");
    node.run("snapshot save now no/such/folder").exits(2).says("no/such/folder");
    assert_eq!(fs::read(node.path("b.asof")).unwrap(), b"earlier");
    assert_eq!(fs::read_dir(node.path("")).unwrap().count(), 2, "the backup and the log");
}

#[test]
fn a_load_takes_no_setting_that_would_cost_a_cache_its_data() {
    let node = Node::in_memory("");
    node.json("cache set default --history 0 --eviction lru --race-window 5m");
    node.json("put k old");
    node.json("snapshot save now b.asof");
    node.json("cache set default --history 2h --eviction none --race-window 1m");
    let own = pick(&node.json("cache list"), "history eviction");
    node.json("put precious 1");

    let loaded = node.run("snapshot load b.asof --replace --json").says("keeps its longer history");
    let cache = node.json("cache list");
    assert_eq!((pick(&cache, "history eviction"), &cache["race_window"]), (own, &json!("5m")));
    node.json(&format!("revert {} --yes", loaded.object()["epoch"]));
    assert_eq!(node.text("get precious"), "1");
}

#[test]
fn a_load_goes_on_when_nobody_reads_its_output() {
    let node = Node::in_memory("");
    for line in ["cache create a", "cache create z", "put k v --cache z", "snapshot save now b"] {
        node.json(line);
    }
    node.json("cache drop z --yes");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut load = node.command(["snapshot", "load", "b", "--json"]);
    assert!(load.stdout(writer).status().unwrap().success());
    assert_eq!(node.text("get k --cache z"), "v");
}

#[test]
fn a_load_that_stops_names_the_caches_it_has_loaded_and_those_it_has_not() {
    let (old, mut new) = (Node::in_memory(""), Node::durable("--max-memory 16MiB --shards 1"));
    for line in ["cache create a", "cache create z", "put k v --cache a", "put k v --cache z"] {
        old.json(line);
    }
    old.feed("put large -", vec![b'x'; 12 << 20]).exits(0);
    old.json(&format!("snapshot save now {}", new.path("b.asof").display()));

    let stopped = new.run("snapshot load b.asof").exits(8);
    stopped.says("caches loaded: a; still to load, with --replace: default, z");
    new.flags.splice(2..4, []);
    new.crash_and_restart();
    new.objects("snapshot load b.asof --replace --yes");
    let digest = |node: &Node| pick(&node.json("snapshot verify now"), "keys digest");
    assert_eq!(digest(&new), digest(&old));
}
