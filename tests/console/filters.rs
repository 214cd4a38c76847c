//! An action on a filtered list covers the rows that are listed, and no others.

use crate::common::Node;
use crate::pty::{ENTER, Pty};
use crate::{attach, node};

const KEYS: [&str; 4] = ["Bolt-1", "bolt-2", "clamp", "nut"];

/// Imports every key at `price`, in one epoch.
fn import(node: &Node, price: &str) {
    let rows = KEYS.map(|key| format!("{key},{price}\n")).concat();
    node.write("parts.csv", format!("sku,price\n{rows}"));
    node.text("import parts.csv --key sku");
}

/// A node whose prices were all `good` at the snapshot `before`, and are all `bad` now.
fn node_after_a_bad_import() -> Node {
    let node = node();
    import(&node, "good");
    node.text("snapshot create before");
    import(&node, "bad");
    node
}

fn prices(node: &Node) -> [String; 4] {
    KEYS.map(|key| {
        let row: serde_json::Value =
            serde_json::from_str(&node.text(&format!("get {key}"))).expect("a row");
        row["price"].as_str().expect("a price").into()
    })
}

fn filter_bolts(console: &mut Pty) -> &mut Pty {
    console.see("4 changed").send("/bolt").send(ENTER).see("2 changed").see("r revert")
}

#[test]
fn reverting_the_filtered_changes_of_an_epoch_leaves_the_hidden_keys() {
    let node = node_after_a_bad_import();
    let mut console = attach(&node);
    filter_bolts(console.send("w"))
        .send("r")
        .see("writes 2 keys")
        .send("y")
        .see("0 added, 2 changed, 0 removed, as changeset");
    assert_eq!(prices(&node), ["good", "good", "bad", "bad"]);
}

#[test]
fn reverting_or_restoring_a_filtered_diff_leaves_the_hidden_keys() {
    for key in ["r", "R"] {
        let node = node_after_a_bad_import();
        let mut console = attach(&node);
        filter_bolts(console.run("diff before now")).send(key).see("writes 2 keys");
        console.send("y").see("0 added, 2 changed, 0 removed, as changeset");
        assert_eq!(prices(&node), ["good", "good", "bad", "bad"], "{key}");
    }
}

#[test]
fn a_diff_lists_a_new_expiry_since_a_revert_undoes_it() {
    let node = node();
    node.text("put rewritten v");
    node.text("put session v");
    node.text("snapshot create before");
    node.text("put rewritten v");
    node.text("put session v --ttl 1h");
    let mut console = attach(&node);
    console.run("diff before now").see("with another expiry").see("0 added, 1 changed");
    console
        .send("r")
        .see("writes 1 key")
        .send("y")
        .see("0 added, 1 changed, 0 removed, as changeset");
    assert!(node.json("get session")["expires_at"].is_null());
}

#[test]
fn an_export_of_filtered_keys_leaves_out_the_hidden_keys() {
    let node = node_after_a_bad_import();
    let mut console = attach(&node);
    console.send("2").see("clamp").send("/-").send(ENTER).see("2 of 4");
    console.send("x").send(ENTER).see("2 rows of CSV").send("y").see("exported 2 rows");
    let file = std::fs::read_to_string(node.path("default-export.csv")).unwrap();
    assert_eq!(file.lines().skip(1).collect::<Vec<_>>(), ["Bolt-1,bad", "bolt-2,bad"]);
}
