//! Tests of invariants that depend on interleavings which a client cannot force.

use std::sync::LazyLock;
use std::time::Duration;

use asof_core::meta::{self, Command::Open};
use asof_core::shard::{BatchId, Command, Obstacle, Ops, Query, Reply, View};
use asof_core::{
    Action, Batch, Closed, Condition, DEFAULT_CACHE, Epoch, Error, Expiry, Moment, NodeId, Op,
    ShardId, Thing, Watch,
};
use asof_format::peer::{Read, ReadConsistency, Refusal};
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt};
use tokio::task::yield_now;
use tokio::time::Instant;

use super::Node;
use crate::{Options, with_deadline};

const SHARD: ShardId = ShardId(0);

impl Node {
    pub(crate) async fn for_tests(shards: u16) -> Self {
        let node =
            Self::open(Options { shards: Some(shards), ..Options::for_tests() }).await.unwrap();
        node.ready().await.unwrap();
        node.moments().resolve(&Moment::Now).await.unwrap();
        node
    }
}

async fn node() -> Node {
    Node::for_tests(1).await
}

static ANYONE: LazyLock<crate::Requester> = LazyLock::new(Default::default);

#[tokio::test]
async fn a_prepare_that_meets_a_lock_is_turned_away_while_a_write_waits() {
    let node = node().await;
    let cache = node.0.meta.live_cache(DEFAULT_CACHE).await.unwrap();
    let prepare = |batch| {
        let ops = Ops { cache, ops: vec![Op::put("key", "staged")], return_outcomes: false };
        node.0.shards.submit(SHARD, Command::Prepare { batch: BatchId(batch), home: SHARD, ops })
    };
    assert!(matches!(prepare(1).await, Ok(Reply::Done { .. })));
    assert_eq!(prepare(2).await, Ok(Reply::Locked));

    let write = node.writer().write(DEFAULT_CACHE, Op::put("key", "after the batch"), &ANYONE);
    let commit =
        node.0.shards.submit(SHARD, Command::Commit { batch: BatchId(1), epoch: Epoch(0) });
    let (written, _) = tokio::join!(biased; write, commit);
    assert_eq!(written.unwrap().record.unwrap().version.0, 2);
}

#[tokio::test]
async fn a_cache_is_called_gone_only_at_an_epoch_that_this_nodes_meta_has_reached() {
    let node = node().await;
    node.admin().create_cache("brief", Default::default(), "").await.unwrap();
    let cache = node.0.meta.live_cache("brief").await.unwrap();
    node.admin().drop_cache("brief", "").await.unwrap();
    let published = node.moments().resolve(&Moment::Now).await.unwrap().epoch;
    // A peer's floor advances the shard's write-time, as when this node is behind on meta.
    node.0.shards.floor().raise(Epoch(published.0 + 2));
    node.writer().write(DEFAULT_CACHE, Op::put("key", "value"), &ANYONE).await.unwrap();

    let ask = async |epoch| {
        let view = View::At(Closed { epoch, ..Closed::default() });
        let query = Query::Get { key: "key".into(), view, valid_at: None, live_only: false };
        let read = Read { shard: SHARD, cache, consistency: ReadConsistency::Closed(epoch), query };
        node.0.shards.local.read(&read).await.unwrap_err()
    };
    assert!(matches!(ask(published).await, Refusal::Failed(Error::NotFound(Thing::Cache, _))));
    let refusal = ask(published.next()).await;
    assert!(matches!(refusal, Refusal::Elsewhere(_)), "{refusal:?}");
}

#[tokio::test]
async fn a_node_serves_with_the_write_time_of_meta_as_its_floor() {
    let node = node().await;
    let meta = node.0.meta.cell();
    // Meta opens an epoch without telling the shard, as it does while a node is down.
    let epoch = meta.read().timeline.write_time();
    let open = meta::Entry { now: node.now(), actor: String::new(), command: Open { epoch } };
    meta.apply(meta.applied(), &open).unwrap();
    assert!(node.floor() <= epoch);

    node.0.get_ready().await;
    assert_eq!(node.floor(), epoch.next());
}

#[tokio::test]
async fn a_reader_that_stops_in_the_middle_of_a_page_holds_up_nobody() {
    let node = node().await;
    let from = Moment::Epoch(node.moments().resolve(&Moment::Now).await.unwrap().epoch);
    node.writer().write(DEFAULT_CACHE, Op::put("key", "value"), &ANYONE).await.unwrap();
    node.moments().resolve(&Moment::Now).await.unwrap();
    let mut watch =
        node.reader().watch(DEFAULT_CACHE, Watch { from, ..Watch::default() }).await.unwrap();
    watch.next().await.unwrap().unwrap();

    let replica = node.0.replicas.get(SHARD).unwrap();
    let busy = replica.cell.lock().await;
    assert!(watch.next().now_or_never().is_none());
    drop(busy);
    let write = node.writer().write(DEFAULT_CACHE, Op::put("key", "again"), &ANYONE);
    tokio::time::timeout(Duration::from_secs(30), write).await.unwrap().unwrap();
    assert_eq!(watch.next().await.unwrap().unwrap().rows.len(), 1);
}

#[tokio::test]
async fn a_node_that_has_yet_to_hear_of_the_founding_calls_nobody_removed() {
    let node = node().await;
    assert!(!node.0.pong(NodeId(0)).is_member);
    node.0.meta.cell().replace(Default::default(), 2);
    assert!(node.0.pong(node.0.env.id).is_member);
}

#[tokio::test]
async fn callers_that_go_away_leave_only_a_few_megabytes_in_line() {
    let node = node().await;
    let cache = node.0.meta.live_cache(DEFAULT_CACHE).await.unwrap();
    let replica = node.0.replicas.get(SHARD).unwrap();
    replica.cell.set_direct(false);
    let write = |key: u8| {
        let ops = vec![Op::put(vec![key], vec![0; 1 << 20])];
        replica.submit(Command::Write(Ops { cache, ops, return_outcomes: false }))
    };
    // No other task runs meanwhile, which simulates a stalled log.
    (1..=20).for_each(|key| assert!(write(key).now_or_never().is_none()));

    write(0).await.unwrap();
    let keys: u64 = replica.cell.summary().usage.iter().map(|(_, usage)| usage.keys).sum();
    assert!((2..=5).contains(&keys), "{keys}");
}

#[tokio::test]
async fn a_commit_is_tried_again_after_its_caller_has_run_out_of_time() {
    let node = Node::for_tests(2).await;
    let cache = node.0.meta.live_cache(DEFAULT_CACHE).await.unwrap();
    let key_in =
        |shard| (0..).map(|n| vec![n]).find(|key| node.0.meta.cell().shard_of(key) == shard);
    let [home, away] = [SHARD, ShardId(1)].map(|shard| key_in(shard).unwrap());
    let replica = node.0.replicas.get(ShardId(1)).unwrap();
    replica.confirm_read().await.unwrap();

    // The lock is fair, so this takes it between the batch's prepare and its commit.
    let between = async {
        loop {
            let mut shard = replica.cell.lock().await;
            if shard.value(cache, &away, node.now()) == Err(Obstacle::Locked) {
                return shard;
            }
            yield_now().await;
        }
    };
    let ops = vec![Op::put(home, "value").when(Condition::Absent), Op::put(away.clone(), "value")];
    let batch = node.writer().batch(DEFAULT_CACHE, Batch { ops, ..Batch::default() }, &[], &ANYONE);
    let (shard, committed) = tokio::join!(biased; between, with_deadline(Instant::now(), batch));
    assert!(committed.unwrap().is_ok());
    // The waiting commit is refused, as it would be by a leader that has just been deposed.
    replica.cell.set_direct(false);
    drop(shard);

    let after = node.writer().write(DEFAULT_CACHE, Op::put(away, "again"), &ANYONE).await.unwrap();
    assert_eq!(after.record.unwrap().version.0, 2);
}

#[tokio::test]
async fn expiry_goes_on_while_writers_add_keys_faster() {
    let node = node().await;
    let replica = node.0.replicas.get(SHARD).unwrap();
    replica.cell.set_direct(false);
    let write = async |round: u32, expiry| {
        let put = |n| Op::new(format!("{round}:{n}"), Action::Put("value".into(), expiry));
        let mut outcomes = node
            .writer()
            .write_in_order(DEFAULT_CACHE, (0..3000).map(put).collect(), true, &ANYONE)
            .await
            .unwrap();
        outcomes.pop().unwrap().record.unwrap().expires_at
    };
    let due = write(0, Expiry::After(Duration::from_millis(1))).await.unwrap();
    while node.now() < due {
        yield_now().await;
    }

    let removal = node.0.maintenance.remove_expired(&replica);
    tokio::join!(biased; write(1, Expiry::Never), removal).1.unwrap();
    assert_eq!(replica.cell.lock().await.expired(due).len(), 0);
}

#[tokio::test]
async fn an_abandoned_batch_is_settled_though_the_clock_never_gets_to_it() {
    let node = node().await;
    let cache = node.0.meta.live_cache(DEFAULT_CACHE).await.unwrap();
    let ops = Ops { cache, ops: vec![Op::put("key", "abandoned")], return_outcomes: false };
    let prepare = Command::Prepare { batch: BatchId(1), home: SHARD, ops };
    assert!(matches!(node.0.shards.submit(SHARD, prepare).await, Ok(Reply::Done { .. })));

    let written =
        node.writer().write(DEFAULT_CACHE, Op::put("key", "value"), &ANYONE).await.unwrap();
    assert_eq!(written.record.unwrap().version.0, 1);
}

#[tokio::test]
async fn batches_that_wait_together_share_one_commit_and_keep_their_own_outcomes() {
    let node = Node::for_tests(4).await;
    // Disable the fast path, as on a cluster of several nodes.
    node.0.replicas.all().iter().for_each(|replica| replica.cell.set_direct(false));
    let entries = || node.0.replicas.rafts().iter().map(|raft| raft.status().applied).sum::<u64>();
    let before = entries();
    let count = async |_| {
        let ops = ["a", "b", "c", "d"].map(|key| Op::new(key, Action::Increment(1)));
        let outcomes =
            node.writer().write_in_order(DEFAULT_CACHE, ops.into(), true, &ANYONE).await.unwrap();
        outcomes.into_iter().map(|outcome| outcome.record.unwrap().version.0).collect::<Vec<_>>()
    };
    let counted = join_all((0..50).map(count)).await;
    assert_eq!(counted, (1..=50).map(|count| vec![count; 4]).collect::<Vec<_>>());
    assert!(entries() - before <= 16, "{} entries", entries() - before);
}

#[tokio::test]
async fn batches_that_share_a_commit_do_not_share_the_limit_on_what_they_read() {
    let node = Node::for_tests(4).await;
    node.writer().write(DEFAULT_CACHE, Op::put("a", vec![7; 16 << 20]), &ANYONE).await.unwrap();
    node.0.replicas.all().iter().for_each(|replica| replica.cell.set_direct(false));
    let read = async |_| {
        let ops = ["a", "b"].map(|key| Op::new(key, Action::Read));
        node.writer()
            .write_in_order(DEFAULT_CACHE, ops.into(), true, &ANYONE)
            .await
            .unwrap()
            .remove(0)
            .record
            .unwrap()
    };
    assert!(join_all((0..6).map(read)).await.iter().all(|record| record.omitted == 0));
}

#[tokio::test]
async fn closing_times_and_prepared_batches_count_as_memory() {
    let node = node().await;
    let used = || {
        node.0.budget.measure();
        node.0.budget.used()
    };
    let before = used();
    for _ in 0..200 {
        node.moments().resolve(&Moment::Now).await.unwrap();
    }
    assert!(used() >= before + 200 * 8 && node.0.budget.memory().history >= 200 * 8);

    let cache = node.0.meta.live_cache(DEFAULT_CACHE).await.unwrap();
    let ops = Ops { cache, ops: vec![Op::put("key", vec![0; 8 << 20])], return_outcomes: false };
    node.0
        .shards
        .submit(SHARD, Command::Prepare { batch: BatchId(1), home: SHARD, ops })
        .await
        .unwrap();
    assert!(used() >= before + (8 << 20));
}
