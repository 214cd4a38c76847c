//! Clusters of real processes, while they grow, shrink and fail.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/traces.rs"]
mod traces;
#[path = "../common/wire.rs"]
mod wire;

mod archive;
mod checker;
mod disaster;
mod disk;
mod faults;
mod fixtures;
mod floor;
mod identity;
mod idle;
mod many_keys;
mod memory;
mod order;
mod reshaping;
mod restarts;
mod rig;
mod stale;
mod switch;
mod workload;
