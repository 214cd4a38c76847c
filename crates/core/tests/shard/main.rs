//! A shard from the outside: scenarios for each rule, and random runs against a naive model.
#![allow(clippy::unwrap_used)]

mod batches;
mod business_time;
mod checkpoints;
mod garbage;
mod history;
mod memory;
mod model;
mod random;
mod rig;
mod versions;
mod writes;
