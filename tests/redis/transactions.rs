//! `MULTI`, `WATCH` and the order of a pipeline, with keys in many shards.

use std::collections::BTreeSet;
use std::thread;

use crate::common::{Node, wait_until};
use crate::wire::{Wire, node};

#[test]
fn watch_sees_every_kind_of_change() {
    let node = node("");
    let (mut wire, mut other) = (Wire::to(&node), Wire::to(&node));
    let cases = [
        ("SET k 1", "SET k 1", "*-1"),
        ("SET k 1", "DEL k", "*-1"),
        ("SET k 1", "EXPIRE k 1000", "*-1"),
        ("SET k 1", "FLUSHDB", "*-1"),
        ("DEL k", "SET k 1;DEL k", "*-1"),
        ("DEL k", "SET new 1;DEL new", "*-1"),
        ("SET k 1", "GET k;SETNX k 2;SET elsewhere 1", "*1 +OK"),
        ("SET k 1 PXAT 1", "GET k", "*1 +OK"),
    ];
    for (before, meanwhile, reply) in cases {
        wire.script(&format!("{before} -> …\nSET done no -> +OK\nWATCH k new -> +OK"));
        meanwhile.split(';').for_each(|line| assert!(!other.ask(line).starts_with('-')));
        wire.script(&format!("MULTI -> +OK\nSET done yes -> +QUEUED\nEXEC -> {reply}"));
        assert_eq!(wire.ask("GET done") == "$yes", reply != "*-1", "{meanwhile}");
    }
    // The key must outlive `WATCH`, however slow the machine is.
    let mut lifetime = 50;
    wait_until("a watched key expires", || {
        lifetime *= 2;
        wire.script(&format!("UNWATCH -> +OK\nSET k 1 PX {lifetime} -> +OK\nWATCH k -> +OK"));
        wire.ask("EXISTS k") == ":1"
    });
    wait_until("it is gone", || other.ask("EXISTS k") == ":0");
    wire.script("MULTI -> +OK\nEXEC -> *-1");
}

#[test]
fn what_cannot_be_atomic_is_refused() {
    let node = node("");
    Wire::to(&node).script(
        "MULTI -> +OK
         SET k 1 -> +QUEUED
         SELECT 1 -> -ERR SELECT cannot be part of a transaction
         ASOF.AT now -> -ERR …
         EXEC -> -EXECABORT …
         GET k -> $-1",
    );
}

#[test]
fn transfers_across_shards_are_never_seen_half_done() {
    let node = node("");
    Wire::to(&node).script("MSET a 100 b 100 c 100 -> +OK");
    let transfer = |from: &str, to: &str| {
        let mut wire = Wire::to(&node);
        for _ in 0..15 {
            wait_until("a transfer wins", || {
                wire.script(&format!("WATCH {from} -> +OK"));
                let balance: i64 = wire.ask(&format!("GET {from}"))[1..].parse().unwrap();
                wire.send(format!(
                    "MULTI\nSET {from} {}\nINCR {to}\nMGET a b c\nEXEC\n",
                    balance - 1
                ));
                let reply = (0..5).map(|_| wire.reply()).last().unwrap();
                let seen = reply.split(" $").skip(1).map(|n| n.parse::<i64>().unwrap());
                assert!(reply == "*-1" || seen.sum::<i64>() == 300, "{reply}");
                reply != "*-1"
            });
        }
    };
    thread::scope(|threads| {
        for (from, to) in [("a", "b"), ("a", "c"), ("b", "c")] {
            threads.spawn(move || transfer(from, to));
        }
    });
    Wire::to(&node).script("MGET a b c -> *3 $70 $100 $130");
}

#[test]
fn a_pipeline_keeps_its_order_when_shards_are_replicated() {
    let first = Node::in_memory("--shards 4");
    let second = node(&format!("--join {}", first.address));
    wait_until("both nodes hold every shard", || {
        let shards = first.json("status")["shards"].as_array().unwrap().clone();
        shards.iter().all(|shard| shard["replicas"].as_array().unwrap().len() == 2)
    });
    let mut wire = Wire::to(&second);
    for round in 1..=3 {
        let each = |name: &str| (0..40).map(|key| format!("{name} k{key}\n")).collect::<String>();
        wire.send([each("INCR"), each("INCR"), each("GET"), "NOPE\n".into()].concat());
        for expected in
            [format!(":{}", round * 2 - 1), format!(":{}", round * 2), format!("${}", round * 2)]
        {
            (0..40).for_each(|_| assert_eq!(wire.reply(), expected));
        }
        assert!(wire.reply().starts_with("-ERR unknown command"));
    }
}

#[test]
fn a_scan_over_a_pool_returns_every_key_that_was_there_throughout() {
    let node = node("");
    let mut pool = [Wire::to(&node), Wire::to(&node)];
    let stable: BTreeSet<_> = (0..200).map(|n| format!("key:{n}:stable")).collect();
    let pairs: String = stable.iter().map(|key| format!(" {key} v {key}:brief v")).collect();
    pool[0].script(&format!("MSET{pairs} -> +OK"));
    let (mut cursor, mut seen) = (0_u64, Vec::new());
    for page in 0.. {
        let wire = &mut pool[page % 2];
        let reply = wire.ask(&format!("SCAN {cursor} MATCH key:*e COUNT 7"));
        let mut words = reply.split(' ').filter_map(|word| word.strip_prefix('$'));
        cursor = words.next().unwrap().parse().unwrap();
        assert!(cursor < 1 << 53);
        seen.extend(words.map(String::from));
        wire.script(&format!("DEL key:{page}:stable:brief -> :1\nSET key:{page}:new v -> +OK"));
        if cursor == 0 {
            break;
        }
    }
    assert_eq!(seen, Vec::from_iter(stable));
    pool[0].script("SCAN 12345 -> -ERR invalid cursor: it was forgotten…");
}

#[test]
fn a_flush_in_a_transaction_is_a_changeset_and_later_commands_see_it() {
    let node = node("");
    let mut wire = Wire::to(&node);
    wire.script(
        "SELECT 1 -> +OK\nSET elsewhere 1 -> +OK\nSELECT 0 -> +OK\nMSET a 1 b 2 -> +OK\nMULTI -> +OK\nFLUSHALL -> +QUEUED\n\
         SET c 3 -> +QUEUED\nSCAN 0 -> +QUEUED\nRANDOMKEY -> +QUEUED\nEXEC -> *4 +OK +OK *2 $0 *1 $c $c\n\
         SELECT 1 -> +OK\nDBSIZE -> :0\nSELECT 0 -> +OK",
    );
    node.text(&format!("revert --changeset {} --yes", node.json("log")["changeset"]));
    wire.script("MGET a b c -> *3 $1 $2 $-1");
}
