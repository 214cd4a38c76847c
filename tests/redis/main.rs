//! The Redis protocol of the built binary, with real clients and beside a real server.
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/wire.rs"]
mod wire;

mod clients;
mod collections;
mod compared;
mod compared_collections;
mod history;
mod inspection;
mod limits;
mod messages;
mod moving_in;
mod pair;
mod patches;
mod plain;
mod roles;
mod scripts;
mod transactions;
