//! What a node does while nobody writes.

use std::fs;

use asof_client::{CacheChange, Moment, NewSnapshot};

use crate::common::{Node, wait_until};
use crate::wire::{Wire, node};

/// The bytes that a node's log gets for each tick.
fn logged_per_tick(node: &Node) -> u64 {
    let writer = fs::read_dir(format!("/proc/{}/task", node.pid()))
        .unwrap()
        .map(|task| task.unwrap().path());
    let mut writer = writer.filter(|task| {
        fs::read_to_string(task.join("comm")).is_ok_and(|name| name == "asof-log\n")
    });
    let figures = writer.next().unwrap().join("io");
    let mut wire = Wire::to(node);
    let mut measure = |ticks| {
        let epoch = (0..ticks).map(|_| wire.ask("ASOF.AT now")).last().unwrap()[1..]
            .parse::<u64>()
            .unwrap();
        let figures = fs::read_to_string(&figures).unwrap();
        let written = figures.lines().find_map(|line| line.strip_prefix("wchar: "));
        (epoch, written.unwrap().parse::<u64>().unwrap())
    };
    let (before, after) = (measure(5), measure(50));
    (after.1 - before.1) / (after.0 - before.0)
}

#[test]
fn a_tick_logs_little_more_with_50_caches_and_365_snapshots_than_with_none() {
    // With no history, every horizon moves at every tick, as it does once a cache is a day old.
    let node = Node::durable("--resp-listen 127.0.0.1:0 --history 0 --tick 1h");
    let bare = logged_per_tick(&node);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = node.client();
        for n in 0..50 {
            client.create_cache(&format!("cache-{n}"), CacheChange::default()).await.unwrap();
        }
        for n in 0..365 {
            let at = if n % 5 == 0 { Moment::Now } else { Moment::ReadTime };
            client
                .create_snapshot(NewSnapshot {
                    name: format!("day-{n}"),
                    at,
                    ..NewSnapshot::default()
                })
                .await
                .unwrap();
        }
    });
    let laden = logged_per_tick(&node);
    assert!(laden <= 2 * bare, "{laden} bytes a tick, against {bare}");
}

#[test]
fn dbsize_and_keys_close_an_epoch_only_if_something_has_changed() {
    let node = node("--tick 1h");
    let (mut wire, read_time) =
        (Wire::to(&node), || node.json("status")["read_time"].as_u64().unwrap());
    wire.script("SET a 1 -> +OK\nDBSIZE -> :1");
    let before = read_time();
    (0..20).for_each(|_| wire.script("DBSIZE -> :1\nKEYS * -> *1 $a"));
    assert_eq!(read_time(), before);

    wire.script("SET b 1 PX 300 -> +OK\nSET c 1 -> +OK\nDEL a -> :1\nKEYS [ac] -> *1 $c");
    wait_until("the key that expires is not counted", || wire.ask("DBSIZE") == ":1");
}
