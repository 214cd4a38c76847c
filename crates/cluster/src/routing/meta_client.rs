//! Commits to meta through its leader, and looks things up in this node's copy.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Entry, Group, Meta, Reply};
use asof_core::{CacheId, Epoch, Error, Result, Thing};
use asof_format::log::Commands;
use asof_format::peer::{MetaAnswer, MetaCall, Refusal};
use parking_lot::RwLockReadGuard;
use tokio::time::{timeout, timeout_at};

use super::clock_handle::ClockHandle;
use super::search::Locator;
use crate::consensus::Output;
use crate::env::{REQUEST_TIMEOUT, give_up_at};
use crate::state::MetaCell;
use crate::storage::DiskSpace;

/// How long to wait for this node's meta replica to apply a committed command.
const APPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// The timeout of an optional catch-up, which would only make an answer fresher.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(500);
/// A tick request is repeated after this long, in case the meta leader has changed.
const TICK_RETRY_DELAY: Duration = Duration::from_millis(300);

pub(crate) struct MetaClient {
    pub(crate) locator: Arc<Locator>,
    pub(crate) clock: ClockHandle,
    pub(crate) disk: Arc<DiskSpace>,
}

impl MetaClient {
    pub(crate) fn cell(&self) -> &MetaCell {
        &self.locator.replicas.meta
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Meta> {
        self.cell().read()
    }

    /// Executes a call if this node leads meta.
    pub(crate) async fn answer(&self, call: MetaCall) -> Result<MetaAnswer, Refusal> {
        let (raft, ticks) = (&self.locator.replicas.meta_raft, matches!(call, MetaCall::Tick));
        let reply = match call {
            MetaCall::Submit { actor, command } => {
                self.disk.check_not_full()?;
                let entry = Arc::new(Entry { now: self.locator.env.now(), actor, command });
                match raft.propose(Commands::Meta(entry)).await? {
                    Output::Meta(reply) => reply?,
                    _ => Reply::Done,
                }
            }
            MetaCall::Confirm | MetaCall::Tick => raft.confirm_read().await.map(|_| Reply::Done)?,
        };
        let write_time = self.read().timeline.write_time();
        if ticks {
            self.clock.demand(write_time);
        }
        Ok(MetaAnswer { applied: self.cell().applied(), write_time, reply })
    }

    async fn ask(&self, call: MetaCall) -> Result<MetaAnswer> {
        let mut search = self.locator.search(Group::Meta, false);
        loop {
            let to = search.target();
            let answer = match call.clone() {
                call if to == self.locator.env.id => self.answer(call).await,
                call @ MetaCall::Submit { .. } => self.locator.write_call(to, call).await.flatten(),
                call => self.locator.read_call(to, call, REQUEST_TIMEOUT).await.flatten(),
            };
            match answer {
                Ok(answer) => return Ok(answer),
                Err(refusal) => search.again(to, refusal).await?,
            }
        }
    }

    /// Commits a command, and waits up to `APPLY_TIMEOUT` for this node's replica to apply it.
    pub(crate) async fn commit(&self, actor: &str, command: Command) -> Result<Reply> {
        let answer = self.ask(MetaCall::Submit { actor: actor.into(), command }).await?;
        _ = timeout(APPLY_TIMEOUT, self.cell().until_applied(answer.applied)).await;
        Ok(answer.reply)
    }

    /// Waits until this node's meta has applied everything committed before this call.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let applied = self.ask(MetaCall::Confirm).await?.applied;
        timeout(REQUEST_TIMEOUT, self.cell().until_applied(applied)).await.map_err(|_| {
            let env = &self.locator.env;
            Error::Unavailable(format!(
                "{} is not getting the meta log; check that its peers can reach it at {}",
                env.name(),
                env.options.address
            ))
        })
    }

    /// The cluster's write-time, even if this node is not getting the meta log.
    pub(crate) async fn write_time_of_leader(&self) -> Result<Epoch> {
        Ok(self.ask(MetaCall::Confirm).await?.write_time)
    }

    /// A best-effort catch-up: skipped without a meta leader, and limited to `CATCH_UP_TIMEOUT`.
    pub(crate) async fn try_catch_up(&self) {
        if self.locator.reaches_meta() {
            _ = timeout(CATCH_UP_TIMEOUT, self.catch_up()).await;
        }
    }

    /// Looks something up. Before saying that it is missing, catches up and looks again, since it
    /// may have been made a moment ago through another node.
    pub(crate) async fn look_up<T>(&self, find: impl Fn(&Meta) -> Result<T>) -> Result<T> {
        let found = find(&self.read());
        if !matches!(found, Err(Error::NotFound(..) | Error::TooNew(_))) {
            return found;
        }
        Box::pin(self.catch_up()).await?;
        find(&self.read())
    }

    pub(crate) async fn live_cache(&self, name: &str) -> Result<CacheId> {
        self.look_up(|meta| meta.catalog.live(name)).await
    }

    /// Runs a request on the cache `name`, and retries once if the cache is not found. It may have
    /// been dropped and created again before this node's meta has caught up.
    pub(crate) async fn on_cache<T, F>(&self, name: &str, request: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        for is_last in [false, true] {
            match request().await {
                Err(Error::NotFound(Thing::Cache, _)) if !is_last => {
                    Box::pin(self.catch_up()).await?
                }
                Err(Error::NotFound(Thing::Cache, _)) => {}
                answer => return answer,
            }
        }
        Err(Error::NotFound(Thing::Cache, name.into()))
    }

    /// Requests a tick, and waits until the epoch that is open at this call has been published.
    pub(crate) async fn tick(&self) -> Result<()> {
        let published = async {
            let epoch = self.ask(MetaCall::Tick).await?.write_time;
            let reached = || self.cell().until(move |meta| meta.timeline.read_time() >= epoch);
            while timeout(TICK_RETRY_DELAY, reached()).await.is_err() {
                if self.read().timeline.write_time() <= epoch {
                    self.ask(MetaCall::Tick).await?;
                }
            }
            Ok::<_, Error>(())
        };
        if let Ok(Ok(())) = timeout_at(give_up_at(), published).await {
            return Ok(());
        }
        let read_time = self.read().timeline.read_time();
        Err(Error::Unavailable(format!(
            "`now` needs a tick, but the clock is stuck: {}. Use `read-time` (epoch {read_time}), \
             which needs none",
            self.why_stuck()
        )))
    }

    /// Why the clock does not tick, judged from local state only.
    pub(crate) fn why_stuck(&self) -> String {
        let leaderless = self.locator.group_without_quorum();
        (leaderless
            .map(|group| self.locator.why_unavailable(group))
            .or_else(|| self.disk.problem()))
        .unwrap_or_else(|| "a shard has not closed its epoch; `asof status` says which".into())
    }
}
