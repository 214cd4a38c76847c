//! A connection's caller, selected cache and selected moment, and the reads and writes that it
//! makes outside a pipeline or a transaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asof_cluster::{Plain, Served};
use asof_core::{
    Action, Batch, Closed, DEFAULT_CACHE, Error, Get, Moment, Op, Outcome, Record, Role, Verdict,
    WallTime,
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::task::coop::consume_budget;

use super::reply::{Failure, Reply, WRONG_TYPE};
use super::work::{Aspect, ReplyFormat, Summary, Work};
use crate::budget::{Account, Reservation};
use crate::service::Caller;

/// How many keys of a snapshot are read at a time.
const READS: usize = 16;
/// The number of attempts at a read-then-write while other clients keep changing the key.
pub(super) const TRIES: usize = 32;
pub(super) const CONTENDED: Failure =
    Failure::fixed("TRYAGAIN the keys kept changing, and nothing was written");

pub(super) struct Scope {
    pub(super) caller: Caller,
    pub(super) cache: String,
    pub(super) at: Option<Closed>,
    pub(super) account: Arc<Account>,
    /// Set when a write has failed or its outcome is unknown. Cleared once the commands pipelined
    /// after it have been answered.
    pub(super) is_halted: AtomicBool,
}

impl Scope {
    pub(super) fn new(caller: Caller, account: Arc<Account>) -> Self {
        Self { caller, cache: DEFAULT_CACHE.into(), at: None, account, is_halted: false.into() }
    }

    /// A copy, for work that runs on another task.
    pub(super) fn fork(&self) -> Arc<Self> {
        let Self { caller, cache, at, account, .. } = self;
        Self { cache: cache.clone(), at: *at, ..Self::new(caller.clone(), account.clone()) }.into()
    }

    pub(super) fn moment(&self) -> Option<Moment> {
        self.at.map(|at| Moment::Epoch(at.epoch))
    }

    /// The time that expiries are counted from.
    pub(super) fn now(&self) -> WallTime {
        self.at.map_or_else(|| self.caller.now(), |at| at.closed_at)
    }

    /// Refuses a write command if the caller lacks the role, or the connection is at a past epoch.
    #[inline]
    pub(super) fn permit(&self, name: &str, role: Option<Role>) -> Result<(), Failure> {
        let Some(role @ Role::Write) = role else { return Ok(()) };
        self.caller.require(role, name)?;
        let Some(Closed { epoch, .. }) = self.at else { return Ok(()) };
        let why = format!("this connection is at epoch {epoch}; to write, send ASOF.AT LATEST");
        Err(Failure::coded("READONLY", why))
    }

    /// The connection's selected moment, or else a moment that shows the cache's current state.
    pub(super) async fn moment_or_present(&self) -> Result<Moment, Error> {
        match self.moment() {
            Some(moment) => Ok(moment),
            None => self.caller.present(&self.cache).await,
        }
    }

    /// Runs a write, unless an earlier write in the pipeline failed as unavailable or has an
    /// unknown outcome. Other clients could otherwise see this write without the earlier one, or
    /// before it.
    pub(super) async fn in_order<T>(
        &self,
        write: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.check_not_halted()?;
        let result = write.await;
        self.is_halted
            .store(matches!(result, Err(Error::Unavailable(_) | Error::Unknown(_))), Relaxed);
        result
    }

    #[inline]
    pub(super) fn check_not_halted(&self) -> Result<(), Error> {
        match self.is_halted.load(Relaxed) {
            true => Err(Error::Unavailable(
                "a write ahead of this one in the pipeline has failed".into(),
            )),
            false => Ok(()),
        }
    }

    /// Fails if `cache` cannot be read at `at`.
    pub(super) async fn check(&self, cache: &str, at: Option<Moment>) -> Result<(), Error> {
        self.caller.peek(cache, Get { at, ..Get::default() }).await.map(drop)
    }

    pub(super) fn gather(&self) -> Gathered {
        Gathered { replies: Vec::new(), hold: self.account.hold() }
    }

    /// Reads a key's version, which may be a tombstone.
    pub(super) async fn record(&self, key: Bytes) -> Result<Option<Record>, Error> {
        let get = Get { key, at: self.moment(), with_deleted: true, ..Get::default() };
        self.caller.get_string(&self.cache, get).await
    }

    pub(super) async fn read(
        &self,
        key: Bytes,
        reply_format: ReplyFormat,
    ) -> Result<Reply, Failure> {
        let mut reply = None;
        if let (ReplyFormat::Value(aspect), None) = (reply_format, self.at) {
            self.caller.try_plain(&self.cache, &[Plain { key: &key, value: None }], |served| {
                if let Served::Value(value) = served {
                    reply = Some(aspect.of(value));
                }
            });
        }
        match reply {
            Some(reply) => Ok(reply),
            None => Ok(self.reply_with(Box::pin(self.record(key)).await?, reply_format)),
        }
    }

    /// Reads keys atomically. `reply_format` gives the reply format for the key at each index.
    pub(super) async fn read_many(
        &self,
        keys: Vec<Bytes>,
        reply_format: impl Fn(usize) -> ReplyFormat + Sync,
    ) -> Result<Vec<Reply>, Failure> {
        if let Some(replies) = self.try_read_many(&keys, &reply_format) {
            return Ok(replies);
        }
        let mut replies = self.gather();
        if self.at.is_some() || keys.len() == 1 {
            let reads = stream::iter(keys)
                .enumerate()
                .map(|(place, key)| self.read(key, reply_format(place)));
            let mut reads = reads.buffered(READS);
            while let Some(reply) = reads.next().await {
                replies.push(reply?)?;
                consume_budget().await;
            }
            return Ok(replies.finish());
        }
        let value_limit =
            (0..keys.len()).all(|place| !reply_format(place).needs_value()).then_some(0);
        let hold = Mutex::new(self.account.hold());
        let room = |bytes: usize| {
            let mut hold = hold.lock();
            let more = bytes.saturating_sub(hold.bytes());
            hold.grow(more).map_err(|_| no_room_for_reply(hold.bytes()))
        };
        let records =
            Box::pin(self.caller.get_many(&self.cache, &keys, value_limit, &room)).await?;
        drop(hold);
        for (place, record) in records.into_iter().enumerate() {
            replies.push(self.reply_with(record, reply_format(place)))?;
        }
        Ok(replies.finish())
    }

    fn try_read_many(
        &self,
        keys: &[Bytes],
        reply_format: &impl Fn(usize) -> ReplyFormat,
    ) -> Option<Vec<Reply>> {
        let (mut run, mut aspects) = ([Plain::default(); Plain::RUN], [Aspect::Whole; Plain::RUN]);
        let run = run.get_mut(..keys.len()).filter(|_| self.at.is_none())?;
        for (place, key) in keys.iter().enumerate() {
            let ReplyFormat::Value(aspect) = reply_format(place) else { return None };
            (run[place].key, aspects[place]) = (key, aspect);
        }
        let mut replies = Vec::with_capacity(keys.len());
        self.caller.try_plain(&self.cache, run, |served| {
            if let Served::Value(value) = served {
                replies.push(aspects[replies.len()].of(value));
            }
        });
        (replies.len() == keys.len()).then_some(replies)
    }

    fn reply_with(&self, record: Option<Record>, reply_format: ReplyFormat) -> Reply {
        reply_format.to_reply(Outcome::new(Verdict::Unchanged, record), || self.now())
    }

    pub(super) async fn perform(&self, work: Work) -> Result<Reply, Failure> {
        let Self { caller, cache, .. } = self;
        let writes = work.writes();
        match work {
            Work::One(op, reply_format) if writes => {
                Ok(reply_format
                    .to_reply(self.in_order(caller.write(cache, op)).await?, || self.now()))
            }
            Work::One(
                Op { key, action: Action::Members(kind, op), .. },
                ReplyFormat::Members(shape),
            ) => Ok(shape.to_reply(caller.select(cache, (key, self.moment()), kind, op).await?)),
            Work::One(op, reply_format) => self.read(op.key, reply_format).await,
            Work::Many(ops, summary) if writes => {
                let batch =
                    Batch { ops, return_outcomes: summary != Summary::Ok, ..Batch::default() };
                let outcomes =
                    self.in_order(caller.batch(cache, batch)).await?.outcomes.into_iter();
                Ok(summary.to_reply(
                    outcomes.map(|o| summary.each().to_reply(o, || self.now())).collect(),
                ))
            }
            Work::Many(ops, summary) => {
                let keys = ops.into_iter().map(|op| op.key).collect();
                Ok(summary.to_reply(self.read_many(keys, |_| summary.each()).await?))
            }
            Work::AllAbsent(ops) => {
                match self.in_order(caller.batch(cache, Batch { ops, ..Batch::default() })).await {
                    Ok(_) => Ok(Reply::Integer(1)),
                    Err(Error::Refused { .. }) => Ok(Reply::Integer(0)),
                    Err(error) => Err(error.into()),
                }
            }
            Work::IfEqual(value, op, reply_format) => {
                self.write_if_equal(value, op, reply_format).await
            }
        }
    }

    async fn write_if_equal(
        &self,
        value: Bytes,
        op: Op,
        reply_format: ReplyFormat,
    ) -> Result<Reply, Failure> {
        let mut found = self.record(op.key.clone()).await?;
        for _ in 0..TRIES {
            if found.as_ref().is_some_and(|found| found.collection.is_some()) {
                return Err(WRONG_TYPE);
            }
            let Some(equal) = found.as_ref().filter(|found| found.value.as_ref() == Some(&value))
            else {
                return Ok(self.reply_with(found, reply_format));
            };
            let outcome = self
                .in_order(self.caller.write(&self.cache, op.clone().when(equal.unchanged())))
                .await?;
            if outcome.verdict != Verdict::Refused {
                return Ok(reply_format.to_reply(outcome, || self.now()));
            }
            found = outcome.record;
        }
        Err(CONTENDED)
    }
}

fn no_room_for_reply(bytes: usize) -> Error {
    Error::Unavailable(format!(
        "the node's buffers have no room for a reply of over {bytes} bytes; ask for less, or try again"
    ))
}

/// The items of a long reply, charged to the budget as they are found.
pub(super) struct Gathered {
    replies: Vec<Reply>,
    hold: Reservation,
}

impl Gathered {
    pub(super) fn push(&mut self, reply: Reply) -> Result<(), Failure> {
        self.hold
            .grow(size_of::<Reply>() + reply.size())
            .map_err(|_| no_room_for_reply(self.hold.bytes()))?;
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
