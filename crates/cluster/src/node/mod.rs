//! A running node. [`Node`] is its public face, with a module for each kind of request, and
//! [`Host`] is what those and the duties share.

mod admin;
mod answer;
mod changes;
mod diagnosis;
mod host;
mod merge;
mod moment;
mod pages;
mod plain;
mod read;
mod reshape;
mod route;
mod start;
mod status;
#[cfg(test)]
mod tests;
mod verify;
mod write;

use std::sync::Arc;

use asof_core::{Epoch, Error, Result, WallTime};

pub(crate) use host::{Host, Phase};
pub use pages::Pages;
pub use plain::{Plain, Served};
pub(crate) use status::size;
pub use write::Rejected;

/// A running member of a cluster, which takes any request and routes it.
#[derive(Clone)]
pub struct Node {
    host: Arc<Host>,
}

impl Node {
    /// The routes of the internal gRPC service, `/asof.peer.v1.Peer/*`.
    pub fn peer_service(&self) -> tonic::service::Routes {
        crate::peer::routes(self.host.clone())
    }

    /// Whether the node is ready, in touch with a meta leader, and not stopping.
    pub fn is_serving(&self) -> bool {
        self.host.phase() == Phase::Serving && self.host.reaches_meta()
    }

    /// Resolves, with the reason, if the node must stop: it was removed, or its storage failed.
    pub async fn failed(&self) -> String {
        self.host.failure.wait().await.clone()
    }

    /// Its name.
    pub fn name(&self) -> String {
        self.host.admission.name.clone()
    }

    /// Tells its cluster from every other.
    pub fn cluster_id(&self) -> u64 {
        self.host.admission.cluster
    }

    /// The wall clock.
    pub fn now(&self) -> WallTime {
        self.host.now()
    }

    /// The highest epoch that this node has seen. Send it with every reply, errors too.
    pub fn floor(&self) -> Epoch {
        self.host.commons.floor()
    }

    /// Takes a client's floor, before its request. Refused if the clock never opened that epoch.
    pub async fn raise_floor(&self, floor: Epoch) -> Result<()> {
        if floor <= self.floor() {
            return Ok(());
        }
        let write_time = || self.host.meta.read().timeline.write_time();
        if floor > write_time() {
            self.ready_host()?.catch_up().await?;
        }
        if floor > write_time() {
            return Err(Error::Invalid(format!(
                "the client has seen epoch {floor}, but this cluster's write-time is {}; \
                 it must have been talking to another cluster",
                write_time()
            )));
        }
        self.host.commons.saw(floor);
        Ok(())
    }

    /// The host, once it has its floor.
    fn ready_host(&self) -> Result<&Arc<Host>> {
        match self.host.phase() {
            Phase::Serving | Phase::Leaving => Ok(&self.host),
            Phase::Starting => Err(Error::Unavailable(format!(
                "{} is starting, and waits for a quorum of its cluster",
                self.name()
            ))),
            Phase::Stopped => Err(Error::Unavailable(format!("{} has stopped", self.name()))),
        }
    }
}
