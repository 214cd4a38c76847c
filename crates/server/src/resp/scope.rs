//! Who a connection is, in which cache and at which moment; and work that is done on its own there.

use std::sync::Arc;

use asof_cluster::{Plain, Served};
use asof_core::{
    Batch, Closed, DEFAULT_CACHE, Error, Get, Moment, Op, Outcome, Record, Role, Verdict, WallTime,
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::task::coop::consume_budget;

use super::command::Command;
use super::reply::{Failure, Reply};
use super::work::{Summary, Wording, Work};
use crate::budget::{Account, Hold};
use crate::service::Caller;

/// How many keys of one command are read at a time.
const READS: usize = 16;
/// How often a write that depends on a read is tried, while others change the key in between.
pub(super) const TRIES: usize = 32;
pub(super) const CONTENDED: Failure =
    Failure::fixed("TRYAGAIN the keys kept changing, and nothing was written");

pub(super) struct Scope {
    pub(super) caller: Caller,
    pub(super) cache: String,
    pub(super) at: Option<Closed>,
    pub(super) account: Arc<Account>,
}

impl Scope {
    pub(super) fn new(caller: Caller, account: Arc<Account>) -> Self {
        Self { caller, cache: DEFAULT_CACHE.into(), at: None, account }
    }

    pub(super) fn moment(&self) -> Option<Moment> {
        self.at.map(|at| Moment::Epoch(at.epoch))
    }

    /// The time that expiries are counted from.
    pub(super) fn now(&self) -> WallTime {
        self.at.map_or_else(|| self.caller.now(), |at| at.closed_at)
    }

    /// Refuses a command that the role or the moment rules out.
    #[inline]
    pub(super) fn permit(&self, command: &Command) -> Result<(), Failure> {
        let Some(role @ Role::Write) = command.role else { return Ok(()) };
        self.caller.require(role, command.name)?;
        let Some(Closed { epoch, .. }) = self.at else { return Ok(()) };
        let why = format!("this connection is at epoch {epoch}; to write, send ASOF.AT LATEST");
        Err(Failure::coded("READONLY", why))
    }

    /// Refuses a cache that cannot be read at a moment.
    pub(super) async fn check(&self, cache: &str, at: Option<Moment>) -> Result<(), Error> {
        self.caller.get(cache, Get { at, ..Get::default() }).await.map(drop)
    }

    pub(super) fn gather(&self) -> Gathered {
        Gathered { replies: Vec::new(), hold: self.account.hold() }
    }

    /// A key's version, be it a tombstone.
    pub(super) async fn record(&self, key: Bytes) -> Result<Option<Record>, Error> {
        let get = Get { key, at: self.moment(), with_deleted: true, ..Get::default() };
        self.caller.get(&self.cache, get).await
    }

    pub(super) async fn read(&self, key: Bytes, wording: Wording) -> Result<Reply, Failure> {
        let mut reply = None;
        if let (Wording::Value(aspect), None) = (wording, self.at) {
            self.caller.try_plain(&self.cache, &[Plain { key: &key, value: None }], |served| {
                if let Served::Value(value) = served {
                    reply = Some(aspect.of(value));
                }
            });
        }
        match reply {
            Some(reply) => Ok(reply),
            None => Ok(self.tell_found(Box::pin(self.record(key)).await?, wording)),
        }
    }

    fn tell_found(&self, record: Option<Record>, wording: Wording) -> Reply {
        wording.tell(Outcome { verdict: Verdict::Unchanged, record, previous: None }, || self.now())
    }

    pub(super) async fn perform(&self, work: Work) -> Result<Reply, Failure> {
        let Self { caller, cache, .. } = self;
        let writes = work.writes();
        match work {
            Work::One(op, wording) if writes => {
                Ok(wording.tell(caller.write(cache, op).await?, || self.now()))
            }
            Work::One(op, wording) => self.read(op.key, wording).await,
            Work::Many(ops, summary) if writes => {
                let batch = Batch { ops, return_outcomes: summary != Summary::Ok, note: None };
                let outcomes = caller.batch(cache, batch).await?.outcomes.into_iter();
                Ok(summary.tell(outcomes.map(|o| summary.each().tell(o, || self.now())).collect()))
            }
            Work::Many(ops, summary) => {
                let reads = stream::iter(ops).map(|op| self.read(op.key, summary.each()));
                let (mut reads, mut each) = (reads.buffered(READS), self.gather());
                while let Some(reply) = reads.next().await {
                    each.push(reply?)?;
                    consume_budget().await;
                }
                Ok(summary.tell(each.finish()))
            }
            Work::AllAbsent(ops) => {
                match caller.batch(cache, Batch { ops, ..Batch::default() }).await {
                    Ok(_) => Ok(Reply::Integer(1)),
                    Err(Error::Refused { .. }) => Ok(Reply::Integer(0)),
                    Err(error) => Err(error.into()),
                }
            }
            Work::IfEqual(value, op, wording) => self.write_if_equal(value, op, wording).await,
        }
    }

    async fn write_if_equal(
        &self,
        value: Bytes,
        op: Op,
        wording: Wording,
    ) -> Result<Reply, Failure> {
        let mut found = self.record(op.key.clone()).await?;
        for _ in 0..TRIES {
            let Some(equal) = found.as_ref().filter(|found| found.value.as_ref() == Some(&value))
            else {
                return Ok(self.tell_found(found, wording));
            };
            let outcome =
                self.caller.write(&self.cache, op.clone().when(equal.unchanged())).await?;
            if outcome.verdict != Verdict::Refused {
                return Ok(wording.tell(outcome, || self.now()));
            }
            found = outcome.record;
        }
        Err(CONTENDED)
    }
}

/// The items of a long reply, charged to the budget as they are found.
pub(super) struct Gathered {
    replies: Vec<Reply>,
    hold: Hold,
}

impl Gathered {
    pub(super) fn push(&mut self, reply: Reply) -> Result<(), Failure> {
        self.hold.grow(size_of::<Reply>() + reply.size()).map_err(|_| {
            let why = format!("no room for a reply of over {} bytes", self.hold.bytes());
            let why = format!("the node's buffers have {why}; ask for less, or try again");
            Failure::coded("TRYAGAIN", why)
        })?;
        self.replies.push(reply);
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.replies.len()
    }

    pub(super) fn finish(self) -> Vec<Reply> {
        self.replies
    }
}
