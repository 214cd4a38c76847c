//! The asof service, with its gRPC, HTTP and Redis-protocol adapters.
//!
//! A connection comes in through a `port`, which counts it and speaks TLS. An adapter reads
//! requests from it within the node's `budget`, and has the `service` admit their sender. Only the
//! `Caller` that this gives can reach the data, so limits and roles hold on every protocol alike.
//! gRPC and HTTP share a port, and `web` has what they have in common.

mod budget;
mod config;
mod error;
mod grpc;
mod http;
mod machine;
mod metrics;
mod port;
mod resp;
mod security;
mod server;
mod service;
mod spelling;
mod web;

pub use config::text::read_text;
pub use config::{Config, NodeArgs, Secret, Storage, Tls, Token, environment};
pub use error::StartError;
pub use server::{Opened, Server};
