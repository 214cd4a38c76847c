//! Meta's log entries and its checkpoint.

mod checkpoint;
mod command;
mod roster;

pub use checkpoint::{CacheEntry, Catalog, Checkpoint, GivenUp, Pin, Shortage, Timeline};
pub use command::{Command, Entry, Reply, Target};
pub use roster::{Group, Member, MemberState, Placement};
