//! Carries out a request on this node's own replicas, for a peer or for the node itself.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{self, Member, Standing};
use asof_core::shard::{Answer, Command, Obstacle, Ops, Query, Reply, View};
use asof_core::{Action, CacheId, Epoch, Error, NodeId, Op, OutOfRange, Result, ShardId, Thing};
use postcard::to_stdvec;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::start::wrong_shards;
use super::{Host, Phase};
use crate::deadline::give_up_at;
use crate::disk::Admission;
use crate::peer::{MetaAnswer, MetaCall, Need, Pong, Question, Request, Welcome};
use crate::raft::{Output, Proposal, Refusal};
use crate::replica::Replica;

/// How long a replica waits to close an epoch before it sends a reader elsewhere, or tells the
/// clock of the batches that are in the way.
const CLOSING: Duration = Duration::from_millis(250);

impl Host {
    /// The encoded reply to a peer.
    pub(crate) async fn answer(
        self: Arc<Self>,
        from: NodeId,
        request: Request,
    ) -> postcard::Result<Vec<u8>> {
        match request {
            Request::Ping => to_stdvec(&self.pong(from)),
            Request::Report => to_stdvec(&self.report()),
            Request::Join { id, member, shards } => {
                to_stdvec(&Box::pin(self.admit_member(id, member, shards)).await)
            }
            Request::Raft(group, call) => match Box::pin(self.raft_for_peer(group)).await {
                Some(raft) => to_stdvec(&raft.answer(call).await),
                None => to_stdvec(&None::<()>),
            },
            Request::Submit { shard, floor, command } => {
                self.commons.saw(floor);
                let reply = Box::pin(self.submit_here(shard, &command)).await;
                to_stdvec(&reply.map(|reply| (reply, self.commons.floor())))
            }
            Request::Query(shard, mut question) => {
                // Expiry goes by the clock of the node that would log it.
                if let Query::Get { view: View::Latest(now), .. } | Query::History { now, .. } =
                    &mut question.query
                {
                    *now = self.now();
                }
                let answer = Box::pin(self.query_here(shard, &question)).await;
                to_stdvec(&answer.map(|answer| (answer, self.commons.floor())))
            }
            Request::Meta(call) => to_stdvec(&Box::pin(self.meta_here(call)).await),
            Request::AtWork(batch) => to_stdvec(&self.batches.lock().contains(&batch)),
            Request::Farewell => {
                self.peers.see_off(from).await;
                to_stdvec(&true)
            }
        }
    }

    pub(super) fn pong(&self, to: NodeId) -> Pong {
        let applied = self.meta.applied();
        // A newcomer that has yet to hear of the founding knows of no removal.
        let is_member = {
            let meta = self.meta.read();
            !meta.is_founded() || meta.roster.members.contains_key(&to)
        };
        let leads = self.groups().filter(|&group| self.leads(group));
        Pong {
            now: self.now(),
            willing: self.phase() == Phase::Serving && !self.is_stalled(),
            linked: self.peers.is_up(to),
            meta: (applied, is_member),
            leads: leads.map(|group| (group, self.leadership(group))).collect(),
        }
    }

    async fn admit_member(
        &self,
        id: NodeId,
        member: Member,
        shards: Option<u16>,
    ) -> Result<Welcome> {
        if let Some(asked) = shards.filter(|&asked| asked != self.admission.shards) {
            return Err(Error::Invalid(wrong_shards(self.admission.shards, asked)));
        }
        self.catch_up().await?;
        // A node that lost its data comes back with a new id, under its old name or address.
        let replaces = (self.meta.read().roster.members.iter())
            .filter(|(_, old)| old.address == member.address || old.name == member.name)
            .filter(|(old_id, old)| **old_id != id && old.standing != Standing::Leaving)
            .map(|(old, _)| *old)
            .filter(|&old| !self.peers.is_up(old))
            .collect();
        let actor = member.address.clone();
        self.commit(&actor, meta::Command::Join { id, member, replaces }).await?;

        let joined_at = self.meta.applied();
        let members = self.meta.read().roster.members.clone();
        let behind = || Error::Unavailable("it is behind on the meta log".into());
        let name = members.get(&id).ok_or_else(behind)?.name.clone();
        Ok(Welcome {
            admission: Admission { name, joined_at, ..self.admission.clone() },
            members: members.into_iter().map(|(id, member)| (id, member.address)).collect(),
        })
    }

    pub(crate) async fn meta_here(&self, call: MetaCall) -> Result<MetaAnswer, Refusal> {
        let ticks = matches!(call, MetaCall::Tick);
        let reply = match call {
            MetaCall::Submit { actor, command } => {
                self.check_disk_takes_writes()?;
                let entry = Arc::new(meta::Entry { now: self.now(), actor, command });
                match self.meta_raft.propose(Proposal::Meta(entry)).await? {
                    Output::Meta(reply) => reply?,
                    _ => meta::Reply::Done,
                }
            }
            MetaCall::Confirm | MetaCall::Tick => {
                self.meta_raft.confirm_read().await.map(|_| meta::Reply::Done)?
            }
        };
        let write_time = self.meta.read().timeline.write_time();
        if ticks {
            self.clock.demand(write_time);
        }
        Ok(MetaAnswer { applied: self.meta.applied(), write_time, reply })
    }

    /// Commits a command, if this node leads the shard. Waits out the locks that are in its way.
    pub(crate) async fn submit_here(
        &self,
        shard: ShardId,
        command: &Command,
    ) -> Result<Reply, Refusal> {
        let replica = self.replica(shard).ok_or(Refusal::Elsewhere(None))?;
        let mut deadline = None;
        loop {
            if let Command::Write(ops) | Command::Prepare { ops, .. } = command {
                self.admit(shard, ops).await?;
            }
            let unlocks = replica.cell.progress().unlocks;
            match (replica.submit(command.clone()).await?, command) {
                (Reply::Locked, Command::Write(_)) => {
                    Box::pin(until_unlocked(&replica, unlocks, &mut deadline)).await?;
                }
                (Reply::NoCache, Command::Write(ops) | Command::Prepare { ops, .. }) => {
                    Box::pin(self.introduce(ops.cache, &replica)).await?;
                }
                (Reply::Advanced { pending }, Command::Advance { closed, .. })
                    if !pending.is_empty() =>
                {
                    let closing = replica.cell.until(|progress| progress.closed >= closed.epoch);
                    let pending =
                        Box::pin(timeout(CLOSING, closing)).await.map_or(pending, |()| Vec::new());
                    return Ok(Reply::Advanced { pending });
                }
                (reply, _) => return Ok(reply),
            }
        }
    }

    /// Tells a shard of a cache that is newer than its retention; fails if the cache is gone.
    async fn introduce(&self, cache: CacheId, replica: &Replica) -> Result<(), Refusal> {
        let live = |meta: &meta::Meta| match meta.catalog.cache(cache) {
            Some(entry) if !entry.dropped => Ok(meta.retention.clone()),
            entry => Err(dropped(entry.map(|entry| entry.name.as_str()))),
        };
        let mut retention = self.look_up(live).await?;
        if retention.index <= replica.cell.progress().retention {
            self.catch_up().await?;
            retention = live(&self.meta.read())?;
        }
        // The caller's write has not been tried, whatever becomes of this one.
        replica.submit(Command::Retain(retention)).await.map_err(|_| Refusal::Elsewhere(None))?;
        Ok(())
    }

    pub(super) async fn query_here(
        &self,
        shard: ShardId,
        question: &Question,
    ) -> Result<Answer, Refusal> {
        let Question { cache, need, query } = question;
        let replica = self.replica(shard).ok_or(Refusal::Elsewhere(None))?;
        match *need {
            Need::Latest => replica.confirm_read().await?,
            Need::Closed(epoch) | Need::Changes { last: epoch, .. } => {
                if replica.cell.progress().closed < epoch {
                    let closing = replica.cell.until(|progress| progress.closed >= epoch);
                    Box::pin(timeout(CLOSING, closing))
                        .await
                        .map_err(|_| Refusal::Elsewhere(None))?;
                }
            }
        }
        let mut deadline = None;
        loop {
            let is_short = matches!(query, Query::Get { .. } | Query::Version { .. });
            let step = if is_short { None } else { Some(self.commons.steps.next().await) };
            let mut shard = replica.cell.lock().await;
            let unlocks = replica.cell.progress().unlocks;
            let horizon = shard.retention().caches.get(cache).map(|cache| cache.horizon);
            let answer = match (*need, horizon) {
                (Need::Changes { after, .. }, Some(horizon)) if after < horizon => {
                    Err(Obstacle::TooOld { epoch: after, horizon })
                }
                _ => shard.query(*cache, query),
            };
            self.commons.saw(shard.write_time());
            drop((shard, step));

            match answer {
                Ok(answer) => {
                    if matches!(query, Query::Get { .. }) {
                        self.commons.meter.read(1);
                    }
                    return Ok(answer);
                }
                Err(Obstacle::TooOld { epoch, horizon }) => {
                    return Err(self.too_old(epoch, horizon));
                }
                Err(Obstacle::Locked) => {
                    Box::pin(until_unlocked(&replica, unlocks, &mut deadline)).await?
                }
                Err(Obstacle::Expired) => {
                    Box::pin(self.log_expiry(&replica, question, &mut deadline)).await?;
                }
                Err(Obstacle::NoCache) => match *need {
                    Need::Latest => Box::pin(self.introduce(*cache, &replica)).await?,
                    Need::Closed(epoch) | Need::Changes { last: epoch, .. } => {
                        return Err(self.lacks_cache(*cache, epoch, &replica));
                    }
                },
                Err(Obstacle::NotClosed) => return Err(Refusal::Elsewhere(None)),
            }
        }
    }

    /// Deletes a key that a reader found expired, so that no slower clock can bring it back.
    async fn log_expiry(
        &self,
        replica: &Replica,
        question: &Question,
        deadline: &mut Option<Instant>,
    ) -> Result<(), Refusal> {
        let (Query::Get { key, .. } | Query::History { key, .. }) = &question.query else {
            return Err(Refusal::Elsewhere(None));
        };
        let ops = vec![Op::new(key.clone(), Action::Read)];
        let touch = Command::Write(Ops { cache: question.cache, ops, return_outcomes: false });
        if deadline.is_some() {
            // The last try deleted nothing: the wall clock has stepped back since the read began.
            sleep(CLOSING).await;
        }
        if Instant::now() > *deadline.get_or_insert_with(give_up_at) {
            return Err(Refusal::Elsewhere(None));
        }
        // To the reader it makes no difference whether this was applied.
        replica.submit(touch).await.map(drop).map_err(|_| Refusal::Elsewhere(None))
    }

    fn too_old(&self, epoch: Epoch, horizon: Epoch) -> Refusal {
        let read_time = self.meta.read().timeline.read_time().max(horizon);
        Error::TooOld(OutOfRange::epoch(epoch, horizon, read_time)).into()
    }

    /// A replica lacks a cache because it has not heard of it yet, or because it is gone.
    fn lacks_cache(&self, cache: CacheId, epoch: Epoch, replica: &Replica) -> Refusal {
        let meta = self.meta.read();
        let entry = meta.catalog.cache(cache);
        let behind =
            meta.timeline.read_time() < epoch || replica.cell.progress().retention < meta.urgent;
        if behind || entry.is_some_and(|entry| !entry.dropped) {
            return Refusal::Elsewhere(None);
        }
        dropped(entry.map(|entry| entry.name.as_str())).into()
    }
}

fn dropped(name: Option<&str>) -> Error {
    Error::NotFound(Thing::Cache, name.unwrap_or("of that name any more").into())
}

/// Waits until some batch has let go of its locks.
async fn until_unlocked(
    replica: &Replica,
    unlocks: u64,
    deadline: &mut Option<Instant>,
) -> Result<(), Refusal> {
    let deadline = *deadline.get_or_insert_with(give_up_at);
    let unlocked = replica.cell.until(|progress| progress.unlocks != unlocks);
    if Instant::now() < deadline && timeout_at(deadline, unlocked).await.is_ok() {
        return Ok(());
    }
    let why = "the key is locked by a batch that has not finished; `asof status` may say why";
    Err(Error::Unavailable(why.into()).into())
}
