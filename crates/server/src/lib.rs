//! The asof service, with its gRPC, HTTP and Redis-protocol adapters.
//!
//! A `port` accepts each connection, counts it and handles TLS. A protocol adapter reads requests
//! from it, within the node's memory `budget`, and has the `service` authenticate the sender. That
//! returns a `Caller`, which is the only way to reach the data, so the same limits and roles apply
//! on every protocol. gRPC and HTTP share a port, and `web` holds their common code.

mod budget;
mod config;
mod error;
mod grpc;
mod http;
mod machine;
mod metered;
mod metrics;
mod port;
mod resp;
mod security;
mod server;
mod service;
mod spelling;
mod web;

pub use asof_cluster::{Recovery, Salvage};
pub use config::text::read_text;
pub use config::{Config, NodeArgs, Secret, Storage, Tls, Token, environment};
pub use error::StartError;
pub use server::{Opened, Server};
