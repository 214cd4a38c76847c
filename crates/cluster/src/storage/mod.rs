//! A durable node's folder.
//!
//! ```text
//! node.json      the node's identity, and the format version of everything below
//! lock           held while a node runs here
//! log/           the Raft logs of all groups, in one fjall database
//! log.synced     the number of the last batch fsynced to that database
//! checkpoints/   a file for each group, which replaces a prefix of its log
//! archive/       the history that has left memory, in slices
//! ```

mod archive;
mod checkpoint;
mod errors;
mod folder;
#[cfg(test)]
mod fuzz;
mod identity;
mod local;
mod log_writer;
mod records;
mod recovery;
mod slice_file;
mod space;

pub(crate) use archive::{Archive, TableId};
pub(crate) use checkpoint::{CheckpointFile, Draft};
pub(crate) use folder::{Contents, Folder};
#[cfg(test)]
pub(crate) use identity::IdentityFile;
pub(crate) use local::{LocalDisk, check_owner};
pub(crate) use log_writer::{Change, FlushPolicy, LogWriter, Ticket};
pub(crate) use recovery::Recovered;
pub(crate) use space::DiskSpace;
