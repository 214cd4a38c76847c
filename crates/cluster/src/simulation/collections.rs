//! Collections and transactions: a script's effects are whole, once, and readable at every epoch.
//!
//! Several clients at once run the same transaction, as a script would. It reads a counter, and adds that
//! number to a list and to a hash in other shards. So at any moment the list must be 0, 1, 2 and so on, less
//! a start that plain pops have taken.

use std::cell::RefCell;
use std::collections::BTreeSet;

use asof_core::CollectionType::{self, Hash, List};
use asof_core::member_op::{MemberOp, PutRule, Slice};
use asof_core::rows::integer;
use asof_core::{
    Action, DEFAULT_CACHE, Epoch, Get, History, Moment, Op, Record, Result, Scan, collection_json,
};
use bytes::Bytes;
use futures_util::future::join_all;

use super::chance::one_in;
use super::client::Client;
use super::coverage::{note, note_if};
use super::reads::whole;
use super::run::{play, repeat_under_faults};
use super::scenario::Scenario;
use super::world::{KEYS, until_nothing_is_prepared};
use crate::{Commit, Node};

pub(super) const PATHS: &[&str] =
    &["transaction: ran again", "transaction: ran with locks", "collection: read from its rows"];
/// Members are this long, so that a few of them are more than can be packed.
const WIDTH: usize = 100;

fn member(number: i64) -> Bytes {
    format!("{number:0WIDTH$}").into()
}

fn on(key: usize, kind: CollectionType, op: MemberOp) -> Op {
    Op::new(KEYS[key].clone(), Action::Members(kind, op.into()))
}

/// Returns the number that it has taken.
async fn take_a_number(node: Node) -> Result<i64> {
    let mut transaction = node.reader().begin(DEFAULT_CACHE, None).await?;
    loop {
        note_if(transaction.has_locks(), "transaction: ran with locks");
        let number =
            transaction.get(&KEYS[0]).await?.and_then(|it| integer(&it.value)).unwrap_or(0);
        let push =
            MemberOp::Push { elements: vec![member(number)], in_front: false, if_exists: false };
        let put = MemberOp::Put(vec![(member(number), "".into())], PutRule::default());
        for op in [
            Op::put(KEYS[0].clone(), (number + 1).to_string()),
            on(1, List, push),
            on(2, Hash, put),
        ] {
            transaction.apply(op).await?;
        }
        if transaction.commit(&Default::default(), Commit::default()).await? {
            return Ok(number);
        }
        note("transaction: ran again");
    }
}

fn members(record: &Record) -> Vec<Bytes> {
    let kind = record.collection_type().unwrap();
    note_if(record.value.as_ref().unwrap().len() > 10 * WIDTH, "collection: read from its rows");
    let pairs = collection_json::parse(kind, record.value.as_ref().unwrap()).unwrap();
    pairs.into_iter().map(|(name, value)| if kind == List { value } else { name }).collect()
}

impl Client {
    /// Checks the three keys at a moment, and returns that epoch and the counter.
    async fn check_numbers(&mut self, at: Moment) -> Result<(Epoch, i64)> {
        let scan = Scan { at: Some(at), ..Scan::default() };
        let page = self
            .request(async |node| whole(node.reader().scan(DEFAULT_CACHE, scan, "").await?).await)
            .await?;
        let row = |key: usize| page.rows.iter().find(|row| row.key == KEYS[key]);
        let count = row(0).and_then(|row| integer(row.value.as_ref()?)).unwrap_or(0);
        let (list, hash) =
            (row(1).map(members).unwrap_or_default(), row(2).map(members).unwrap_or_default());
        let all = Vec::from_iter((0..count).map(member));
        assert!(
            hash == all && all.ends_with(&list),
            "epoch {} has a part of a transaction",
            page.epoch
        );
        Ok((page.epoch, count))
    }
}

pub(super) fn run(seed: u64) -> u64 {
    play(seed, Scenario::without_ledger, async |world| {
        let (taken, popped) = (RefCell::new(BTreeSet::new()), RefCell::new(BTreeSet::new()));
        let (mut clients, mut seen) = (Vec::new(), Vec::new());
        let step = async |reader: &mut Client| {
            clients.resize_with(4, || Client::new(world));
            let turns = clients.iter_mut().map(async |client| {
                client.maybe_switch_node();
                if one_in(5) {
                    let pop = on(1, List, MemberOp::Take(Slice::end(false, 1)));
                    let pop = async |node: Node| {
                        node.writer().write(DEFAULT_CACHE, pop, &Default::default()).await
                    };
                    let members =
                        client.request(pop).await.ok().and_then(|it| Some(it.selected?.members));
                    for (_, element) in members.into_iter().flatten().flatten() {
                        assert!(popped.borrow_mut().insert(element), "an element was popped twice");
                    }
                } else if let Ok(number) = client.request(take_a_number).await {
                    assert!(
                        taken.borrow_mut().insert(number),
                        "two transactions have taken {number}"
                    );
                }
            });
            join_all(Vec::from_iter(turns)).await;
            if let Ok((epoch, count)) = reader.check_numbers(Moment::Now).await {
                assert!(
                    taken.borrow().last() < Some(&count),
                    "a transaction was acknowledged, and is not seen"
                );
                seen.push((epoch, count));
            }
        };
        repeat_under_faults(world, step).await;

        let mut client = Client::new(world);
        until_nothing_is_prepared(world, "keys are left locked").await;
        let last = client.request(take_a_number).await.unwrap();
        assert!(taken.borrow().last() < Some(&last), "an acknowledged transaction was lost");
        client.verify().await.unwrap();
        for (epoch, count) in seen {
            assert_eq!(
                client.check_numbers(Moment::Epoch(epoch)).await.unwrap().1,
                count,
                "epoch {epoch} has changed"
            );
        }
        let history = History { key: KEYS[2].clone(), limit: Some(8), ..History::default() };
        let read = async |node: Node| node.reader().history(DEFAULT_CACHE, history).await;
        for version in client.request(read).await.unwrap().records.iter().map(|it| it.version) {
            let get = Get { key: KEYS[2].clone(), version: Some(version), ..Get::default() };
            let hash =
                client.request(async |node| node.reader().get(DEFAULT_CACHE, get).await).await;
            assert_eq!(
                members(&hash.unwrap().unwrap()),
                Vec::from_iter((0..version.0 as i64).map(member))
            );
        }
    })
}
