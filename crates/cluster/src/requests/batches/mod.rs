//! Batches across shards: all or nothing, in one epoch.
//!
//! A batch goes to the leader of its first shard, and waits there in a `queue`, holding no lock,
//! until no batch in flight has any of its keys. Batches that cannot be refused, such as `MSET`s
//! and the writes of a pipeline, then commit together in arrival order, as one *round*. A round is
//! one atomic log write (a joint write) if this node is the only member of its shards, and
//! otherwise one `two_phase` commit. A batch with conditions has a round of its own.

mod hold;
mod joint;
mod queue;
mod rounds;
mod two_phase;

pub(crate) use hold::KeyHold;
pub(crate) use rounds::Batches;
pub(crate) use two_phase::TwoPhase;
pub use two_phase::Watched;
