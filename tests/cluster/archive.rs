//! History that has moved to disk: on one node, on a new replica, in a damaged file, and at `max_disk`.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::common::{Node, wait_until};
use crate::memory::{LIMIT, Writer, value};
use crate::rig::Cluster;
use crate::traces::holding;

const KEYS: u32 = 96;

/// Overwrites every key once for each fill, which is more than memory holds. Returns the epochs.
fn flood(node: &Node, fills: std::ops::RangeInclusive<u8>) -> Vec<(u8, u64)> {
    let writer = Writer::new(node);
    let round = |fill| writer.write("default", 0..KEYS, fill).map(|()| (fill, node.now()));
    fills.map(round).collect::<Result<_, _>>().unwrap()
}

#[track_caller]
fn assert_whole(node: &Node, rounds: &[(u8, u64)]) {
    for &(fill, epoch) in rounds.iter().step_by(3) {
        let key = u32::from(fill) % KEYS;
        assert!(
            node.run(&format!("get key:{key} --at {epoch}")).exits(0).stdout == value(key, fill)
        );
    }
    let (first, second) = (rounds[0].1, rounds[1].1);
    assert_eq!(node.objects(&format!("diff {first} {second}")).len(), KEYS as usize);
    assert!(node.objects("history key:0").len() >= rounds.len());
}

/// The files of a node's archive, largest first.
fn slices(node: &Node) -> Vec<PathBuf> {
    let files = fs::read_dir(node.path("data/archive")).unwrap().map(|file| file.unwrap().path());
    let mut files: Vec<_> = files.filter(|file| file.extension().unwrap() == "slice").collect();
    files.sort_by_cached_key(|file| std::cmp::Reverse(fs::metadata(file).map_or(0, |it| it.len())));
    files
}

/// Changes every hundredth byte in the first half of a stopped node's files.
fn damage_all(node: &Node) {
    for file in slices(node) {
        let mut bytes = fs::read(&file).unwrap();
        (0..bytes.len() / 2).step_by(100).for_each(|place| bytes[place] ^= 1);
        fs::write(file, bytes).unwrap();
    }
}

fn cache(node: &Node, name: &str) -> Value {
    node.objects("cache list").into_iter().find(|cache| cache["name"] == name).unwrap()
}

#[test]
fn history_beyond_memory_outlasts_kills_goes_into_a_backup_and_is_never_misread() {
    let mut node = Node::durable(&format!("{LIMIT} --shards 2"));
    let mut rounds = flood(&node, b'a'..=b'l');
    node.crash_and_restart();
    rounds.extend(flood(&node, b'm'..=b'x'));
    node.crash_and_restart();
    assert_whole(&node, &rounds);
    let held = cache(&node, "default");
    assert!(held["horizon"] == 0 && held["archive_bytes"].as_u64() > Some(8 << 20), "{held}");

    let (place, copy) = (node.path("place"), Node::durable(&format!("{LIMIT} --shards 3")));
    node.json(&format!("backup create {}", place.display()));
    copy.json(&format!("backup restore {}", place.display()));
    assert_whole(&copy, &rounds);
    copy.run(&format!("restore {} --yes", rounds[0].1)).exits(0);
    assert!(copy.run("get key:5").stdout == value(5, b'a'));

    node.kill();
    damage_all(&node);
    node.start();
    wait_until("the damage is met", || {
        let read = node.run(&format!("export --at {}", rounds[0].1));
        read.code == 1 && read.stderr.contains(".slice is damaged")
    });
    wait_until("the status names it", || {
        node.run("status").text().contains("there is no other copy")
    });
    assert!(node.run("get key:5").stdout == value(5, b'x'));
    node.run("put new key").exits(0);
}

#[test]
fn a_new_replica_gets_the_archive_and_a_damaged_one_is_mended_from_it() {
    let mut cluster = Cluster::start(1, &format!("{LIMIT} --shards 1"));
    let rounds = flood(&cluster[0], b'a'..=b'p');
    cluster.grow("");
    cluster.settle();
    let digest = cluster.digest(1, &rounds[0].1.to_string());

    cluster[0].kill();
    damage_all(&cluster[0]);
    cluster.revive(0);
    assert_whole(&cluster[0], &rounds);
    wait_until("both copies agree", || {
        let verified = cluster[0].run(&format!("--json snapshot verify {}", rounds[0].1));
        verified.objects().first().is_some_and(|it| it["digest"] == digest && it["replicas"] == 2)
    });
    assert!(cluster[0].log().contains(".slice is damaged"));
    cluster.settle();
    cluster[1].run("cluster remove n0 --yes").exits(0);
    assert_whole(&cluster[1], &rounds);
}

#[test]
fn at_max_disk_the_largest_history_loses_its_oldest_and_that_is_announced() {
    let node = Node::durable(&format!("{LIMIT} --max-disk 10MiB --shards 2"));
    node.run("cache create ledger --history forever").exits(0);
    node.run("put k first --cache ledger").exits(0);
    let rounds = flood(&node, b'A'..=b'j');
    node.run(&format!("get key:0 --at {}", rounds[0].1)).exits(4);
    assert_whole(&node, &rounds[rounds.len() - 4..]);
    assert_eq!(node.text(&format!("get k --cache ledger --at {}", rounds[0].1)), "first");

    assert!(node.run("status").exits(1).text().contains("default holds"));
    assert!(node.text("cluster audit").contains("give up the history of default"));
    let on_disk =
        || slices(&node).iter().flat_map(fs::metadata).map(|file| file.len()).sum::<u64>();
    wait_until("the archive is within its limit", || on_disk() <= 10 << 20);
}

#[test]
fn an_erasure_reaches_the_archive_and_a_replica_that_was_down() {
    // No part of it repeats, so compression leaves it as it is.
    const SECRET: &str = "Qx7Zw3Lp9Vk2";
    let mut cluster = Cluster::start(3, &format!("{LIMIT} --shards 1"));
    (0..2).for_each(|version| _ = cluster[0].run(&format!("put {SECRET} {version}")).exits(0));
    let rounds = flood(&cluster[0], b'a'..=b'h');
    let holds = |node: &Node, folder| !holding(&node.path(folder), SECRET).is_empty();
    wait_until("the key is archived", || {
        cluster.nodes.iter().all(|node| holds(node, "data/archive"))
    });

    cluster[2].kill();
    cluster.await_problem(0, "n2");
    wait_until("a write goes through", || cluster[0].run("put other key").code == 0);
    let ran =
        cluster[0].run(&format!("erase {SECRET} --yes --json")).exits(5).says("pending on n2");
    assert_eq!((&ran.object()["versions"], &ran.object()["replicas"]), (&2.into(), &2.into()));
    assert_eq!([0, 1, 2].map(|at| holds(&cluster[at], "data")), [false, false, true]);
    cluster.await_problem(0, "an erasure is pending on n2");

    cluster.revive(2);
    wait_until("it has erased the key", || !holds(&cluster[2], "data"));
    cluster.settle();
    assert_whole(&cluster[2], &rounds);
    cluster[2].run(&format!("get {SECRET} --at {}", rounds[0].1)).exits(1);
    cluster.digest(2, &rounds[1].1.to_string());
}
