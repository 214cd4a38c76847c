//! Starting a node, as the founder of a cluster, a newcomer or a returning member; and stopping it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Group, Member};
use asof_core::{Error, NodeId, check_node_name, limits};
use futures_util::future::{join_all, try_join_all};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Host, Node, Phase};
use crate::cell::MetaCell;
use crate::deadline::PATIENCE;
use crate::disk::{Admission, Contents, Folder, Identity, Stage};
use crate::options::WallClock;
use crate::peer::{Caller, Card, Link, NoLink, PING_EVERY, Peers, Request, Welcome};
use crate::raft::RaftGroup;
use crate::replica::Commons;
use crate::{Options, StartError, duties};

const SHARDS: u16 = 8;
const REPLICAS: u16 = 3;
const FIRST_NAME: &str = "node-1";
/// Nodes are often started together, so a newcomer keeps knocking for this long.
const JOINING: Duration = Duration::from_secs(15);
/// How long a node that could serve waits for its shards to be in order before it says so.
const SETTLING: Duration = Duration::from_secs(5);
const AGAIN: Duration = Duration::from_millis(20);

fn refused(why: impl ToString) -> StartError {
    StartError::Refused(why.to_string())
}

impl Node {
    /// Opens the folder, joins if need be, and starts the groups. Serve [`Node::peer_service`],
    /// then await [`Node::ready`].
    pub async fn open(options: Options) -> Result<Self, StartError> {
        check(&options)?;
        let (folder, Contents { identity, mut groups }) = match options.data_dir.clone() {
            Some(path) => {
                let opened = spawn_blocking(move || Folder::open(&path)).await.map_err(refused)?;
                opened.map(|(folder, contents)| (Some(folder), contents)).map_err(refused)?
            }
            None => (None, Contents::default()),
        };
        let save = |id, stage| match &folder {
            Some(folder) => folder.save(&Identity::new(id, stage)).map_err(refused),
            None => Ok(()),
        };

        let id = identity.as_ref().map_or_else(|| NodeId(fastrand::u64(1..)), |known| known.node);
        let card = Card { cluster: None, node: id, address: options.address.clone() };
        let mut caller = Caller { card, dialer: options.dialer.clone() };
        let mut members = Vec::new();
        let (admission, founding) = match identity.map(|identity| identity.stage) {
            Some(Stage::Member(admission)) => (admission, false),
            Some(Stage::Founding(admission)) => (admission, true),
            Some(Stage::Joining) | None if options.join.is_empty() => {
                let name = options.name.clone().unwrap_or_else(|| FIRST_NAME.into());
                let shards = options.shards.unwrap_or(SHARDS);
                let admission =
                    Admission { cluster: fastrand::u64(..), name, shards, joined_at: 1 };
                save(id, Stage::Founding(admission.clone()))?;
                (admission, true)
            }
            Some(Stage::Joining) | None => {
                save(id, Stage::Joining)?;
                let welcome = join(&caller, &options).await?;
                save(id, Stage::Member(welcome.admission.clone()))?;
                members = welcome.members;
                (welcome.admission, false)
            }
        };
        check_against(&options, &admission)?;
        caller.card.cluster = Some(admission.cluster);
        if members.is_empty() {
            greet(&caller, &options).await?;
        }

        let wall = WallClock { offset_ms: options.clock_offset_ms };
        let stopped = CancellationToken::new();
        let peers = Peers::new(caller, wall, stopped.clone());
        members.iter().for_each(|(id, address)| peers.learn(*id, address, true));
        let meta = Arc::<MetaCell>::default();
        let found = groups.remove(&Group::Meta).unwrap_or_default();
        let meta_raft = RaftGroup::open_meta(meta.clone(), folder.as_ref(), found, &peers).await;
        let shards = usize::from(admission.shards);
        let host = Arc::new(Host {
            id,
            admission,
            options,
            commons: Arc::new(Commons::new(wall)),
            folder,
            peers,
            meta,
            meta_raft: Arc::new(meta_raft.map_err(refused)?),
            clock: Default::default(),
            governor: Default::default(),
            batches: Default::default(),
            leaders_changed: Default::default(),
            removed: Default::default(),
            failure: Default::default(),
            stopped,
            stranger: Default::default(),
            phase: Default::default(),
            replicas: (0..shards).map(|_| Default::default()).collect(),
            leaders: (0..=shards).map(|_| Default::default()).collect(),
            dormant: groups.into(),
        });
        let commons = host.commons.clone();
        host.spawn(async move { commons.rounds.run().await });
        if let Err(error) = host.start_groups(founding).await {
            host.stop().await;
            return Err(refused(error));
        }
        duties::start(&host);
        Ok(Self { host })
    }

    /// Waits until the node has a quorum and has learned its floor. Until then it answers only
    /// `status`.
    pub async fn ready(&self) -> Result<(), StartError> {
        tokio::select! {
            () = self.host.get_ready() => Ok(()),
            why = self.failed() => Err(refused(why)),
        }
    }

    /// Hands its leaderships to other nodes. It goes on routing requests.
    pub async fn hand_over(&self) {
        self.host.enter(Phase::Leaving);
        join_all(self.host.groups().map(|group| duties::step_down(&self.host, group))).await;
    }

    /// Stops the groups and closes the folder.
    pub async fn shutdown(&self) {
        if self.host.phase() == Phase::Leaving && !self.host.peers.contacts().is_empty() {
            // A peer that has yet to hear that this node is leaving may hand it a group.
            let keep_handing_over = async {
                loop {
                    self.hand_over().await;
                    sleep(AGAIN).await;
                }
            };
            let part = async {
                sleep(PING_EVERY).await;
                self.host.peers.say_farewell(PATIENCE).await;
            };
            tokio::select! {
                () = part => {}
                () = keep_handing_over => {}
            }
        }
        // Locks that this node's batches hold would otherwise stay until the clock settles them.
        let idle = async {
            while !self.host.batches.lock().is_empty() {
                sleep(AGAIN).await;
            }
        };
        _ = timeout(Duration::from_secs(1), idle).await;
        self.host.stop().await;
    }
}

impl Host {
    async fn start_groups(self: &Arc<Self>, founding: bool) -> io::Result<()> {
        self.follow(self.meta_raft.clone());
        let mut dormant = self.dormant.lock().await;
        let starts = self.shards().filter_map(|shard| {
            let group = Group::Shard(shard);
            let held = founding || dormant.get(&group)?.has_log();
            let found = held.then(|| dormant.remove(&group).unwrap_or_default())?;
            let host = self.clone();
            // Each replays its log on a task of its own, so that a restart uses every core.
            Some(tokio::spawn(async move { host.start_replica(shard, found).await.map(drop) }))
        });
        for started in join_all(starts.collect::<Vec<_>>()).await {
            started??;
        }
        if !founding {
            return Ok(());
        }

        let rafts: Vec<_> = self.groups().filter_map(|group| self.raft(group)).collect();
        try_join_all(rafts.iter().map(|raft| raft.found())).await?;
        let found = Command::Found {
            id: self.id,
            member: member(&self.options, self.admission.name.clone()),
            shards: self.admission.shards,
            replicas: self.options.replicas.unwrap_or(REPLICAS),
            history: self.options.history,
        };
        self.commit(&self.admission.name, found).await.map_err(io::Error::other)?;
        let identity = Identity::new(self.id, Stage::Member(self.admission.clone()));
        self.folder.as_ref().map_or(Ok(()), |folder| folder.save(&identity))
    }

    pub(super) async fn get_ready(&self) {
        while let Err(error) = self.announce().await {
            tracing::warn!("waiting for the cluster: {error}");
            sleep(AGAIN).await;
        }
        self.commons.saw(self.meta.read().timeline.write_time());
        self.enter(Phase::Serving);
        self.clear_given_up().await;

        // A script that starts a node and then looks at `status` should find it healthy.
        let deadline = Instant::now() + SETTLING;
        while Instant::now() < deadline && !self.is_settled() {
            sleep(AGAIN).await;
        }
        let held = self.held_replicas();
        let confirm = join_all(held.iter().map(|replica| replica.confirm_read()));
        _ = tokio::time::timeout_at(deadline, confirm).await;
    }

    async fn announce(&self) -> asof_core::Result<()> {
        self.catch_up().await?;
        let Options { address, replicas, .. } = self.options.clone();
        let current = {
            let roster = &self.meta.read().roster;
            roster.members.get(&self.id).is_some_and(|me| me.address == address)
                && replicas.is_none_or(|replicas| replicas == roster.replicas)
        };
        if !current {
            let announce = Command::Announce { id: self.id, address, replicas };
            self.commit(&self.admission.name, announce).await?;
        }
        Ok(())
    }

    fn is_settled(&self) -> bool {
        let meta = self.meta.read();
        let mut places = meta.roster.placements.iter();
        places.all(|(&group, place)| place.settled && self.leadership(group).leader.is_some())
    }

    async fn stop(self: &Arc<Self>) {
        self.enter(Phase::Stopped);
        self.stopped.cancel();
        let _no_new_replicas = self.dormant.lock().await;
        let rafts: Vec<_> = self.groups().filter_map(|group| self.raft(group)).collect();
        join_all(rafts.iter().map(|raft| raft.stop())).await;
        self.replicas.iter().for_each(|slot| drop(slot.write().take()));
        let host = self.clone();
        _ = spawn_blocking(move || host.folder.as_ref().map(Folder::close)).await;
    }
}

fn member(options: &Options, name: String) -> Member {
    let (address, durable) = (options.address.clone(), options.data_dir.is_some());
    Member { name, address, durable, ..Member::default() }
}

fn check(options: &Options) -> Result<(), StartError> {
    options.shards.map_or(Ok(()), limits::check_shards).map_err(refused)?;
    if options.replicas == Some(0) || options.tick.is_zero() || options.lease.is_zero() {
        return Err(refused("replicas, tick and lease must be more than zero"));
    }
    options.name.as_deref().map_or(Ok(()), check_node_name).map_err(refused)
}

fn check_against(options: &Options, admission: &Admission) -> Result<(), StartError> {
    let Admission { name, shards, .. } = admission;
    if let Some(asked) = options.shards.filter(|asked| asked != shards) {
        return Err(refused(wrong_shards(*shards, asked)));
    }
    match options.name.as_ref().filter(|&asked| asked != name) {
        Some(asked) => Err(refused(format!("this folder belongs to {name}, and not to {asked}"))),
        None => Ok(()),
    }
}

pub(super) fn wrong_shards(shards: u16, asked: u16) -> String {
    format!(
        "the cluster has {shards} shards, not {asked}; that is fixed when it is made, so to change \
         it, save a snapshot and load it into a new cluster"
    )
}

/// Asks the nodes of `--join`, in turn, to take this one in.
async fn join(caller: &Caller, options: &Options) -> Result<Welcome, StartError> {
    let member = member(options, options.name.clone().unwrap_or_default());
    let request = Request::Join { id: caller.card.node, member, shards: options.shards };
    let deadline = Instant::now() + JOINING;
    let mut addresses = options.join.iter().filter(|&address| *address != options.address).cycle();
    loop {
        let address = addresses.next().ok_or_else(|| refused("a node cannot join itself"))?;
        let cannot = |why: &dyn std::fmt::Display| format!("cannot join through {address}: {why}");
        let why = match Link::open(caller, address, None).await {
            Err(NoLink::Refused(why)) => return Err(refused(cannot(&why))),
            Err(why) => cannot(&why),
            Ok(link) => match link.call(&request, 2 * PATIENCE).await {
                Ok(Ok(welcome)) => return Ok(welcome),
                Ok(Err(why @ (Error::Unavailable(_) | Error::Unknown(_)))) => cannot(&why),
                Ok(Err(why)) => return Err(refused(cannot(&why))),
                Err(why) => cannot(&why),
            },
        };
        if Instant::now() > deadline {
            return Err(StartError::Unreachable(why));
        }
        sleep(10 * AGAIN).await;
    }
}

/// A member needs no `--join`, but refuses one that points at another cluster. Those that answer
/// learn its address.
async fn greet(caller: &Caller, options: &Options) -> Result<(), StartError> {
    let others = options.join.iter().filter(|&address| *address != options.address);
    let greetings = others.map(|address| async move {
        match Link::open(caller, address, None).await {
            Err(NoLink::Refused(why)) => Err(refused(format!(
                "cannot join through {address}: {why}. This node is a member of a cluster already; \
                 start it without --join, or on an empty folder"
            ))),
            _ => Ok(()),
        }
    });
    try_join_all(greetings).await.map(drop)
}
