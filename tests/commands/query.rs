//! `query`, the spellings of a moment, snapshots and caches.

use serde_json::json;

use crate::common::{Node, Ran, wait_until};
use crate::{column, pick};

#[test]
fn filters_and_totals_are_exact() {
    let node = Node::in_memory("");
    let rows =
        "id,kind,price\na1,tea,0.1\na2,tea,0.2\nb1,pot,9007199254740993\nb2,pot,n/a\nb3,cup,10\n";
    node.feed("import - --key id", rows).exits(0);
    for (flags, keys) in [
        ("--prefix a", json!(["a1", "a2"])),
        ("--limit 1", json!(["a1"])),
        ("--where 'price > 9'", json!(["b1", "b3"])),
        ("--where 'price<=0.20' --where 'id != a1'", json!(["a2"])),
        ("--where 'kind ~ ot'", json!(["b1", "b2"])),
    ] {
        assert_eq!(column(&node.objects(&format!("query {flags}")), "key"), keys, "{flags}");
    }
    let totals = node.json("query --sum price --min price --max price");
    let expected = json!([5, "9007199254741003.3", "0.1", "9007199254740993", 1]);
    assert_eq!(pick(&totals, "count sum min max skipped"), expected);
    let groups = node.objects("query --group-by kind --avg price");
    assert_eq!(column(&groups, "group"), json!(["cup", "pot", "tea"]));
    assert_eq!(groups[2]["avg"], "0.15");
    node.run("query --sum Price").exits(0).says("the nearest is \"price\"");
    node.run("query --where price").exits(2).says("FIELD OP VALUE");
}

#[test]
fn numbers_with_thousands_marks_are_compared_and_totalled() {
    let node = Node::in_memory("");
    let rows = "id,price\ncar,\"21,500.25\"\ncup,4.50\nsofa,\"1,200\"\nvan,30 000\n";
    node.feed("import - --key id", rows).exits(0);
    for filter in ["price > 1000", "price > 1,000"] {
        let found = column(&node.objects(&format!("query --where '{filter}'")), "key");
        assert_eq!(found, json!(["car", "sofa", "van"]));
    }
    assert_eq!(pick(&node.json("query --sum price"), "sum skipped"), json!(["52704.75", 0]));
    assert_eq!(node.text("export"), rows);
}

#[test]
fn every_spelling_names_its_moment() {
    let node = Node::in_memory("--tick 50ms");
    node.json("put k old");
    let snapshot = node.json("snapshot create close");
    let closed: jiff::Timestamp = snapshot["closed_at"].as_str().unwrap().parse().unwrap();
    wait_until("a later epoch has closed later", || {
        jiff::Timestamp::now().duration_since(closed).as_millis() > 5 && node.now() > 0
    });
    node.json("put k new");
    let in_tokyo =
        jiff::tz::offset(9).to_datetime(closed).strftime("%Y-%m-%d %H:%M:%S%.f").to_string();
    for when in ["close", &snapshot["epoch"].to_string(), &closed.to_string(), &in_tokyo] {
        let ran = Ran::of(node.command(["get", "k", "--at", when]).env("TZ", "JST-9"), b"");
        assert_eq!(ran.exits(0).text(), "old", "{when}");
    }
    assert_eq!(node.text("get k --at now"), "new");
    assert_eq!(node.text("get k --at read-time"), "new");
    node.run("get k --at '5h ago'").exits(4).says("readable");
    node.run("get k --at 2020-01-01").exits(4).says("older");
    node.run("get k --at 99999999").exits(4).says("not closed");
    node.run("get k --at open").exits(1).says("no snapshot");
    node.run("get k --at 03/04/2026").exits(2).says("no moment");
}

#[test]
fn snapshots_and_caches_are_made_listed_and_dropped_with_consent() {
    let node = Node::in_memory("");
    let made =
        node.json("cache create c --layout split --history 2h --eviction lru --race-window 5s");
    assert_eq!(
        pick(&made, "layout history eviction race_window"),
        json!(["split", "2h", "lru", "5s"])
    );
    assert_eq!(
        pick(&node.json("cache set c --history forever"), "history eviction"),
        json!(["forever", "lru"])
    );
    node.json("put k v --cache c");
    assert_eq!(node.json("snapshot create s --only c --ttl 30d")["caches"], json!(["c"]));
    for bad in [
        "cache create c",
        "cache set c",
        "snapshot create s",
        "snapshot create now",
        "snapshot create 7",
    ] {
        node.run(bad).exits(2);
    }
    for destructive in
        ["cache drop c", "snapshot drop s", "restore s --cache c", "cluster remove node-1"]
    {
        node.run(destructive).exits(2).says("--yes");
    }

    node.json("cache drop c --yes");
    assert_eq!(column(&node.objects("cache list"), "name"), json!(["default"]));
    assert_eq!(node.text("get k --cache c --at s"), "v");
    assert_eq!(node.json("restore s --cache c --yes")["added"], 1);
    assert_eq!(node.text("get k --cache c"), "v");

    assert_eq!(column(&node.objects("snapshot list"), "name"), json!(["s"]));
    node.json("snapshot drop s --yes");
    node.run("snapshot drop s --yes").exits(1);
    node.run("cluster drain nobody").exits(1);
    assert_eq!(node.json("cluster rebalance")["steps"], 0);
    assert!(node.text("cluster audit").contains("cache drop c"));
}
