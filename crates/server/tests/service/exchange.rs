//! The gRPC call that carries one request after another.

use std::time::Duration;

use asof_api::v1::keys_client::KeysClient;
use asof_api::v1::{self, exchange_request, exchange_response};
use asof_api::{EXCHANGE_BYTES, Wire, error_of};
use asof_client::{Action, Error, Op};
use asof_server::{Config, Server};
use futures_util::future::try_join_all;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tonic::Streaming;
use tonic::transport::Endpoint;

use crate::harness::{CACHE, client, config, metric, node, until, value};

fn count() -> Op {
    Op::new("count", Action::Increment(1))
}

fn write(op: Op) -> v1::ExchangeRequest {
    let write = v1::WriteRequest { op: op.into_wire(), ..Default::default() };
    v1::ExchangeRequest { kind: Some(exchange_request::Kind::Write(write)), ..Default::default() }
}

async fn open(
    node: &Server,
    requests: impl Stream<Item = v1::ExchangeRequest> + Send + 'static,
) -> Streaming<v1::ExchangeResponse> {
    let endpoint = Endpoint::from_shared(format!("http://{}", node.listen())).unwrap();
    let mut keys = KeysClient::new(endpoint.connect().await.unwrap());
    keys.exchange(requests).await.unwrap().into_inner()
}

/// How many replies come before the node ends the call, and why it does.
async fn ending(mut replies: Streaming<v1::ExchangeResponse>) -> (usize, Error) {
    for count in 0.. {
        match replies.message().await {
            Ok(reply) => assert!(reply.is_some(), "the call ended without an error"),
            Err(status) => return (count, error_of(&status).unwrap()),
        }
    }
    unreachable!()
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_are_answered_in_turn_and_an_error_ends_nothing() {
    let node = node().await;
    let too_high = v1::ExchangeRequest { floor: u64::MAX, ..write(count()) };
    let requests = [write(count()), v1::ExchangeRequest::default(), too_high, write(count())];
    let replies: Vec<_> = open(&node, stream::iter(requests)).await.try_collect().await.unwrap();
    let told = replies.iter().map(|reply| match reply.kind.clone().unwrap() {
        exchange_response::Kind::Write(outcome) => {
            let record = outcome.record.unwrap();
            assert!(reply.floor >= record.arrived_at);
            (record.value, reply.floor_refused)
        }
        exchange_response::Kind::Error(error) => {
            assert!(matches!(Error::from_wire(error), Ok(Error::Invalid(_))));
            ("invalid".into(), reply.floor_refused)
        }
        other => panic!("{other:?}"),
    });
    let expected = [("1", false), ("invalid", false), ("invalid", true), ("2", false)];
    assert_eq!(told.collect::<Vec<_>>(), expected.map(|(text, refused)| (text.into(), refused)));
}

#[tokio::test(flavor = "multi_thread")]
async fn past_a_limit_the_call_ends_and_only_what_was_answered_is_applied() {
    let node = node().await;
    let long = write(Op::put("long", vec![0; EXCHANGE_BYTES]));
    let requests = stream::iter([write(count()), long, write(count())]);
    let (answered, error) = ending(open(&node, requests).await).await;
    assert!(matches!(&error, Error::OverLimit(why) if why.contains("16 KiB")), "{error}");
    assert_eq!((answered, value(&client(&node), "count").await.unwrap()), (1, "1".into()));

    let (answered, error) = ending(open(&node, stream::repeat(write(count()))).await).await;
    assert!(matches!(&error, Error::OverLimit(why) if why.contains("64 KiB")), "{error}");
    assert_eq!(value(&client(&node), "count").await.unwrap(), (1 + answered).to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_node_ends_idle_calls_and_the_client_opens_new_ones() {
    let stall_timeout = Duration::from_millis(300);
    let node = Server::start(Config { stall_timeout, ..config() }).await.unwrap();
    let requests = stream::iter([write(Op::put("k", ""))]).chain(stream::pending());
    let (answered, error) = ending(open(&node, requests).await).await;
    assert!(answered == 1 && matches!(error, Error::Unavailable(_)), "{error}");

    let client = client(&node);
    for _ in 0..2 {
        try_join_all((0..300).map(|_| client.write(CACHE, count()))).await.unwrap();
        until("the calls to end", async || metric(&node, "asof_buffered_bytes").await < 8e3).await;
    }
    assert_eq!(value(&client, "count").await.unwrap(), "600");
}
