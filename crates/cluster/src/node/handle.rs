//! The handle through which the server uses a node.

use std::sync::Arc;

use asof_core::meta::Group;
use asof_core::{Epoch, Error, Result, WallTime};

use super::parts::Parts;
use super::peer_service::PeerService;
use crate::env::Phase;
use crate::requests::{
    Admin, Cursors, Eraser, Flusher, Inspector, Messenger, Moments, Reader, Restorer, Scripts,
    Stager, StatusReporter, Undos, Writer,
};

/// A running member of a cluster, which takes any request and routes it.
#[derive(Clone)]
pub struct Node(pub(super) Arc<Parts>);

impl Node {
    pub fn reader(&self) -> &Arc<Reader> {
        &self.0.reader
    }

    pub fn writer(&self) -> &Writer {
        &self.0.writer
    }

    pub fn flusher(&self) -> &Flusher {
        &self.0.flusher
    }

    pub fn undos(&self) -> &Undos {
        &self.0.undos
    }

    pub fn restorer(&self) -> &Restorer {
        &self.0.restorer
    }

    pub fn stager(&self) -> &Stager {
        &self.0.stager
    }

    pub fn eraser(&self) -> &Eraser {
        &self.0.eraser
    }

    pub fn moments(&self) -> &Arc<Moments> {
        &self.0.reader.moments
    }

    pub fn admin(&self) -> &Admin {
        &self.0.admin
    }

    pub fn reporter(&self) -> &StatusReporter {
        &self.0.admin.status
    }

    pub fn inspector(&self) -> &Arc<Inspector> {
        &self.0.inspector
    }

    pub fn messenger(&self) -> &Messenger {
        &self.0.messenger
    }

    pub fn scripts(&self) -> &Scripts {
        &self.0.scripts
    }

    pub fn cursors(&self) -> &Cursors {
        &self.0.cursors
    }

    /// The routes of the internal gRPC service, `/asof.peer.v1.Peer/*`.
    pub fn peer_service(&self) -> tonic::service::Routes {
        PeerService(self.0.clone()).into_routes()
    }

    /// Fails, with the reason, unless the node is ready and can reach a meta leader.
    pub fn check_serving(&self) -> Result<()> {
        let Parts { env, meta, .. } = &*self.0;
        env.life.check_serving()?;
        if env.life.phase() != Phase::Serving {
            return Err(Error::Unavailable(format!("{} is stopping", env.name())));
        }
        match meta.locator.reaches_meta() {
            true => Ok(()),
            false => Err(Error::Unavailable(meta.locator.why_unavailable(Group::Meta))),
        }
    }

    /// Resolves, with the reason, if the node must stop: it was removed, or its storage failed.
    pub async fn failed(&self) -> String {
        self.0.env.life.failure.wait().await.clone()
    }

    /// Its name.
    pub fn name(&self) -> String {
        self.0.env.name().into()
    }

    /// The unique id of its cluster.
    pub fn cluster_id(&self) -> u64 {
        self.0.env.admission.cluster
    }

    /// The wall clock.
    pub fn now(&self) -> WallTime {
        self.0.env.now()
    }

    /// The highest epoch that this node has seen. Send it with every reply, errors too.
    pub fn floor(&self) -> Epoch {
        self.0.shards.floor().get()
    }

    /// Waits until the other nodes know the floor too. Call it before a reply about keys is sent.
    pub async fn announce_floor(&self) {
        self.0.announcer.announce().await;
    }

    /// Raises the floor to a client's, before its request. Fails if that epoch was never opened.
    pub async fn raise_floor(&self, floor: Epoch) -> Result<()> {
        if floor <= self.floor() {
            return Ok(());
        }
        let mut write_time = self.0.meta.read().timeline.write_time();
        if floor > write_time {
            self.0.env.life.check_serving()?;
            write_time = self.0.meta.write_time_of_leader().await?;
        }
        if floor > write_time {
            return Err(Error::Invalid(format!(
                "the client has seen epoch {floor}, but this cluster's write-time is {write_time}; \
                 it must have been talking to another cluster"
            )));
        }
        self.0.shards.floor().raise(floor);
        Ok(())
    }
}

/// Access for the simulator: internal state, and the peer service without a socket.
#[cfg(test)]
impl Node {
    pub(crate) fn replicas(&self) -> &crate::replica::Replicas {
        &self.0.replicas
    }

    pub(crate) fn locator(&self) -> &crate::routing::Locator {
        &self.0.meta.locator
    }

    pub(crate) fn shards(&self) -> &crate::routing::ShardClient {
        &self.0.shards
    }

    pub(crate) fn has_room_on_disk(&self) -> bool {
        self.0.meta.disk.problem().is_none()
    }

    pub(crate) fn listener(&self) -> PeerService {
        PeerService(self.0.clone())
    }
}
