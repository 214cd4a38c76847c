//! Answers that must not depend on what a node has heard so far, or has forgotten since.

use crate::common::{Signal, wait_until};
use crate::rig::Cluster;
use crate::wire::{Wire, node};

#[test]
fn a_node_that_missed_a_cache_being_made_again_uses_the_new_one() {
    let cluster = Cluster::start(3, "--in-memory --shards 1");
    cluster[0].run("cache create db1").exits(0);
    let leader = cluster.status(0)["shards"][0]["leader"].clone();
    let behind = (0..3).find(|&at| at != cluster.clock(0) && leader != format!("n{at}")).unwrap();
    let (other, mut wire) = (&cluster[cluster.others(behind)[0]], Wire::to(&cluster[behind]));
    wire.script("SELECT 1 -> +OK");
    for (command, reply) in [
        ("SET k v", "+OK"),
        ("GET k", "$new"),
        ("MGET k j", "*2 $new $-1"),
        ("SCAN 0", "*2 $0 *1 $k"),
    ] {
        cluster[behind].signal(Signal::STOP);
        for line in ["cache drop db1 --yes", "cache create db1", "put k new --cache db1"] {
            other.run(line).exits(0);
        }
        wire.send(format!("{command}\r\n"));
        cluster[behind].signal(Signal::CONT);
        assert_eq!(wire.reply(), reply);
        cluster.settle();
    }
}

#[test]
fn a_deleted_key_has_one_answer_at_a_snapshot_before_and_after_it_is_forgotten() {
    let node = node("--tick 20ms");
    let mut wire = Wire::to(&node);
    wire.script("SET a 1 -> +OK\nASOF.AT now -> :…\nASOF.AT LATEST -> $-1\nDEL a -> :1");
    node.run("snapshot create s").exits(0);
    let first = wire.ask("ASOF.GET a AT s");
    node.run("cache set default --history 0").exits(0);
    wait_until("the key is forgotten", || wire.ask("ASOF.HISTORY a") == "*0");
    assert_eq!(wire.ask("ASOF.GET a AT s"), first);
}
