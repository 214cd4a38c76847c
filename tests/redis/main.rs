//! The Redis protocol of the built binary, with real clients and beside a real server.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

#[path = "../common/mod.rs"]
mod common;

mod clients;
mod compared;
mod history;
mod limits;
mod plain;
mod roles;
mod transactions;
mod wire;
