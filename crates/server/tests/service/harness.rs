//! Starting nodes, and talking to them with and without the client.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use asof_client::{Batch, Client, DEFAULT_CACHE, Get, Op, Options, Pages};
use asof_server::{Config, Server};
use bytes::Bytes;
use futures_util::TryStreamExt;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

pub(crate) const CACHE: &str = DEFAULT_CACHE;
/// Longer than anything should take, even on a machine that is overloaded.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(60);

pub(crate) fn config() -> Config {
    let tick = Duration::from_millis(100);
    Config { shards: Some(2), tick, max_memory: Some(768 << 20), ..Config::throwaway() }
}

pub(crate) async fn node() -> Server {
    Server::start(config()).await.unwrap()
}

/// Three nodes, once each has a copy of every shard.
pub(crate) async fn cluster(
    config: impl Fn(usize) -> Config,
    options: impl Fn(Options) -> Options,
) -> Vec<Server> {
    let mut nodes = vec![Server::start(config(0)).await.unwrap()];
    for index in 1..3 {
        let join = vec![nodes[0].listen().to_string()];
        nodes.push(Server::start(Config { join, ..config(index) }).await.unwrap());
    }
    settled(&Client::new(options(self::options(nodes[0].listen()))).unwrap()).await;
    nodes
}

pub(crate) async fn settled(client: &Client) {
    until("three healthy copies", async || {
        let status = client.status().await.unwrap();
        status.healthy()
            && status.shards.iter().all(|s| s.replicas.len() == 3 && s.joining.is_empty())
    })
    .await;
}

pub(crate) fn options(address: SocketAddr) -> Options {
    Options { timeout: WAIT_LIMIT, ..Options::new([address.to_string()]) }
}

pub(crate) fn client(node: &Server) -> Client {
    Client::new(options(node.listen())).unwrap()
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + WAIT_LIMIT;
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(Duration::from_millis(50)).await;
    }
}

pub(crate) fn latest(key: &str) -> Get {
    Get { key: key.to_owned().into(), ..Get::default() }
}

pub(crate) async fn value(client: &Client, key: &str) -> Option<Bytes> {
    client.get(CACHE, latest(key)).await.unwrap().and_then(|record| record.value)
}

/// Writes the `rows`, of `size` bytes each, in one epoch, and returns their keys in order.
pub(crate) async fn fill(client: &Client, rows: Range<usize>, size: usize) -> Vec<Bytes> {
    let keys: Vec<Bytes> = rows.map(|n| format!("row{n:05}").into()).collect();
    let value = Bytes::from(vec![b'x'; size]);
    let ops = keys.iter().map(|key| Op::put(key.clone(), value.clone())).collect();
    client.batch(CACHE, Batch { ops, ..Batch::default() }).await.unwrap();
    keys
}

pub(crate) async fn rows<T>(pages: Pages<T>) -> Vec<T> {
    pages.map_ok(|page| page.rows).try_concat().await.unwrap()
}

pub(crate) fn request(node: &Server, method: &str, path: &str) -> reqwest::RequestBuilder {
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(WAIT_LIMIT);
    http.build()
        .unwrap()
        .request(method.parse().unwrap(), format!("http://{}{path}", node.listen()))
}

/// The status of the response, and its body if that is JSON.
pub(crate) async fn send(request: reqwest::RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    let status = response.status().as_u16();
    (status, serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default())
}

pub(crate) async fn scrape(node: &Server) -> String {
    request(node, "GET", "/metrics").send().await.unwrap().text().await.unwrap()
}

pub(crate) async fn metric(node: &Server, name: &str) -> f64 {
    let text = scrape(node).await;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
}

/// A gRPC message with its prefix.
pub(crate) fn framed(message: &[u8]) -> Vec<u8> {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

/// Makes a gRPC call out of bytes, and returns its status. The request stays open unless `end`.
pub(crate) async fn raw_call(
    node: &Server,
    path: &str,
    headers: &[(&str, &str)],
    body: Vec<u8>,
    end: bool,
) -> tonic::Status {
    let (sender, connection) =
        h2::client::handshake(TcpStream::connect(node.listen()).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    let mut request = http::Request::post(format!("http://{}{path}", node.listen()));
    for (name, value) in headers.iter().chain(&[("content-type", "application/grpc")]) {
        request = request.header(*name, *value);
    }
    let (response, mut sending) =
        sender.ready().await.unwrap().send_request(request.body(()).unwrap(), false).unwrap();
    // A node that refuses the headers may have closed the stream already.
    _ = sending.send_data(body.into(), end);
    let response = tokio::time::timeout(WAIT_LIMIT, response).await.unwrap().unwrap();
    // A call that fails at once has its status in the headers.
    tonic::Status::from_header_map(response.headers()).unwrap_or_else(|| tonic::Status::ok(""))
}
