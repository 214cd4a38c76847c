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
    node.run("snapshot save now no/such/folder").exits(2).says("no/such/folder");
    assert_eq!(fs::read(node.path("b.asof")).unwrap(), b"earlier");
    assert_eq!(fs::read_dir(node.path("")).unwrap().count(), 2, "the backup and the log");
}
