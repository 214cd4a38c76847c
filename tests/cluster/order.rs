//! P10: several keys are seen at one instant, and a connection's requests take effect in order.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use asof_client::shard_of;

use crate::common::{Node, wait_until};
use crate::rig::{Cluster, number};
use crate::wire::{RESP, Wire};

/// Runs `test` on a node in memory, on a durable node, and through two nodes of three.
fn on_one_node_and_on_three(test: impl Fn(&Node, &Node)) {
    for start in [Node::in_memory, Node::durable] {
        let node = start(RESP);
        test(&node, &node);
    }
    let cluster = Cluster::start(3, "");
    test(&cluster[1], &cluster[2]);
}

/// Has one client `write` 1, 2, 3 and so on, for as long as another keeps on `read`ing.
fn race(
    nodes: (&Node, &Node),
    write: impl Fn(&mut Wire, u64) + Sync,
    reads: usize,
    read: impl Fn(&mut Wire),
) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (stop, mut writer, mut reader) =
        (AtomicBool::new(false), Wire::to(nodes.0), Wire::to(nodes.1));
    write(&mut writer, 1);
    thread::scope(|scope| {
        scope.spawn(|| {
            (2..).take_while(|_| !stop.load(Relaxed)).for_each(|n| write(&mut writer, n))
        });
        let _stop = Stop(&stop);
        (0..reads).for_each(|_| read(&mut reader));
    });
}

fn keys(prefix: &str, count: usize) -> String {
    (0..count).map(|n| format!("{prefix}{n} ")).collect()
}

fn mset(wire: &mut Wire, keys: &str, value: u64) {
    assert_eq!(wire.ask(&format!("MSET {}", keys.replace(' ', &format!(" {value} ")))), "+OK");
}

/// Sends commands in one piece, and gives their replies.
fn pipeline(wire: &mut Wire, commands: impl IntoIterator<Item = String>) -> Vec<String> {
    let commands: Vec<_> = commands.into_iter().map(|command| command + "\r\n").collect();
    wire.send(commands.concat());
    commands.iter().map(|_| wire.reply()).collect()
}

fn value(reply: &str) -> u64 {
    if reply == "$-1" { 0 } else { reply[1..].parse().expect(reply) }
}

#[test]
fn mget_and_exists_see_all_of_a_batch_or_none() {
    on_one_node_and_on_three(|writer, reader| {
        for (keys, count) in [(keys("key:", 8), 8), (keys("{tag}", 8), 8), (keys("many:", 40), 40)]
        {
            let write = |wire: &mut Wire, n| match n % 3 {
                0 => assert_eq!(wire.ask(&format!("DEL {keys}")), format!(":{count}")),
                1 => mset(wire, &keys, n),
                _ => {
                    let sets = keys.split_whitespace().map(|key| format!("SET {key} {n}"));
                    pipeline(wire, ["MULTI".into()].into_iter().chain(sets).chain(["EXEC".into()]));
                }
            };
            race((writer, reader), write, 60, |wire| {
                let reply = wire.ask(&format!("MGET {keys}"));
                let values: Vec<_> = reply.split(' ').skip(1).map(value).collect();
                assert_eq!(values, vec![values[0]; count]);
                let existing = wire.ask(&format!("EXISTS {keys}"));
                assert!(existing == ":0" || existing == format!(":{count}"), "{existing}");
            });
        }
    });
}

#[test]
fn a_pipeline_is_seen_in_its_order_and_reads_in_its_order() {
    on_one_node_and_on_three(|writer, reader| {
        let sets = |n| (0..8).map(move |at| format!("SET step:{at} {n} EX 600"));
        let write = |wire: &mut Wire, n| assert_eq!(pipeline(wire, sets(n)), ["+OK"; 8]);
        let gets = || (0..8).rev().map(|at| format!("GET step:{at}"));
        race((writer, reader), write, 100, |wire| {
            let one_by_one: Vec<_> = gets().map(|get| value(&wire.ask(&get))).collect();
            assert!(one_by_one.is_sorted(), "a later write was seen first: {one_by_one:?}");
        });
        let write = |wire: &mut Wire, n| sets(n + (1 << 32)).for_each(|set| _ = wire.ask(&set));
        race((writer, reader), write, 300, |wire| {
            let pipelined: Vec<_> =
                pipeline(wire, gets()).iter().map(|reply| value(reply)).collect();
            assert!(pipelined.is_sorted(), "a later read was made first: {pipelined:?}");
        });
    });
}

#[test]
fn keys_and_flushdb_take_all_of_an_mset_or_none() {
    on_one_node_and_on_three(|writer, reader| {
        // Each MSET has old keys and new ones, so that a flush which lists first would split it.
        let write =
            |wire: &mut Wire, n| mset(wire, &(keys("old:", 4) + &keys(&format!("new:{n}:"), 4)), n);
        race((writer, reader), write, 25, |wire| {
            assert_eq!(wire.ask("FLUSHDB"), "+OK");
            let listed = wire.ask("KEYS *");
            let [old, new] = ["$old:", "$new:"].map(|kind| listed.matches(kind).count());
            assert!(new % 4 == 0 && old == new.min(4), "{listed}");
        });
    });
}

#[test]
fn after_a_crash_a_pipeline_is_there_up_to_some_point() {
    for size in [1, 3] {
        let mut cluster = Cluster::start(size, "");
        let all: Vec<_> = (0..size).collect();
        for round in 0..3 {
            let mut wire = Wire::to(&cluster[0]);
            let set = |n| {
                format!("SET {round}:{n:05} {}\r\n", "x".repeat(if n % 7 == 0 { 900 } else { 1 }))
            };
            wire.send((0..8_000).map(set).collect::<String>());
            let acknowledged = 300 * (round + 1);
            (0..acknowledged).for_each(|_| assert_eq!(wire.reply(), "+OK"));
            all.iter().for_each(|&at| cluster[at].kill());
            cluster.revive_all(&all);

            let mut listed = String::new();
            wait_until("the keys can be listed", || {
                listed = Wire::to(&cluster[0]).ask(&format!("KEYS {round}:*"));
                listed.starts_with('*')
            });
            let found: Vec<usize> =
                listed.split(' ').skip(1).map(|key| key[3..].parse().unwrap()).collect();
            assert!(
                found.len() >= acknowledged && found.iter().copied().eq(0..found.len()),
                "a write is missing"
            );
        }
    }
}

#[test]
fn no_write_of_a_pipeline_goes_ahead_of_one_that_failed_and_ping_fails_without_a_quorum() {
    let mut cluster = Cluster::start(3, "--shards 3 --replicas 1");
    let status = cluster.status(0);
    let key_on = |node| {
        let leader = |key: &String| {
            number(&status["shards"][usize::from(shard_of(key.as_bytes(), 3).0)]["leader"])
        };
        (0..).map(|n| format!("key:{n}")).find(|key| leader(key) == Some(node)).unwrap()
    };
    let (data, flag, mut wire) = (key_on(2), key_on(0), Wire::to(&cluster[0]));
    cluster[2].kill();
    cluster.await_problem(0, "n2 is down");
    let commands = [
        format!("SET {data} 1"),
        "ECHO between".into(),
        format!("SET {flag} 1"),
        format!("GET {flag}"),
    ];
    let replies = pipeline(&mut wire, commands);
    assert!(
        replies[0].starts_with("-TRYAGAIN") && replies[2].contains("ahead of this one"),
        "{replies:?}"
    );
    assert_eq!(replies[3], "$-1");
    let guarded = [format!("WATCH {data}"), "MULTI".into(), format!("SET {flag} 1"), "EXEC".into()];
    let replies = pipeline(&mut wire, guarded);
    assert!(replies[3].contains("ahead of this one"), "{replies:?}");
    wire.script(&format!("SET {flag} 2 -> +OK"));

    cluster[1].kill();
    wait_until("PING fails", || wire.ask("PING").starts_with("-TRYAGAIN meta has no leader"));
}

#[test]
fn a_transaction_that_reads_more_than_a_link_carries_is_answered_through_every_node() {
    let cluster = Cluster::start(2, "--in-memory --replicas 1");
    let (mut wire, value) = (Wire::to(&cluster[0]), "v".repeat(1 << 20));
    let key_in = |shard| {
        (0..)
            .map(|n| format!("key:{n}"))
            .find(|key| shard_of(key.as_bytes(), 8).0 == shard)
            .unwrap()
    };
    let keys: Vec<_> = (0..5).map(key_in).collect();
    keys.iter().for_each(|key| assert_eq!(wire.call(&["SET", key, &value]), "+OK"));
    let reads = keys.iter().flat_map(|key| vec![format!("STRLEN {key}"); 54]);
    let commands: Vec<_> =
        ["MULTI".into()].into_iter().chain(reads).chain(["INCR n".into(), "EXEC".into()]).collect();
    for node in 0..2 {
        let reply = pipeline(&mut Wire::to(&cluster[node]), commands.clone()).pop().unwrap();
        assert_eq!(reply, format!("*271{} :{}", " :1048576".repeat(270), node + 1));
    }
}

#[test]
fn pipelines_on_one_hot_key_through_every_node_all_get_through() {
    let cluster = Cluster::start(3, "");
    thread::scope(|scope| {
        for client in 0..9 {
            let mut wire = Wire::to(&cluster[client % 3]);
            scope.spawn(move || {
                for n in 0..40 {
                    let replies =
                        pipeline(&mut wire, [format!("SET {client}:{n} x"), "INCR hot".into()]);
                    assert!(replies[1].starts_with(':'), "{replies:?}");
                }
            });
        }
    });
    Wire::to(&cluster[0]).script("GET hot -> $360\nDBSIZE -> :361");
}

#[test]
fn a_key_that_is_watched_in_another_cache_still_guards_the_transaction() {
    on_one_node_and_on_three(|one, other| {
        let (mut wire, mut meddler) = (Wire::to(one), Wire::to(other));
        wire.script(
            "WATCH x -> +OK\nSELECT 1 -> +OK\nMULTI -> +OK\nSET y 1 -> +QUEUED\nEXEC -> *1 +OK",
        );
        wire.script("SELECT 0 -> +OK\nWATCH x -> +OK\nSELECT 1 -> +OK");
        meddler.script("SET x changed -> +OK");
        wire.script("MULTI -> +OK\nSET y 2 -> +QUEUED\nEXEC -> *-1\nGET y -> $1");
    });
}

#[test]
fn a_scan_goes_on_through_any_node_and_info_counts_the_keys_that_expire() {
    let cluster = Cluster::start(3, "--in-memory");
    let mut wires = [0, 1, 2].map(|at| Wire::to(&cluster[at]));
    mset(&mut wires[0], &keys("key:", 30), 1);
    let (mut cursor, mut found) = ("0".to_owned(), 0);
    for page in 0.. {
        let reply = wires[page % 3].ask(&format!("SCAN {cursor} COUNT 4"));
        assert!(reply.starts_with("*2 "), "{reply}");
        found += reply.matches("$key:").count();
        cursor = reply.split(' ').nth(1).unwrap()[1..].into();
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(found, 30);

    wires[0].script("EXPIRE key:1 8000 -> :1\nEXPIRE key:2 12000 -> :1");
    wait_until("INFO has them", || {
        wires[1].ask("INFO keyspace").contains("db0:keys=30,expires=2,avg_ttl=9")
    });
}
