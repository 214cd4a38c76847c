//! Lets this node's own replicas, leaders or followers, answer reads of the latest state.
//!
//! The reads that wait together share a *round*, whatever their shards: one call to each peer, which asks
//! where it stands in those groups. No clock is trusted. `consensus::read_index` has the rule.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::{NodeId, ShardId, WallTime};
use asof_format::peer::{AskStandings, Standing, Standings};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use smallvec::SmallVec;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::search::Locator;
use crate::consensus::confirmed_lead;
use crate::env::{Wait, spawn, waiting};
use crate::replica::{Replica, gather};
use crate::rpc::Lane;

/// The next round starts after this long, even if one still waits for a slow peer or replica.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(5);
const PEER_TIMEOUT: Duration = Duration::from_millis(400);
/// How long a replica gets to catch up. After that the read goes to the leader.
const APPLY_TIMEOUT: Duration = Duration::from_millis(50);

pub(crate) type Shards = SmallVec<[ShardId; 16]>;

struct Reader {
    shards: Shards,
    /// Dropped if the round fails for any of its shards.
    confirmed: oneshot::Sender<WallTime>,
}

pub(crate) struct ReadIndex {
    locator: Arc<Locator>,
    readers: mpsc::UnboundedSender<Reader>,
}

/// A shard in a round.
enum Progress {
    Asking(Arc<Replica>, Vec<(NodeId, Standing)>),
    Applying,
    Ready,
    Failed,
}

impl ReadIndex {
    pub(crate) fn start(locator: Arc<Locator>) -> Arc<Self> {
        let (readers, waiting) = mpsc::unbounded_channel();
        let this = Arc::new(Self { locator, readers });
        this.locator.env.life.spawn(this.clone().run(waiting));
        this
    }

    /// Waits until this node's replicas of these shards have every write that was committed before
    /// this call. Returns the wall time by which to judge expiry, which no leader's clock is ahead of,
    /// or `None` if the leaders must answer themselves. Ask `LocalShards::may_use_read_index` first.
    pub(crate) async fn confirm(&self, shards: Shards) -> Option<WallTime> {
        let (confirmed, answer) = oneshot::channel();
        self.readers.send(Reader { shards, confirmed }).ok()?;
        waiting(Wait::Peer, answer).await.ok()
    }

    /// This node's answer to a peer's round.
    pub(crate) fn standings(&self, AskStandings(shards): AskStandings) -> Standings {
        let Locator { env, replicas, .. } = &*self.locator;
        let shards = shards.into_iter().map(|shard| replicas.get(shard)?.raft.standing());
        Standings { now: env.now(), shards: shards.collect() }
    }

    async fn run(self: Arc<Self>, mut waiting: mpsc::UnboundedReceiver<Reader>) {
        while let Some(first) = waiting.recv().await {
            gather(|| waiting.len() as u64).await;
            let others = std::iter::from_fn(|| waiting.try_recv().ok());
            let round = self.clone().round([first].into_iter().chain(others).collect());
            let mut round = Box::pin(round);
            if timeout(STRAGGLER_TIMEOUT, &mut round).await.is_err() {
                spawn(round);
            }
        }
    }

    /// Starts a shard with this node's own standing, and adds it to the questions for its voters.
    fn begin(&self, shard: ShardId, questions: &mut BTreeMap<NodeId, Vec<ShardId>>) -> Progress {
        let Locator { env, replicas, .. } = &*self.locator;
        let Some(replica) = replicas.get(shard) else { return Progress::Failed };
        for voter in replica.raft.responsive_voters().into_iter().filter(|&voter| voter != env.id) {
            questions.entry(voter).or_default().push(shard);
        }
        let own = replica.raft.standing().map(|standing| (env.id, standing));
        Progress::Asking(replica, own.into_iter().collect())
    }

    async fn round(self: Arc<Self>, mut readers: Vec<Reader>) {
        let Locator { env, peers, .. } = &*self.locator;
        let (mut shards, mut questions) = (BTreeMap::new(), BTreeMap::new());
        for &shard in readers.iter().flat_map(|reader| &reader.shards) {
            shards.entry(shard).or_insert_with(|| self.begin(shard, &mut questions));
        }
        let ask = |(peer, asked): (NodeId, Vec<ShardId>)| async move {
            let call = AskStandings(asked.clone());
            (peer, asked, peers.call(peer, Lane::Control, call, PEER_TIMEOUT).await)
        };
        let mut calls: FuturesUnordered<_> = questions.into_iter().map(ask).collect();
        let (mut applying, mut now) = (FuturesUnordered::new(), env.now());
        loop {
            for (&shard, progress) in &mut shards {
                let Progress::Asking(replica, standings) = progress else { continue };
                *progress = match confirmed_lead(standings) {
                    Some((_, entry)) if replica.raft.has_applied(entry) => Progress::Ready,
                    Some((vote, entry)) => {
                        let raft = replica.raft.clone();
                        applying.push(async move {
                            (shard, timeout(APPLY_TIMEOUT, raft.apply_up_to(vote, entry)).await)
                        });
                        Progress::Applying
                    }
                    None if calls.is_empty() => Progress::Failed,
                    None => continue,
                };
            }
            let is = |shard: &ShardId, wanted: fn(&Progress) -> bool| wanted(&shards[shard]);
            readers.retain(|reader| {
                !reader.shards.iter().any(|shard| is(shard, |it| matches!(it, Progress::Failed)))
            });
            let is_ready = |reader: &mut Reader| {
                reader.shards.iter().all(|shard| is(shard, |it| matches!(it, Progress::Ready)))
            };
            readers.extract_if(.., is_ready).for_each(|reader| _ = reader.confirmed.send(now));
            if readers.is_empty() {
                return;
            }

            tokio::select! {
                biased;
                Some((peer, asked, answer)) = calls.next() => {
                    let Ok(answer) = answer else { continue };
                    for (shard, standing) in asked.iter().zip(answer.shards) {
                        if let (Some(Progress::Asking(_, all)), Some(standing)) = (shards.get_mut(shard), standing) {
                            now = if standing.lead.is_some() { now.max(answer.now) } else { now };
                            all.push((peer, standing));
                        }
                    }
                }
                Some((shard, applied)) = applying.next() => {
                    shards.insert(shard, if applied == Ok(true) { Progress::Ready } else { Progress::Failed });
                }
                else => return,
            }
        }
    }
}
