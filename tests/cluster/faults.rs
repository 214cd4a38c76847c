//! Nodes that are killed, frozen, cut off or restarted, under load.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use asof_client::{Get, Op, shard_of};

use crate::checker::check;
use crate::common::{Node, Signal, wait_until};
use crate::rig::{Cluster, load, number, scale};
use crate::workload::Workload;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Freeze,
    CutOff,
    /// It can call the others, but they cannot call it.
    CutInbound,
    CutOutbound,
    Restart,
}

const FAULTS: [Fault; 6] = [
    Fault::Kill,
    Fault::Freeze,
    Fault::CutOff,
    Fault::CutInbound,
    Fault::CutOutbound,
    Fault::Restart,
];

/// Does something to a node, sees the clients get on without it, and mends it.
fn suffer(cluster: &mut Cluster, workload: &Workload, fault: Fault, at: usize) {
    println!("{fault:?} n{at}");
    let others = cluster.others(at);
    match fault {
        Fault::Kill => cluster[at].kill(),
        Fault::Restart => assert!(cluster[at].stop(Signal::TERM).success()),
        Fault::Freeze => cluster[at].signal(Signal::STOP),
        Fault::CutOff => cluster.isolate(at),
        Fault::CutInbound => others.iter().for_each(|&other| cluster.switch.cut(other, at)),
        Fault::CutOutbound => others.iter().for_each(|&other| cluster.switch.cut(at, other)),
    }
    match fault {
        Fault::CutOutbound => cluster.await_problem(at, "down or cut off"),
        _ => cluster.await_problem(others[0], &format!("n{at} (")),
    }
    workload.await_progress();
    match fault {
        Fault::Kill | Fault::Restart => cluster.revive(at),
        Fault::Freeze => cluster[at].signal(Signal::CONT),
        _ => cluster.switch.heal(),
    }
    cluster.settle();
}

fn remove(cluster: &mut Cluster, at: usize) {
    cluster[cluster.others(at)[0]].run(&format!("cluster remove n{at} --yes")).exits(0);
    cluster.members.retain(|&member| member != at);
    cluster[at].wait();
}

#[test]
fn the_promises_hold_while_each_node_fails_in_turn_and_the_members_change() {
    let mut cluster = Cluster::start(3, "--shards 4 --tick 200ms");
    load(&cluster[0], "row:", 200);
    cluster[0].run("snapshot create before").exits(0);
    let digest = cluster.digest(1, "before");

    let workload = Workload::start(&cluster, 1);
    workload.await_progress();
    for fault in [Fault::Kill, Fault::Freeze, Fault::CutOff] {
        (0..3).for_each(|at| suffer(&mut cluster, &workload, fault, at));
    }
    cluster.grow("");
    cluster.grow("");
    remove(&mut cluster, 0);
    cluster.settle();
    workload.await_progress();

    check(&cluster, workload.finish());
    assert_eq!(cluster.digest(4, "before"), digest);
    assert_ne!(cluster.digest(3, "now"), digest);
}

#[test]
fn a_node_that_nobody_can_call_gives_up_its_shards_though_it_gets_no_meta_log() {
    let (mut cluster, at) = (Cluster::start(3, "--shards 4 --tick 200ms"), 3);
    let workload = Workload::start(&cluster, 1);
    // The fourth node has no vote in meta, so it cannot be the one that runs the clock.
    cluster.grow("");
    cluster.settle();
    wait_until("it leads a shard", || {
        let status = cluster[at].run("status --json").object();
        status["shards"].as_array().unwrap().iter().any(|shard| shard["leader"] == format!("n{at}"))
    });
    let others = cluster.others(at);
    others.iter().for_each(|&other| cluster.switch.cut(other, at));
    // Meta moves on without it, even if the clock is stuck.
    cluster[others[0]].run("snapshot create missed --at read-time").exits(0);
    cluster.await_problem(others[0], &format!("n{at} ("));
    workload.await_progress();
    cluster.switch.heal();
    cluster.settle();
    check(&cluster, workload.finish());
}

/// `ASOF_FAULTS` and `ASOF_SEED` make it longer, and different.
#[test]
fn the_promises_hold_under_random_faults() {
    let (faults, seed) = (scale("ASOF_FAULTS", 4), scale("ASOF_SEED", 1));
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let mut cluster = Cluster::start(3, "--shards 4 --tick 100ms");
    let workload = Workload::start(&cluster, seed);
    let (began, mut totals) = (Instant::now(), BTreeMap::<String, u64>::new());
    let mut count = |kind| *totals.entry(kind).or_default() += 1;
    for round in 0..faults as usize {
        print!("{round} at {:.0?}: ", began.elapsed());
        if round % 10 == 9 {
            // The first three nodes stay, since clients are tied to them.
            let extra = random.choice(&cluster.members[3..]).copied();
            match extra.filter(|_| cluster.members.len() == 5 || random.bool()) {
                Some(extra) => {
                    remove(&mut cluster, extra);
                    count("Leave".into());
                }
                None => {
                    cluster.grow("");
                    count("Join".into());
                }
            }
        }
        let at = if random.bool() {
            cluster.clock(0)
        } else {
            *random.choice(&cluster.members).unwrap()
        };
        let fault = if round < 3 { FAULTS[3 + round] } else { random.choice(FAULTS).unwrap() };
        suffer(&mut cluster, &workload, fault, at);
        count(format!("{fault:?}"));
    }
    let (took, began) = (began.elapsed(), Instant::now());
    println!("{faults} faults, and changes of members, in {took:.0?}: {totals:?}");
    check(&cluster, workload.finish());
    cluster.digest(0, "now");
    println!("the checks took {:.0?}", began.elapsed());
}

#[test]
fn a_clock_that_is_cut_off_acknowledges_nothing_and_serves_nothing_stale() {
    let cluster = Cluster::start(3, "--shards 2 --tick 100ms");
    cluster[0].run("put price old").exits(0);
    let (before, old) = (cluster[0].now(), cluster.clock(0));
    wait_until("the old clock can read that epoch", || {
        cluster[old].run(&format!("get price --at {before}")).code == 0
    });
    let other = cluster.others(old)[0];

    cluster.isolate(old);
    wait_until("the clock has moved", || cluster.clock(other) != old);
    wait_until("the majority takes a write", || cluster[other].run("put price new").code == 0);
    cluster.await_problem(old, "no node runs the clock");
    let stuck = cluster.status(old)["read_time"].clone();

    cluster[old].run("put price minority --timeout 1s").exits(5).says("no leader");
    cluster[old].run("get price --timeout 1s").exits(5);
    cluster[old].run("get price --at now --timeout 1s").exits(5).says("read-time");
    assert_eq!(cluster[old].text(&format!("get price --at {before}")).trim(), "old");
    cluster.await_problem(old, "read-time is stuck");
    assert_eq!(cluster.status(old)["read_time"], stuck);
    assert!(cluster[other].now() > stuck.as_u64().unwrap());

    cluster.switch.heal();
    cluster.settle();
    assert_eq!(cluster[old].text("get price").trim(), "new");
    assert_eq!(cluster[old].objects("history price").len(), 2);
    wait_until("all name one clock", || (1..3).all(|at| cluster.clock(at) == cluster.clock(0)));
}

#[test]
fn a_write_whose_reply_is_lost_is_applied_once_and_reported_as_unknown() {
    let cluster = Cluster::start(2, "--in-memory --shards 2 --replicas 1");
    let shard = usize::from(shard_of(b"counter", 2).0);
    let leader = number(&cluster.settle()["shards"][shard]["leader"]).unwrap();
    let other = 1 - leader;
    cluster[other].run("put counter 1").exits(0);

    cluster.switch.mute(leader);
    cluster[other].run("put counter 2").exits(6).says("may or may not");
    cluster.switch.heal();
    cluster.settle();
    let history = cluster[other].objects("history counter");
    assert_eq!(history.iter().map(|record| &record["value"]).collect::<Vec<_>>(), ["2", "1"]);
}

#[test]
fn without_one_shard_read_time_stands_still_and_the_other_takes_writes() {
    let mut cluster = Cluster::start(3, "--shards 3 --replicas 1 --tick 100ms");
    let status = cluster.settle();
    let leader = |key: &str| {
        number(&status["shards"][usize::from(shard_of(key.as_bytes(), 3).0)]["leader"]).unwrap()
    };
    let (lost, alive) = (leader("a"), leader("b"));
    assert_ne!(lost, alive);
    cluster[alive].run("put b kept").exits(0);
    cluster[alive].run("snapshot create early").exits(0);

    cluster[lost].kill();
    cluster.await_problem(alive, "read-time is stuck");
    cluster.await_problem(alive, &format!("has no leader: n{lost} is down"));
    let stuck = cluster.status(alive)["read_time"].clone();
    cluster[alive].run("put b newer").exits(0);
    cluster[alive].run("put a nowhere --timeout 1s").exits(5);
    assert_eq!(cluster[alive].text("get b --at read-time").trim(), "kept");
    cluster[alive].run("snapshot drop early --yes").exits(0);
    assert_eq!(cluster.status(alive)["read_time"], stuck);

    cluster.revive(lost);
    assert_eq!(cluster[lost].text("get b --at now").trim(), "newer");
}

#[test]
fn the_survivor_of_a_lost_quorum_can_still_be_backed_up() {
    let mut cluster = Cluster::start(3, "--in-memory --shards 2");
    load(&cluster[0], "row:", 100);
    let digest = cluster.digest(2, "now");
    (0..2).for_each(|at| cluster[at].kill());
    cluster.await_problem(2, "no node runs the clock: n0 and n1 are down");
    cluster[2].run("snapshot save read-time rescued").exits(0);

    let fresh = Node::in_memory("");
    fresh.run(&format!("snapshot load {}", cluster[2].path("rescued").display())).exits(0);
    assert_eq!(fresh.json("snapshot verify now")["digest"], digest);
}

#[test]
fn a_rolling_restart_fails_no_request() {
    let mut cluster = Cluster::start(3, "--shards 4");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(async { cluster.client() });
    let (stop, done) = (AtomicBool::new(false), AtomicU64::new(0));
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            while !stop.load(Relaxed) {
                let key = format!("key:{}", done.load(Relaxed));
                runtime.block_on(client.write("default", Op::put(key.clone(), "v"))).unwrap();
                let get = Get { key: key.into(), ..Get::default() };
                assert!(runtime.block_on(client.get("default", get)).unwrap().is_some());
                done.fetch_add(1, Relaxed);
            }
        });
        let _stop = StopOnDrop(&stop);
        let goes_on = || {
            let target = done.load(Relaxed) + 10;
            wait_until("the writer goes on", || {
                done.load(Relaxed) > target || writer.is_finished()
            });
        };
        for at in 0..3 {
            goes_on();
            assert!(cluster[at].stop(Signal::TERM).success());
            goes_on();
            cluster.revive(at);
            cluster.settle();
        }
    });
    assert_eq!(cluster[0].json("query --count")["count"], done.load(Relaxed));
}

#[test]
fn a_node_that_stops_leaves_no_write_of_a_peer_in_doubt() {
    let mut cluster = Cluster::start(3, "--shards 3 --replicas 1");
    // With no other copy to turn to, the peer passes writes to the holder up to its last moment.
    let shard = usize::from(shard_of(b"key", 3).0);
    let holder = number(&cluster.settle()["shards"][shard]["leader"]).unwrap();
    let peer = cluster.others(holder)[0];
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(async { cluster[peer].client() });
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        for _ in 0..16 {
            scope.spawn(|| {
                while !stop.load(Relaxed) {
                    runtime.block_on(client.write("default", Op::put("key", "v"))).unwrap();
                }
            });
        }
        wait_until("the writes arrive", || cluster[peer].run("get key").code == 0);
        assert!(cluster[holder].stop(Signal::TERM).success());
        cluster.revive(holder);
    });
}

pub(crate) struct StopOnDrop<'a>(pub(crate) &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn killing_every_node_at_once_loses_nothing_and_turns_no_time_back() {
    let mut cluster = Cluster::start(3, "--shards 4 --tick 100ms");
    let workload = Workload::start(&cluster, 2);
    workload.await_progress();
    let before = cluster.status(0);
    (0..3).for_each(|at| cluster[at].kill());
    cluster.revive_all(&[0, 1, 2]);
    for time in ["write_time", "read_time"] {
        assert!((0..3).all(|at| cluster.status(at)[time].as_u64() >= before[time].as_u64()));
    }
    workload.await_progress();
    cluster.settle();
    check(&cluster, workload.finish());
}

#[test]
fn a_wall_clock_that_is_an_hour_off_is_reported_and_changes_no_snapshot() {
    let mut cluster = Cluster::start(3, "--shards 2 --tick 100ms");
    load(&cluster[0], "row:", 20);
    cluster[0].run("put brief value --ttl 30m").exits(0);
    cluster[0].run("snapshot create before").exits(0);
    let digest = cluster.digest(0, "before");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut last = (asof_client::Epoch(0), asof_client::WallTime(0));

    for (offset, way) in [("-1h", "behind"), ("1h", "ahead of"), ("0s", "")] {
        cluster[2].kill();
        cluster[2].flags.retain(|flag| !flag.starts_with("--clock-offset"));
        cluster[2].flags.push(format!("--clock-offset={offset}"));
        cluster.revive(2);
        if !way.is_empty() {
            cluster.await_problem(0, &format!("the wall clock of n2 is 3600 s {way}"));
            // With the others drained, the skewed node runs the clock.
            for line in ["cluster drain n0", "cluster drain n1"] {
                cluster[2].run(line).exits(0);
            }
            assert_eq!(cluster.clock(2), 2);
        }
        let now =
            runtime.block_on(async { cluster[2].client().resolve(asof_client::Moment::Now).await });
        let now = now.map(|now| (now.epoch, now.closed_at)).unwrap();
        assert!(now.0 > last.0 && now.1 >= last.1);
        last = now;
        cluster[2].run("cluster rebalance").exits(0);
        assert_eq!(cluster.digest(1, "before"), digest);
    }
    assert_eq!(cluster[0].text("get brief --at before").trim(), "value");
}

#[test]
fn a_node_whose_clock_is_far_ahead_expires_nothing_and_hands_over_what_it_leads() {
    let mut cluster = Cluster::start(3, "--shards 3 --tick 100ms");
    let keys = ["a", "b", "c"];
    keys.iter().for_each(|key| _ = cluster[0].run(&format!("put {key} value --ttl 30m")).exits(0));
    let leaders = |cluster: &Cluster| {
        cluster.status(0)["shards"]
            .as_array()
            .unwrap()
            .iter()
            .map(|shard| number(&shard["leader"]))
            .collect::<Vec<_>>()
    };
    cluster[2].kill();
    cluster[2].flags.push("--clock-offset=1h".into());
    cluster.revive(2);

    // With the others drained it has to lead, and goes by their time.
    ["drain n0", "drain n1"]
        .iter()
        .for_each(|line| _ = cluster[2].run(&format!("cluster {line}")).exits(0));
    assert_eq!(leaders(&cluster), [Some(2); 3]);
    keys.iter().for_each(|key| assert_eq!(cluster[2].text(&format!("get {key}")).trim(), "value"));
    assert_eq!(cluster[2].json("query --count")["count"], 3);

    cluster[2].run("cluster rebalance").exits(0);
    wait_until("it leads nothing", || {
        leaders(&cluster).iter().all(|leader| leader.is_some_and(|at| at != 2))
            && cluster.clock(0) != 2
    });
}
