//! Our own commands, and how a Redis client's writes look from the command line.

use crate::common::Node;
use crate::wire::{Wire, node};

/// The epoch that the audit log gives for the one action that starts with these words.
pub(crate) fn audited(node: &Node, flags: &str, action: &str) -> serde_json::Value {
    let mut events = node.objects(&format!("{flags} cluster audit"));
    events.retain(|event| event["action"].as_str().unwrap().starts_with(action));
    assert_eq!(events.len(), 1, "{events:?}");
    events.remove(0)
}

#[test]
fn every_write_is_a_version_and_each_condition_holds() {
    let node = node("");
    Wire::to(&node).script(
        "HELLO 3 -> %7 …
         ASOF.GET k -> _
         ASOF.SET k one IFABSENT -> *2 :1 %12 $value $one $version :1 $arrived_at :…
         ASOF.SET k two IFABSENT -> *2 :0 %12 $value $one $version :1 …
         ASOF.SET k two IFVERSION 2 -> *2 :0 …
         ASOF.SET k two IFVERSION 1 IFARRIVED 999999 -> *2 :0 …
         ASOF.SET k two IFVERSION 1 PXAT 4000000000000 -> *2 :1 …$expires_at :4000000000000 …
         ASOF.DEL k IFVERSION 1 -> *2 :0 …
         ASOF.DEL k IFPRESENT -> *2 :1 %12 $value _ $version :3 …
         ASOF.HISTORY k -> *3 %12 $value _ $version :3 …$value $two …$value $one …
         ASOF.HISTORY k BEFORE 3 COUNT 1 -> *1 %12 $value $two …
         ASOF.GET k VERSION 1 -> %12 $value $one …
         ASOF.SET row new IFNEWER 65537 -> *2 :1 …$source_version :1 …
         ASOF.SET row old IFNEWER 65535 -> *2 :0 %12 $value $new …
         ASOF.SET k v IFABSENT IFPRESENT -> -ERR syntax error
         ASOF.SET k v IFARRIVED 1 -> -ERR IFARRIVED goes with IFVERSION
         ASOF.DEL k EX 5 -> -ERR syntax error
         ASOF.SET k v VALIDFROM 2020-01-01 -> -ERR this cache has no business time…",
    );
}

#[test]
fn a_connection_chooses_its_cache() {
    let node = node("");
    node.text("cache create rates --bitemporal");
    Wire::to(&node).script(
        "ASOF.USE -> $default
         ASOF.USE nope -> -ERR there is no cache \"nope\"
         ASOF.USE rates -> +OK
         ASOF.SET usd 1.1 VALIDFROM 2020-01-01 -> *2 :1 …
         ASOF.SET usd 1.2 VALIDFROM 2021-01-01T00:00:00Z -> *2 :1 …
         GET usd -> $1.2
         ASOF.GET usd VALIDAT 2020-06-01 -> *24 $value $1.1 …$valid_from :1577836800000 …
         SELECT 3 -> +OK
         SET k three -> +OK
         CLIENT INFO -> …db=3 … cache=db3 …
         SELECT 0 -> +OK
         MGET k usd -> *2 $-1 $-1",
    );
    assert_eq!(node.text("--cache db3 get k").trim(), "three");
}

#[test]
fn a_connection_at_a_moment_reads_that_snapshot() {
    let node = node("");
    let (mut past, mut present) = (Wire::to(&node), Wire::to(&node));
    present.script("MSET a 1 b 1 -> +OK");
    let epoch = node.json("snapshot create before")["epoch"].clone();
    present.script("SET a 2 -> +OK\nDEL b -> :1\nSET c 2 -> +OK");
    past.script(&format!(
        "ASOF.AT before -> :{epoch}
         GET a -> $1
         MGET a b c -> *3 $1 $1 $-1
         SCAN 0 -> *2 $0 *2 $a $b
         KEYS * -> *2 $a $b
         DBSIZE -> :2
         MULTI -> +OK
         GET b -> +QUEUED
         EXEC -> *1 $1
         SET a 3 -> -READONLY this connection is at epoch {epoch}…
         FLUSHDB -> -READONLY …
         ASOF.AT 99999999 -> -TOONEW …
         ASOF.AT nameless -> -ERR there is no snapshot…
         ASOF.AT 12:00 -> -ERR \"12:00\" is no moment…
         ASOF.AT -> :{epoch}
         ASOF.AT latest -> $-1
         GET a -> $2
         ASOF.GET b AT {epoch} -> *24 $value $1 …
         ASOF.AT NOW -> :…
         MGET a b c -> *3 $2 $-1 $2"
    ));
}

#[test]
fn reverting_a_flush_undoes_nothing_else() {
    // With so slow a clock, only the flush itself can part its epoch from the writes around it.
    let node = node("--tick 1m");
    let mut wire = Wire::to(&node);
    wire.script("MSET a 1 b 2 c 3 -> +OK\nFLUSHDB -> +OK\nSET later 4 -> +OK\nDBSIZE -> :1");
    let epoch = &audited(&node, "", "FLUSHDB of 3 keys")["epoch"];
    assert_eq!(node.json(&format!("revert {epoch} --yes"))["reverted"], 3);
    wire.script("MGET a b c later -> *4 $1 $2 $3 $4");
}
