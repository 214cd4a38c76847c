//! Clusters of real processes, while they grow, shrink and fail.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

#[path = "../common/mod.rs"]
mod common;

mod checker;
mod disk;
mod faults;
mod fixtures;
mod floor;
mod identity;
mod memory;
mod reshaping;
mod rig;
mod switch;
mod workload;
