//! Everything that touches openraft. Its types stay in here, and out of every stored or sent format.

mod group;
mod log;
mod machine;
mod membership;
mod network;
pub(crate) mod stored;

use std::fmt;
use std::sync::Arc;

use asof_core::shard::Command;
use asof_core::{meta, shard};
use serde::{Deserialize, Serialize};

pub(crate) use group::{Leadership, RaftGroup, Refusal, Seat};
pub(crate) use machine::{Checkpoint, Loaded, Loader};
pub(crate) use membership::Followers;
pub(crate) use network::RaftCall;
#[cfg(test)]
pub(crate) use network::RaftReply;

openraft::declare_raft_types!(
    pub(crate) Types: D = Proposal, R = Output, Node = openraft::impls::EmptyNode
);

/// What an entry takes in memory beside its operations, and each operation beside its bytes.
const ENTRY_BYTES: usize = 256;
const OP_BYTES: usize = 160;

/// The payload of a log entry.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Proposal {
    Meta(Arc<meta::Entry>),
    Shard(Arc<shard::Entry>),
}

/// What applying an entry gives its proposer.
pub(crate) enum Output {
    None,
    Meta(asof_core::Result<meta::Reply>),
    Shard(Vec<shard::Reply>),
}

impl Proposal {
    fn only_writes(&self) -> bool {
        let is_write = |command: &Command| matches!(command, Command::Write(_));
        matches!(self, Self::Shard(entry) if entry.commands.iter().all(is_write))
    }

    /// About how much memory it takes.
    fn weight(&self) -> usize {
        match self {
            Self::Meta(_) => ENTRY_BYTES,
            Self::Shard(entry) => ENTRY_BYTES + entry.commands.iter().map(weight).sum::<usize>(),
        }
    }
}

/// About how much memory a command takes.
pub(crate) fn weight(command: &Command) -> usize {
    match command {
        Command::Write(ops) | Command::Prepare { ops, .. } => {
            ops.ops.iter().map(|op| OP_BYTES + op.size()).sum()
        }
        Command::Expire { keys, .. } => keys.iter().map(|key| OP_BYTES + key.len()).sum(),
        Command::Evict { keys, .. } => keys.iter().map(|(key, _)| OP_BYTES + key.len()).sum(),
        Command::Advance { retention, .. } | Command::Retain(retention) => {
            retention.caches.values().map(|cache| OP_BYTES + 8 * cache.pins.len()).sum()
        }
        _ => OP_BYTES,
    }
}

/// openraft prints entries in its diagnostics, and users' data does not belong there.
impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Meta(_) => f.write_str("a meta command"),
            Self::Shard(entry) => write!(f, "{} shard commands", entry.commands.len()),
        }
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("replies")
    }
}
