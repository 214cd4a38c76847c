//! The archive: history that has left memory, in immutable sorted files called *slices*.
//!
//! A slice has one table's history for a span of epochs, and a table's slices cover every epoch up
//! to the one that it has archived. A value is *filed* at the epoch in which it was superseded, so
//! a slice is needed only until the horizon passes its end. A tombstone is filed at its arrival, so
//! that a deleted key can leave memory altogether. Versions of one key:
//!
//! ```text
//! arrived    10    20    30 (deleted)    45    70
//!            v1    v2    v3              v4    v5
//! slice (0, 25]     v1
//! slice (25, 50]          v2  v3
//! memory                                 v4    v5
//! ```
//!
//! A read at epoch 22 looks for the first version filed after 22, which is v2.
//!
//! What a span holds depends only on the log. So replicas may cut and merge their slices as they
//! like, and one can take any span from another. This module does no I/O of its own: it reads
//! through [`SortedFile`], and writes to a function. Call it outside the shard's lock.

mod compaction;
mod file;
mod flush;
mod history;
mod keep;
mod log_search;
mod lookup;
mod rewrite;
mod row_search;
mod search;
mod slice;
mod writer;

pub use asof_format::archive::{SliceId, Span, Summary, keys::all_after};
pub use compaction::{next_merge, next_to_thin};
pub use file::{ArchiveError, MemoryFile, Put, Records, SortedFile};
pub use flush::Flush;
pub(crate) use history::HistorySearch;
pub use keep::KeepRule;
pub(crate) use log_search::LogSearch;
pub use rewrite::rewrite;
pub(crate) use row_search::{DiffHint, FoundRows, KeyWindow, RowSearch, Visible};
pub(crate) use search::Wanted;
pub use search::{Found, Search};
pub use slice::Slice;
