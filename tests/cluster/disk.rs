//! A data folder that is torn, damaged or out of room.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{Node, Process, Signal, eventually, skip_without, wait_until};
use crate::rig::{Cluster, load, number};

const LAST: &str = "the last acknowledged value";

fn find(bytes: &[u8], text: &str) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text.as_bytes())
}

/// A node that was killed with 30 rows and `last` in its journal.
fn killed_node() -> (Node, PathBuf, Vec<u8>) {
    let mut node = Node::durable("--shards 2 --tick 1h");
    (0..3).for_each(|round| load(&node, &format!("row:{round}:"), 10));
    node.run(&format!("put last '{LAST}'")).exits(0);
    node.kill();
    let observations = node.path("data/log/0.jnl");
    let mut bytes = fs::read(&observations).unwrap();
    // The file is made long in advance, and is all zeros behind its last record.
    let last = find(&bytes, LAST).unwrap();
    bytes.truncate(last + (64 << 10));
    bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).unwrap() + 1);
    (node, observations, bytes)
}

#[track_caller]
fn assert_whole(node: &mut Node, rows: u64) {
    node.start();
    assert_eq!(node.json("query --count")["count"], rows);
}

#[track_caller]
fn assert_refused(node: &mut Node, file: &Path) {
    fs::write(node.path("node.log"), "").unwrap();
    assert_eq!(node.try_start().unwrap_err().code(), Some(2), "{}", node.log());
    let name = file.file_name().unwrap().to_str().unwrap();
    assert!(node.log().contains(name) && node.log().contains("damaged"), "{}", node.log());
}

fn flipped(bytes: &[u8], at: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[at] ^= 0x55;
    bytes
}

#[test]
fn half_a_record_at_the_end_of_the_log_loses_nothing() {
    let (mut node, observations, bytes) = killed_node();
    fs::write(observations, [&bytes[..], &bytes[..40]].concat()).unwrap();
    assert_whole(&mut node, 31);
    node.run("put after that").exits(0);
    node.kill();
    assert_whole(&mut node, 32);
}

#[test]
fn damage_in_the_middle_of_the_log_is_refused_by_name_and_not_made_worse() {
    let (mut node, observations, bytes) = killed_node();
    let row = find(&bytes, "row:1:0").unwrap();
    // fjall notices a changed value by itself, but takes a changed tag for the end of its journal.
    let batch = bytes[..row].windows(4).rposition(|window| window == b"FJL\x03").unwrap() + 4;
    for damaged in [flipped(&bytes, row), flipped(&bytes, batch), bytes[..bytes.len() / 2].to_vec()]
    {
        fs::write(&observations, &damaged).unwrap();
        assert_refused(&mut node, &observations);
        assert!(fs::read(&observations).unwrap() == damaged, "the journal was cut");
    }
    fs::write(&observations, bytes).unwrap();
    let mark = node.path("data/log.synced");
    let whole = fs::read(&mark).unwrap();
    fs::write(&mark, flipped(&whole, 0)).unwrap();
    assert_refused(&mut node, &mark);
    fs::write(&mark, whole).unwrap();
    assert_whole(&mut node, 31);
}

#[test]
fn a_hole_in_what_was_not_synced_is_no_damage_but_one_in_what_was_is() {
    let (mut node, observations, _) = killed_node();
    let mark = node.path("data/log.synced");
    node.start();
    let before = fs::read(&mark).unwrap();
    node.feed("put torn -", "t".repeat(20 << 10)).exits(0);
    node.kill();
    let mut bytes = fs::read(&observations).unwrap();
    let page = find(&bytes, &"t".repeat(100)).unwrap().next_multiple_of(4096);
    bytes[page..page + 4096].fill(0);
    fs::write(&observations, &bytes).unwrap();
    assert_refused(&mut node, &observations);
    assert!(fs::read(&observations).unwrap() == bytes, "the journal was cut");

    // As if the power had failed before that write was synced, and so before its reply.
    fs::write(&mark, before).unwrap();
    assert_whole(&mut node, 31);
    node.run("put after that").exits(0);
    node.kill();
    assert_whole(&mut node, 32);
}

#[test]
fn an_error_that_is_no_damage_does_not_advise_giving_up_the_folder() {
    let (mut node, observations, bytes) = killed_node();
    fs::write(&observations, &bytes).unwrap();
    // The system refuses to write a copy of the journal, and to read the mark or a checkpoint.
    for name in ["log/0.unverified", "log.synced", "checkpoints/meta.checkpoint"] {
        let (file, aside) = (node.path("data").join(name), node.path("aside"));
        let existed = fs::rename(&file, &aside).is_ok();
        fs::create_dir(&file).unwrap();
        fs::write(node.path("node.log"), "").unwrap();
        node.try_start().unwrap_err();
        assert!(
            node.log().contains("Is a directory") && !node.log().contains("damaged"),
            "{}",
            node.log()
        );
        fs::remove_dir(&file).unwrap();
        existed.then(|| fs::rename(&aside, &file).unwrap());
    }
    assert_whole(&mut node, 31);
}

#[test]
fn a_checkpoint_bounds_the_log_and_a_damaged_one_is_refused_by_name() {
    let mut node = Node::durable("--shards 1");
    load(&node, "row:", 100);
    node.run("snapshot create early").exits(0);
    node.run("del row:7").exits(0);
    (0..5).for_each(|n| _ = node.feed(&format!("put large:{n} -"), vec![b'x'; 1 << 20]).exits(0));
    let file = node.path("data/checkpoints/shard-0.checkpoint");
    wait_until("there is a checkpoint", || file.exists());
    let digest = node.json("snapshot verify early")["digest"].clone();
    assert!(node.stop(Signal::TERM).success());

    let bytes = fs::read(&file).unwrap();
    for damaged in
        [flipped(&bytes, bytes.len() / 2), flipped(&bytes, 14), bytes[..bytes.len() / 2].to_vec()]
    {
        fs::write(&file, damaged).unwrap();
        assert_refused(&mut node, &file);
    }
    fs::write(&file, bytes).unwrap();
    assert_whole(&mut node, 104);
    assert_eq!(node.json("snapshot verify early")["digest"], digest);

    wait_until("without it, the log alone is refused", || {
        assert!(node.stop(Signal::TERM).success());
        let aside = file.with_extension("aside");
        fs::rename(&file, &aside).unwrap();
        let refused = node.try_start().is_err();
        if !refused {
            // The log was not purged yet, so it must have everything.
            assert_eq!(node.json("query --count")["count"], 104);
        }
        refused
    });
    assert!(node.log().contains("shard-0.checkpoint is damaged: it is missing"));
}

/// Changes a value in a checkpoint and mends the checksum, as bad memory would before it is written.
fn falsify(checkpoint: &Path, from: &str, to: &str) {
    let mut bytes = fs::read(checkpoint).unwrap();
    let place = find(&bytes, from).unwrap();
    bytes[place..][..to.len()].copy_from_slice(to.as_bytes());
    let mut frames = &mut bytes[12..];
    while let Some((head, rest)) = frames.split_at_mut_checked(8) {
        let length = u32::from_le_bytes(head[..4].try_into().unwrap());
        let (frame, rest) = rest.split_at_mut(length as usize);
        head[4..].copy_from_slice(&crc32fast::hash(frame).to_le_bytes());
        frames = rest;
    }
    fs::write(checkpoint, bytes).unwrap();
}

#[test]
fn verify_finds_a_copy_that_differs_and_its_advice_mends_it() {
    let mut cluster = Cluster::start(3, "--shards 1");
    cluster[0].run("put balance 'one hundred'").exits(0);
    (0..5).for_each(|n| _ = cluster[0].feed(&format!("put {n} -"), vec![b'x'; 1 << 20]).exits(0));
    let digest = cluster.digest(0, "now");
    let file = cluster[2].path("data/checkpoints/shard-0.checkpoint");
    let has_value = |bytes: Vec<u8>| find(&bytes, "one hundred").is_some();
    wait_until("a checkpoint has the value", || fs::read(&file).is_ok_and(has_value));
    cluster[2].kill();
    falsify(&file, "one hundred", "two hundred");
    cluster.revive(2);
    cluster.settle();

    let found = cluster[0].run("snapshot verify now").exits(1).says("`cluster remove`");
    let is_sound = |name| {
        let words = format!("{name} has 6 keys with digest {}", digest.as_str().unwrap());
        found.stderr.contains(&words)
    };
    assert_eq!(["n0", "n1", "n2"].map(is_sound), [true, true, false], "{}", found.stderr);

    cluster[0].run("cluster remove n2 --yes").exits(0);
    cluster.members.pop();
    let new = cluster.grow("");
    cluster.settle();
    assert_eq!(cluster.digest(new, "now"), digest);
}

#[test]
fn a_disk_below_its_reserve_takes_deletes_but_no_new_data() {
    let mut node = Node::durable("--shards 1");
    node.run("put old value").exits(0);
    node.kill();
    node.flags.extend(["--min-free-disk".into(), "1000PiB".into()]);
    node.start();
    wait_until("the status says so", || node.run("status").text().contains("min_free_disk"));
    node.run("put new value").exits(8).says("min_free_disk");
    assert_eq!(node.text("get old --at now").trim(), "value");
    node.run("del old").exits(0);
}

/// A small file system, which lasts as long as the process that has it in its mount namespace.
fn small_disk(node: &Node) -> Option<(Process, PathBuf)> {
    let place = node.path("disk");
    fs::create_dir(&place).unwrap();
    let script = "mount -t tmpfs -o size=48m tmpfs \"$0\" && echo mounted && exec sleep 600";
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(&place);
    let mut holder = Process(command.stdout(std::process::Stdio::piped()).spawn().ok()?);
    holder.lines().recv().ok()?;
    let seen_from_outside = format!("/proc/{}/root{}", holder.0.id(), place.display());
    Some((holder, seen_from_outside.into()))
}

#[test]
fn a_full_disk_refuses_writes_serves_reads_and_recovers_when_there_is_room() {
    let mut node = Node::stopped("--shards 2 --tick 50ms --min-free-disk 1MiB");
    let Some((_holder, disk)) = small_disk(&node) else { return skip_without("a mount namespace") };
    node.flags.extend(["--data-dir".into(), disk.join("data").display().to_string()]);
    node.start();
    load(&node, "row:", 100);
    node.now();

    let mut filler = fs::File::create(disk.join("filler")).unwrap();
    wait_until("the log has no room either", || {
        while filler.write_all(&[1; 4096]).is_ok() {}
        node.run("status").text().contains("is full")
    });
    node.run("put new value").exits(8).says("is full");
    assert_eq!(node.text("get row:7").trim(), "value 7");
    assert_eq!(node.json("query --at read-time --count")["count"], 100);

    filler.set_len(0).unwrap();
    eventually("writes resume", || Some(node.run("put new value")).filter(|ran| ran.code != 8))
        .exits(0);
    assert_eq!(node.json("query --count")["count"], 101);
    node.kill();
    assert_whole(&mut node, 101);
}

#[test]
fn a_node_whose_disk_is_full_hands_over_its_shards_and_the_clock() {
    let place = Node::stopped("");
    let Some((_holder, disk)) = small_disk(&place) else {
        return skip_without("a mount namespace");
    };
    let mut cluster = Cluster::empty("--shards 3 --tick 50ms --min-free-disk 1MiB");
    cluster.grow(&format!("--data-dir {}", disk.join("data").display()));
    (0..2).for_each(|_| _ = cluster.grow(""));
    cluster.settle();

    let mut filler = fs::File::create(disk.join("filler")).unwrap();
    wait_until("the log has no room either", || {
        while filler.write_all(&[1; 4096]).is_ok() {}
        cluster[0].run("status").text().contains("is full at")
    });
    wait_until("the others lead", || {
        let status = cluster.status(1);
        let leaders = status["shards"].as_array().unwrap().iter().map(|shard| &shard["leader"]);
        leaders.chain([&status["clock"]]).all(|leader| number(leader).is_some_and(|at| at > 0))
    });
    load(&cluster[1], "row:", 100);
    assert_eq!(cluster[2].json("query --count")["count"], 100);

    filler.set_len(0).unwrap();
    cluster.settle();
    assert_eq!(cluster[0].json("snapshot verify now")["keys"], 100);
}

#[test]
fn the_checkpoint_of_a_copy_that_was_given_up_goes_at_the_next_start() {
    let mut cluster = Cluster::start(2, "--shards 1");
    cluster[0].run("cluster drain n1 --yes").exits(0);
    wait_until("the copy is given up", || cluster[1].log().contains("gave up the copy"));
    cluster.nodes[1].kill();
    let left = cluster[1].path("data/checkpoints/shard-0.checkpoint");
    fs::write(&left, "what a stop at the wrong moment leaves").unwrap();
    cluster.revive(1);
    assert!(!left.exists());
}

#[test]
fn the_reply_to_a_write_follows_the_sync_of_its_log_entry() {
    let node = Node::durable("--shards 1 --tick 1h");
    let trace = node.path("trace");
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-y",
        "-s",
        "4096",
        "-e",
        "trace=write,writev,sendto,sendmsg,fdatasync,fsync",
        "-o",
    ]);
    strace.arg(&trace).args(["-p", &node.pid().to_string()]).stderr(std::process::Stdio::null());
    let Ok(mut strace) = strace.spawn().map(Process) else { return skip_without("strace") };
    let traced = |text: &str| fs::read_to_string(&trace).unwrap_or_default().contains(text);
    wait_until("the trace has begun", || {
        node.run("put warm up").exits(0);
        traced(".jnl") || strace.0.try_wait().unwrap().is_some()
    });
    if !traced(".jnl") {
        return skip_without("leave to trace a process");
    }
    node.run("put traced telltale").exits(0);
    strace.signal(Signal::INT);
    strace.wait();

    let trace = fs::read_to_string(trace).unwrap();
    let calls: Vec<_> = trace.lines().collect();
    let find = |from: usize, holds: &dyn Fn(&str) -> bool| {
        from + calls[from..].iter().position(|call| holds(call)).expect(&trace)
    };
    let logged = find(0, &|call| call.contains("telltale") && call.contains(".jnl"));
    let synced = find(logged, &|call| call.contains("fdatasync") && call.ends_with("= 0"));
    let replied = find(0, &|call| call.contains("telltale") && !call.contains(".jnl"));
    assert!(synced < replied, "{trace}");
}
