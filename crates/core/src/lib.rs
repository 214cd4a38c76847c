//! The engine of asof: its store, and the shard, meta, clock and batch state machines.
//!
//! It does no I/O: the caller supplies the time and the random seeds. The crate root re-exports
//! `asof-types`.

pub mod archive;
pub mod backup;
pub mod batch;
pub mod clock;
pub mod collection;
pub mod meta;
pub mod rows;
pub mod shard;
mod store;

pub use asof_format::{CacheRetention, FormatVersion, Horizons, Retention, SlotMap};
pub use asof_types::*;
