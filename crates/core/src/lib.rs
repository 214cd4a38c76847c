//! The engine of asof: its store, and the shard, meta, clock and batch state machines.
//!
//! It does no I/O, and is handed the time and its random seeds. The crate root repeats the
//! vocabulary of `asof-types`.

pub mod batch;
pub mod clock;
pub mod meta;
pub mod rows;
pub mod shard;
mod store;

pub use asof_format::{CacheRetention, FormatVersion, Horizons, Retention, SlotMap};
pub use asof_types::*;
