//! Nodes that come back to a cluster which is not as they left it.

use std::net::TcpListener;

use crate::common::{Node, Signal, wait_until};
use crate::rig::{Cluster, load};
use crate::wire::Wire;

#[test]
fn members_that_all_have_new_addresses_find_each_other_in_any_order() {
    let first = Node::durable("--shards 2");
    let join = format!("--join {}", first.address);
    let mut nodes = [first, Node::durable(&join), Node::durable(&join)];
    nodes[0].run("cluster rebalance").exits(0);
    nodes[0].run("put key value").exits(0);

    for order in [[0, 1, 2], [2, 0, 1]] {
        nodes.iter_mut().for_each(Node::kill);
        let free = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = free.map(|port| port.local_addr().unwrap().to_string());
        for (node, address) in nodes.iter_mut().zip(&addresses) {
            node.address.clone_from(address);
            node.flags =
                ["--data-dir", "data", "--join", &addresses.join(",")].map(String::from).into();
        }
        // Each starts while the ones before it answer nobody, so that every first greeting is lost.
        for at in order {
            nodes[at].start_unready();
            wait_until("it has started", || nodes[at].run("--json status").objects().len() == 1);
            nodes[at].signal(Signal::STOP);
        }
        nodes.iter().for_each(|node| node.signal(Signal::CONT));
        wait_until("all are healthy", || nodes.iter().all(|node| node.run("status").code == 0));
        assert_eq!(nodes[order[0]].text("get key").trim(), "value");
    }
}

#[test]
fn a_node_that_restarts_without_a_quorum_gives_out_what_it_has_closed() {
    let mut cluster = Cluster::start(3, "--shards 2 --tick 100ms");
    load(&cluster[0], "row:", 100);
    cluster[0].run("snapshot create kept").exits(0);
    cluster[0].run("put row:7 later").exits(0);
    let digest = cluster.digest(2, "now");
    let saved = cluster[2].now();
    wait_until("its folder has that epoch", || {
        cluster.status(2)["read_time"].as_u64() > Some(saved + 1)
    });
    (0..3).for_each(|at| cluster[at].kill());

    let survivor = &mut cluster[2];
    survivor.start_unready();
    wait_until("it reads a snapshot", || {
        survivor.run("get row:7 --at kept").text().trim() == "value 7"
    });
    survivor.run("get row:7 --timeout 1s").exits(5).says("read-time");
    Wire::to(survivor).script("ASOF.AT read-time -> :…\nGET row:7 -> $later\nPING -> -TRYAGAIN …");
    survivor.run("snapshot save read-time rescued").exits(0);

    let fresh = Node::in_memory("");
    fresh.run(&format!("snapshot load {}", survivor.path("rescued").display())).exits(0);
    assert_eq!(fresh.json("snapshot verify now")["digest"], digest);
}
