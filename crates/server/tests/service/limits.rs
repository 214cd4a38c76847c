//! Requests that are too large, and clients that are too many, too slow or not reading.

use std::time::Duration;

use asof_api::{Wire, v1};
use asof_client::{Client, Error, Op, Watch, limits};
use asof_server::{Config, Server};
use futures_util::TryStreamExt;
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::Code;

use crate::harness::{
    CACHE, WAIT_LIMIT, client, config, fill, framed, metric, node, options, raw_call, request,
    send, until, value,
};

async fn say(node: &Server, words: &str) -> TcpStream {
    let mut stream = TcpStream::connect(node.listen()).await.unwrap();
    stream.write_all(words.as_bytes()).await.unwrap();
    stream
}

fn put_of(length: usize) -> String {
    format!(
        "PUT /v1/caches/default/keys/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
    )
}

/// All that the node says before it hangs up.
async fn last_words(mut stream: TcpStream) -> String {
    let mut words = Vec::new();
    timeout(WAIT_LIMIT, stream.read_to_end(&mut words)).await.expect("the node hangs up").ok();
    String::from_utf8_lossy(&words).into_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_declared_length_is_refused_before_its_bytes_are_sent() {
    let node = node().await;
    let answer = last_words(say(&node, &put_of(limits::VALUE_BYTES + 1)).await).await;
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("16 MiB"), "{answer}");
    let probe = put_of(2000).replace("/v1/caches/default/keys/k", "/healthz");
    let answer = last_words(say(&node, &probe).await).await;
    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("1 KiB"), "{answer}");

    for (method, length, limit) in [
        ("Put", 17_u32 << 20, "16 MiB"),
        ("Batch", u32::MAX, "64 MiB"),
        ("Get", 1 << 20, "256 KiB"),
    ] {
        let prefix = [&[0][..], &length.to_be_bytes()].concat();
        let status = raw_call(&node, &format!("/asof.v1.Asof/{method}"), &[], prefix, false).await;
        assert!(
            status.code() == Code::ResourceExhausted && status.message().contains(limit),
            "{status}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_hold_for_a_client_that_does_not_check_them() {
    let node = node().await;
    let write =
        |op: Op| v1::WriteRequest { op: op.into_wire(), ..Default::default() }.encode_to_vec();
    // These operations are empty, so only counting them before decoding gives this error.
    let crowd = v1::BatchRequest {
        ops: vec![v1::Op::default(); limits::BATCH_OPS + 1],
        ..Default::default()
    };
    let cases = [
        ("Write", write(Op::put(vec![0; limits::KEY_BYTES + 1], "")), "8 KiB"),
        ("Write", write(Op::put("k", vec![0; limits::VALUE_BYTES + 1])), "16 MiB"),
        ("Batch", crowd.encode_to_vec(), "100,000"),
    ];
    for (method, message, limit) in cases {
        let status =
            raw_call(&node, &format!("/asof.v1.Asof/{method}"), &[], framed(&message), true).await;
        assert!(
            status.code() == Code::ResourceExhausted && status.message().contains(limit),
            "{status}"
        );
    }
    let two = framed(&write(Op::put("k", ""))).repeat(2);
    assert_eq!(
        raw_call(&node, "/asof.v1.Asof/Write", &[], two, true).await.code(),
        Code::InvalidArgument
    );
    assert_eq!(value(&client(&node), "k").await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_past_the_limit_is_told_so_until_there_is_room() {
    let node = Server::start(Config { max_connections: 2, ..config() }).await.unwrap();
    let seated = [say(&node, "").await, say(&node, "").await];
    let refusal = Error::OverLimit("the node has 2 connections, which is its limit".into());
    assert_eq!(client(&node).status().await, Err(refusal));
    assert_eq!(send(request(&node, "GET", "/v1/status")).await.0, 429);
    assert_eq!(send(request(&node, "GET", "/readyz")).await.0, 200);
    drop(seated);
    until("a seat", async || client(&node).status().await.is_ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stall_or_idle_are_hung_up_on_but_a_quiet_watch_is_not() {
    let (stall_timeout, tick) = (Duration::from_millis(500), Duration::from_secs(3600));
    let node = Server::start(Config { stall_timeout, tick, ..config() }).await.unwrap();
    let proxy = crate::proxy::Proxy::to(node.listen()).await;
    let watcher =
        Client::new(asof_client::Options { discover: false, ..options(proxy.address) }).unwrap();
    let mut watch = watcher.watch(CACHE, Watch::default()).await.unwrap();

    let silent = say(&node, "").await;
    let half_a_head = say(&node, "GET /v1/status HTTP/1.1\r\nHo").await;
    let half_a_body = say(&node, &(put_of(10) + "12345")).await;
    let idle = say(&node, "GET /v1/status HTTP/1.1\r\nHost: localhost\r\n\r\n").await;
    assert_eq!([last_words(silent).await, last_words(half_a_head).await], ["", ""]);
    assert!(last_words(half_a_body).await.contains("too slow"));
    assert!(last_words(idle).await.starts_with("HTTP/1.1 200"));

    let client = client(&node);
    assert_eq!(value(&client, "k").await, None);
    client.write(CACHE, Op::put("k", "late")).await.unwrap();
    client.resolve(asof_client::Moment::Now).await.unwrap();
    while watch.try_next().await.unwrap().unwrap().rows.is_empty() {}
    assert_eq!(proxy.connections(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_never_read_take_bounded_memory_and_starve_nobody() {
    const BUDGET: f64 = (96 << 20) as f64;
    let node = node().await;
    let client = client(&node);
    fill(&client, 0..1, limits::VALUE_BYTES).await;
    let mut hoarders = Vec::new();
    for _ in 0..12 {
        let ask = "GET /v1/caches/default/keys/row00000?raw HTTP/1.1\r\nHost: localhost\r\n\r\n";
        let hoarder = say(&node, ask).await;
        timeout(WAIT_LIMIT, hoarder.peek(&mut [0])).await.unwrap().ok();
        hoarders.push(hoarder);
    }
    let held = metric(&node, "asof_buffered_bytes").await;
    assert!(held > 0.0 && held < BUDGET + limits::VALUE_BYTES as f64, "{held}");
    client.write(CACHE, Op::put("small", "")).await.unwrap();
    assert_eq!(value(&client, "row00000").await.unwrap().len(), limits::VALUE_BYTES);
    drop(hoarders);
    until("the memory to come back", async || metric(&node, "asof_buffered_bytes").await < 1e6)
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stop_halfway_through_a_value_give_way() {
    let node = Server::start(Config { stall_timeout: Duration::from_secs(3600), ..config() })
        .await
        .unwrap();
    let most = vec![0; limits::VALUE_BYTES - (64 << 10)];
    let mut hoarders = Vec::new();
    for _ in 0..6 {
        let mut hoarder = say(&node, &put_of(limits::VALUE_BYTES)).await;
        hoarder.write_all(&most).await.unwrap();
        hoarders.push(hoarder);
    }
    until("the budget to be spent", async || {
        metric(&node, "asof_buffered_bytes").await > 6.0 * most.len() as f64
    })
    .await;
    let written = client(&node).write(CACHE, Op::put("k", vec![1; 1 << 20])).await.unwrap();
    assert_eq!(written.record.unwrap().version.0, 1);
    assert!(last_words(hoarders.remove(0)).await.starts_with("HTTP/1.1 503"));
}
