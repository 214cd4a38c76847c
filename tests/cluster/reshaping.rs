//! Growing, draining, removing and replacing nodes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use asof_client::Op;
use serde_json::Value;

use crate::common::{eventually, wait_until};
use crate::faults::StopOnDrop;
use crate::rig::{Cluster, load, scale};

/// How many shards each of these nodes has a copy of, and leads.
fn shares(status: &Value, nodes: &[usize]) -> Vec<(usize, usize)> {
    let shards = status["shards"].as_array().unwrap();
    let share = |at| {
        let name = Value::from(format!("n{at}"));
        let held = shards.iter().filter(|s| s["replicas"].as_array().unwrap().contains(&name));
        (held.count(), shards.iter().filter(|shard| shard["leader"] == name).count())
    };
    nodes.iter().map(share).collect()
}

fn checkpoints(cluster: &Cluster, at: usize) -> usize {
    let files = std::fs::read_dir(cluster[at].path("data/checkpoints")).unwrap().flatten();
    files.filter(|file| file.file_name().to_string_lossy().starts_with("shard")).count()
}

#[test]
fn a_node_with_data_grows_to_five_that_share_copies_and_leaders_evenly() {
    let mut cluster = Cluster::start(1, "--in-memory --shards 5");
    load(&cluster[0], "row:", 500);
    let digest = cluster.digest(0, "now");
    (1..5).for_each(|_| _ = cluster.grow(""));

    wait_until("all is even", || shares(&cluster.settle(), &cluster.members) == [(3, 1); 5]);
    assert_eq!(cluster.digest(4, "now"), digest);
    let latest =
        |status: &Value, at: usize| status["nodes"][at]["memory"]["latest"].as_u64().unwrap();
    wait_until("the first node has given up two fifths", || {
        let status = cluster.settle();
        (1..5).all(|at| latest(&status, 0) < latest(&status, at) * 3 / 2)
    });
    for at in 0..5 {
        cluster[at].run(&format!("put through:{at} yes")).exits(0);
        assert_eq!(cluster[(at + 1) % 5].text(&format!("get through:{at}")).trim(), "yes");
    }
}

#[test]
fn drain_rebalance_and_remove_move_the_data_and_are_in_the_audit_log() {
    let mut cluster = Cluster::start(3, "--shards 3 --replicas 2");
    load(&cluster[0], "row:", 100);
    let digest = cluster.digest(0, "now");

    assert!(cluster[1].text("cluster drain n0").contains("taken off n0"));
    assert_eq!(shares(&cluster.settle(), &[0]), [(0, 0)]);
    assert_ne!(cluster.clock(0), 0);
    assert_eq!(cluster[0].text("get row:7").trim(), "value 7");

    cluster[0].run("cluster rebalance").exits(0);
    wait_until("all is even", || shares(&cluster.settle(), &[0, 1, 2]) == [(2, 1); 3]);

    // Through the node itself, which then stops, and does not start again.
    cluster[2].run("cluster remove n2").exits(2).says("--yes");
    cluster[2].run("cluster remove n2 --yes").exits(0);
    cluster.members.pop();
    assert!(!cluster[2].wait().success());
    assert!(cluster[2].try_start().is_err());
    assert!(cluster[2].log().contains("n2 has been removed from its cluster"));

    cluster.settle();
    assert_eq!(cluster.digest(0, "now"), digest);
    let audit = cluster[0].text("cluster audit");
    for action in ["join n2", "cluster drain n0", "cluster rebalance", "cluster remove n2"] {
        assert!(audit.contains(action), "no {action} in {audit}");
    }
}

#[test]
fn a_founder_that_is_refilled_does_not_take_itself_for_the_only_voter_again() {
    let cluster = Cluster::start(2, "--shards 2 --tick 20ms");
    // The log comes back in pieces, and the membership of the first has only the founder.
    wait_until("the log is long", || cluster[0].now() > 60);
    cluster[1].run("cluster drain n0").exits(0);
    wait_until("its copies are gone", || cluster[0].log().matches("gave up the copy").count() == 2);
    cluster[1].run("put while drained").exits(0);
    cluster[1].run("cluster rebalance").exits(0);
    cluster.settle();
    assert_eq!(cluster[0].json("snapshot verify now")["keys"], 1);
}

#[test]
fn a_drain_goes_on_when_its_caller_and_the_node_that_took_it_die() {
    let mut cluster = Cluster::start(4, "--shards 4");
    load(&cluster[0], "row:", 100);
    let digest = cluster.digest(0, "now");
    let drain = cluster[1].spawn("cluster drain n0");
    wait_until("it has begun", || cluster.status(2)["nodes"][0]["draining"] == true);
    drop(drain);
    cluster[1].kill();
    cluster.revive(1);

    wait_until("n0 is empty", || shares(&cluster.settle(), &[0]) == [(0, 0)]);
    assert_eq!(cluster.digest(0, "now"), digest);
}

#[test]
fn a_dead_node_is_replaced_and_steps_that_would_lose_a_quorum_are_refused() {
    let mut cluster = Cluster::start(3, "--shards 2");
    load(&cluster[0], "row:", 100);
    let digest = cluster.digest(0, "now");
    cluster[2].kill();
    cluster.await_problem(0, "n2 (");
    cluster[0].run("cluster drain n1").exits(2).says("without a quorum");
    cluster[0].run("snapshot verify now --timeout 2s").exits(5).says("n2");

    cluster[0].run("cluster remove n2 --yes").exits(0);
    cluster.members.pop();
    let spare = cluster.grow("");
    assert_eq!(shares(&cluster.settle(), &[spare])[0].0, 2);
    assert_eq!(cluster.digest(spare, "now"), digest);

    for line in ["cluster drain n0", "cluster drain n1"] {
        cluster[spare].run(line).exits(0);
    }
    cluster[spare].run("cluster remove n3 --yes").exits(2).says("last copy");
}

/// `ASOF_MEGABYTES` makes it larger.
#[test]
fn a_new_node_catches_up_on_large_values_while_writes_go_on() {
    let mut cluster = Cluster::start(1, "--shards 2");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(async { cluster.client() });
    let large = bytes::Bytes::from_iter((0..16 << 20).map(|n: u32| (n % 251) as u8));
    for n in 0..scale("ASOF_MEGABYTES", 48).div_ceil(16) {
        runtime
            .block_on(client.write("default", Op::put(format!("large:{n}"), large.clone())))
            .unwrap();
    }
    wait_until("the log has given way to a checkpoint", || checkpoints(&cluster, 0) > 0);

    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0..).take_while(|_| !stop.load(Relaxed)) {
                let put = Op::put(format!("small:{}", n % 50), vec![b'x'; 1000]);
                _ = runtime.block_on(client.write("default", put));
            }
        });
        let _stop = StopOnDrop(&stop);
        cluster.grow("");
        assert_eq!(shares(&cluster.settle(), &[1])[0].0, 2);
    });
    assert!(checkpoints(&cluster, 1) > 0, "the copy came from the log");
    assert!(!cluster[1].log().contains("could not take a checkpoint"), "it had to start over");
    runtime.block_on(client.write("default", Op::put("large:last", large.clone()))).unwrap();
    eventually("both copies are compared", || {
        Some(cluster[1].run("snapshot verify now")).filter(|ran| ran.code != 5)
    })
    .exits(0);

    cluster[1].run("cluster remove n0 --yes").exits(0);
    cluster[1].kill();
    cluster.revive(1);
    assert!(cluster[1].run("get large:0").exits(0).stdout.starts_with(&large));
}
