//! The Rust client of asof.
//!
//! ```no_run
//! use asof_client::{Client, Get, Moment, Op, Options};
//!
//! # async fn example() -> asof_client::Result<()> {
//! let client = Client::new(Options::new(["127.0.0.1:7420"]))?;
//! client.write("default", Op::put("price", "10")).await?;
//! let before = client.resolve(Moment::Now).await?.epoch;
//! client.write("default", Op::put("price", "12")).await?;
//!
//! let then = Get { key: "price".into(), at: Some(Moment::Epoch(before)), ..Get::default() };
//! let record = client.get("default", then).await?;
//! assert_eq!(record.and_then(|record| record.value), Some("10".into()));
//! # Ok(())
//! # }
//! ```
//!
//! # When a node fails
//!
//! The client learns the other members from the first node that it reaches. Until its timeout it
//! retries, on another node, whatever is safe to repeat: any read, and a write that is known not to
//! have been applied. A write whose outcome is unknown fails with [`Error::Unknown`], and is never
//! sent twice. Scans, diffs and watches resume where they were interrupted.
//!
//! Each request carries the highest epoch that the client has seen, its *floor*. So a snapshot that
//! contains a write also contains whatever this client and its clones had written or read before
//! they sent that write.
//!
//! # Later releases
//!
//! A later release may add fields to structs and variants to enums, but changes or removes none.
//! Code keeps compiling if it builds a struct with its constructor or `..Default::default()`, ends
//! struct patterns with `..`, and gives each `match` a wildcard arm.
#![warn(missing_docs)]

mod authorship;
mod call;
mod client;
mod connection;
mod erasure;
mod exchange;
mod idle_calls;
mod inspection;
mod options;
mod pages;
mod pin;
mod pool;
mod rpcs;
mod safekeeping;
mod staging;

#[doc(hidden)]
pub use asof_api::{calendar, moment, span};
pub use asof_api::{json, unpack};
pub use asof_types::{
    Action, Activity, Aggregate, ArchiveSpace, AuditEvent, Authors, Authorship, BackupPart, Batch,
    Blame, BlamedField, Bound, Branch, Bucket, By, Cache, CacheChange, CacheSettings, Cause,
    Changeset, ChangesetId, ChangesetKind, Checks, ClientInfo, ClientList, Closed, CollectionInfo,
    CollectionType, Committed, Comparison, Condition, Confirmations, DEFAULT_CACHE, Diff,
    Difference, Direction, Epoch, Erase, Error, Eviction, Expiry, ExpiryRule, Fault, FieldTotals,
    Filter, Get, Group, History, HistoryPage, HotKey, Keep, KeyTree, Layout, Log, LogEntry,
    LogPage, MemberChange, Memory, Moment, NewSnapshot, NewStage, NodeStatus, Op, Origin,
    OutOfRange, Outcome, Page, Patch, PlainWrites, Position, Publish, Published, Receipt, Record,
    RedisState, Relation, Reshape, ReshapeProgress, Result, RowCounts, SLOTS, Scan, Selection,
    ShardId, ShardStatus, SlowLog, SlowRequest, SmallVersion, Snapshot, Stage, Status, Thing,
    TickStep, Top, TopKeys, TopSort, Totals, Traffic, TreeLevel, Validity, Verdict, Verified,
    Version, WallTime, Watch, WriterTotals, check_cache_name, check_snapshot_name,
    check_stage_name, limits, shard_of, slot_of,
};
#[doc(hidden)]
pub use asof_types::{collection_json, glob};
pub use client::{Client, Health};
pub use options::Options;
pub use pages::Pages;
pub use pin::Pin;
pub use safekeeping::Restore;
pub use staging::Load;
