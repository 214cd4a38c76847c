//! A caller's reads of members, and its transactions.

use asof_cluster::{Commit, Scripts, Transaction};
use asof_core::Role::{Read, Write};
use asof_core::member_op::{MemberOp, Selected};
use asof_core::{Closed, CollectionType, Fault, Moment, Op, Outcome, Result, limits};
use bytes::Bytes;

use super::access::Target::Cache;
use super::caller::Caller;
use super::caller::Effect::{Changes, Reads};

impl Caller {
    pub(crate) async fn select(
        &self,
        cache: &str,
        (key, at): (Bytes, Option<Moment>),
        kind: CollectionType,
        op: Box<MemberOp>,
    ) -> Result<Result<Selected, Fault>> {
        let within = limits::check_key(key.len());
        let work = self.node().reader().select(cache, (key.clone(), at), kind, op);
        let selected = self.run(("get_members", Read, Cache(cache), Reads), within, work).await?;
        self.count_read(cache, &key, selected.as_ref().is_ok_and(|selected| selected.exists));
        Ok(selected)
    }

    pub(crate) async fn begin(&self, cache: &str, at: Option<Closed>) -> Result<Transaction> {
        self.check_use(cache)?;
        self.node().reader().begin(cache, at).await
    }

    /// Fails unless the caller may read the cache.
    pub(crate) fn check_use(&self, cache: &str) -> Result<()> {
        self.identity.require(Read, Cache(cache), "get")
    }

    /// Carries out an operation in a transaction, which may have been begun by another caller.
    pub(crate) async fn apply(
        &self,
        cache: &str,
        transaction: &mut Transaction,
        mut op: Op,
    ) -> Result<Outcome> {
        self.identity.require(if op.is_read() { Read } else { Write }, Cache(cache), "write")?;
        self.count_ops(cache, std::slice::from_ref(&op), &op.check_limits());
        op.origin = Some(self.requester().origin.clone());
        transaction.apply(op).await
    }

    /// Each write has had its role checked by [`Caller::apply`].
    pub(crate) async fn commit(
        &self,
        cache: &str,
        transaction: &mut Transaction,
        commit: Commit<'_>,
    ) -> Result<bool> {
        let work = transaction.commit(self.requester(), commit);
        self.run(("commit", Read, Cache(cache), Changes), Ok(()), work).await
    }

    pub(crate) fn scripts(&self) -> &Scripts {
        self.node().scripts()
    }
}
