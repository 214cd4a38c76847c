//! The client's example runs, and the manual quotes it.

#[path = "../../../client/examples/tour.rs"]
#[expect(dead_code, reason = "its `main` is for `cargo run`")]
mod example;

use crate::harness::{client, node, value};

#[tokio::test(flavor = "multi_thread")]
async fn the_tour_runs() {
    let node = node().await;
    example::tour(vec![node.listen().to_string()]).await.unwrap();
    assert_eq!(value(&client(&node), "price").await.unwrap(), "12");

    let source = include_str!("../../../client/examples/tour.rs");
    let (_, quoted) = include_str!("../../../../docs/client.md").split_once("```rust\n").unwrap();
    for line in quoted.split_once("```").unwrap().0.lines() {
        assert!(source.contains(line), "the example has no line {line:?}");
    }
}
