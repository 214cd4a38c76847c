//! The Rust client when connections break and nodes stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use asof_client::{
    Action, Client, Diff, Epoch, Error, Health, Moment, Op, Options, Reshape, Scan, Watch,
};
use asof_server::{Config, Server, Storage};
use futures_util::TryStreamExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::process::Command;

use crate::harness::{
    CACHE, client, cluster, config, fill, latest, metric, node, options, request, rows, scrape,
    settled, until, value,
};
use crate::proxy::{Mode, Proxy};

/// A client that knows of nothing but the proxy.
fn through(proxy: &Proxy) -> Client {
    Client::new(Options { discover: false, ..options(proxy.address) }).unwrap()
}

fn count() -> Op {
    Op::new("count", Action::Increment(1))
}

#[tokio::test]
async fn with_nothing_listening_the_error_names_each_address() {
    // A socket that is bound but does not listen keeps its port from other tests.
    let sockets = [(); 2].map(|()| TcpSocket::new_v4().unwrap());
    let addresses = sockets.each_ref().map(|socket| {
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        socket.local_addr().unwrap().to_string()
    });
    // If it waited for this timeout, the test would not end.
    let client =
        Client::new(Options { timeout: Duration::MAX, ..Options::new(addresses.clone()) }).unwrap();
    let Err(Error::Unavailable(why)) = client.write(CACHE, count()).await else { panic!() };
    assert!(
        addresses.iter().all(|address| why.contains(address)) && why.contains("asof node"),
        "{why}"
    );
    assert_eq!(client.health(&addresses[0]).await, Health::Down);

    let long = Op::put(vec![0; 8193], "");
    assert!(matches!(client.write(CACHE, long).await, Err(Error::OverLimit(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_reply_is_lost_is_unknown_and_applied_once() {
    let node = node().await;
    let (direct, proxy) = (client(&node), Proxy::to(node.listen()).await);
    // It knows a second way to the node, and must not take it.
    let endpoints = vec![proxy.address.to_string(), node.listen().to_string()];
    let client =
        Client::new(Options { endpoints, route_to_leaders: false, ..options(node.listen()) })
            .unwrap();
    client.status().await.unwrap();
    proxy.set(Mode::Mute);
    let cut = async {
        until("the write to arrive", async || value(&direct, "count").await.is_some()).await;
        proxy.set(Mode::CutAfter(0));
    };
    let (result, ()) = tokio::join!(client.write(CACHE, count()), cut);
    assert!(matches!(result, Err(Error::Unknown(_))), "{result:?}");
    assert_eq!(value(&client, "count").await.unwrap(), "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_node_is_passed_over() {
    let node = node().await;
    let proxy = Proxy::to(node.listen()).await;
    let endpoints = vec![proxy.address.to_string(), node.listen().to_string()];
    let both = Options { endpoints, route_to_leaders: false, ..options(node.listen()) };
    let connected = Client::new(both.clone()).unwrap();
    connected.status().await.unwrap();
    proxy.set(Mode::Frozen);

    let alone = Options { timeout: Duration::from_millis(300), ..options(proxy.address) };
    let unsent = Client::new(alone).unwrap().write(CACHE, count()).await;
    assert!(matches!(unsent, Err(Error::Unavailable(_))), "{unsent:?}");
    Client::new(both).unwrap().write(CACHE, count()).await.unwrap();
    proxy.set(Mode::Mute);
    assert_eq!(value(&connected, "count").await.unwrap(), "1");
    assert_eq!(connected.endpoint(), node.listen().to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_that_the_network_has_dropped_is_replaced() {
    let node = node().await;
    let proxy = Proxy::to(node.listen()).await;
    let alone =
        Options { timeout: Duration::from_secs(4), discover: false, ..options(proxy.address) };
    let client = Client::new(alone).unwrap();
    client.status().await.unwrap();
    proxy.set(Mode::FirstForgotten);
    // The first read may be lost with the connection, which HTTP/2 gives up only after 45 s.
    let read = || client.status();
    assert!(read().await.is_ok() || read().await.is_ok() || read().await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_that_keep_breaking_deliver_each_row_once() {
    let node = node().await;
    let (direct, proxy) = (client(&node), Proxy::to(node.listen()).await);
    let from = Moment::Epoch(direct.resolve(Moment::Now).await.unwrap().epoch);
    let (mut keys, mut filled) = (Vec::new(), Epoch(0));
    for first in [0, 100, 200, 300] {
        keys.extend(fill(&direct, first..first + 100, 40_000).await);
        filled = direct.resolve(Moment::Now).await.unwrap().epoch;
    }
    proxy.set(Mode::CutAfter(6 << 20));

    let scan = Scan { at: Some(Moment::Now), limit: Some(390), ..Scan::default() };
    let scan = through(&proxy).scan(CACHE, scan).await.unwrap();
    let diff =
        through(&proxy).diff(CACHE, Diff { from: from.clone(), ..Diff::default() }).await.unwrap();
    // A stream that resumed at a later epoch would show this.
    direct.write(CACHE, Op::delete(keys[380].clone())).await.unwrap();
    assert_eq!(rows(scan).await.into_iter().map(|row| row.key).collect::<Vec<_>>(), keys[..390]);
    assert_eq!(rows(diff).await.into_iter().map(|row| row.position.key).collect::<Vec<_>>(), keys);

    let watch = Watch { from, until: Some(filled), ..Watch::default() };
    let pages = through(&proxy).watch(CACHE, watch.clone()).await.unwrap();
    let mut watched: Vec<_> = rows(pages).await.into_iter().map(|row| row.key).collect();
    watched.sort();
    assert_eq!(watched, keys);
    assert!(proxy.connections() >= 9, "each stream broke twice");

    // A watch starts its epoch again, so now it can never get through one, and must say so.
    proxy.set(Mode::CutAfter(2 << 20));
    let pages = through(&proxy).watch(CACHE, watch).await.unwrap();
    assert!(matches!(pages.try_for_each(async |_| Ok(())).await, Err(Error::Unavailable(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_carries_on_with_a_new_cluster_but_its_watch_does_not() {
    let old = node().await;
    let (client, listen) = (client(&old), old.listen().to_string());
    for _ in 0..20 {
        client.resolve(Moment::Now).await.unwrap();
    }
    let watch = client
        .watch(CACHE, Watch { from: Moment::Epoch(Epoch(1)), ..Watch::default() })
        .await
        .unwrap();
    old.shutdown().await;
    let _new = Server::start(Config { listen, tick: Duration::from_secs(3600), ..config() })
        .await
        .unwrap();

    client.write(CACHE, count()).await.unwrap();
    let end = watch.try_for_each(async |_| Ok(())).await;
    assert!(matches!(&end, Err(Error::Unavailable(why)) if why.contains("is gone")), "{end:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_gives_up_a_floor_that_a_restored_node_never_reached() {
    let folder = tempfile::tempdir().unwrap();
    let start = async |name: &str, listen: &str| {
        let storage = Some(Storage::Folder(folder.path().join(name)));
        let (listen, tick) = (listen.to_owned(), Duration::from_secs(3600));
        Server::start(Config { storage, listen, tick, min_free_disk: 0, ..config() }).await.unwrap()
    };
    let node = start("live", "127.0.0.1:0").await;
    let (client, listen) = (client(&node), node.listen().to_string());
    node.shutdown().await;
    let copy = Command::new("cp").args(["-R", "live", "copy"]).current_dir(folder.path()).status();
    assert!(copy.await.unwrap().success());

    let node = start("live", &listen).await;
    for _ in 0..10 {
        client.resolve(Moment::Now).await.unwrap();
    }
    node.shutdown().await;
    let node = start("copy", &listen).await;
    client.write(CACHE, count()).await.unwrap();
    assert_eq!(value(&client, "count").await.unwrap(), "1");
    assert_eq!(metric(&node, "asof_errors_total{kind=\"invalid\"}").await, 1.0, "one refusal");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_goes_to_each_leader_that_it_can_reach() {
    let nodes = cluster(|_| Config { shards: Some(3), ..config() }, |options| options).await;
    let client = client(&nodes[0]);
    let took_writes = async |node| scrape(node).await.contains("request=\"write\"");
    until("every node to be written to", async || {
        for key in 0..10 {
            client.write(CACHE, Op::put(key.to_string(), "")).await.unwrap();
        }
        took_writes(&nodes[1]).await && took_writes(&nodes[2]).await
    })
    .await;

    // This one advertises an address that takes connections and never answers.
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let advertise = Some(mute.local_addr().unwrap().to_string());
    let hidden = Server::start(Config { advertise, ..config() }).await.unwrap();
    let client = crate::harness::client(&hidden);
    for _ in 0..3 {
        client.write(CACHE, count()).await.unwrap();
    }
    mute.accept().await.unwrap();
    assert_eq!(value(&client, "count").await.unwrap(), "3");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_fails_no_request_and_a_watch_misses_none() {
    let folder = tempfile::tempdir().unwrap();
    let durable = |n: usize| Config {
        storage: Some(Storage::Folder(folder.path().join(n.to_string()))),
        min_free_disk: 0,
        ..config()
    };
    let mut nodes = cluster(durable, |options| options).await;
    let client = client(&nodes[0]);
    let watch = client.watch(CACHE, Watch::default()).await.unwrap();
    let (done, written) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let writers = [true, false].map(|route_to_leaders| {
        let client =
            Client::new(Options { route_to_leaders, ..options(nodes[0].listen()) }).unwrap();
        let (done, written) = (done.clone(), written.clone());
        tokio::spawn(async move {
            while !done.load(Ordering::SeqCst) {
                client.write(CACHE, count()).await.unwrap();
                written.fetch_add(1, Ordering::SeqCst);
            }
        })
    });
    let versions = tokio::spawn(async move {
        let mut rows = watch
            .map_ok(|page| futures_util::stream::iter(page.rows.into_iter().map(Ok::<_, Error>)))
            .try_flatten();
        let mut versions = Vec::new();
        while let Some(row) = rows.try_next().await.unwrap().filter(|row| !row.is_deleted()) {
            versions.push(row.version.0);
        }
        versions
    });

    for n in 0..3 {
        let goal = written.load(Ordering::SeqCst) + 10;
        until("more writes", async || {
            written.load(Ordering::SeqCst) >= goal
                || writers.iter().any(|writer| writer.is_finished())
        })
        .await;
        let node = nodes.remove(0);
        let listen = node.listen().to_string();
        node.shutdown().await;
        nodes.push(Server::start(Config { listen, ..durable(n) }).await.unwrap());
        settled(&client).await;
    }
    done.store(true, Ordering::SeqCst);
    for writer in writers {
        writer.await.unwrap();
    }
    client.write(CACHE, Op::delete("count")).await.unwrap();
    assert_eq!(versions.await.unwrap(), Vec::from_iter(1..=written.load(Ordering::SeqCst)));
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_quorum_a_node_says_what_is_wrong_within_the_timeout() {
    let mut nodes = cluster(|_| config(), |options| options).await;
    let timeout = Duration::from_secs(3);
    let hasty = Client::new(Options { timeout, ..options(nodes[0].listen()) }).unwrap();
    let reports = client(&nodes[0]).reshape(Reshape::Rebalance).await.unwrap();
    assert_eq!(reports.try_collect::<Vec<_>>().await.unwrap().pop().unwrap().remaining, 0);
    for node in nodes.split_off(1) {
        node.abort().await;
    }
    until("the node to notice", async || hasty.health(&hasty.endpoint()).await == Health::NotReady)
        .await;

    // On a busy machine the node's explanation can come too late, and a plainer error is given.
    until("the node's own explanations", async || {
        let (now, read, write) = tokio::join!(
            hasty.resolve(Moment::Now),
            hasty.get(CACHE, latest("k")),
            hasty.write(CACHE, count())
        );
        assert!(matches!(read, Err(Error::Unavailable(_))), "{read:?}");
        assert!(matches!(write, Err(Error::Unavailable(_) | Error::Unknown(_))), "{write:?}");
        matches!(&now, Err(Error::Unavailable(why)) if why.contains("read-time"))
            && matches!(write, Err(Error::Unavailable(_)))
    })
    .await;
    hasty.resolve(Moment::ReadTime).await.unwrap();
    assert!(!hasty.status().await.unwrap().healthy());
    assert_eq!(request(&nodes[0], "GET", "/healthz").send().await.unwrap().status(), 200);
}
