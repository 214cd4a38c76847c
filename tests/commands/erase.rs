//! `erase`, and what it does to a node's folder and to its backups.

use serde_json::json;

use crate::common::Node;
use crate::traces::holding;
use crate::{column, pick};

#[test]
fn an_erased_key_leaves_every_epoch_every_file_and_the_backups_and_the_others_stay() {
    let mut node = Node::durable("--shards 2");
    let write = |node: &Node, round| {
        for key in ["customer:7:mail", "customer:7:phone", "customer:70"] {
            node.run(&format!("put {key} {}-{round}", key.replace(':', "-"))).exits(0);
        }
    };
    write(&node, 1);
    node.run("snapshot create first").exits(0);
    node.run("backup create place").exits(0);
    write(&node, 2);
    node.run("del customer:7:phone").exits(0);
    node.run("backup create place").exits(0);
    node.feed("import - --key k --stage next", "k\ncustomer:7:name\nother\n").exits(0);
    let traces = |node: &Node, folder: &str| {
        ["customer:7:", "customer-7-"].map(|text| holding(&node.path(folder), text))
    };
    assert!(
        ["data", "place"]
            .iter()
            .all(|folder| traces(&node, folder).iter().all(|files| !files.is_empty()))
    );

    node.run("erase --prefix customer:7:").exits(2).says("2 keys with 5 versions").says("--yes");
    node.run("erase --prefix '' --yes").exits(2).says("not empty");
    let receipt = node.json("erase --prefix customer:7: --yes -m 'ticket 88'");
    assert_eq!(pick(&receipt, "keys versions replicas pending"), json!([2, 5, 1, []]));
    assert!(receipt["out_of_reach"].to_string().contains("snapshot save"));
    assert_eq!(traces(&node, "data"), [[""; 0]; 2]);
    let audit = node.text("cluster audit");
    assert!(audit.contains("erase 2 keys with 5 versions (cache default): ticket 88"), "{audit}");

    node.crash_and_restart();
    let check = |node: &Node| {
        assert_eq!(column(&node.objects("query --at first"), "key"), json!(["customer:70"]));
        assert_eq!(node.objects("history customer:70").len(), 2);
        assert_eq!(node.objects("watch --from 0 --until now --prefix customer:7:").len(), 0);
    };
    check(&node);
    assert_eq!(node.json("stage list")["added"], 1);
    node.write("place/data/0000000003-0badc0de-0001#1", "customer:7: of a backup that was killed");
    node.run("backup create place").exits(0).says("took 5 erased versions out");
    assert_eq!((traces(&node, "data"), traces(&node, "place")), Default::default());

    assert_eq!(node.json("put customer:7:mail anew")["version"], 1);
    node.run("backup create place").exits(0);
    node.run("backup verify place").exits(0);
    let other = Node::in_memory("");
    other.run(&format!("backup restore {}", node.path("place").display())).exits(0);
    assert_eq!(column(&other.objects("query --at first"), "key"), json!(["customer:70"]));
    assert_eq!(column(&other.objects("history customer:7:mail"), "value"), json!(["anew"]));
    assert_eq!(other.objects("history customer:70").len(), 2);
}

#[test]
fn the_most_keys_that_an_erasure_may_name_fit_in_its_request() {
    let node = Node::in_memory("");
    let keys = Vec::from_iter((0..10_000).map(|n| format!("{n:040}")));
    node.run(&format!("put {} v", keys[9_999])).exits(0);
    let erase = format!("erase {} --yes", keys.join(" "));
    node.run(&format!("{erase} one-more")).exits(8).says("10,000");
    assert_eq!(node.json(&erase)["keys"], 1);
}

#[test]
fn a_key_is_erased_from_a_dropped_cache_that_a_snapshot_keeps() {
    let node = Node::in_memory("");
    for line in [
        "cache create old",
        "put k v --cache old",
        "put other v --cache old",
        "snapshot create s",
        "cache drop old --yes",
        "erase k --cache old --yes",
    ] {
        node.run(line).exits(0);
    }
    assert_eq!(column(&node.objects("query --cache old --at s"), "key"), json!(["other"]));
    node.run("erase k --cache none --yes").exits(1).says("no cache");
}
