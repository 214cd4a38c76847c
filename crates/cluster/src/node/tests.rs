//! Rules of a node that only show at an instant which no client can choose.

use std::time::Duration;

use asof_core::meta::{self, Command::Open};
use asof_core::shard::{BatchId, Command, Ops, Query, Reply, View};
use asof_core::{
    CacheId, Closed, DEFAULT_CACHE, Epoch, Error, Keep, Moment, NodeId, Op, ShardId, Thing, Watch,
};
use futures_util::{FutureExt, StreamExt};

use super::Node;
use crate::Options;
use crate::peer::{Need, Question};
use crate::raft::Refusal;

const SHARD: ShardId = ShardId(0);

/// A node with no peers and no port, whose clock ticks only when it is asked to.
pub(super) async fn node() -> Node {
    let options = Options {
        name: None,
        address: "127.0.0.1:0".into(),
        data_dir: None,
        join: Vec::new(),
        shards: Some(1),
        replicas: None,
        tick: Duration::from_secs(3600),
        history: Keep::Forever,
        max_memory: 1 << 30,
        min_free_disk: 0,
        lease: Duration::from_secs(30),
        clock_offset_ms: 0,
        dialer: Default::default(),
    };
    let node = Node::open(options).await.unwrap();
    node.ready().await.unwrap();
    node.resolve(Moment::Now).await.unwrap();
    node
}

#[tokio::test]
async fn a_prepare_that_meets_a_lock_is_turned_away_while_a_write_waits() {
    let node = node().await;
    let cache = node.host.live_cache(DEFAULT_CACHE).await.unwrap();
    let prepare = |batch| {
        let ops = Ops { cache, ops: vec![Op::put("key", "staged")], return_outcomes: false };
        node.host.submit(SHARD, Command::Prepare { batch: BatchId(batch), home: SHARD, ops })
    };
    assert!(matches!(prepare(1).await, Ok(Reply::Done { .. })));
    assert_eq!(prepare(2).await, Ok(Reply::Locked));

    let write = node.write(DEFAULT_CACHE, Op::put("key", "after the batch"));
    let commit = node.host.submit(SHARD, Command::Commit { batch: BatchId(1), epoch: Epoch(0) });
    let (written, _) = tokio::join!(biased; write, commit);
    assert_eq!(written.unwrap().record.unwrap().version.0, 2);
}

#[tokio::test]
async fn a_cache_is_called_gone_only_at_an_epoch_that_this_nodes_meta_has_reached() {
    let node = node().await;
    let published = node.resolve(Moment::Now).await.unwrap().epoch;
    // A peer's floor moves the shard on, as when this node is behind on meta.
    node.host.commons.saw(Epoch(published.0 + 2));
    node.write(DEFAULT_CACHE, Op::put("key", "value")).await.unwrap();

    let ask = async |epoch| {
        let view = View::At(Closed { epoch, ..Closed::default() });
        let query = Query::Get { key: "key".into(), view, valid_at: None };
        let question = Question { cache: CacheId(7), need: Need::Closed(epoch), query };
        node.host.query_here(SHARD, &question).await.unwrap_err()
    };
    assert!(matches!(ask(published).await, Refusal::Failed(Error::NotFound(Thing::Cache, _))));
    let refusal = ask(published.next()).await;
    assert!(matches!(refusal, Refusal::Elsewhere(_)), "{refusal:?}");
}

#[tokio::test]
async fn a_node_serves_with_the_write_time_of_meta_as_its_floor() {
    let node = node().await;
    let host = &node.host;
    // Meta moves on with no word to the shard, as it does while a node is down.
    let epoch = host.meta.read().timeline.write_time();
    let open = meta::Entry { now: host.now(), actor: String::new(), command: Open { epoch } };
    host.meta.apply(host.meta.applied(), &open).unwrap();
    assert!(host.commons.floor() <= epoch);

    host.get_ready().await;
    assert_eq!(host.commons.floor(), epoch.next());
}

#[tokio::test]
async fn a_reader_that_stops_in_the_middle_of_a_page_holds_up_nobody() {
    let node = node().await;
    let from = Moment::Epoch(node.resolve(Moment::Now).await.unwrap().epoch);
    node.write(DEFAULT_CACHE, Op::put("key", "value")).await.unwrap();
    node.resolve(Moment::Now).await.unwrap();
    let mut watch = node.watch(DEFAULT_CACHE, Watch { from, ..Watch::default() }).await.unwrap();
    watch.next().await.unwrap().unwrap();

    let replica = node.host.replica(SHARD).unwrap();
    let busy = replica.cell.lock().await;
    assert!(watch.next().now_or_never().is_none());
    drop(busy);
    let write = node.write(DEFAULT_CACHE, Op::put("key", "again"));
    tokio::time::timeout(Duration::from_secs(30), write).await.unwrap().unwrap();
    assert_eq!(watch.next().await.unwrap().unwrap().rows.len(), 1);
}

#[tokio::test]
async fn a_node_that_has_yet_to_hear_of_the_founding_calls_nobody_removed() {
    let node = node().await;
    assert!(!node.host.pong(NodeId(0)).meta.1);
    node.host.meta.replace(Default::default(), 2);
    assert!(node.host.pong(node.host.id).meta.1);
}
