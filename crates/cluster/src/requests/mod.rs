//! The handlers of client requests, one module for each kind.

mod admin;
mod backup;
mod batches;
mod changes;
mod cursors;
mod diagnosis;
mod flush;
mod many_keys;
mod merge;
mod moments;
mod pages;
mod plain;
mod read;
mod read_pin;
mod reshape;
mod restore;
mod status;
mod survey;
mod undo;
mod verify;
mod write;

pub use admin::Admin;
pub use batches::Watched;
pub(crate) use batches::{Batches, TwoPhase};
pub use cursors::Cursors;
pub use flush::Flusher;
pub use moments::Moments;
pub use pages::Pages;
pub use plain::{Plain, Served};
pub use read::Reader;
pub use restore::Restorer;
pub use status::{KeyCount, Overview, StatusReporter};
pub use undo::Undos;
pub use write::{Rejected, Writer};
