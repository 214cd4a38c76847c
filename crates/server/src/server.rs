//! A running node with its ports.
#![allow(unused_variables, clippy::todo)]

use std::net::SocketAddr;

/// Why a node could not start: `Refused` is the operator's to fix, `Unreachable` may pass.
pub use asof_cluster::StartError;

use crate::Config;

/// A node that serves.
pub struct Server {}

impl Server {
    /// Starts a node, and returns when it can serve.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        todo!()
    }
    /// The node's name.
    pub fn name(&self) -> String {
        todo!()
    }
    /// The address of gRPC and HTTP.
    pub fn listen(&self) -> SocketAddr {
        todo!()
    }
    /// The address of the Redis protocol, if that is on.
    pub fn resp_listen(&self) -> Option<SocketAddr> {
        todo!()
    }
    /// Resolves, with the reason, if the node must stop.
    pub async fn failed(&self) -> String {
        todo!()
    }
    /// Hands over, lets the requests under way finish, and stops.
    pub async fn shutdown(self) {
        todo!()
    }
    /// Stops at once, as a crash would.
    pub async fn abort(self) {
        todo!()
    }
}
