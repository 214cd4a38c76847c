//! Meta's log entries and its checkpoint.

mod catalog;
mod checkpoint;
mod closing_times;
mod command;
mod contents;
mod erasure;
mod roster;

pub use catalog::{CacheEntry, GivenUp, Hold, Pin, Shortage, StageEntry};
pub use checkpoint::{Catalog, Checkpoint, Restore, Timeline};
pub use closing_times::ClosingTimes;
pub use command::{Command, Entry, Reply, Target};
pub use contents::{Chain, Contents, SavedCache};
pub use erasure::{Erasure, ErasureLog};
pub use roster::{Group, Member, MemberState, Placement};
