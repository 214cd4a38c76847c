//! Authors, changesets, and undoing one writer.

use serde_json::json;

use crate::common::{Node, wait_until};
use crate::wire::{RESP, Wire};
use crate::{column, pick};

#[test]
fn with_tokens_the_author_is_the_token_whatever_the_client_says() {
    let mut node = Node::stopped(&format!("--in-memory --tokens tokens {RESP}"));
    node.write("tokens", "ana admin a\nshop write s\n");
    node.write("a", "a");
    node.write("s", "s");
    node.start();
    node.json("put k 1 --token-file s --client ana");
    let mut redis = Wire::to(&node);
    for line in ["AUTH s", "SET k 2", "CLIENT SETNAME web-1", "MSET k 3 other 1", "INCR k"] {
        assert!(!redis.ask(line).starts_with('-'), "{line}");
    }
    assert!(redis.ask("ASOF.GET k").contains("web-1"));

    let versions = node.objects("history k --token-file a");
    assert_eq!(column(&versions, "author"), json!(["shop", "shop", "shop", "shop"]));
    assert_eq!(column(&versions, "client"), json!(["web-1", "web-1", "127.0.0.1", "ana"]));
    assert_eq!(column(&versions, "changeset"), json!([null, null, null, null]));
    let reverted = |by| node.json(&format!("revert 1 now --by {by} --dry-run --token-file a"));
    assert_eq!([&reverted("ana")["reverted"], &reverted("web-1")["reverted"]], [0, 2]);
    let writers = node.objects("authors --token-file a");
    assert_eq!(pick(&writers[0], "author client writes deletes"), json!(["shop", "web-1", 3, 0]));
}

#[test]
fn blame_names_the_last_change_of_each_field() {
    let node = Node::in_memory("");
    node.feed("import - --key k -m first --client loader", "k,city,size\na,Leeds,1\n").exits(0);
    let before = node.now();
    node.feed("put a - -m moved --client ana", r#"{"k":"a","city":"York","size":"1"}"#).exits(0);
    node.feed("put a - --client app", r#"{"k":"a","city":"York","size":"2"}"#).exits(0);

    let fields = node.objects("blame a");
    let seen =
        Vec::from_iter(fields.iter().map(|it| pick(it, "field value version author message")));
    let expected = json!([
        ["k", "a", 1, "loader", "first"],
        ["city", "York", 2, "ana", "moved"],
        ["size", "2", 3, "app", null],
    ]);
    assert_eq!(json!(seen), expected);
    let earlier = node.objects(&format!("blame a --at {before}"));
    assert_eq!(column(&earlier, "version"), json!([1, 1, 1]));
    node.run("blame nobody").exits(1);

    let log = node.objects("log");
    assert_eq!(column(&log, "kind"), json!(["write", "import"]));
    assert_eq!(pick(&log[1], "author added changed removed"), json!(["loader", 1, 0, 0]));
    assert_eq!(node.objects("log --by loader"), log[1..]);
    assert_eq!(node.objects(&format!("log --since {before}")), log[..1]);
    let shown = node.json(&format!("show {}", log[0]["changeset"]));
    assert_eq!(shown["fields"], json!({"city": ["Leeds", "York"]}));
    node.run("show 99").exits(1).says("`log`");
}

#[test]
fn a_revert_by_one_writer_touches_no_other_in_the_same_epoch() {
    let node = Node::in_memory("--tick 1h");
    node.json("put alone good --client bad");
    let from = node.now();
    let writes = [
        "alone 1 --client bad",
        "alone 2 --client bad",
        "added 1 --client bad",
        "healthy 1 --client good",
        "after good --client good",
        "after 1 --client bad",
        "before 1 --client bad",
        "before good --client good",
    ];
    let epochs = writes.map(|write| node.json(&format!("put {write}"))["arrived_at"].clone());
    assert_eq!(epochs[0], epochs[7]);

    let reverted = node.json(&format!("revert {from} now --by bad --yes"));
    assert_eq!(pick(&reverted, "reverted spared"), json!([3, ["before"]]));
    let rows = node.objects("query --at now");
    assert_eq!(column(&rows, "key"), json!(["after", "alone", "before", "healthy"]));
    assert_eq!(column(&rows, "value"), json!(["good", "good", "good", "1"]));

    node.json(&format!("revert --changeset {} --yes", reverted["changeset"]));
    assert_eq!(node.text("get alone"), "2");
}

#[test]
fn a_flush_and_a_prefix_delete_are_changesets_that_can_be_undone() {
    let node = Node::in_memory(RESP);
    node.feed("import - --key k", "k\na:1\na:2\nb:1\n").exits(0);
    let all = node.rows("--at now");
    node.run("del --prefix a:").exits(2).says("--yes");
    assert_eq!(node.json("del --prefix a: --dry-run")["deleted"], 2);
    let deleted = node.json("del --prefix a: --yes -m cleanup");
    assert_eq!(node.rows("--at now"), all[2..]);
    node.json(&format!("revert --changeset {} --yes", deleted["changeset"]));
    assert_eq!(node.rows("--at now"), all);

    Wire::to(&node).ask("FLUSHDB");
    let flush = node.json("log --limit 1");
    assert_eq!(pick(&flush, "kind author removed"), json!(["flush", "127.0.0.1", 3]));
    node.json(&format!("revert --changeset {} --yes", flush["changeset"]));
    assert_eq!(node.rows("--at now"), all);
}

#[test]
fn a_revert_tells_a_delete_from_an_expiry() {
    let node = Node::in_memory("--tick 1h");
    node.json("put deleted good");
    node.json("put expired good");
    let ops = r#"{"op":"put","key":"deleted","value":"bad","ttl":"2s"}
{"op":"put","key":"expired","value":"bad","ttl":"2s"}
"#;
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let load = node.feed("batch - --json", ops).object();
    let delete = asof_client::Op::delete("deleted");
    let deleted = runtime.block_on(async { node.client().write("default", delete).await }).unwrap();
    wait_until("it has expired", || node.run("get expired").code == 1);

    let reverted = node.json(&format!("revert --changeset {} --yes", load["changeset"]));
    let tombstone = |key| {
        let versions = node.objects(&format!("history {key}"));
        pick(versions.iter().find(|version| version["version"] == 3).unwrap(), "cause author")
    };
    assert_eq!(node.text("get expired"), "good");
    assert_eq!(tombstone("expired"), json!(["expired", "(cluster)"]));
    // On a busy machine the value can expire before it is deleted.
    let was_deleted = deleted.verdict == asof_client::Verdict::Written;
    assert_eq!(tombstone("deleted")[0] == "deleted", was_deleted);
    assert_eq!(reverted["spared"] == json!(["deleted"]), was_deleted);
}

#[test]
fn names_and_messages_are_bounded_and_stay_text() {
    let node = Node::in_memory("");
    node.run(&format!("put k v -m {}", "x".repeat(1025))).exits(8).says("message");
    node.run(&format!("put k v --client {}", "é".repeat(65))).exits(8).says("name");
    node.run("get k").exits(1);
    let longest = "é".repeat(64);
    assert_eq!(node.json(&format!("put k v --client {longest}"))["author"], longest);

    let put = ["put", "k", "w", "--client", "a\u{9b}2Jb", "-m", "c\x1b]0;d\x07\ne"];
    assert!(node.command(put).output().unwrap().status.success());
    assert_eq!(pick(&node.json("get k"), "author message"), json!([put[4], put[6]]));
    for line in ["log", "show 1", "blame k", "authors", "history k", "cluster audit"] {
        let text = node.text(line);
        assert!(
            !text.contains(['\x1b', '\x07', '\u{9b}']) && !text.contains("\ne"),
            "{line}: {text:?}"
        );
    }
}

#[test]
fn a_restart_and_a_backup_keep_authors_and_changesets() {
    let mut node = Node::durable("");
    node.feed("import - --key k -m why --client loader", "k,v\na,1\nb,1\n").exits(0);
    node.json("del a -m gone --client ana");
    let read = |node: &Node| ["log", "history a", "blame b"].map(|line| node.objects(line));
    let before = read(&node);
    node.crash_and_restart();
    assert_eq!(read(&node), before);

    node.run("backup create place").exits(0);
    let copy = Node::durable("--shards 3");
    copy.run(&format!("backup restore {}", node.path("place").display())).exits(0);
    assert_eq!(read(&copy), before);
    assert!(copy.json("put c 1 -m new")["changeset"].as_u64() > before[0][0]["changeset"].as_u64());
}
