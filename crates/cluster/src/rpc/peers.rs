//! The peers of a node, and its links to each.
//!
//! A node keeps four links to each peer: one for each `Lane`, and one for the large calls of all lanes,
//! which so delay no small one. It pings over one of them, and closes all if a ping times out. Calls in
//! flight then fail as `Lost`. Later ones fail immediately as `NotSent`, and are safe to retry
//! elsewhere. So a hung node blocks no caller for long.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use asof_api::peer::Chunk;
use asof_core::{FormatVersion, NodeId, WallTime};
use asof_format::log::Vote;
use asof_format::peer::{Call, CheckpointOffer, Ping, Pong, ShuttingDown};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::{join_all, select_all, try_join4};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;

use super::identity::PeerIdentity;
use super::link::{Caller, Link, Undelivered};
use crate::env::{Env, LinkError, spawn, spawn_blocking};

pub(crate) const PING_INTERVAL: Duration = Duration::from_millis(250);
/// A peer that leaves a ping unanswered for this long is silent, though its links stay open.
const SILENCE: Duration = Duration::from_millis(400);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
pub(crate) const REDIAL_DELAY: Duration = Duration::from_millis(250);
/// How many checkpoints a node sends at a time.
const MAX_TRANSFERS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Lane {
    /// Pings, heartbeats and votes.
    Control,
    /// Log entries.
    Log,
    /// Clients' requests.
    Requests,
}

/// The latest information on a reachable peer.
#[derive(Clone, Debug)]
pub(crate) struct Contact {
    pub(crate) since: Instant,
    pub(crate) pong: Pong,
    /// How far its wall clock is ahead of ours.
    pub(crate) skew_ms: i64,
}

struct Peer {
    address: Mutex<String>,
    links: RwLock<Option<Arc<[Link; 4]>>>,
    contact: Mutex<Result<Contact, LinkError>>,
    /// Its last wall clock reading, and when that was taken. Kept while the peer is down.
    clock: Mutex<Option<(WallTime, Instant)>>,
    /// When the ping that it has yet to answer was sent.
    pinged: Mutex<Option<Instant>>,
    redial: Notify,
    forgotten: CancellationToken,
}

pub(crate) struct Peers {
    env: Arc<Env>,
    peers: RwLock<BTreeMap<NodeId, Arc<Peer>>>,
    /// Signalled after each pong.
    pub(crate) heard: Notify,
    /// Signalled when the links to a peer break.
    pub(crate) lost: Notify,
    transfers: Semaphore,
}

impl Peers {
    pub(crate) fn new(env: Arc<Env>) -> Arc<Self> {
        let (peers, heard, lost) = Default::default();
        Arc::new(Self { env, peers, heard, lost, transfers: Semaphore::new(MAX_TRANSFERS) })
    }

    pub(crate) fn caller(&self) -> Caller {
        let Env { id, admission, options, platform, .. } = &*self.env;
        let (cluster, address) = (Some(admission.cluster), options.address.clone());
        let identity = PeerIdentity { cluster, node: *id, address };
        let (network, sign) = (platform.network.clone(), options.dialer.sign.clone());
        Caller { identity, oldest: self.env.version(), network, sign }
    }

    /// Starts maintaining links to a node, unless it is known. The address of a known node is
    /// replaced only if `current` is set.
    pub(crate) fn learn(self: &Arc<Self>, id: NodeId, address: &str, current: bool) {
        if id == self.env.id {
            return;
        }
        let mut peers = self.peers.write();
        let peer = peers.entry(id).or_insert_with(|| {
            let peer = Arc::new(Peer {
                address: Mutex::new(address.into()),
                links: RwLock::default(),
                contact: Mutex::new(Err(LinkError::Unreachable("it has not answered yet".into()))),
                clock: Mutex::default(),
                pinged: Mutex::default(),
                redial: Notify::new(),
                forgotten: self.env.life.stopped.child_token(),
            });
            spawn(self.clone().maintain_links(id, peer.clone()));
            peer
        });
        if current {
            address.clone_into(&mut peer.address.lock());
            peer.redial.notify_one();
        }
    }

    /// Forgets the nodes that are neither wanted nor reachable.
    pub(crate) fn prune(&self, wanted: impl Fn(NodeId) -> bool) {
        self.peers.write().retain(|&id, peer| {
            let keep = wanted(id) || peer.contact.lock().is_ok();
            if !keep {
                peer.forgotten.cancel();
            }
            keep
        });
        self.compare_clocks();
    }

    fn compare_clocks(&self) {
        self.env.wall.follow(self.peers.read().values().filter_map(|peer| *peer.clock.lock()));
    }

    fn peer(&self, id: NodeId) -> Option<Arc<Peer>> {
        self.peers.read().get(&id).cloned()
    }

    pub(crate) fn contact(&self, id: NodeId) -> Result<Contact, LinkError> {
        let unknown = || Err(LinkError::Unreachable("its address is not known".into()));
        self.peer(id).map_or_else(unknown, |peer| peer.contact.lock().clone())
    }

    pub(crate) fn contacts(&self) -> BTreeMap<NodeId, Contact> {
        let contact = |(&id, peer): (_, &Arc<Peer>)| Some((id, peer.contact.lock().clone().ok()?));
        self.peers.read().iter().filter_map(contact).collect()
    }

    /// Whether `id` is this node, or one that it has links to.
    pub(crate) fn is_up(&self, id: NodeId) -> bool {
        id == self.env.id || self.links(id).is_some()
    }

    /// Whether `id` is up, and not silent.
    pub(crate) fn is_responsive(&self, id: NodeId) -> bool {
        let answers = |peer: &Arc<Peer>| {
            peer.links.read().is_some()
                && peer.pinged.lock().is_none_or(|at| at.elapsed() < SILENCE)
        };
        id == self.env.id || self.peers.read().get(&id).is_some_and(answers)
    }

    fn links(&self, id: NodeId) -> Option<Arc<[Link; 4]>> {
        self.peers.read().get(&id)?.links.read().clone()
    }

    /// The format version negotiated with a peer, if there are links to it.
    pub(crate) fn version_of(&self, id: NodeId) -> Option<FormatVersion> {
        Some(self.links(id)?[Lane::Control as usize].version)
    }

    pub(crate) async fn call<C: Call>(
        &self,
        to: NodeId,
        lane: Lane,
        call: C,
        time_limit: Duration,
    ) -> Result<C::Reply, Undelivered> {
        let links = self.links(to).ok_or(Undelivered::NotSent)?;
        let [.., bulk] = &*links;
        links[lane as usize].call_beside(bulk, call, time_limit).await
    }

    /// Calls all peers concurrently, and returns the replies that arrive within the timeout.
    pub(crate) async fn call_all<C: Call>(
        &self,
        call: impl Fn() -> C,
        time_limit: Duration,
    ) -> Vec<(NodeId, C::Reply)> {
        let ids: Vec<_> = self.peers.read().keys().copied().collect();
        let calls = ids.iter().map(|&id| self.call(id, Lane::Control, call(), time_limit));
        let replies = join_all(calls.collect::<Vec<_>>()).await;
        ids.into_iter().zip(replies).filter_map(|(id, reply)| Some((id, reply.ok()?))).collect()
    }

    /// Tells the peers that this node is about to stop, and waits until they have drained their
    /// requests to it. Otherwise they could never learn the outcome of a write in flight.
    pub(crate) async fn announce_shutdown(&self, time_limit: Duration) {
        self.call_all(|| ShuttingDown, time_limit).await;
    }

    /// Stops forwarding client requests to a peer, and waits for those in flight.
    pub(crate) async fn drain_peer(&self, id: NodeId) {
        if let Some(links) = self.links(id) {
            let calls = &links[Lane::Requests as usize].calls;
            calls.close();
            calls.wait().await;
        }
    }

    async fn maintain_links(self: Arc<Self>, id: NodeId, peer: Arc<Peer>) {
        let keep = async {
            loop {
                let why = self.link_and_ping(id, &peer).await;
                let was = std::mem::replace(&mut *peer.contact.lock(), Err(why.clone()));
                let address = peer.address.lock().clone();
                if was.is_ok()
                    || (matches!(why, LinkError::Refused(_)) && was.err() != Some(why.clone()))
                {
                    tracing::warn!("no link to the node at {address}: {why}");
                }
                if peer.cut_links() {
                    self.lost.notify_one();
                }
                _ = tokio::time::timeout(REDIAL_DELAY, peer.redial.notified()).await;
            }
        };
        peer.forgotten.run_until_cancelled(keep).await;
        peer.cut_links();
    }

    /// Opens the links to a peer and pings it until that fails. Returns the reason.
    async fn link_and_ping(&self, id: NodeId, peer: &Peer) -> LinkError {
        let (address, caller) = (peer.address.lock().clone(), self.caller());
        let open = || Link::open(&caller, &address, Some(id));
        let links = match try_join4(open(), open(), open(), open()).await {
            Ok(links) => Arc::<[Link; 4]>::new(links.into()),
            Err(why) => return why,
        };
        *peer.links.write() = Some(links.clone());
        let since = Instant::now();
        let ping = async {
            let control = &links[Lane::Control as usize];
            loop {
                let (sent, sent_at) = (self.env.wall.own(), Instant::now());
                *peer.pinged.lock() = Some(sent_at);
                let Ok(pong) = control.call(Ping, PING_TIMEOUT).await else {
                    return;
                };
                *peer.pinged.lock() = None;
                if pong.can_lead {
                    // The peer is serving, so any `ShuttingDown` that closed this link was a late
                    // one, from before its restart.
                    links[Lane::Requests as usize].calls.reopen();
                }
                let skew_ms = pong.now.0.saturating_sub(sent.0.midpoint(self.env.wall.own().0));
                // The peer read its clock after `sent_at`, so a slow reply never makes it seem
                // behind.
                *peer.clock.lock() = Some((pong.now, sent_at));
                self.compare_clocks();
                *peer.contact.lock() = Ok(Contact { since, pong, skew_ms });
                self.heard.notify_one();
                tokio::time::sleep_until(self.env.beat(PING_INTERVAL)).await;
            }
        };
        tokio::select! {
            biased;
            () = ping => LinkError::Unreachable("it stopped answering".into()),
            _ = select_all(links.iter().map(|link| Box::pin(link.broken()))) => {
                LinkError::Unreachable("the connection ended".into())
            }
        }
    }

    /// Streams a checkpoint to a replica, and returns the vote in its reply. There is no timeout:
    /// it takes as long as the data needs, and fails if the peer stops answering pings.
    pub(crate) async fn send_checkpoint(
        &self,
        to: NodeId,
        offer: CheckpointOffer,
        chunks: Box<dyn Iterator<Item = io::Result<Bytes>> + Send>,
    ) -> io::Result<Vote> {
        let _turn = self.transfers.acquire().await.map_err(io::Error::other)?;
        let (Some(peer), Some(links)) = (self.peer(to), self.links(to)) else {
            return Err(io::Error::other(Undelivered::NotSent));
        };
        let address = peer.address.lock().clone();
        let (caller, version) = (self.caller(), links[Lane::Control as usize].version);
        let offer = asof_format::encode(&offer, version)?.into();
        let (sender, outgoing) = mpsc::channel(2);
        spawn_blocking(async move {
            let chunks = chunks.filter(|chunk| !chunk.as_ref().is_ok_and(Bytes::is_empty));
            for chunk in [Ok(offer)].into_iter().chain(chunks).chain([Ok(Bytes::new())]) {
                sender.send(Chunk { payload: chunk.ok()? }).await.ok()?;
            }
            Some(())
        });
        let send = async {
            let request = caller.request(Some(to), ReceiverStream::new(outgoing).boxed());
            let reply = caller.network.send_checkpoint(&address, request).await;
            Ok(asof_format::decode(&reply.map_err(io::Error::other)?.payload, version)?)
        };
        tokio::select! {
            biased;
            vote = send => vote,
            () = links[Lane::Control as usize].broken() => Err(io::Error::other(Undelivered::Lost)),
        }
    }
}

impl Peer {
    /// Returns whether there were any.
    fn cut_links(&self) -> bool {
        self.links.write().take().inspect(|links| links.iter().for_each(Link::cut)).is_some()
    }
}
