//! Parses Valkey's commands for hashes, sets, sorted sets and lists.
//!
//! One that has a single key becomes one operation on members, which its shard carries out. The others
//! run in a transaction.

pub(super) mod algebra;
pub(super) mod hashes;
pub(super) mod lists;
pub(super) mod members;
pub(super) mod pops;
pub(super) mod ranges;
pub(super) mod sets;
pub(super) mod sort;
pub(super) mod sorted_sets;
pub(super) mod streams;
pub(super) mod wanted;
