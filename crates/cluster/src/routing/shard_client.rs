//! Sends commands and reads to a shard, on this node or on a peer.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::Group;
use asof_core::shard::{Answer, Command, Reply};
use asof_core::{Error, NodeId, Result, ShardId};
use asof_format::peer::{Read, ReadConsistency, Refusal, Submit};
use tokio::time::{Instant, sleep};

use super::local::LocalShards;
use super::search::Locator;
use crate::env::{REQUEST_TIMEOUT, give_up_at};
use crate::state::Floor;

/// A read at a closed epoch is retried on another replica after this long.
const SNAPSHOT_READ_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct ShardClient {
    pub(crate) locator: Arc<Locator>,
    pub(crate) local: LocalShards,
}

impl ShardClient {
    pub(crate) fn floor(&self) -> &Floor {
        self.locator.replicas.proposer.floor()
    }

    pub(crate) async fn submit(&self, shard: ShardId, command: Command) -> Result<Reply> {
        let (env, mut search) =
            (&self.locator.env, self.locator.search(Group::Shard(shard), false));
        loop {
            let to = search.target();
            let answer = if to == env.id {
                self.local.submit(shard, &command).await
            } else {
                let (floor, version) = (self.floor().get(), env.version());
                let call = Submit { shard, floor, command: command.clone(), version };
                self.floor().detach(Box::pin(self.locator.write_call(to, call)).await.flatten())
            };
            match answer {
                Ok(reply) => return Ok(reply),
                Err(refusal) => Box::pin(search.again(to, refusal)).await?,
            }
        }
    }

    /// Reads a closed epoch, or the latest values of keys, from this node's replica if that can answer.
    /// Anything else about the latest state comes from the leader.
    pub(crate) async fn read(&self, read: Read) -> Result<Answer> {
        let any_replica = !matches!(read.consistency, ReadConsistency::Latest);
        let here_first = any_replica
            || read.query.is_get() && self.local.may_use_read_index(read.shard, read.cache);
        let mut search = self.locator.search(Group::Shard(read.shard), here_first);
        let time_limit = if any_replica { SNAPSHOT_READ_TIMEOUT } else { REQUEST_TIMEOUT };
        loop {
            let to = search.target();
            match self.read_from(to, &read, time_limit).await {
                Ok(answer) => return Ok(answer),
                Err(Refusal::Failed(damage @ Error::Damaged(_))) if any_replica => {
                    return Box::pin(self.read_around(to, &read)).await.unwrap_or(Err(damage));
                }
                Err(refusal) => search.again(to, refusal).await?,
            }
        }
    }

    /// Asks each replica but one whose archive is damaged, until one has an answer.
    async fn read_around(&self, damaged: NodeId, read: &Read) -> Option<Result<Answer>> {
        let holders = self.locator.reachable_holders(Group::Shard(read.shard));
        for node in holders.into_iter().filter(|&node| node != damaged) {
            match self.read_from(node, read, SNAPSHOT_READ_TIMEOUT).await {
                Ok(answer) => return Some(Ok(answer)),
                Err(Refusal::Failed(Error::Damaged(_)) | Refusal::Elsewhere(_)) => {}
                Err(Refusal::Failed(error)) => return Some(Err(error)),
            }
        }
        None
    }

    /// Asks one replica and no other, giving it time to catch up.
    pub(crate) async fn read_only_from(&self, node: NodeId, read: &Read) -> Result<Answer> {
        let (shard, deadline) = (read.shard, give_up_at());
        loop {
            match self.read_from(node, read, REQUEST_TIMEOUT).await {
                Ok(answer) => return Ok(answer),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(_) if self.locator.peers.is_up(node) && Instant::now() < deadline => {
                    sleep(Duration::from_millis(50)).await;
                }
                Err(_) => {
                    let name = self.local.meta.read().roster.name(node);
                    return Err(Error::Unavailable(format!(
                        "the copy of shard {shard} on {name} cannot be compared: it is down or behind"
                    )));
                }
            }
        }
    }

    pub(crate) async fn read_from(
        &self,
        node: NodeId,
        read: &Read,
        time_limit: Duration,
    ) -> Result<Answer, Refusal> {
        if node == self.locator.env.id {
            return self.local.read(read).await;
        }
        self.floor().detach(Box::pin(self.locator.read_call(node, read.clone(), time_limit)).await?)
    }
}
