//! A shard from the outside: scenarios for each rule, and random runs against a naive model.
#![allow(clippy::unwrap_used)]

mod archive;
mod backup;
mod batches;
mod business_time;
mod checkpoints;
mod erasure;
mod fuzz;
mod history;
mod memory;
mod model;
mod random;
mod rig;
mod rows;
mod staging;
mod versions;
mod writes;
