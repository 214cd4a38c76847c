//! `put`, `del`, `get`, `history`, `batch` and `compare`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde_json::json;

use crate::common::{Node, Ran, asof};
use crate::{column, pick};

#[test]
fn a_key_keeps_its_versions_in_both_layouts() {
    let node = Node::in_memory("");
    for layout in ["marker", "split"] {
        node.json(&format!("cache create {layout} --layout {layout}"));
        let within = |line: &str| format!("{line} --cache {layout}");
        let first = node.json(&within("put k one --client ana"));
        let epoch = &first["arrived_at"];
        let record = json!({
            "key": "k", "value": "one", "version": 1, "small_version": 1,
            "arrived_at": epoch, "superseded_at": null, "deleted": false,
            "author": "ana", "client": "ana",
        });
        assert_eq!(first, record);
        node.now();
        node.json(&within("put k -2"));
        assert_eq!(node.text(&within("get k")), "-2");
        assert_eq!(node.json(&within(&format!("get k --at {epoch}"))), record);
        assert_eq!(node.text(&within("get k --version 1")), "one");
        assert_eq!(
            pick(&node.json(&within("del k")), "value version deleted"),
            json!([null, 3, true])
        );

        let history = node.objects(&within("history k"));
        assert_eq!(column(&history, "value"), json!([null, "-2", "one"]));
        assert_eq!(history[2]["superseded_at"], history[1]["arrived_at"]);
        assert_eq!(node.objects(&within("history k --limit 2")), history[..2]);
        for missing in ["get k", "del k", "get k --version 9", "get k --version 3", "history other"]
        {
            node.run(&within(missing)).exits(1);
        }
    }
    node.run("get k --cache none").exits(1).says("no cache");
}

#[test]
fn a_refused_write_shows_the_current_version() {
    let node = Node::in_memory("");
    let arrived = node.json("put k one --if-absent")["arrived_at"].as_u64().unwrap();
    let stale = format!("put k x --if-version 1 --if-arrived {}", arrived + 1);
    for refused in ["put k x --if-absent", "put k x --if-version 2", "del k --if-version 2", &stale]
    {
        node.run(refused).exits(3).says("version 1");
    }
    node.json(&format!("put k two --if-version 1 --if-arrived {arrived}"));

    node.json("put row a --if-newer 65535");
    node.run("put row b --if-newer 32767").exits(3);
    assert_eq!(node.json("put row c --if-newer 65536")["source_version"], 0);
    assert_eq!(node.json("del unknown --if-newer 7")["deleted"], true);
    node.run("put unknown slow --if-newer 6").exits(3);
}

#[test]
fn bytes_pass_unchanged_and_tables_show_them_safely() {
    let node = Node::in_memory("");
    let value = b"\x1b[2J\0\xff\n";
    node.feed("put k -", value).exits(0);
    assert_eq!(node.run("get k").stdout, value);
    assert_eq!(node.json("get k")["value_base64"], "G1sySgD/Cg==");
    for table in ["history k", "query"] {
        assert!(node.text(table).contains(r"\x1b[2J\x00\xff\n"), "{table}");
    }
    let put = [&b"put"[..], b"\xfe", b"v", b"--json"].map(OsStr::from_bytes);
    assert_eq!(Ran::of(&mut node.command(put), b"").object()["key_base64"], "/g==");
}

#[test]
fn what_is_past_a_limit_is_refused_by_name() {
    let node = Node::in_memory("");
    node.json(&format!("put {} v", "k".repeat(8192)));
    node.run(&format!("put {} v", "k".repeat(8193))).exits(8).says("8 KiB");
    node.feed("put k -", vec![b'v'; (16 << 20) + 1]).exits(8).says("16 MiB");
    node.feed("batch -", "{\"op\":\"del\",\"key\":\"k\"}\n".repeat(100_001))
        .exits(8)
        .says("100,000");
    let nested =
        |depth| format!("{{\"k\":\"a\",\"v\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
    node.feed("import - --key k", nested(127)).exits(0);
    node.feed("import - --key k", nested(128)).exits(8).says("128 levels");
}

#[test]
fn a_batch_is_applied_whole_or_not_at_all() {
    let node = Node::in_memory("");
    let puts: String =
        (0..20).map(|n| format!("{}\r\n", json!({"op": "put", "key": n, "value": "v"}))).collect();
    let epoch =
        node.feed("batch - --json", format!("\u{feff}{puts}\r\n")).exits(0).object()["epoch"]
            .clone();
    assert_eq!(column(&node.objects("query"), "arrived_at"), json!(vec![epoch; 20]));

    for (second, code, cause) in [
        (r#"{"op":"put","key":"1","value":"w","if_absent":true}"#, 3, "version 1"),
        (r#"{"op":"del","key":"1","if_version":2}"#, 3, "version 1"),
        (r#"{"op":"del","key":"1","if_verison":2}"#, 2, "if_version"),
        (r#"{"op":"put","key":"1"}"#, 2, "needs a value"),
        (r#"{"op":"put","key":"#, 2, "bad JSON"),
    ] {
        let file = format!("{{\"op\":\"del\",\"key\":\"0\"}}\n{second}\n");
        node.feed("batch -", file).exits(code).says(cause).says("line 2");
    }
    assert_eq!(node.json("query --count")["count"], 20);
}

#[test]
fn compare_needs_no_node() {
    for (a, b, verdict) in [
        ("3", "65530", "newer"),
        ("65280", "0", "older"),
        ("1", "65537", "equal"),
        ("0", "32768", "ambiguous"),
    ] {
        let ran =
            Ran::of(asof().args(["compare", a, b, "--endpoint", "127.0.0.1:1"]), b"").exits(0);
        assert!(ran.text().starts_with(verdict), "{}", ran.text());
    }
}

#[test]
fn a_lifetime_of_nothing_is_refused_everywhere() {
    let node = Node::in_memory("");
    node.run("put k v --ttl 0").exits(2).says("at least 1ms");
    node.run("snapshot create s --ttl 0s").exits(2).says("at least 1ms");
    let put = r#"{"op": "put", "key": "k", "value": "v", "ttl": 0}"#;
    node.feed("batch -", put).exits(2).says("line 1: bad ttl");
    node.run("history k").exits(1);
}
