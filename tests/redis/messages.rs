//! Pub/sub, keyspace notifications and blocking pops, across nodes.

use crate::common::{Node, wait_until};
use crate::wire::{RESP, Wire, node};

/// Sends a pop, and waits until the node has so many blocked clients.
fn blocked(node: &Node, pop: &str, count: usize) -> Wire {
    let mut wire = Wire::to(node);
    wire.send(format!("{pop}\r\n"));
    await_blocked(node, count);
    wire
}

fn await_blocked(node: &Node, count: usize) {
    let (mut wire, line) = (Wire::to(node), format!("blocked_clients:{count}\r"));
    wait_until("the clients are blocked", || wire.ask("INFO clients").contains(&line));
}

#[test]
fn messages_and_notifications_reach_every_node() {
    // With one replica, two nodes of three have no copy of a key.
    for flags in ["", "--replicas 1"] {
        let nodes = Node::three(&format!("{RESP} {flags}"));
        let mut publisher = Wire::to(&nodes[0]);
        publisher.script("CONFIG SET notify-keyspace-events Egx -> +OK");
        let mut subscribers = nodes.each_ref().map(Wire::to);
        for subscriber in &mut subscribers {
            subscriber.script("SUBSCRIBE news -> …:1\nPSUBSCRIBE __keyevent@0__:* -> …:2");
        }
        publisher.script(
            "PUBLISH news hello -> :3\nPUBSUB NUMSUB news -> *2 $news :3\nSET k v PX 1 -> +OK",
        );
        for subscriber in &mut subscribers {
            assert_eq!(subscriber.reply(), "*3 $message $news $hello");
            assert!(subscriber.reply().ends_with(":expire $k"));
            assert!(subscriber.reply().ends_with(":expired $k"));
            subscriber.script("PING -> *2 $pong $");
        }
        let mut worker = blocked(&nodes[1], "BLPOP urgent jobs 0", 1);
        Wire::to(&nodes[2]).script("RPUSH jobs first -> :1");
        assert_eq!(worker.reply(), "*2 $jobs $first");
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_cut_off() {
    let node = node("");
    let (mut slow, mut publisher) = (Wire::to(&node), Wire::to(&node));
    slow.ask("SUBSCRIBE c");
    let message = "x".repeat(1 << 20);
    let published =
        (0..200).take_while(|_| publisher.call(&["PUBLISH", "c", &message]) == ":1").count();
    assert!((32..100).contains(&published), "{published}");
    publisher.script("PUBSUB NUMSUB c -> *2 $c :0");
}

#[test]
fn blocked_clients_are_served_in_order_and_one_that_left_takes_nothing() {
    let node = node("");
    let gone = blocked(&node, "BLPOP q 0", 1);
    let mut first = blocked(&node, "BRPOP other q 0\r\nPING", 2);
    let mut second = blocked(&node, "BLMOVE q working LEFT LEFT 0", 3);
    let mut scored = blocked(&node, "BZPOPMIN q 0", 4);
    drop(gone);
    await_blocked(&node, 3);
    let mut wire = Wire::to(&node);
    wire.script("RPUSH q a b -> :2");
    assert_eq!([first.reply(), first.reply(), second.reply()], ["*2 $q $b", "+PONG", "$a"]);
    wire.script("LRANGE working 0 -1 -> *1 $a\nZADD q 1.5 m -> :1\nBLPOP empty 0.01 -> *-1\nSET s 1 -> +OK\nBLPOP s 0 -> -WRONGTYPE…");
    assert_eq!(scored.reply(), "*3 $q $m $1.5");
}

#[test]
fn a_token_gets_only_its_own_rights_and_messages() {
    let mut node = Node::stopped(&format!("--in-memory {RESP} --tokens tokens"));
    node.write(
        "tokens",
        "ana admin token-of-ana\nshop write token-of-shop db1\nviewer read token-of-viewer\n",
    );
    node.start();
    let [mut admin, mut shop, mut viewer] = ["ana", "shop", "viewer"].map(|name| {
        let mut wire = Wire::to(&node);
        assert_eq!(wire.ask(&format!("AUTH token-of-{name}")), "+OK");
        wire
    });
    admin.script("SELECT 1 -> +OK\nSELECT 0 -> +OK\nSET k secret -> +OK\nCONFIG SET notify-keyspace-events K$ -> +OK");
    viewer.script(
        r#"EVAL "return redis.call('get', 'k')" 0 -> $secret
        EVAL "return redis.call('del', 'k')" 0 -> -NOPERM…
        EVAL "return redis.call('publish', 'c', 'm')" 0 -> -NOPERM…
        HSET h a 1 -> -NOPERM…
        BLPOP l 1 -> -NOPERM…
        SORT_RO l STORE m -> -ERR syntax error
        SCRIPT FLUSH -> -NOPERM…
        CONFIG SET notify-keyspace-events Kg -> -NOPERM…"#,
    );
    shop.script(
        r#"EVAL "return redis.call('get', 'k')" 0 -> -NOPERM…
        SINTER a b -> -NOPERM…
        SELECT 1 -> +OK
        CONFIG SET notify-keyspace-events Kh -> +OK
        CONFIG GET notify-keyspace-events -> …$$hK
        PSUBSCRIBE * -> …:1"#,
    );
    admin
        .script("PUBLISH c private -> :0\nSET k other -> +OK\nSELECT 1 -> +OK\nHSET own a 1 -> :1");
    assert_eq!(shop.reply(), "*4 $pmessage $* $__keyspace@1__:own $hset");
}
