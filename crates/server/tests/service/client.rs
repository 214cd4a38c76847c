//! The Rust client against a node that works.

use std::time::Duration;

use asof_client::{
    Action, Activity, Aggregate, Batch, CacheChange, Condition, Diff, Direction, Epoch, Error, Get,
    Health, History, Keep, Layout, Moment, NewSnapshot, Op, Scan, Selection, Thing, Version, Watch,
    limits,
};
use asof_server::{Config, Server};
use bytes::Bytes;

use crate::harness::{CACHE, client, config, latest, node, rows, until, value};

#[tokio::test(flavor = "multi_thread")]
async fn every_question_about_data_gets_its_answer() {
    let node = node().await;
    let client = client(&node);
    client.write(CACHE, Op::put("a", r#"{"price":"1.5"}"#)).await.unwrap();
    let before = client.resolve(Moment::Now).await.unwrap();
    let ops = vec![Op::put("a", r#"{"price":"2.5"}"#), Op::put("b", r#"{"price":"7"}"#)];
    let batch = Batch { ops, return_outcomes: true, ..Batch::default() };
    let committed = client.batch(CACHE, batch).await.unwrap();
    let written: Vec<_> =
        committed.outcomes.into_iter().filter_map(|outcome| outcome.record).collect();
    assert_eq!(written.iter().map(|record| record.version.0).collect::<Vec<_>>(), [2, 1]);

    let then = Moment::Epoch(before.epoch);
    let old = client.get(CACHE, Get { at: Some(then.clone()), ..latest("a") }).await.unwrap();
    assert_eq!(old.unwrap().version, Version(1));
    let history = History { key: "a".into(), limit: Some(1), ..History::default() };
    let history = client.history(CACHE, history).await.unwrap();
    assert_eq!((&history.records[..], history.more), (&written[..1], true));

    let selection = Selection { filters: vec!["price>3".parse().unwrap()], ..Selection::default() };
    let scan = Scan { at: Some(Moment::Now), selection, ..Scan::default() };
    assert_eq!(rows(client.scan(CACHE, scan).await.unwrap()).await, written[1..]);
    let aggregate = Aggregate { fields: vec!["price".into()], ..Aggregate::default() };
    assert_eq!(client.aggregate(CACHE, aggregate).await.unwrap().groups[0].fields[0].sum, "9.5");
    let diff =
        rows(client.diff(CACHE, Diff { from: then.clone(), ..Diff::default() }).await.unwrap())
            .await;
    assert_eq!(diff.into_iter().filter_map(|row| row.after).collect::<Vec<_>>(), written);
    let watch =
        Watch { from: then, until: Some(committed.epoch), prefix: "b".into(), ..Watch::default() };
    assert_eq!(rows(client.watch(CACHE, watch).await.unwrap()).await, written[1..]);

    let buckets = client.activity(CACHE, Activity { buckets: 4 }).await.unwrap();
    assert_eq!(buckets.iter().map(|bucket| bucket.writes).sum::<u64>(), 3);
    let next = client.step(CACHE, before.epoch, Direction::Later).await.unwrap();
    assert_eq!(next.unwrap().epoch, committed.epoch);
    let times = client.closing_times(vec![before.epoch, Epoch(u64::MAX)]).await.unwrap();
    assert_eq!(times, [Some(before.closed_at), None]);
    assert_eq!(client.verify(Moment::Now).await.unwrap().keys, 2);
    assert_eq!(client.health(&client.endpoint()).await, Health::Ready);
}

#[tokio::test(flavor = "multi_thread")]
async fn caches_and_snapshots_are_made_listed_and_dropped() {
    let node = node().await;
    let client = client(&node);
    let split = CacheChange { layout: Some(Layout::Split), ..CacheChange::default() };
    client.create_cache("prices", split).await.unwrap();
    assert_eq!(
        client.create_cache("prices", split).await,
        Err(Error::Exists(Thing::Cache, "prices".into()))
    );
    let forever = CacheChange { history: Some(Keep::Forever), ..CacheChange::default() };
    let settings = client.change_cache("prices", forever).await.unwrap().settings;
    assert_eq!((settings.layout, settings.history), (Layout::Split, Keep::Forever));

    let new =
        NewSnapshot { name: "close".into(), only: vec!["prices".into()], ..NewSnapshot::default() };
    let snapshot = client.create_snapshot(new).await.unwrap();
    assert_eq!(client.snapshots(false).await.unwrap(), std::slice::from_ref(&snapshot));
    client.drop_cache("prices").await.unwrap();
    assert_eq!(client.caches(None).await.unwrap().len(), 1);
    assert_eq!(client.caches(Some(snapshot.at.epoch)).await.unwrap().len(), 2);
    assert_eq!(client.drop_snapshot("close").await.unwrap().at, snapshot.at);

    let last = client.audit(1).await.unwrap().remove(0);
    assert!(last.actor.starts_with("127.0.0.1:") && last.action.contains("close"), "{last:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_longest_key_and_value_go_both_ways_and_come_whole_in_a_refusal() {
    let node = node().await;
    let client = client(&node);
    let (key, big) =
        (Bytes::from(vec![0xff; limits::KEY_BYTES]), Bytes::from(vec![b'v'; limits::VALUE_BYTES]));
    let create = Op::put(key.clone(), big.clone()).when(Condition::Absent);
    let record = client.write(CACHE, create).await.unwrap().record.unwrap();
    assert!(record.value == Some(big));

    let again = Op::put(key.clone(), "").when(Condition::Absent);
    let refusal = Error::Refused { key, current: Some(record.into()) };
    assert!(client.write(CACHE, again.clone()).await.unwrap_err() == refusal);
    let batch = Batch { ops: vec![Op::put("other", ""), again], ..Batch::default() };
    assert!(client.batch(CACHE, batch).await.unwrap_err() == refusal);
    assert_eq!(value(&client, "other").await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_of_64_mib_is_applied() {
    let node = node().await;
    let client = client(&node);
    let big = Bytes::from(vec![0xff; limits::VALUE_BYTES - 1]);
    let ops = ["a", "b", "c", "d"].map(|key| Op::put(key, big.clone())).to_vec();
    client.batch(CACHE, Batch { ops, ..Batch::default() }).await.unwrap();
    assert!(value(&client, "d").await == Some(big));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fault_is_an_error() {
    let node = node().await;
    let client = client(&node);
    client.write(CACHE, Op::put("word", "ten")).await.unwrap();
    let fault = client.write(CACHE, Op::new("word", Action::Increment(1))).await;
    assert_eq!(fault, Err(Error::Invalid("the value is not a 64-bit integer".into())));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pin_outlasts_its_term_until_it_is_released() {
    let lease = Duration::from_secs(2);
    let node = Server::start(Config { history: Keep::For(Duration::ZERO), lease, ..config() })
        .await
        .unwrap();
    let client = client(&node);
    client.write(CACHE, Op::put("k", "old")).await.unwrap();
    let pin = client.pin(Moment::Now, Vec::new()).await.unwrap();
    client.write(CACHE, Op::put("k", "new")).await.unwrap();
    let pinned = pin.at();
    until("the term to be over", async || {
        client.status().await.unwrap().read_time_closed_at.since(pinned.closed_at) > lease * 3 / 2
    })
    .await;

    let then = Get { at: Some(Moment::Epoch(pinned.epoch)), ..latest("k") };
    assert_eq!(client.get(CACHE, then.clone()).await.unwrap().unwrap().value.unwrap(), "old");
    pin.release().await;
    until("the pin to go", async || {
        matches!(client.get(CACHE, then.clone()).await, Err(Error::TooOld(_)))
    })
    .await;
}
