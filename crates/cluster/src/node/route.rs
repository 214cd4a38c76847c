//! Takes a request to a node that can carry it out: this one if it can, or else a peer.
//!
//! A request is tried again only when it is known to have done nothing. A write whose reply is lost
//! is reported as unknown.
//!
//! A future is as large as its largest branch, and is copied each time it is wrapped in another. So
//! here and in `answer`, the branches that a local request seldom takes are boxed.

use std::time::Duration;

use asof_core::meta::{self, Group};
use asof_core::shard::{Answer, Command, Reply};
use asof_core::{Epoch, Error, NodeId, Result, ShardId};
use tokio::time::{Instant, sleep, timeout};

use super::Host;
use crate::deadline::{PATIENCE, give_up_at};
use crate::peer::{Lane, MetaAnswer, MetaCall, Need, Question, Request, Undelivered};
use crate::raft::Refusal;

/// A peer that is alive answers a write sooner than this, one way or the other.
const WRITE_CALL: Duration = Duration::from_secs(45);
/// A read at a closed epoch moves on to another replica after this long.
const SNAPSHOT_CALL: Duration = Duration::from_secs(2);

/// The search for a node that can answer for a group.
struct Search<'a> {
    host: &'a Host,
    group: Group,
    /// Whether a follower will do.
    any_replica: bool,
    tries: u32,
    deadline: Option<Instant>,
    tip: Option<NodeId>,
}

impl Search<'_> {
    fn target(&mut self) -> NodeId {
        let Self { host, group, .. } = *self;
        if self.any_replica && self.tries == 0 && host.raft(group).is_some() {
            return host.id;
        }
        let leader = self.tip.take().or(host.leadership(group).leader);
        // Every other try goes round the holders, which hear of a new leader before others do.
        if let Some(leader) =
            leader.filter(|&id| self.tries.is_multiple_of(2) && host.peers.is_up(id))
        {
            return leader;
        }
        let holders = host.reachable_holders(group);
        let turn = (self.tries / 2) as usize % holders.len().max(1);
        holders.get(turn).copied().or(leader).unwrap_or(host.id)
    }

    /// Waits for the next try, unless there is no point in one.
    async fn again(&mut self, tried: NodeId, refusal: Refusal) -> Result<()> {
        self.tip = match refusal {
            Refusal::Failed(error) => return Err(error),
            Refusal::Elsewhere(tip) => {
                tip.filter(|&tip| tip != tried && self.host.peers.is_up(tip))
            }
        };
        let deadline = *self.deadline.get_or_insert_with(give_up_at);
        if Instant::now() >= deadline || self.host.stopped.is_cancelled() {
            return Err(Error::Unavailable(self.host.why_unavailable(self.group)));
        }
        self.tries += 1;
        if self.tip.is_some() {
            self.tries += self.tries % 2;
        }
        if self.tries > 2 {
            sleep(Duration::from_millis(self.tries.min(20).into())).await;
        }
        Ok(())
    }
}

impl Host {
    fn search(&self, group: Group, any_replica: bool) -> Search<'_> {
        Search { host: self, group, any_replica, tries: 0, deadline: None, tip: None }
    }

    fn reachable_holders(&self, group: Group) -> Vec<NodeId> {
        let meta = self.meta.read();
        let holders = meta.roster.placements.get(&group).into_iter().flat_map(|p| &p.holders);
        holders.copied().filter(|&id| self.peers.is_up(id)).collect()
    }

    fn lost(&self, to: NodeId, undelivered: Undelivered, writes: bool) -> Refusal {
        if undelivered == Undelivered::NotSent || !writes {
            return Refusal::Elsewhere(None);
        }
        let name = self.meta.read().roster.name(to);
        Error::Unknown(format!("{name} took it, and then stopped answering")).into()
    }

    /// Takes the floor that a peer sends with its answer.
    fn with_floor<T>(&self, answer: Result<(T, Epoch), Refusal>) -> Result<T, Refusal> {
        answer.map(|(answer, floor)| {
            self.commons.saw(floor);
            answer
        })
    }

    /// Commits a command to a shard.
    pub(crate) async fn submit(&self, shard: ShardId, command: Command) -> Result<Reply> {
        let mut search = self.search(Group::Shard(shard), false);
        loop {
            let to = search.target();
            let answer = if to == self.id {
                self.submit_here(shard, &command).await
            } else {
                let floor = self.commons.floor();
                let request = Request::Submit { shard, floor, command: command.clone() };
                match Box::pin(self.peers.call(to, Lane::Requests, &request, WRITE_CALL)).await {
                    Ok(answer) => self.with_floor(answer),
                    Err(undelivered) => Err(self.lost(to, undelivered, true)),
                }
            };
            match answer {
                Ok(reply) => return Ok(reply),
                Err(refusal) => Box::pin(search.again(to, refusal)).await?,
            }
        }
    }

    /// Asks a shard: its leader for the latest state, and otherwise the nearest replica.
    pub(super) async fn query(&self, shard: ShardId, question: Question) -> Result<Answer> {
        let mut search = self.search(Group::Shard(shard), !matches!(question.need, Need::Latest));
        let patience = if search.any_replica { SNAPSHOT_CALL } else { PATIENCE };
        loop {
            let to = search.target();
            match self.query_node(to, shard, &question, patience).await {
                Ok(answer) => return Ok(answer),
                Err(refusal) => search.again(to, refusal).await?,
            }
        }
    }

    pub(super) async fn query_node(
        &self,
        to: NodeId,
        shard: ShardId,
        question: &Question,
        patience: Duration,
    ) -> Result<Answer, Refusal> {
        if to == self.id {
            return self.query_here(shard, question).await;
        }
        let request = Request::Query(shard, question.clone());
        let answer = Box::pin(self.peers.call(to, Lane::Requests, &request, patience)).await;
        self.with_floor(answer.map_err(|undelivered| self.lost(to, undelivered, false))?)
    }

    pub(super) async fn ask_meta(&self, call: MetaCall) -> Result<MetaAnswer> {
        let writes = matches!(call, MetaCall::Submit { .. });
        let mut search = self.search(Group::Meta, false);
        loop {
            let to = search.target();
            let answer = if to == self.id {
                self.meta_here(call.clone()).await
            } else {
                let (request, patience) =
                    (Request::Meta(call.clone()), if writes { WRITE_CALL } else { PATIENCE });
                let answer = self.peers.call(to, Lane::Requests, &request, patience).await;
                answer.unwrap_or_else(|undelivered| Err(self.lost(to, undelivered, writes)))
            };
            match answer {
                Ok(answer) => return Ok(answer),
                Err(refusal) => search.again(to, refusal).await?,
            }
        }
    }

    /// Commits a command to meta, and gives this node's own copy a moment to show it.
    pub(crate) async fn commit(&self, actor: &str, command: meta::Command) -> Result<meta::Reply> {
        let answer = self.ask_meta(MetaCall::Submit { actor: actor.into(), command }).await?;
        _ = timeout(SNAPSHOT_CALL, self.meta.until_applied(answer.applied)).await;
        Ok(answer.reply)
    }

    /// Waits until this node's meta has all that was committed when this was called.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let applied = self.ask_meta(MetaCall::Confirm).await?.applied;
        timeout(PATIENCE, self.meta.until_applied(applied)).await.map_err(|_| {
            let Self { admission, options, .. } = self;
            Error::Unavailable(format!(
                "{} is not getting the meta log; check that its peers can reach it at {}",
                admission.name, options.address
            ))
        })
    }

    /// Looks something up in meta. Before saying that it is missing, catches up and looks again,
    /// since it may have been made a moment ago through another node.
    pub(super) async fn look_up<T>(&self, find: impl Fn(&meta::Meta) -> Result<T>) -> Result<T> {
        let found = find(&self.meta.read());
        if !matches!(found, Err(Error::NotFound(..) | Error::TooNew(_))) {
            return found;
        }
        Box::pin(self.catch_up()).await?;
        find(&self.meta.read())
    }
}
