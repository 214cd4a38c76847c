//! `diff`, `revert`, `restore` and `cache purge`.

use serde_json::json;

use crate::common::{Node, wait_until};
use crate::{column, pick};

#[test]
fn a_bad_load_is_found_and_undone_in_both_layouts() {
    let node = Node::in_memory("");
    node.write("good.csv", "k,v\nsame,1\nchanged,1\nedited,1\nkept,1\nremoved,1\n");
    node.write("bad.csv", "k,v\nsame,1\nchanged,2\nedited,2\nkept,2\nadded,2\n");
    for layout in ["marker", "split"] {
        node.json(&format!("cache create {layout} --layout {layout}"));
        let within = |line: &str| format!("{line} --cache {layout}");
        let good = node.json(&within("import good.csv --key k"))["epoch"].clone();
        let bad = node.json(&within("import bad.csv --key k --replace"))["epoch"].clone();
        node.json(&within("put edited by-hand"));

        let diff = node.objects(&within(&format!("diff {good} {bad}")));
        assert_eq!(
            column(&diff, "change"),
            json!(["added", "changed", "changed", "changed", "removed"])
        );
        let changed = json!({
            "key": "changed", "change": "changed", "fields": {"v": ["1", "2"]},
            "before": r#"{"k":"changed","v":"1"}"#, "after": r#"{"k":"changed","v":"2"}"#,
        });
        let fields = "key change fields before after";
        assert_eq!(pick(&diff[1], fields), pick(&changed, fields));

        node.run(&within(&format!("revert {bad} {good} --yes"))).exits(2).says("earlier");
        node.run(&within(&format!("revert {bad}"))).exits(2).says("--yes");
        assert_eq!(node.json(&within(&format!("revert {bad} --dry-run")))["reverted"], 4);
        let reverted = node.run(&within(&format!("revert {bad} --except kept --yes --json")));
        let reverted = reverted.exits(0).says("edited").object();
        assert_eq!(pick(&reverted, "reverted skipped spared"), json!([3, 2, ["edited"]]));
        let left = node.objects(&within(&format!("diff {good} now")));
        assert_eq!(column(&left, "key"), json!(["edited", "kept"]));

        let restored = node.json(&within(&format!("restore {bad} --prefix a --yes")));
        assert_eq!(pick(&restored, "added changed removed"), json!([1, 0, 0]));
        let restored = node.json(&within(&format!("restore {good} --yes")));
        assert_eq!(pick(&restored, "added changed removed"), json!([0, 2, 1]));
        assert_eq!(node.text(&within(&format!("diff {good} now"))), "");
    }
}

#[test]
fn reverting_a_load_undoes_no_write_around_it() {
    let node = Node::in_memory("--tick 1h");
    for reverted in [1, 0] {
        node.json("put before 1");
        let epoch = node.feed("import - --key k --json", "k\na\n").object()["epoch"].clone();
        node.json("put after 1");
        assert_eq!(node.json(&format!("revert {epoch} --dry-run"))["reverted"], reverted);
        node.json("del before");
    }
}

#[test]
fn a_diff_rounds_no_number_and_tells_a_missing_field() {
    let node = Node::in_memory("");
    node.json(r#"put k '{"n":1,"exact":0.10}'"#);
    let before = node.now();
    node.json(r#"put k '{"n":2,"exact":123456789012345678901234567890,"new":"x"}'"#);
    let fields = json!({"n": [1, 2], "exact": ["0.10", "123456789012345678901234567890"], "new": [null, "x"]});
    assert_eq!(node.json(&format!("diff {before} now"))["fields"], fields);
}

#[test]
fn restore_brings_back_an_expiry_too() {
    let node = Node::in_memory("");
    let expiry = node.json("put k v --ttl 1h")["expires_at"].clone();
    let then = node.now();
    node.json("put k v");
    assert_eq!(node.json(&format!("restore {then} --yes"))["changed"], 1);
    assert_eq!(node.json("get k")["expires_at"], expiry);
}

#[test]
fn a_revert_takes_an_expiry_for_no_write_but_a_delete_for_one() {
    let node = Node::in_memory("--tick 50ms");
    node.json("put ran-out good");
    node.json("put deleted good");
    let good = node.now();
    node.json("put deleted bad --ttl 1h");
    node.json("put ran-out bad --ttl 3s");
    let bad = node.now();
    node.json("del deleted");
    wait_until("it has expired", || node.run("get ran-out").code == 1);

    let reverted = node.json(&format!("revert {good} {bad} --yes"));
    assert_eq!(pick(&reverted, "reverted spared"), json!([1, ["deleted"]]));
    assert_eq!(node.text("get ran-out"), "good");
}

#[test]
fn a_revert_knows_an_expiry_that_has_left_no_tombstone_yet() {
    let node = Node::in_memory("");
    node.json("put k good");
    let good = node.now();
    let expires_at = node.json("put k bad --ttl 2s")["expires_at"].clone();
    let expires_at: jiff::Timestamp = expires_at.as_str().unwrap().parse().unwrap();
    let bad = node.now();
    wait_until("it has expired", || jiff::Timestamp::now() > expires_at);
    assert_eq!(node.json(&format!("revert {good} {bad} --yes"))["reverted"], 1);
}

#[test]
fn restore_reaches_past_a_cache_that_was_made_again() {
    let node = Node::in_memory("");
    let run = |lines: &str| lines.split("; ").for_each(|line| _ = node.json(line));
    run("cache create d; put a 1 --cache d; put c 3 --cache d; snapshot create s");
    run(
        "cache drop d --yes; cache create d; put b 2 --cache d; put c 4 --cache d; put e 5 --cache d",
    );
    let restored = node.json("restore s --cache d --yes");
    assert_eq!(pick(&restored, "added changed removed"), json!([1, 1, 2]));
    assert_eq!(column(&node.objects("query --cache d"), "value"), json!(["1", "3"]));
    run("cache drop d --yes; cache create d --bitemporal");
    node.run("restore s --cache d --yes").exits(2).says("`cache drop d`");
}

#[test]
fn business_time_is_corrected_reverted_and_purged() {
    let node = Node::in_memory("");
    let load = |rows: &str| {
        let ran =
            node.feed("import - --key k --valid-from d --cache t --json", format!("k,d,v\n{rows}"));
        ran.exits(0).object()
    };
    let at = |flags: &str| {
        node.json(&format!("query --cache t --prefix a --sum v {flags}"))["sum"].clone()
    };
    load("a,2001-01-01,1\na,2003-01-01,3\na,2005-01-01,5\nb,2001-01-01,1\n");
    node.json("snapshot create known");
    let corrected = load("a,2001-01-01,10\na,2002-01-01,20\n");
    assert_eq!(pick(&corrected, "added changed"), json!([1, 1]));
    assert_eq!(
        [at("--valid-at 2002-06-01"), at("--valid-at 2002-06-01 --at known"), at("")],
        ["20", "1", "5"]
    );
    assert_eq!(node.json(&format!("revert {} --cache t --yes", corrected["epoch"]))["reverted"], 2);
    assert_eq!(at("--valid-at 2002-06-01"), "1");

    node.json("del b --cache t --valid-from 2002-01-01");
    node.run("cache purge t --before 2004-01-01").exits(2).says("--yes");
    assert_eq!(node.json("cache purge t --before 2004-01-01 --yes")["purged"], 3);
    assert_eq!(node.text("export --cache t"), "k,d,v\na,2003-01-01,3\na,2005-01-01,5\n");
    assert_eq!(at("--valid-at 2001-06-01 --at known"), "1");
    assert_eq!(node.json("restore known --cache t --yes")["added"], 2);
    node.run("cache purge default --before 2004-01-01 --yes").exits(2);
}

#[test]
fn read_only_allows_every_dry_run() {
    let node = Node::in_memory("");
    node.json("cache create c --bitemporal");
    node.write("a.csv", "k\na\n");
    let purge = "cache purge c --before 2001-01-01";
    for line in [purge, "revert now", "restore now", "import a.csv --key k"] {
        node.run(&format!("{line} --read-only --yes")).exits(7);
        node.run(&format!("{line} --read-only --dry-run")).exits(0);
    }
}
