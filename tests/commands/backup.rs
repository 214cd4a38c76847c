//! `backup create`, `list`, `verify` and `restore`, with a folder for the place.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::common::{Node, Ran, Signal, WAIT_LIMIT, asof, wait_until};
use crate::{column, pick};

fn play(node: &Node, script: &str) {
    script.trim().lines().for_each(|line| _ = node.run(line).exits(0));
}

fn place(node: &Node) -> String {
    node.path("place").display().to_string()
}

fn files(place: &str, folder: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(Path::new(place).join(folder)).unwrap();
    let mut files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    files.sort();
    files
}

fn epoch(object: &Value) -> u64 {
    object["epoch"].as_u64().unwrap()
}

/// Runs a command where no node can be reached.
fn without_a_node(line: &[&str]) -> Ran {
    Ran::of(asof().args(["--json", "--endpoint", "127.0.0.1:0"]).args(line), b"")
}

#[test]
fn a_restored_cluster_answers_as_the_old_one_did_and_goes_on_from_there() {
    let (old, mut new) = (Node::in_memory(""), Node::durable("--shards 3"));
    let place = place(&old);
    play(
        &old,
        "
        cache create brief --history 0 --layout split --eviction lru
        cache create rates --bitemporal --history forever
        cache create scrap
        put tea 1.10
        put pass early --ttl 1h
        put seat 1 --cache brief --if-newer 7
        put vat 19 --cache rates --valid-from 2001-01-01
        put note kept --cache scrap
        snapshot create first
        put seat 2 --cache brief
        put seat 3 --cache brief
        put tea 1.20
        cache drop scrap --yes",
    );
    old.fill("default", 600);
    let full = old.json(&format!("backup create {place}"));
    play(&old, "del tea\nput vat 20 --cache rates --valid-from 2001-01-01\nsnapshot create second");
    let more = old.json(&format!("backup create {place}"));
    assert_eq!(column(&[full.clone(), more.clone()], "full"), json!([true, false]));
    assert!(more["bytes_sent"].as_u64().unwrap() * 10 < full["bytes_sent"].as_u64().unwrap());
    assert_eq!(old.json("status")["last_backup_epoch"], more["epoch"]);
    assert!(old.text("cluster audit").contains("backup create"));
    assert_eq!(fs::metadata(&place).unwrap().permissions().mode() & 0o077, 0);

    let restored = new.json(&format!("backup restore {place}"));
    assert_eq!(
        pick(&restored, "epoch keys snapshots"),
        json!([epoch(&more), 603, ["first", "second"]])
    );
    new.crash_and_restart();
    let diff = format!("diff first {}", epoch(&more));
    for line in [
        "history tea",
        "history pass",
        "history seat --cache brief",
        "history vat --cache rates",
        "get note --cache scrap --at first",
        "get seat --cache brief --at first",
        &diff,
    ] {
        assert_eq!(new.objects(line), old.objects(line), "{line}");
    }
    for (line, fields) in [
        ("snapshot list", "name epoch created caches"),
        ("cache list", "name layout history eviction keys"),
        ("snapshot verify first", "digest"),
    ] {
        let shown =
            |node: &Node| Vec::from_iter(node.objects(line).iter().map(|it| pick(it, fields)));
        assert_eq!(shown(&new), shown(&old));
    }
    let next = new.json("put tea again");
    assert!(next["version"] == 4 && next["arrived_at"].as_u64() > Some(epoch(&more)), "{next}");
    new.run(&format!("backup restore {place}")).exits(2).says("not empty");
    new.run(&format!("backup create {place}")).exits(2).says("another cluster");
}

#[test]
fn any_moment_between_backups_can_be_restored_by_its_epoch_its_time_or_its_name() {
    let old = Node::in_memory("--tick 1h");
    let place = place(&old);
    play(&old, &format!("cache create stock\nput price 1\nbackup create {place}\nput price 2"));
    let second = old.json("snapshot create second");
    play(&old, "put price 3\nput bolt 40 --cache stock");
    let third = old.now();
    play(&old, &format!("put price 4\nbackup create {place}\ncache drop stock --yes\nput price 5"));
    let last = epoch(&old.json(&format!("backup create {place}")));

    let listed = without_a_node(&["backup", "list", &place]).exits(0).object();
    assert_eq!(
        pick(&listed, "first_epoch epoch backups snapshots"),
        json!([0, last, 3, ["second"]])
    );
    let time = second["closed_at"].as_str().unwrap();
    for (at, price) in [("second", "2"), (time, "2"), (&third.to_string(), "3"), ("now", "5")] {
        // Its own clock is beyond the backup's.
        let new = Node::in_memory("--tick 1ms --shards 2");
        wait_until("its clock has run on", || new.now() > last);
        let ran = new.run(&format!("backup restore {place} --at {at}")).exits(0);
        assert_eq!(new.text("get price"), price, "at {at}");
        assert_eq!(new.text("get price --at second"), "2");
        assert_eq!(ran.stderr.contains("stock was dropped"), at == "now");
        assert_eq!(new.run("get bolt --cache stock").code == 0, price == "3");
    }
    let new = Node::in_memory("");
    for (at, code) in [(&*(last + 1).to_string(), 4), ("2001-01-01T00:00:00Z", 4), ("third", 1)] {
        new.run(&format!("backup restore {place} --at {at}")).exits(code).says("backup list");
    }
    play(&new, "put k v\ndel k");
    new.run(&format!("backup restore {place}")).exits(2).says("their history");
}

#[test]
fn damage_to_any_file_is_named_and_nothing_is_loaded() {
    let (old, new) = (Node::in_memory(""), Node::in_memory(""));
    let (place, other) = (place(&old), place(&new));
    let back_up = |price| {
        play(&old, &format!("put price {price}"));
        epoch(&old.json(&format!("backup create {place}")))
    };
    let epochs = [1, 2, 3].map(back_up);
    (0..3).for_each(|_| _ = new.json(&format!("backup create {other}")));
    assert_eq!(without_a_node(&["backup", "verify", &place]).exits(0).object()["backups"], 3);

    for folder in ["manifests", "data"] {
        let (file, foreign) =
            (&files(&place, folder)[1], fs::read(&files(&other, folder)[1]).unwrap());
        let (sound, name) = (fs::read(file).unwrap(), file.file_name().unwrap().to_str().unwrap());
        let mut flipped = sound.clone();
        flipped[sound.len() / 2] ^= 1;
        for damaged in
            [Some(&flipped[..]), Some(&sound[..sound.len() - 1]), Some(&[]), Some(&foreign), None]
        {
            damaged.map_or_else(|| fs::remove_file(file), |bytes| fs::write(file, bytes)).unwrap();
            without_a_node(&["backup", "verify", &place]).exits(1).says(name);
            new.run(&format!("backup restore {place}")).exits(1).says("nothing was loaded");
        }
        fs::write(file, sound).unwrap();
    }
    assert_eq!(new.json("cache list")["versions"], 0);

    fs::write(&files(&place, "manifests")[2], "torn").unwrap();
    new.run(&format!("backup restore {place} --at {}", epochs[1])).exits(0);
    assert_eq!(new.text("get price"), "2");
    let ran = old.run(&format!("--json backup create {place}")).exits(0).says("no manifest");
    assert_eq!(ran.object()["full"], true);

    old.write("file", "text");
    for (wrong, why) in [
        ("file", "is a file"),
        (".", "holds no backup"),
        ("missing", "cannot open"),
        ("ftp://x", "s3://"),
    ] {
        old.run(&format!("backup list {wrong}")).exits(2).says(why);
    }
}

#[test]
fn every_goes_on_through_a_restart_and_a_killed_backup_leaves_the_earlier_ones_good() {
    let mut old = Node::durable("--history 0 --tick 20ms --shards 2");
    let place = place(&old);
    old.fill("default", 300);
    let mut job = old.spawn(&format!("--json --timeout 1s backup create {place} --every 20ms"));
    let lines = job.lines();
    let until_it_has = |node: &Node, key: &str| {
        let written = node.json(&format!("put {key} v"))["arrived_at"].as_u64().unwrap();
        let mut backups = std::iter::repeat_with(|| {
            serde_json::from_str::<Value>(&lines.recv_timeout(WAIT_LIMIT).unwrap()).unwrap()
        });
        backups.find(|backup| epoch(backup) >= written).unwrap()
    };
    until_it_has(&old, "early");
    // The cache keeps no history, except for the job.
    assert!(until_it_has(&old, "later")["bytes_sent"].as_u64().unwrap() < 1000);
    old.crash_and_restart();
    until_it_has(&old, "last");
    job.signal(Signal::KILL);
    job.wait();

    // What an attempt leaves that dies before its manifest is ignored, and then removed.
    let next = files(&place, "manifests")
        .iter()
        .filter(|file| !file.to_str().unwrap().contains('#'))
        .count()
        + 1;
    let orphan = Path::new(&place).join(format!("data/{next:010}-00000000-0001"));
    fs::write(&orphan, "half").unwrap();
    let new = Node::in_memory("");
    assert_eq!(new.json(&format!("backup restore {place}"))["keys"], 303);
    old.json(&format!("backup create {place}"));
    assert!(!orphan.exists());
    without_a_node(&["backup", "verify", &place]).exits(0);
}

#[test]
fn keep_removes_a_series_only_when_the_next_one_reaches_back_far_enough() {
    let node = Node::in_memory("--history 0");
    let place = place(&node);
    let back_up = |flags| node.json(&format!("backup create {place} {flags}"))["full"] == true;
    let manifests = || {
        Vec::from_iter(
            files(&place, "manifests")
                .iter()
                .map(|it| it.to_str().unwrap().rsplit('0').next().unwrap().to_owned()),
        )
    };
    node.fill("default", 1);
    assert_eq!(
        ["--keep 1h", "--keep 1h", "--keep 1ms", "--keep 1h"].map(back_up),
        [true, false, true, false]
    );
    assert_eq!(manifests(), ["1", "2", "3", "4"]);
    assert_eq!(["--keep 1ms", "--full"].map(back_up), [true, true]);
    assert_eq!(manifests(), ["3", "4", "5", "6"]);
    assert_eq!(
        without_a_node(&["backup", "verify", &place]).exits(0).object()["files"],
        4 + files(&place, "data").len()
    );
    assert_eq!(Node::in_memory("").json(&format!("backup restore {place}"))["keys"], 1);
}

#[test]
fn a_restore_that_fails_halfway_leaves_the_cluster_empty_and_open() {
    let (old, small) = (Node::in_memory(""), Node::in_memory("--max-memory 16MiB"));
    let place = place(&old);
    old.fill("default", 1500);
    play(&old, &format!("snapshot create all\nbackup create {place}"));
    small.run(&format!("backup restore {place}")).exits(8).says("empty again");
    assert!(small.objects("snapshot list").is_empty());
    wait_until("it takes writes", || small.run("put k v").code == 0);
    assert_eq!(small.json("query --count")["count"], 1);
}
