//! Loads that are staged: by name, or because they are too large for a batch.

use serde_json::json;

use crate::common::{Node, wait_until};
use crate::{column, pick};

const COUNTS: &str = "added changed removed";

#[test]
fn a_named_load_is_unseen_outlasts_a_crash_and_is_compared_again_when_it_is_published() {
    let mut node = Node::durable("--shards 2");
    node.feed("import - --key k --cache shop", "k,n\na,1\nb,2\nc,3\nd,4\n").exits(0);
    node.write("next.csv", "k,n\na,1\nb,20\nc,3\ne,\n");
    let stage = "import next.csv --key k --cache shop --replace --stage next -m nightly";
    assert_eq!(pick(&node.json(stage), "added changed removed unchanged"), json!([1, 1, 1, 2]));
    node.run(stage).exits(2).says("already a staged load");
    assert_eq!(node.json("query --cache shop --sum n")["sum"], "10");
    assert_eq!(node.json("query --staged next --sum n")["sum"], "24");

    for write in ["put a edited", "put late comer", "put b '{\"k\":\"b\",\"n\":\"20\"}'"] {
        node.run(&format!("{write} --cache shop")).exits(0);
    }
    node.crash_and_restart();
    assert_eq!(
        pick(&node.json("stage list"), "name cache message added changed removed"),
        json!(["next", "shop", "nightly", 1, 1, 2])
    );
    assert_eq!(column(&node.objects("stage diff next"), "key"), json!(["a", "d", "e", "late"]));
    node.run("stage publish next --max-removed 1").exits(3).says("remove 2 rows");
    node.run("stage publish next --max-changed 50%").exits(3).says("allows 2");
    node.run("stage publish next --require n").exits(3).says("\"e\"");
    node.run("stage publish next --cache other").exits(1).says("--cache shop");

    let (before, wanted) = (node.rows("--cache shop"), node.rows("--staged next"));
    let published = node.json("stage publish next --max-changed 3 --require k --client bo");
    assert_eq!((pick(&published, COUNTS), node.rows("--cache shop")), (json!([1, 1, 2]), wanted));
    let logged = &node.objects("log --cache shop")[0];
    assert_eq!(
        pick(logged, "kind author message epoch"),
        json!(["import", "bo", "nightly", published["epoch"]])
    );
    assert!(node.text("cluster audit").contains("staged as next"));
    node.run("stage publish next").exits(1).says("no staged load");
    node.run(&format!("revert --changeset {} --cache shop --yes", published["changeset"])).exits(0);
    assert_eq!(node.rows("--cache shop"), before);
}

#[test]
fn a_load_that_does_not_replace_leaves_other_keys_alone_and_a_dropped_one_writes_nothing() {
    let node = Node::in_memory("--shards 2");
    for name in ["kept", "dropped"] {
        node.feed(&format!("import - --key k --stage {name}"), format!("k\n{name}\n")).exits(0);
    }
    node.run("put other key").exits(0);
    node.run("stage drop dropped").exits(0);
    node.run("query --staged dropped").exits(1).says("stage list");
    assert_eq!(pick(&node.json("stage publish kept"), COUNTS), json!([1, 0, 0]));
    assert_eq!(column(&node.objects("query"), "key"), json!(["kept", "other"]));
    assert!(node.objects("stage list").is_empty());
    node.feed("import - --key k --stage 'a b'", "k\nx\n").exits(2).says("letters, digits");
}

#[test]
fn a_load_past_the_limit_of_a_batch_is_one_changeset_and_so_is_its_revert() {
    const ROWS: u64 = 100_002;
    let node = Node::in_memory("--tick 20ms");
    node.write(
        "large.csv",
        format!("k\n{}", String::from_iter((0..ROWS).map(|n| format!("{n}\n")))),
    );
    let mut import = node.spawn("import large.csv --key k --replace");
    wait_until("the load is in", || {
        let count = node.json("query --count")["count"].as_u64().unwrap();
        assert!(count == 0 || count == ROWS, "a reader sees {count} rows");
        count == ROWS
    });
    assert!(import.wait().success());
    let logged = node.json("log");
    assert_eq!(logged["added"], ROWS);

    node.run("put 7 mine").exits(0);
    let reverted = node.json(&format!("revert {} --yes", logged["epoch"]));
    assert_eq!(pick(&reverted, "reverted skipped spared"), json!([ROWS - 1, 1, ["7"]]));
    assert_eq!((&reverted["first_epoch"], node.rows("").len()), (&reverted["epoch"], 1));
}
