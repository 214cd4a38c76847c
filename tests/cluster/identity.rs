//! A node is its folder: what happens when that is shared, wiped, or of another cluster.

use std::fs;
use std::process::Command;

use crate::common::{Node, wait_until};
use crate::rig::{Cluster, load};

/// Starts a node that must be refused, and gives its reason.
fn refusal(flags: &str) -> String {
    let mut node = Node::stopped(flags);
    assert_eq!(node.try_start().unwrap_err().code(), Some(2), "{}", node.log());
    node.log()
}

#[test]
fn two_nodes_cannot_share_a_folder() {
    let first = Node::durable("");
    let reason = refusal(&format!("--data-dir {}", first.path("data").display()));
    assert!(reason.contains("another node is running on"), "{reason}");
    first.run("put still serving").exits(0);
}

#[test]
fn a_node_cannot_join_a_cluster_that_it_does_not_fit() {
    let (mut ours, theirs) = (Node::durable(""), Node::durable("--name them --shards 2"));
    let join = format!("--join {}", theirs.address);
    assert!(refusal(&format!("--data-dir d --shards 3 {join}")).contains("has 2 shards, not 3"));
    assert!(refusal(&format!("--in-memory {join}")).contains("keep their data on disk"));
    assert!(
        refusal(&format!("--data-dir d --name them {join}")).contains("already a node \"them\"")
    );

    ours.kill();
    let data = format!("--data-dir {}", ours.path("data").display());
    assert!(refusal(&format!("{data} {join}")).contains("belongs to another cluster"));
    assert!(refusal(&format!("{data} --shards 3")).contains("has 8 shards, not 3"));
    assert!(refusal(&format!("{data} --name other")).contains("belongs to node-1"));
    assert_eq!(theirs.json("status")["nodes"].as_array().unwrap().len(), 1);
    ours.start();
}

#[test]
fn a_wiped_node_is_refilled_if_it_joins_and_told_how_if_it_does_not() {
    let mut cluster = Cluster::start(3, "--shards 2");
    load(&cluster[0], "row:", 100);
    let digest = cluster.digest(0, "now");
    let wipe = |cluster: &mut Cluster| {
        cluster[0].kill();
        fs::remove_dir_all(cluster[0].path("data")).unwrap();
        cluster.revive(0);
    };

    // The founder has no --join, so it makes a cluster of its own at its old address.
    wipe(&mut cluster);
    cluster.await_problem(1, "it belongs to another cluster");
    cluster.await_problem(0, "start it with --join");
    for line in ["put row:7 lost", "get row:7", "query --count"] {
        cluster[0].run(&format!("{line} --timeout 1s")).exits(5).says("start it with --join");
    }
    wait_until("the others go on", || cluster[1].run("get row:7").code == 0);

    let seed = cluster[1].address.clone();
    cluster[0].flags.extend(["--join".into(), seed]);
    wipe(&mut cluster);
    cluster.settle();
    assert_eq!(cluster.digest(0, "now"), digest);
    assert!(cluster[2].text("cluster audit").contains("in place of a lost node"));
}

#[test]
fn a_member_that_comes_back_at_another_address_is_found_there() {
    let first = Node::durable("--shards 2");
    let mut second = Node::durable(&format!("--join {}", first.address));
    first.run("put key value").exits(0);
    second.kill();
    second.address = "127.0.0.1:0".into();
    second.start();
    wait_until("both are up", || first.run("status").code == 0);
    assert_eq!(first.json("status")["nodes"][1]["address"], second.address);
    assert_eq!(second.text("get key").trim(), "value");
}

#[test]
fn a_data_folder_is_for_its_owner_alone_and_one_that_is_not_is_tightened() {
    let open_to_others = |node: &Node| {
        let found = Command::new("find").arg(node.path("data")).args(["-perm", "/077"]).output();
        String::from_utf8(found.unwrap().stdout).unwrap()
    };
    let mut node = Node::durable("");
    assert_eq!(open_to_others(&node), "");
    node.kill();
    assert!(
        Command::new("chmod")
            .args(["-R", "a+rX"])
            .arg(node.path("data"))
            .status()
            .unwrap()
            .success()
    );
    assert!(open_to_others(&node).contains("node.json"));
    node.start();
    assert_eq!(open_to_others(&node), "");
}
