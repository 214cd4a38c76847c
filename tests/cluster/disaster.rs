//! `asof recover`, beyond the steps that the manual's disaster page shows.

use serde_json::json;

use crate::common::wait_until;
use crate::rig::{Cluster, load};

#[test]
fn one_survivor_becomes_a_cluster_that_the_old_members_cannot_enter() {
    let mut cluster = Cluster::start(3, "--shards 3");
    load(&cluster[1], "row:", 50);
    cluster[1].run("snapshot create before").exits(0);
    cluster[1].run("put row:7 changed").exits(0);
    let (last, digest) = (cluster[1].now(), cluster.digest(1, "before"));
    // The survivor is then sure to have all that, and to know that it was committed.
    wait_until("a later epoch is on every copy", || cluster[2].now() > last + 1);
    cluster.digest(2, "now");
    cluster[2].run("recover --data-dir data --yes").exits(2).says("another node is running");

    [0, 1].into_iter().for_each(|lost| cluster[lost].kill());
    cluster.await_problem(2, "asof recover");
    cluster[2].run("--timeout 2s put k v").exits(5).says("stop n2 and run `asof recover`");
    let saved = cluster[2].run("--timeout 2s backup create place").exits(0);
    saved.says("ends at read-time");
    cluster[2].kill();
    cluster[2].run("recover --data-dir data").exits(2).says("--yes");
    cluster[2].run("recover --data-dir place --yes").exits(2).says("no node.json");
    let salvage = cluster[2].json("recover --data-dir data --yes");
    assert_eq!((&salvage["keys"], &salvage["missing_shards"]), (&json!(50), &json!([])));
    assert!(salvage["read_time"].as_u64() >= Some(last), "{salvage}");

    cluster.members = vec![2];
    cluster.revive(2);
    cluster.settle();
    assert_eq!(cluster.digest(2, "before"), digest);
    assert_eq!(cluster[2].json("put row:7 again")["version"], 3);
    let join = ["--join".into(), cluster[2].address.clone()];
    cluster[0].flags.extend(join);
    assert_eq!(cluster[0].try_start().unwrap_err().code(), Some(2));
    assert!(cluster[0].log().contains("another cluster"), "{}", cluster[0].log());

    cluster.grow("");
    cluster.settle();
    assert_eq!(cluster.digest(3, "before"), digest);
}

#[test]
fn the_shards_that_a_survivor_never_held_are_named_and_start_empty() {
    let mut cluster = Cluster::start(2, "--shards 4 --replicas 1");
    load(&cluster[0], "row:", 100);
    let shards = cluster.settle()["shards"].as_array().unwrap().clone();
    let (held, lost): (Vec<_>, Vec<_>) =
        shards.iter().partition(|shard| shard["replicas"] == json!(["n0"]));
    [1, 0].into_iter().for_each(|node| cluster[node].kill());

    let ran =
        cluster[0].run("--json recover --data-dir data --yes").exits(0).says("no copy of 2 shards");
    let keys: u64 = held.iter().map(|shard| shard["keys"].as_u64().unwrap()).sum();
    let missing: Vec<_> = lost.iter().map(|shard| &shard["id"]).collect();
    assert_eq!(
        (&ran.object()["keys"], &ran.object()["missing_shards"]),
        (&json!(keys), &json!(missing))
    );
    cluster.revive(0);
    assert_eq!(cluster[0].json("query --count")["count"], keys);
    load(&cluster[0], "row:", 100);
    assert_eq!(cluster[0].json("query --count")["count"], 100);
}
