//! Writes, and reads of the latest versions: on a few keys, through each way that a node offers.

use std::sync::Arc;
use std::time::Duration;

use asof_core::{
    Action, Batch, ChangesetKind, Condition, Error, Expiry, Get, Op, Origin, Outcome, Result,
    Thing, Verdict,
};
use bytes::Bytes;
use tokio::time::Instant;

use super::chance::{one_in, pick};
use super::client::Client;
use super::coverage::note_if;
use super::history::{Call, Observed, Response};
use super::world::{CACHES, KEYS};
use crate::{Node, Plain, Requester, Served};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    Get,
    GetMany,
    Write,
    Batch,
    /// The writes of a Redis pipeline.
    InOrder,
    /// The fast path for plain gets and puts, which may serve only the first few.
    Plain,
    Flush,
}

impl Client {
    pub(super) async fn send_any(&mut self) {
        use Method::*;
        let method = pick(&[
            Get, Get, GetMany, GetMany, Write, Write, Write, Batch, Batch, Batch, InOrder, Plain,
        ]);
        let (method, cache) = (if one_in(150) { Flush } else { method }, self.any_cache());
        let mut keys = KEYS[..self.world.scenario.keys].to_vec();
        fastrand::shuffle(&mut keys);
        match method {
            Get | Write => keys.truncate(1),
            Flush => {}
            _ => keys.truncate(fastrand::usize(2..=3)),
        }
        let op = |key| match method {
            Get | GetMany => Op::new(key, Action::Read),
            Plain if one_in(2) => Op::new(key, Action::Read),
            Plain => Op::put(key, self.new_value()),
            Flush => Op::delete(key),
            Write | Batch | InOrder => self.any_op(&cache, key),
        };
        let ops = keys.into_iter().map(op).collect();
        self.send(method, &cache, ops).await;
    }

    pub(super) fn new_value(&self) -> Bytes {
        let mut value = self.world.history.borrow_mut().stamp().to_string().into_bytes();
        if self.world.scenario.is_memory_tight {
            value.resize(pick(&[1, 4, 16, 32]) << 10, b' ');
        }
        value.into()
    }

    fn any_op(&self, cache: &str, key: Bytes) -> Op {
        let seen = self.seen.get(&(cache.into(), key.clone())).copied();
        let condition = match fastrand::u8(..10) {
            0 => Condition::Absent,
            1 => seen.unwrap_or(Condition::Present),
            _ => Condition::Always,
        };
        let soon = Expiry::After(Duration::from_millis(fastrand::u64(1..=pick(&[20, 400]))));
        let action = match fastrand::u8(..10) {
            0 => Action::Read,
            1 | 2 => Action::Delete,
            3 | 4 => Action::Put(self.new_value(), soon),
            _ => Action::Put(self.new_value(), Expiry::Never),
        };
        Op::new(key, action).when(condition)
    }

    /// Sends operations, and adds the call to the history. A cache that comes and goes is left out of
    /// that, since its last epoch never closes.
    pub(super) async fn send(&mut self, method: Method, cache: &str, mut ops: Vec<Op>) {
        let world = self.world.clone();
        let (sent, began, chains) =
            (world.history.borrow_mut().stamp(), Instant::now(), self.chains());
        let lasting = CACHES.into_iter().find(|&name| name == cache);
        let (name, asked) = (cache.to_owned(), ops.clone());
        let response = match self
            .request(async move |node| serve(&node, method, &name, asked, &requester(sent)).await)
            .await
        {
            Ok(response) => response,
            Err(Error::Unknown(_)) => Response::Unknown,
            Err(Error::Unavailable(_) | Error::Full(_)) => Response::NotApplied,
            Err(Error::NotFound(Thing::Cache, _)) if lasting.is_none() => Response::NotApplied,
            Err(error) => panic!("{ops:?} in {cache} failed: {error}"),
        };
        let history = &mut *world.history.borrow_mut();
        if let Response::Done(epoch, observed) = &response {
            ops.truncate(observed.len());
            note_if(method == Method::Plain && !ops.is_empty(), "call: took the fast path");
            note_if(method == Method::Flush, "call: flushed a cache");
            history.acknowledged = history.acknowledged.max(epoch.unwrap_or_default());
            for (_, observed) in observed {
                if let Observed::Record(record) = observed {
                    self.seen.insert((cache.into(), record.key.clone()), record.unchanged());
                }
            }
        }
        let Some(cache) = lasting else { return };
        ops.iter_mut()
            .for_each(|op| op.optional = matches!(method, Method::Write | Method::InOrder));
        let (answered, not_before) = (history.stamp(), world.wall(began, world.skew_range.get().0));
        let is_flush = method == Method::Flush;
        history.calls.push(Call {
            sent,
            answered,
            not_before,
            chains,
            cache,
            ops,
            is_flush,
            response,
        });
    }
}

/// Each call has an author of its own: the stamp of its sending.
fn requester(sent: u64) -> Requester {
    let origin = Arc::new(Origin { author: sent.to_string(), ..Origin::default() });
    Requester { origin, ..Requester::default() }
}

async fn serve(
    node: &Node,
    method: Method,
    cache: &str,
    mut ops: Vec<Op>,
    who: &Requester,
) -> Result<Response> {
    let (reader, writer) = (node.reader(), node.writer());
    let mut keys: Vec<_> = ops.iter().map(|op| op.key.clone()).collect();
    let records = match method {
        Method::Get => {
            let get = Get { key: keys.remove(0), with_deleted: one_in(2), ..Get::default() };
            vec![reader.get(cache, get).await?]
        }
        Method::GetMany => reader.get_many(cache, &keys, None, &|_| Ok(())).await?,
        Method::Flush => {
            node.flusher().flush(cache, "flush", who).await.map(|_| vec![None; keys.len()])?
        }
        Method::Plain => return Ok(serve_plainly(node, cache, &ops, who).await),
        Method::Write => return Ok(done(vec![writer.write(cache, ops.remove(0), who).await?])),
        Method::InOrder => return Ok(done(writer.write_in_order(cache, ops, true, who).await?)),
        Method::Batch => {
            let kind = one_in(3).then_some(ChangesetKind::Batch);
            let batch = Batch { ops, return_outcomes: true, kind, ..Batch::default() };
            return Ok(match writer.batch(cache, batch, &[], who).await? {
                Ok(committed) => {
                    Response::Done(Some(committed.epoch), observed(committed.outcomes))
                }
                Err(rejected) => match (rejected.index, rejected.into_error()) {
                    (index, Error::Refused { current, .. }) => {
                        Response::Refused(index, current.map(|record| *record).into())
                    }
                    (_, error) => return Err(error),
                },
            });
        }
    };
    Ok(Response::Done(
        None,
        records.into_iter().map(|found| (Verdict::Unchanged, found.into())).collect(),
    ))
}

fn observed(outcomes: Vec<Outcome>) -> Vec<(Verdict, Observed)> {
    outcomes.into_iter().map(|outcome| (outcome.verdict, outcome.record.into())).collect()
}

fn done(outcomes: Vec<Outcome>) -> Response {
    let written = outcomes.iter().find(|outcome| outcome.verdict == Verdict::Written);
    Response::Done(
        written.and_then(|outcome| Some(outcome.record.as_ref()?.arrived_at)),
        observed(outcomes),
    )
}

async fn serve_plainly(node: &Node, cache: &str, ops: &[Op], who: &Requester) -> Response {
    fn plain(op: &Op) -> Plain<'_> {
        let value = if let Action::Put(value, _) = &op.action { Some(&value[..]) } else { None };
        Plain { key: &op.key, value }
    }
    let (run, mut observed) = (Vec::from_iter(ops.iter().map(plain)), Vec::new());
    let mut answer = |served: Served| {
        let (verdict, value) = match served {
            Served::Value(value) => (Verdict::Unchanged, value),
            Served::Written => (Verdict::Written, run[observed.len()].value),
        };
        observed.push((
            verdict,
            value.map_or(Observed::Absent, |value| Observed::Value(value.to_vec().into())),
        ));
    };
    if node.reader().try_plain(cache, &run, who, &mut answer) == 0 {
        let served = node.reader().get_plain(cache, &run, &mut answer).await;
        note_if(served > 1, "call: read several keys from its own replicas");
    }
    Response::Done(None, observed)
}
