//! Routes a command or a query to a node that can execute it: this one if it can, or else a peer.
//!
//! A request is retried only when it is known to have had no effect. A write whose reply is lost is
//! reported as unknown.
//!
//! A future is as large as its largest branch, and is copied each time it is wrapped in another. So
//! the branches that a local request seldom takes are boxed.

mod archived;
mod clock_handle;
mod floor_announcer;
mod local;
mod meta_client;
mod read_index;
mod search;
mod shard_client;

pub(crate) use clock_handle::ClockHandle;
pub(crate) use floor_announcer::FloorAnnouncer;
pub(crate) use local::LocalShards;
pub(crate) use meta_client::MetaClient;
pub(crate) use read_index::{ReadIndex, Shards};
pub(crate) use search::{Locator, list, why_no_leader};
pub(crate) use shard_client::ShardClient;
