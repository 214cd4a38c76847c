//! The vocabulary of asof, and all that a client needs of it: [`Epoch`], [`Record`], [`Op`],
//! [`Scan`], [`Status`], [`Error`].
//!
//! # Code that outlives a release
//!
//! A later release may add fields to these structs and variants to these enums. It removes and
//! changes none, and a new field's default leaves a request's meaning as it was. They are not
//! `#[non_exhaustive]`, since that would forbid struct syntax. So, to go on compiling:
//!
//! - build a struct with its constructor, or end it with `..Default::default()`;
//! - end a pattern of fields with `..`;
//! - give a `match` a last arm for the rest.
//!
//! ```
//! # use asof_types::{Error, Get, Record};
//! let get = Get { key: "price".into(), ..Get::default() };
//! let Record { value, version, .. } = Record::default();
//! let try_again = |error: Error| match error {
//!     Error::Unavailable(_) | Error::Refused { .. } => true,
//!     _ => false,
//! };
//! ```
//!
//! The numbers such as [`Epoch`], [`Filter`], [`Relation`], [`Direction`] and the fields within a
//! variant are complete, and will not grow.
#![warn(missing_docs)]

mod admin;
mod authorship;
mod circle;
mod collection;
#[doc(hidden)]
#[allow(missing_docs)]
pub mod collection_json;
mod condition;
mod erasure;
mod error;
#[allow(missing_docs)]
mod event;
mod filter;
#[doc(hidden)]
pub mod glob;
mod inspection;
pub mod limits;
#[doc(hidden)]
#[allow(missing_docs)]
pub mod member_op;
mod names;
mod origin;
mod read;
mod record;
#[allow(missing_docs)]
mod score;
mod slot;
mod stage;
mod status;
mod units;
mod write;

pub use admin::{
    AuditEvent, BackupPart, Cache, CacheChange, CacheSettings, DEFAULT_CACHE, Eviction, Keep,
    Layout, Lease, LeaseId, NewSnapshot, Reshape, ReshapeProgress, Role, Snapshot, Verified,
};
pub use authorship::{
    Authors, Authorship, Blame, BlamedField, Log, LogEntry, LogPage, PlainWrites, WriterTotals,
};
pub use circle::{Relation, SmallVersion};
pub use collection::{CollectionInfo, CollectionType, MemberChange, Patch};
pub use condition::Condition;
pub use erasure::{Confirmations, Erase, Receipt};
pub use error::{Error, OutOfRange, Result, Thing};
#[doc(hidden)]
pub use event::Event;
pub use filter::{Comparison, Filter};
pub use inspection::{
    Branch, ClientInfo, ClientList, HotKey, KeyTree, RedisState, SlowLog, SlowRequest, Top,
    TopKeys, TopSort, TreeLevel,
};
pub use names::{
    check_cache_name, check_node_name, check_snapshot_name, check_stage_name, database_cache,
    database_number,
};
pub use origin::{By, Cause, Changeset, ChangesetKind, Origin};
pub use read::{
    Activity, Aggregate, Bucket, Closed, Diff, Difference, Direction, FieldTotals, Get, Group,
    History, HistoryPage, Moment, Page, Position, Scan, Selection, Totals, Validity, Watch,
};
pub use record::Record;
#[doc(hidden)]
pub use score::Score;
pub use slot::{SLOTS, shard_of, slot_of};
pub use stage::{Bound, Checks, NewStage, Publish, Published, RowCounts, Stage, StageRef};
pub use status::{
    ArchiveSpace, Memory, NodeStatus, ShardStatus, Status, TickStep, Topology, Traffic,
};
pub use units::{CacheId, ChangesetId, Epoch, NodeId, ShardId, Version, WallTime};
pub use write::{Action, Batch, Committed, Expiry, ExpiryRule, Fault, Op, Outcome, Verdict};
