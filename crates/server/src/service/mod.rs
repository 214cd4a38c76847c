//! The one service behind every protocol.
//!
//! An adapter passes the client's token to [`Service::admit`], and gets a [`Caller`]. That has one
//! method for each kind of request, which checks the caller's role and the limits.

mod access;
mod admin;
mod authorship;
mod caller;
mod erasure;
mod inspection;
mod messaging;
mod moments;
mod recording;
mod safekeeping;
mod staging;
mod transactions;

use std::sync::Arc;

use asof_cluster::{Node, OpenConnection, Recorder};
use asof_core::{Epoch, Error, Result, limits};
pub(crate) use caller::Caller;
use tokio::sync::Semaphore;

use self::access::Identity;
use crate::metrics::Metrics;
use crate::port::Ports;
use crate::security::Security;

pub(crate) struct Service {
    node: Node,
    pub(crate) security: Arc<Security>,
    pub(crate) ports: Arc<Ports>,
    pub(crate) recorder: Arc<Recorder>,
    metrics: Metrics,
    /// One connection can carry many scans and watches, so they have a limit of their own.
    streams: Arc<Semaphore>,
    /// Unpacking a value can take a hundred megabytes, so only one is unpacked at a time.
    unpacking: Arc<Semaphore>,
}

impl Service {
    pub(crate) fn new(node: Node, security: Arc<Security>, ports: Arc<Ports>) -> Arc<Self> {
        let streams = Arc::new(Semaphore::new(limits::CONNECTIONS));
        let (recorder, unpacking) = (node.inspector().recorder.clone(), Semaphore::new(1).into());
        Arc::new(Self {
            node,
            security,
            ports,
            recorder,
            metrics: Metrics::new(),
            streams,
            unpacking,
        })
    }

    /// The node itself, to start and stop it. Requests go through a [`Caller`].
    pub(crate) fn node(&self) -> &Node {
        &self.node
    }

    /// Fails, with the reason, if clients should not send requests to this node now.
    pub(crate) fn check_serving(&self) -> Result<()> {
        if self.ports.stopping.is_cancelled() {
            return Err(Error::Unavailable(format!("{} is stopping", self.node.name())));
        }
        self.node.check_serving()
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.check_serving().is_ok()
    }

    /// The floor to send in a reply. Read it after the request is done.
    pub(crate) fn floor(&self) -> Epoch {
        self.node.floor()
    }

    /// Authenticates a client. Fails if the node requires a token and `token` is not a known one.
    /// `client` is the name that it has given itself, or empty.
    pub(crate) fn admit(
        self: &Arc<Self>,
        token: Option<&[u8]>,
        connection: &Arc<OpenConnection>,
        client: &str,
    ) -> Result<Caller> {
        let grant = self.security.identify(token).inspect_err(|error| self.metrics.count(error))?;
        Ok(Caller::new(self.clone(), Identity::new(grant, connection.clone(), client)))
    }
}
