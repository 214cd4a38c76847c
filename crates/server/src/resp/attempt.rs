//! One try at a transaction, as the commands in it see it.

use std::sync::Arc;

use asof_cluster::{Message, Transaction};
use asof_core::collection::Collection;
use asof_core::collection_json::{self, Pair};
use asof_core::shard::Latest;
use asof_core::{
    Action, CollectionType, Condition, Error, Event, Expiry, Op, Outcome, Verdict, limits,
};
use bytes::Bytes;

use super::reply::{Answer, Failure, Reply, WRONG_TYPE};
use super::scope::Scope;
use super::work::{ReplyFormat, Work};

pub(super) struct Attempt {
    pub(super) transaction: Transaction,
    /// That of the client whose command is running.
    pub(super) scope: Arc<Scope>,
    /// What to publish once it is committed.
    pub(super) messages: Vec<Message>,
    pub(super) message_bytes: usize,
    /// Whether it has emptied its cache.
    pub(super) has_flushed: bool,
    /// Set if a key could not be read, or a limit was passed. Nothing may then be committed.
    pub(super) broken: Option<Failure>,
}

impl Attempt {
    pub(super) fn new(transaction: Transaction, scope: Arc<Scope>) -> Self {
        Self {
            transaction,
            scope,
            messages: Vec::new(),
            message_bytes: 0,
            has_flushed: false,
            broken: None,
        }
    }

    pub(super) fn check<T>(&mut self, result: Result<T, Error>) -> Result<T, Failure> {
        result.map_err(|error| self.broken.insert(error.into()).clone())
    }

    pub(super) async fn fetch(
        &mut self,
        keys: impl IntoIterator<Item = Bytes>,
    ) -> Result<(), Failure> {
        let fetched = self.transaction.fetch(keys).await;
        self.check(fetched)
    }

    pub(super) async fn get(&mut self, key: &Bytes) -> Result<Option<Latest>, Failure> {
        let latest = self.transaction.get(key).await.map(|latest| latest.cloned());
        self.check(latest)
    }

    pub(super) async fn string(&mut self, key: &Bytes) -> Result<Option<Bytes>, Failure> {
        self.get(key)
            .await?
            .map(|latest| latest.members.map_or(Ok(latest.value), |_| Err(WRONG_TYPE)))
            .transpose()
    }

    /// A key's collection, which must be of one of these types. A missing one is empty.
    pub(super) async fn members(
        &mut self,
        key: &Bytes,
        kinds: &[CollectionType],
    ) -> Result<Collection, Failure> {
        match self.get(key).await? {
            None => Ok(Collection::new(kinds[0], Vec::new())),
            Some(latest) => latest.members.filter(|it| kinds.contains(&it.kind)).ok_or(WRONG_TYPE),
        }
    }

    async fn apply(&mut self, op: Op) -> Result<Outcome, Failure> {
        op.check_limits()?;
        let outcome = self.scope.caller.apply(&self.scope.cache, &mut self.transaction, op).await;
        self.check(outcome)
    }

    /// Applies an operation, and makes a failure of its fault.
    pub(super) async fn write(
        &mut self,
        key: &Bytes,
        action: Action,
        event: Option<Event>,
    ) -> Result<Outcome, Failure> {
        let mut op = Op::new(key.clone(), action);
        op.event = event;
        let outcome = self.apply(op).await?;
        if let Verdict::Fault(fault) = outcome.verdict { Err(fault.into()) } else { Ok(outcome) }
    }

    /// Replaces whatever a key holds with a collection, and answers with its length.
    pub(super) async fn store(
        &mut self,
        key: &Bytes,
        kind: CollectionType,
        members: &[Pair],
        event: Option<Event>,
    ) -> Answer {
        if members.is_empty() {
            self.write(key, Action::Delete, None).await?;
        } else {
            let pairs = members.iter().map(|(name, value)| (&name[..], &value[..]));
            let json =
                within_limit(collection_json::render(kind, pairs, limits::COLLECTION_BYTES))?;
            self.write(key, Action::PutCollection(kind, json, Expiry::Never), event).await?;
        }
        Ok(Reply::count(members.len()))
    }

    pub(super) async fn perform(&mut self, work: Work) -> Answer {
        let now = self.transaction.now();
        match work {
            Work::One(_, ReplyFormat::Version) => Err(Failure::fixed(
                "ERR ASOF.SET and ASOF.DEL cannot share a transaction with a script, or with a command on several keys",
            )),
            Work::One(op, format) => Ok(format.to_reply(self.apply(op).await?, || now)),
            Work::IfEqual(value, op, format) => {
                let is_equal = self.string(&op.key).await? == Some(value);
                let op = if is_equal { op } else { Op::new(op.key, Action::Read) };
                Ok(format.to_reply(self.apply(op).await?, || now))
            }
            Work::Many(ops, summary) => {
                ops.iter().try_for_each(Op::check_limits)?;
                self.fetch(Vec::from_iter(ops.iter().map(|op| op.key.clone()))).await?;
                let mut each = Vec::with_capacity(ops.len());
                for op in ops {
                    each.push(summary.each().to_reply(self.apply(op).await?, || now));
                }
                Ok(summary.to_reply(each))
            }
            Work::AllAbsent(ops) => {
                for op in &ops {
                    op.check_limits()?;
                    if self.get(&op.key).await?.is_some() {
                        return Ok(Reply::Integer(0));
                    }
                }
                for op in ops {
                    self.apply(op.when(Condition::Always)).await?;
                }
                Ok(Reply::Integer(1))
            }
        }
    }
}

/// Refuses the JSON of a collection that is too large to be written in one step.
pub(super) fn within_limit(json: Vec<u8>) -> Result<Bytes, Failure> {
    let why = "ERR the collection is over 60 MiB as JSON, which is the limit on writing one in a single step";
    if json.len() > limits::COLLECTION_BYTES { Err(Failure::fixed(why)) } else { Ok(json.into()) }
}
