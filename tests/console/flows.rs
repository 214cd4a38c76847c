//! What operators come to the console for, from the first key to the result in the cluster.

use serde_json::json;

use crate::common::{BINARY, Node, wait_until};
use crate::pty::{self, ENTER, ESC};
use crate::{attach, attaching, node, open};

const PARTS: &str = "sku,depot,price\nbolt,North,0.45\nclamp,South,2.15\nnut,South,0.10\n";
const SPOILED: &str = "sku,depot,price\nbolt,North,045\nclamp,South,215\nnut,South,0.10\n";

fn price(node: &Node, key: &str) -> serde_json::Value {
    let row: serde_json::Value =
        serde_json::from_str(&node.text(&format!("get {key}"))).expect("a row");
    row["price"].clone()
}

fn put_all(node: &Node, keys: impl Iterator<Item = (String, String)>) {
    let lines = keys
        .map(|(key, value)| json!({"op": "put", "key": key, "value": value}).to_string() + "\n");
    node.feed("batch -", lines.collect::<String>()).exits(0);
}

#[test]
fn a_bad_load_is_imported_found_and_reverted_but_for_an_unticked_key() {
    let node = node();
    node.write("parts.csv", PARTS);
    node.write("spoiled.csv", SPOILED);
    let mut console = attach(&node);
    console.send("ipar").see("parts.csv").send("\t").send(ENTER).see("▸[ ]  sku");
    console.send(ENTER).see("3 added, 0 changed");
    console.send("y").see("Epoch").see("clamp").see("a blame");
    console
        .send("ispoiled.csv")
        .see("--key sku")
        .send(ENTER)
        .see("2 changed, 0 removed, 1 unchanged");
    console.send("y").see("1 → 2");

    console.send("w").see("import spoiled.csv").see("price: 2.15 → 215").see(" AT ");
    console.send("[").see("3 added").send("]").see("2 changed").see("r revert");
    console
        .send("r")
        .see("writes 2 keys")
        .send(" ")
        .see("writes 1 key")
        .send("y")
        .see("LIVE")
        .see("✓");
    assert_eq!((price(&node, "bolt"), price(&node, "clamp")), (json!("045"), json!("2.15")));
}

#[test]
fn a_changeset_is_found_in_the_log_blamed_and_reverted() {
    let node = node();
    node.write("parts.csv", PARTS);
    node.write("spoiled.csv", SPOILED);
    node.text("import parts.csv --key sku --client ana");
    node.text("import spoiled.csv --key sku --client cron -m nightly");
    let mut console = attach(&node);
    console.send("2").see("▸bolt").see("045").send("a").see("cron    #").see("esc back");
    console.send(ESC).lose("blame bolt").send("7").see("▸2 ").see("r revert");
    console.send("r").see("writes 2 keys").send("y").see("2 changed, 0 removed, as changeset");
    assert_eq!(price(&node, "bolt"), "0.45");
}

#[test]
fn a_staged_load_is_checked_and_published_and_a_key_is_erased() {
    let node = node();
    node.write("parts.csv", PARTS);
    node.write("spoiled.csv", SPOILED);
    node.text("import parts.csv --key sku");
    node.text("import spoiled.csv --key sku --stage next");
    let mut console = attach(&node);
    console.send("7").see("p publish").send(ENTER).see("esc back").see("2.15").send(ESC);
    console.lose("esc back").see("p publish").send("p").see("change at most").send("1").send(ENTER);
    console.see("Are you sure?").send("y").see("allows 1");
    assert_eq!(price(&node, "bolt"), "0.45");
    console.send(ESC).lose("allows 1").send("P").see("change at most").send("2").send(ENTER);
    console.see("Are you sure?").send("y").see("2 changed, 0 removed, in epoch");
    assert_eq!(price(&node, "bolt"), "045");

    console.send("2").see("▸bolt").send("X").see("Erase a key").send(ENTER);
    console.see("2 versions").send("y").see("erased 1 key").see("▸clamp");
    node.run("history bolt").exits(1);
}

#[test]
fn an_ambiguous_file_is_imported_with_the_flag_that_the_refusal_names() {
    let node = node();
    node.write("bulk.csv", "sku;price\nbolt;1.250\n");
    let mut console = attach(&node);
    console.send("ibulk.csv").send(ENTER).see("▸[ ]  sku");
    console.send(ENTER).see("is ambiguous").see("▸ other flags");
    console.send("--decimal comma").send(ENTER).see("1 added, 0 changed");
    console.send("y").see("Epoch").see("bolt").see("a blame");
    assert_eq!(price(&node, "bolt"), json!("1250"));
    console.send("i").see("--decimal comma");
}

#[test]
fn a_snapshot_is_queried_compared_restored_and_dropped() {
    let node = node();
    node.write("parts.csv", PARTS);
    node.text("import parts.csv --key sku");
    let mut console = attach(&node);
    console.send("sclose").send(ENTER).see("◆").lose("New snapshot");
    node.text("del nut");

    console.run("query --where 'depot = South' --sum price").see("1 row  sum 2.15");
    console.run("at close").see("AT close").see("2 rows  sum 2.25");
    console.send("x").see("default-close.csv").send(ENTER).see("2 rows of CSV").send("y").see("✓");
    assert_eq!(std::fs::read_to_string(node.path("default-close.csv")).unwrap().lines().count(), 3);

    console
        .send("L3")
        .see("covers")
        .send("D")
        .see("Diff close →")
        .see("1 removed")
        .see("R restore");
    console.send("R").see("writes 1 key").send("y").see("1 added").see("✓");
    assert_eq!(price(&node, "nut"), "0.10");
    console.send("d").see("Are you sure?").send("n").see("Nothing was changed");
    assert_eq!(node.objects("snapshot list").len(), 1);
    console.send("d").see("Are you sure?").send("y").see("make the first");
}

#[test]
fn an_export_shows_the_columns_of_all_rows_and_what_it_replaces() {
    let node = node();
    let row = |n: u32| json!({ if n < 2_499 { "early" } else { "late" }: format!("cell {n}") });
    put_all(&node, (0..2_500).map(|n| (format!("key{n:04}"), row(n).to_string())));
    node.write("rows.csv", "precious");
    let lines = |name| std::fs::read_to_string(node.path(name)).unwrap().lines().count();
    let mut console = attach(&node);
    console
        .run("export -o rows.csv")
        .see("2,500 rows of CSV, the first 100 shown")
        .see("asof.key  early    late");
    console.see("key0001   cell 1").see("replaces a file of 8 B").send("n").lose("PREVIEW");
    assert_eq!(lines("rows.csv"), 1);
    console
        .run("export -o rows.jsonl")
        .see("of JSON Lines")
        .see("key0001   cell 1")
        .send("y")
        .see("exported 2,500 rows");
    assert_eq!(lines("rows.jsonl"), 2_500);
}

#[test]
fn a_backup_is_saved_and_loaded_and_replaces_no_file_unasked() {
    let node = node();
    node.text("put kept 1");
    let mut console = attach(&node);
    console.send("3S").see("backup.asof").send(ENTER).see("saved 1 row");
    node.text("put extra 1");
    console.send("S").send(ENTER).see("Replace the file backup.asof").send("n").lose("Replace the");
    console.see("enter ok").see("Save one moment").send(ESC).lose("Save one moment");
    console.send("Ibackup.asof").send(ENTER).see("already has keys").see("▸ over existing keys");
    console
        .send(" ")
        .send(ENTER)
        .see("Remove 1 key")
        .send("y")
        .see("1 removed")
        .see("│   to undo this");
    node.run("get extra").exits(1);
}

#[test]
fn a_cache_is_made_listed_purged_and_dropped() {
    let node = node();
    let mut console = attach(&node);
    console.run("cache create rates --bitemporal").see("Done: cache create rates");
    node.text("--cache rates put yen 360 --valid-from 1960-01-01");
    node.text("--cache rates put yen 238 --valid-from 1985-01-01");
    console
        .run("cache list")
        .see("← → sideways")
        .send("ll")
        .see("horizon")
        .send(ESC)
        .lose("cache list");
    console.send("6ll").see("marker bitemporal").send("jP1990-01-01").send(ENTER);
    console.see("Purge 1 row").send("y").see("1 row purged");
    node.run("--cache rates get yen --valid-at 1970-01-01").exits(1);
    console.send(ENTER).see("▸yen").run("cache drop rates").see("Drop the cache").send("y");
    console.see("c chooses another cache");
}

#[test]
fn totals_of_two_fields_are_both_shown() {
    let node = node();
    node.text(r#"put k '{"a":7001,"b":9002}'"#);
    attach(&node)
        .run("query --sum a --max b")
        .see("query --sum a --max b")
        .see("7001")
        .see("9002")
        .see("esc back");
}

#[test]
fn a_conflict_shows_both_sides_and_keeps_the_draft() {
    let node = node();
    node.text("put k first");
    let mut console = attach(&node);
    console.send("2").see("first").send("e").see("Edit version 1");
    node.text("put k theirs");
    console.send("-mine").send(ENTER).see("Conflict").see("- theirs").see("+ first-mine");
    assert_eq!(node.json("get k")["value"], "theirs");
    console.send(ESC).see("Edit version 1").see("first-mine").send(ENTER).see("Conflict");
    console.send("o").see("at version 3").see("2 → 3");
    assert_eq!(node.json("get k")["value"], "first-mine");

    console.send("d").see("Delete 1 key").send("y").see("3 → 4, deleted");
    console
        .send("lG")
        .see("b bring back")
        .send("b")
        .see("Bring back version 1")
        .send(ENTER)
        .see("at version 5");
    assert_eq!(node.json("get k")["value"], "first");
}

#[test]
fn a_value_is_edited_in_the_users_editor() {
    let node = node();
    node.text("put k old");
    node.write("editor.sh", "echo 'type now'; read -r line; echo \"$line\" > \"$1\"");
    let mut command = attaching(&node);
    command.env("EDITOR", "sh editor.sh");
    let mut console = open(command);
    console
        .send("2")
        .see("version 1")
        .send("E")
        .see("type now")
        .send("new q\r")
        .see("at version 2");
    assert_eq!(node.json("get k")["value"], "new q");
}

#[test]
fn a_lifetime_and_a_business_time_are_written() {
    let node = node();
    node.text("cache create rates --bitemporal");
    let mut console = attach(&node);
    console.send("2nk\tv\t1h\t\t\ta trial").send(ENTER).see("at version 1").see("expires");
    assert_eq!(node.json("get k")["message"], "a trial");
    assert!(node.json("get k")["expires_at"].is_string());
    console.send(":use ra").see("rates").send("\t").send(ENTER).see("rates is empty");
    console.send("nyen\t238\t1985-01-01").send(ENTER).see("yen is at version 1").see("1985-01-01");
    assert_eq!(node.json("--cache rates get yen --valid-at 1985-09-22")["value"], "238");
    node.run("--cache rates get yen --valid-at 1984-12-31").exits(1);
}

#[test]
fn a_version_is_brought_back_to_its_own_business_time() {
    let node = node();
    node.text("cache create rates --bitemporal");
    node.text("put yen right --valid-from 1985-01-01 --cache rates");
    node.text("put yen wrong --valid-from 1985-01-01 --cache rates");
    let mut console = attach(&node);
    console.run("use rates").send("2").see("wrong").send("lG").see("b bring back");
    console.send("b").see("Bring back version 1").send(ENTER).see("at version 3");
    assert_eq!(node.json("--cache rates get yen --valid-at 1985-09-22")["value"], "right");
}

#[test]
fn an_export_keeps_the_space_at_the_end_of_a_prefix() {
    let node = node();
    put_all(&node, ["a b", "ab"].into_iter().map(|key| (key.into(), "v".into())));
    let mut console = attach(&node);
    console.run("query --prefix 'a '").see("a b").send("x").see("--prefix 'a '");
}

#[test]
fn long_lists_scroll_sort_and_filter_through_their_windows() {
    let node = node();
    put_all(&node, (0..1_200).map(|n| (format!("key{n:04}"), format!("value {n}"))));
    put_all(&node, (2..=700).map(|n| ("key0777".into(), format!("turn {n}"))));
    let mut console = attach(&node);
    console.send("2").see("▸key0000").see("1,200");
    for page in 1..=20 {
        console.send("\x1b[6~").see(&format!("▸key{:04}", page * 16));
    }
    console.send("G").see("▸key1199").send("/y03").see("100 of 1,200").send(ESC).lose("/y03");
    console.send("oooO").see("▸key0777").see("699 → 700");
    console.send("lG").see("value 777").send("k").see("1 → 2").send(" g").see("2 → 700");
}

#[test]
fn the_mouse_picks_screens_and_rows_and_scrolls() {
    let node = node();
    put_all(&node, (0..9).map(|n| (format!("key{n}"), format!("value {n}"))));
    let mut console = attach(&node);
    console.mouse(0, "2 Keys").mouse(0, "key2").see("value 2").mouse(65, "key0").see("value 5");
}

#[test]
fn it_says_when_its_node_dies_and_carries_on_through_another() {
    let mut first = Node::durable("--name one --shards 2");
    let join = |name| Node::durable(&format!("--name {name} --join {}", first.address));
    let others = [join("two"), join("three")];
    wait_until("every shard has three copies", || {
        let status = first.run("--json status").object();
        status["shards"]
            .as_array()
            .unwrap()
            .iter()
            .all(|shard| shard["replicas"].as_array().unwrap().len() == 3)
    });
    let mut console = attach(&first);
    console.see("asof · one").see("3 nodes");
    first.kill();
    console.see("Lost one; carrying on through").send("6").see("✗ down");
    others[0].text("put after 1");
    console.send("2").see("▸after");
    console.send("6d").see("Remove one").send("y").see("one is removed");
    assert_eq!(others[0].json("status")["nodes"].as_array().unwrap().len(), 2);
}

#[test]
fn the_demo_has_a_bad_load_and_a_node_to_stop_and_leaves_nothing_behind() {
    let scratch = tempfile::tempdir().unwrap();
    let mut command = pty::command(BINARY, &["demo", "--nodes", "3"]);
    command.env("TMPDIR", scratch.path());
    let mut console = open(command);
    console.see("◆ noon").send("{").see("import supplier-prices.csv").send("w").see("64 changed");
    console.send(ESC).lose("64 changed").send("L5").see("following laps");
    console
        .send("6")
        .see("node-3")
        .send("K")
        .see("✗ down")
        .send("K")
        .see("Started node-1")
        .lose("✗ down");
    console.send("q");
    assert_eq!(console.wait(), 0);
    assert_eq!(std::fs::read_dir(scratch.path()).unwrap().count(), 0);
}

#[test]
fn an_audit_entry_leads_to_the_changes_of_its_own_cache() {
    let node = node();
    node.write("parts.csv", PARTS);
    node.text("cache create other");
    node.text("import parts.csv --key sku --cache other");
    let mut console = attach(&node);
    console.send("6lll").see("import parts.csv").send(ENTER).see(" AT ");
    console.send("w").see("3 added").see("clamp");
}

#[test]
fn keys_that_a_glob_finds_are_selected_and_deleted_together() {
    let node = node();
    put_all(
        &node,
        ["a:1:x", "a:2:x", "a:3:y", "b:1:x"].map(|key| (key.into(), "v".into())).into_iter(),
    );
    let mut console = attach(&node);
    console.send("2").see("b:1:x").send("/a*x").send(ENTER).lose("a:3:y").see("▸a:1:x");
    console.send("  d").see("Delete 2 selected keys").send("y").see("✓");
    assert_eq!(node.json("query --at now --count")["count"], 2);
    node.run("get a:2:x").exits(1);
}

#[test]
fn a_prefix_is_deleted_from_the_key_tree() {
    let node = node();
    put_all(&node, ["log:1", "log:2", "user:1"].map(|key| (key.into(), "v".into())).into_iter());
    let mut console = attach(&node);
    console
        .send("8")
        .see("▸+ log:")
        .send("d")
        .see("Are you sure?")
        .send("y")
        .see("▸+ log:               0");
    assert_eq!(node.json("query --at now --count")["count"], 1);
}

#[test]
fn a_later_run_recalls_the_lines_but_not_their_values() {
    let node = node();
    let with_history = || {
        let mut command = attaching(&node);
        command.env("XDG_STATE_HOME", node.path("state"));
        open(command)
    };
    let mut console = with_history();
    console.run("put k hunter2").see("wrote k").run("history k").see("hunter2");
    console.send("\x03").wait();
    let kept = std::fs::read_to_string(node.path("state/asof/history")).unwrap();
    assert!(kept.contains("put k") && !kept.contains("hunter2"), "{kept}");
    with_history().send(":\x1b[A").see(":history k");
}

#[test]
fn a_context_is_shown_in_its_colour_and_can_be_switched() {
    let (prod, staging) = (node(), node());
    prod.text("put in-prod 1");
    staging.text("put in-staging 1");
    let saved = format!(
        "current = 'staging'\n[contexts.staging]\nendpoints = ['{}']\n\
        [contexts.prod]\nendpoints = ['{}']\ncolor = '196'\nread_only = true\n",
        staging.address, prod.address
    );
    std::fs::create_dir(prod.path("asof")).unwrap();
    prod.write("asof/contexts.toml", saved);
    let mut command = pty::command(BINARY, &[]);
    command.env("XDG_CONFIG_HOME", prod.path(""));
    let mut console = open(command);
    console.send("2").see("▸in-staging").see("d delete");
    console.run("context prod").lose("in-staging").see("healthy").send("2").see("▸in-prod");
    let (x, y) = console.find("prod").unwrap();
    let badge = console.screen().cell(y as u16, x as u16).unwrap().clone();
    assert_eq!((y, badge.fgcolor(), badge.inverse()), (0, vt100::Color::Idx(196), true));
    console.run("del in-prod").see("read-only");
    assert_eq!(prod.text("get in-prod"), "1");
}
