//! Rules of a node that only show at an instant which no client can choose.

use std::time::Duration;

use asof_core::meta::{self, Command::Open};
use asof_core::shard::{BatchId, Command, Obstacle, Ops, Query, Reply, View};
use asof_core::{
    Action, Batch, CacheId, Closed, DEFAULT_CACHE, Epoch, Error, Expiry, Keep, Moment, NodeId, Op,
    ShardId, Thing, Watch,
};
use futures_util::{FutureExt, StreamExt};
use tokio::task::yield_now;
use tokio::time::Instant;

use super::Node;
use crate::duties::remove_expired;
use crate::peer::{Need, Question};
use crate::raft::Refusal;
use crate::{Options, with_deadline};

const SHARD: ShardId = ShardId(0);

/// A node with no peers and no port, whose clock ticks only when it is asked to.
pub(super) async fn node() -> Node {
    node_with_shards(1).await
}

async fn node_with_shards(shards: u16) -> Node {
    let options = Options {
        name: None,
        address: "127.0.0.1:0".into(),
        data_dir: None,
        join: Vec::new(),
        shards: Some(shards),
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

#[tokio::test]
async fn callers_that_go_away_leave_only_a_few_megabytes_in_line() {
    let node = node().await;
    let cache = node.host.live_cache(DEFAULT_CACHE).await.unwrap();
    let replica = node.host.replica(SHARD).unwrap();
    replica.cell.set_direct(false);
    let write = |key: u8| {
        let ops = vec![Op::put(vec![key], vec![0; 1 << 20])];
        replica.submit(Command::Write(Ops { cache, ops, return_outcomes: false }))
    };
    // Nothing else runs meanwhile, as if the log stood still.
    (1..=20).for_each(|key| assert!(write(key).now_or_never().is_none()));

    write(0).await.unwrap();
    let keys: u64 = replica.cell.summary().usage.iter().map(|(_, usage)| usage.keys).sum();
    assert!((2..=5).contains(&keys), "{keys}");
}

#[tokio::test]
async fn a_commit_is_tried_again_after_its_caller_has_run_out_of_time() {
    let node = node_with_shards(2).await;
    let cache = node.host.live_cache(DEFAULT_CACHE).await.unwrap();
    let key_in = |shard| (0..).map(|n| vec![n]).find(|key| node.host.shard_of(key) == shard);
    let [home, away] = [SHARD, ShardId(1)].map(|shard| key_in(shard).unwrap());
    let replica = node.host.replica(ShardId(1)).unwrap();
    replica.confirm_read().await.unwrap();

    // The lock is fair, so this takes it between the batch's prepare and its commit.
    let between = async {
        loop {
            let mut shard = replica.cell.lock().await;
            if shard.value(cache, &away, node.host.now()) == Err(Obstacle::Locked) {
                return shard;
            }
            yield_now().await;
        }
    };
    let ops = vec![Op::put(home, "value"), Op::put(away.clone(), "value")];
    let batch = node.batch(DEFAULT_CACHE, Batch { ops, ..Batch::default() }, "");
    let (shard, committed) = tokio::join!(biased; between, with_deadline(Instant::now(), batch));
    committed.unwrap();
    // The waiting commit is sent back, as by a leader that has just been deposed.
    replica.cell.set_direct(false);
    drop(shard);

    let after = node.write(DEFAULT_CACHE, Op::put(away, "again")).await.unwrap();
    assert_eq!(after.record.unwrap().version.0, 2);
}

#[tokio::test]
async fn expiry_goes_on_while_writers_add_keys_faster() {
    let node = node().await;
    let replica = node.host.replica(SHARD).unwrap();
    replica.cell.set_direct(false);
    let write = async |round: u32, expiry| {
        let put = |n| Op::new(format!("{round}:{n}"), Action::Put("value".into(), expiry));
        let mut outcomes = node.write_each(DEFAULT_CACHE, (0..3000).map(put).collect()).await;
        outcomes.pop().unwrap().unwrap().record.unwrap().expires_at
    };
    let due = write(0, Expiry::After(Duration::from_millis(1))).await.unwrap();
    while node.host.now() < due {
        yield_now().await;
    }

    let removal = remove_expired(&node.host, &replica);
    tokio::join!(biased; write(1, Expiry::Never), removal).1.unwrap();
    assert_eq!(replica.cell.lock().await.expired(due).len(), 0);
}
