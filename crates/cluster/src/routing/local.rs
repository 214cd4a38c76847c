//! Executes a command or a query on this node's own replica, for a peer or for the node itself.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Group, Meta};
use asof_core::shard::{Answer, Command, Obstacle, Ops, Query, Reply, WholeChange};
use asof_core::{
    Action, CacheId, Epoch, Error, Eviction, FormatVersion, Op, OutOfRange, ShardId, Thing,
    WallTime,
};
use asof_format::peer::{Read, ReadConsistency, Refusal};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::archived::{search_archive, until_recalled};
use super::meta_client::MetaClient;
use super::read_index::{ReadIndex, Shards};
use crate::env::{Wait, give_up_at, waiting};
use crate::memory::WriteAdmission;
use crate::replica::{Replica, Replicas};

/// How long a replica waits for an epoch to close before it redirects a read, or reports to the
/// clock the prepared batches that keep the epoch open.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(250);

pub(crate) struct LocalShards {
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) admission: Arc<WriteAdmission>,
    pub(crate) read_index: Arc<ReadIndex>,
}

impl LocalShards {
    /// Commits a command, if this node leads the shard. A write waits for its keys to be unlocked.
    pub(crate) async fn submit(&self, shard: ShardId, command: &Command) -> Result<Reply, Refusal> {
        let replica = self.replicas.get(shard).ok_or(Refusal::Elsewhere(None))?;
        let mut deadline = None;
        loop {
            let _room = match command {
                // The batch is prepared on its home already, and so keeps the epoch open. If room
                // takes a tick, it must give up its locks and try again.
                Command::Prepare { ops, home, .. } if *home != shard => {
                    let stuck = self.admission.budget.shedding.until_stuck_on_tick();
                    tokio::select! {
                        biased;
                        room = self.admission.admit(shard, ops) => room?,
                        () = stuck => return Ok(Reply::Locked),
                    }
                }
                Command::Write(ops) | Command::Prepare { ops, .. } => {
                    self.admission.admit(shard, ops).await?
                }
                Command::Stage { ops, .. } => {
                    Box::pin(self.admission.admit_staged(shard, ops)).await?
                }
                Command::Restore { cache, versions, .. } => {
                    Box::pin(self.admission.admit_versions(shard, *cache, versions)).await?
                }
                Command::LockCache { .. } | Command::Erase { .. } => {
                    self.admission.disk.check_not_full().map(|()| None)?
                }
                _ => None,
            };
            let unlocks = replica.cell.progress().unlocks;
            match (replica.submit(command.clone()).await?, command) {
                (Reply::Locked, Command::Write(_) | Command::Erase { .. })
                | (Reply::Draining, _) => {
                    Box::pin(until_unlocked(&replica, unlocks, &mut deadline)).await?;
                }
                (Reply::NotRecalled, _) => Box::pin(until_recalled(&mut deadline)).await?,
                (
                    Reply::NoCache,
                    Command::Write(Ops { cache, .. })
                    | Command::Prepare { ops: Ops { cache, .. }, .. }
                    | Command::Stage { ops: Ops { cache, .. }, .. }
                    | Command::LockCache { change: WholeChange { cache, .. }, .. },
                ) => Box::pin(self.sync_retention(*cache, &replica)).await?,
                (
                    Reply::Advanced { pending },
                    Command::Advance { closed, .. } | Command::AdvanceHorizons { closed, .. },
                ) if !pending.is_empty() => {
                    let closing = replica.cell.until(|progress| progress.closed >= closed.epoch);
                    let pending = Box::pin(timeout(CLOSE_TIMEOUT, closing))
                        .await
                        .map_or(pending, |()| Vec::new());
                    return Ok(Reply::Advanced { pending });
                }
                (reply, _) => return Ok(reply),
            }
        }
    }

    /// Sends the current retention to a shard that does not know `cache` yet. Fails if the cache
    /// has been dropped, or takes no writes.
    async fn sync_retention(&self, cache: CacheId, replica: &Replica) -> Result<(), Refusal> {
        let live = |meta: &Meta| match meta.catalog.cache(cache) {
            Some(entry) if !entry.dropped => {
                meta.catalog.check_not_restoring().map(|()| meta.retention.clone())
            }
            _ => Err(gone(meta, cache)),
        };
        let mut retention = self.meta.look_up(live).await?;
        if retention.index <= replica.cell.progress().retention {
            self.meta.catch_up().await?;
            retention = live(&self.meta.read())?;
        }
        // The caller's write was not applied, so it is safe to retry however this proposal ends.
        replica.submit(Command::Retain(retention)).await.map_err(|_| Refusal::Elsewhere(None))?;
        Ok(())
    }

    /// Whether this node may answer for the latest values of some keys after a `ReadIndex` round, which
    /// format 1 lacks. Where keys are evicted, only the leader may, since it chooses them by the reads
    /// that it has seen.
    pub(crate) fn may_use_read_index(&self, shard: ShardId, cache: CacheId) -> bool {
        let evicts = || {
            let meta = self.meta.read();
            meta.catalog.cache(cache).is_none_or(|it| it.settings.eviction != Eviction::None)
        };
        self.meta.locator.env.version() > FormatVersion::V1
            && (self.replicas.leaders.is_me(Group::Shard(shard)) || !evicts())
    }

    /// Waits until the replica has every write that was acknowledged before this call. On a follower,
    /// returns the wall time by which to judge expiry.
    async fn confirm(&self, replica: &Replica, read: &Read) -> Result<Option<WallTime>, Refusal> {
        let group = Group::Shard(read.shard);
        if read.query.is_get()
            && replica.raft.responsive_voters().len() > 1
            && self.may_use_read_index(read.shard, read.cache)
            && let Some(now) = self.read_index.confirm(Shards::from_slice(&[read.shard])).await
        {
            return Ok(Some(now).filter(|_| !self.replicas.leaders.is_me(group)));
        }
        replica.confirm_read().await.map(|()| None)
    }

    pub(crate) async fn read(&self, read: &Read) -> Result<Answer, Refusal> {
        let Read { shard, cache, consistency, query } = read;
        let replica = self.replicas.get(*shard).ok_or(Refusal::Elsewhere(None))?;
        let to_leader = || Refusal::Elsewhere(self.replicas.leaders.of(Group::Shard(*shard)));
        let (mut query, mut is_follower) = (Cow::Borrowed(query), false);
        match *consistency {
            ReadConsistency::Latest if replica.is_sole() => {}
            ReadConsistency::Latest => {
                if let Some(later) = Box::pin(self.confirm(&replica, read)).await? {
                    query.to_mut().now_mut().into_iter().for_each(|now| *now = later.max(*now));
                    is_follower = true;
                }
            }
            ReadConsistency::Closed(epoch) | ReadConsistency::Changes { last: epoch, .. } => {
                if replica.cell.progress().closed < epoch {
                    let closing = replica.cell.until(|progress| progress.closed >= epoch);
                    waiting(Wait::Tick, Box::pin(timeout(CLOSE_TIMEOUT, closing)))
                        .await
                        .map_err(|_| Refusal::Elsewhere(None))?;
                }
            }
        }
        let (query, mut deadline, mut found) = (&*query, None, None);
        loop {
            let is_short = query.is_get() || matches!(query, Query::Version { .. });
            let step = if is_short { None } else { Some(self.replicas.steps.next().await) };
            let mut shard = replica.cell.lock().await;
            let unlocks = replica.cell.progress().unlocks;
            let horizon = shard.retention().caches.get(cache).map(|cache| cache.horizon);
            let answer = match (*consistency, horizon) {
                (ReadConsistency::Latest, _) if shard.is_fenced() => Err(Obstacle::Locked),
                (ReadConsistency::Changes { after, .. }, Some(horizon)) if after < horizon => {
                    Err(Obstacle::TooOld { epoch: after, horizon })
                }
                _ => shard.query_with(*cache, query, found.take().as_deref()),
            };
            let is_archived = matches!(answer, Err(Obstacle::Archived));
            let search = is_archived.then(|| shard.search(*cache, query).map(Box::new)).flatten();
            drop((shard, step));

            match answer {
                Ok(answer) => {
                    if query.is_get() {
                        self.replicas.proposer.meter.read(query.keys().len());
                    }
                    return Ok(answer);
                }
                Err(Obstacle::TooOld { epoch, horizon }) => {
                    return Err(self.too_old(epoch, horizon));
                }
                Err(Obstacle::Locked) => {
                    Box::pin(until_unlocked(&replica, unlocks, &mut deadline)).await?
                }
                Err(Obstacle::Unsettled | Obstacle::NoCache) if is_follower => {
                    return Err(to_leader());
                }
                Err(Obstacle::Unsettled) => {
                    Box::pin(log_read(&replica, read, &mut deadline)).await?
                }
                // It waits for as long as the fold goes on.
                Err(Obstacle::Folding) => {
                    let waited = Box::pin(until_unlocked(&replica, unlocks, &mut None)).await;
                    waited.map_err(|_| Refusal::Elsewhere(None))?
                }
                Err(Obstacle::NoStage) => {
                    return Err(
                        Error::NotFound(Thing::Stage, "of that name any more".into()).into()
                    );
                }
                // A client would resume after `Unavailable` by counting rows, and so miss some.
                Err(Obstacle::Erased) => {
                    let why = "a key was erased while its versions were being listed; ask again";
                    return Err(Error::Invalid(why.into()).into());
                }
                Err(Obstacle::NoCache) => match *consistency {
                    ReadConsistency::Latest => {
                        Box::pin(self.sync_retention(*cache, &replica)).await?
                    }
                    ReadConsistency::Closed(epoch)
                    | ReadConsistency::Changes { last: epoch, .. } => {
                        return Err(self.lacks_cache(*cache, epoch, &replica));
                    }
                },
                Err(Obstacle::Archived) => {
                    let search = search.ok_or(Refusal::Elsewhere(None))?;
                    let search = search_archive(&self.replicas, read, search, &mut deadline);
                    found = waiting(Wait::Archive, Box::pin(search)).await?;
                }
                Err(Obstacle::NotClosed) => return Err(Refusal::Elsewhere(None)),
            }
        }
    }

    fn too_old(&self, epoch: Epoch, horizon: Epoch) -> Refusal {
        let read_time = self.meta.read().timeline.read_time().max(horizon);
        Error::TooOld(OutOfRange::epoch(epoch, horizon, read_time)).into()
    }

    /// The refusal for an unknown cache: retry elsewhere if this node lags, or else not found.
    fn lacks_cache(&self, cache: CacheId, epoch: Epoch, replica: &Replica) -> Refusal {
        let meta = self.meta.read();
        let behind =
            meta.timeline.read_time() < epoch || replica.cell.progress().retention < meta.urgent;
        let is_dropped = meta.catalog.is_gone(cache)
            || meta.catalog.cache(cache).is_some_and(|entry| entry.dropped);
        if behind || !is_dropped {
            return Refusal::Elsewhere(None);
        }
        gone(&meta, cache).into()
    }
}

fn gone(meta: &Meta, cache: CacheId) -> Error {
    let name = meta.catalog.cache(cache).map_or("of that name any more", |entry| &entry.name);
    Error::NotFound(Thing::Cache, name.into())
}

/// Puts a read in the log. That folds its keys, and deletes those that have expired, so that a node
/// with a slower wall clock cannot show them again.
async fn log_read(
    replica: &Replica,
    read: &Read,
    deadline: &mut Option<Instant>,
) -> Result<(), Refusal> {
    let ops = read.query.keys().iter().map(|key| Op::new(key.clone(), Action::Read)).collect();
    let touch = Command::Write(Ops { cache: read.cache, ops, return_outcomes: false });
    if deadline.is_some() {
        // The last try deleted nothing: the wall clock has stepped back since the read began.
        sleep(CLOSE_TIMEOUT).await;
    }
    if Instant::now() > *deadline.get_or_insert_with(give_up_at) {
        return Err(Refusal::Elsewhere(None));
    }
    // The read is safe to retry whether or not this was applied.
    replica.submit(touch).await.map(drop).map_err(|_| Refusal::Elsewhere(None))
}

/// Waits until any batch releases its locks, or fails at the deadline.
async fn until_unlocked(
    replica: &Replica,
    unlocks: u64,
    deadline: &mut Option<Instant>,
) -> Result<(), Refusal> {
    let deadline = *deadline.get_or_insert_with(give_up_at);
    let unlocked = replica.cell.until(|progress| progress.unlocks != unlocks);
    if Instant::now() < deadline
        && waiting(Wait::Lock, pin!(timeout_at(deadline, unlocked))).await.is_ok()
    {
        return Ok(());
    }
    let why = "the key is locked by a batch that has not finished; `asof status` may say why";
    Err(Error::Unavailable(why.into()).into())
}
