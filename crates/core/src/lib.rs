//! The part of asof that needs no I/O: its vocabulary, its storage engine and its state machines.
//!
//! The crate root holds the words that every other crate speaks: [`Epoch`], [`Record`], [`Op`],
//! [`Scan`], [`Status`], [`Error`]. The hidden modules are the machinery that a node runs, and are
//! no part of the interface that applications can rely on.

mod admin;
mod circle;
mod error;
mod filter;
pub mod limits;
mod read;
mod record;
mod retention;
mod slot;
mod status;
mod store;
mod units;
mod write;

#[doc(hidden)]
pub mod batch;
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod meta;
#[doc(hidden)]
pub mod rows;
#[doc(hidden)]
pub mod shard;

pub use admin::{
    AuditEvent, Cache, CacheChange, CacheSettings, DEFAULT_CACHE, Eviction, Keep, Layout, Lease,
    LeaseId, NewSnapshot, Rebalancing, Reshape, Snapshot, Verified, check_cache_name,
    check_node_name, check_snapshot_name,
};
pub use circle::{Relation, SmallVersion};
pub use error::{Error, OutOfRange, Result, Thing};
pub use read::{
    Activity, Aggregate, Bucket, Closed, Comparison, Diff, Difference, Direction, FieldTotals,
    Filter, Get, Group, History, HistoryPage, Moment, Page, Position, Scan, Selection, Totals,
    Validity, Watch,
};
pub use record::Record;
#[doc(hidden)]
pub use retention::{CacheRetention, Retention};
pub use slot::{SLOTS, shard_of, slot_of};
pub use status::{Memory, NodeStatus, Role, ShardStatus, Status, TickStep, Topology, Traffic};
pub use units::{CacheId, Epoch, NodeId, ShardId, Version, WallTime};
pub use write::{
    Action, Batch, Committed, Condition, Expiry, ExpiryRule, Fault, Op, Outcome, Verdict,
};
