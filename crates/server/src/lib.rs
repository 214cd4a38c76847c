//! The asof service, with its gRPC, HTTP and Redis-protocol adapters.

mod config;
mod server;

pub use config::{Config, NodeArgs, Secret, Storage, Tls, Token};
pub use server::{Server, StartError};
