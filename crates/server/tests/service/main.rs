//! Nodes in this process, tried through real sockets.
#![allow(clippy::unwrap_used)]

mod client;
mod config;
mod exchange;
mod failover;
mod harness;
mod http;
mod limits;
mod manual;
mod proxy;
mod security;
