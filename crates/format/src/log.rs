//! The Raft log and its bookkeeping. It uses no openraft type, so upgrading openraft cannot change
//! the format.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use crate::codec::{Decode, Decoder, Encode, Encoder, FormatError, FormatVersion, layout};
use crate::{meta, shard};

/// The memory overhead of an entry, in addition to its commands.
const ENTRY_BYTES: usize = 256;

/// Identifies a log entry. The field order matters: the derived `Ord` sorts later entries last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogId {
    pub term: u64,
    pub leader: u64,
    pub index: u64,
}

/// The index after `id`, which is the number of entries up to and including it.
pub fn end(id: Option<LogId>) -> u64 {
    id.map_or(0, |id| id.index.saturating_add(1))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vote {
    pub term: u64,
    pub node: u64,
    pub committed: bool,
}

#[derive(Clone, Debug)]
pub struct Membership {
    /// One set of voters, or two while they change.
    pub voters: Vec<BTreeSet<u64>>,
    pub learners: Vec<u64>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub id: LogId,
    pub payload: Payload,
}

#[derive(Clone, Debug)]
pub enum Payload {
    Blank,
    Membership(Membership),
    Proposal(Proposal),
}

/// Commands for a state machine. They are always encoded in the format version that they were
/// proposed in, whatever the version of the enclosing file or message.
#[derive(Clone)]
pub struct Proposal {
    pub version: FormatVersion,
    pub commands: Commands,
}

#[derive(Clone)]
pub enum Commands {
    Meta(Arc<meta::Entry>),
    Shard(Arc<shard::Entry>),
}

/// The Raft state that a group persists in addition to its entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupState {
    pub vote: Option<Vote>,
    pub committed: Option<LogId>,
    pub purged: Option<LogId>,
    /// The last entry of a replica that this node has removed. The node still votes for no
    /// candidate that lacks this entry, or a lagging replica could win with the vote of an empty
    /// one.
    pub last_before_removal: Option<LogId>,
}

/// Written with every batch of the log's database, so that a batch that goes missing is noticed.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogCounts {
    pub batches: u64,
    /// The entries of all groups that are not purged.
    pub entries: u64,
}

/// How much of the log a checkpoint covers.
#[derive(Clone, Debug)]
pub struct Coverage {
    pub applied: Option<LogId>,
    pub membership_at: Option<LogId>,
    pub membership: Membership,
}

layout!(struct LogId { term, leader, index });
layout!(struct Vote { term, node, committed });
layout!(struct Membership { voters, learners });
layout!(struct Entry { id, payload });
layout!(enum Payload { 0 Blank, 1 Membership(membership), 2 Proposal(proposal) });
layout!(enum Commands { 0 Meta(entry), 1 Shard(entry) });
layout!(struct GroupState { vote, committed, purged, last_before_removal });
layout!(struct LogCounts { batches, entries });
layout!(struct Coverage { applied, membership_at, membership });

/// From version 2 on, the version comes first. Version 1 starts with the tag of its commands, which
/// is 0 or 1, so the first number tells them apart.
impl Encode for Proposal {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        to.require(self.version.0, "such log entries")?;
        if self.version > FormatVersion::V1 {
            self.version.encode(to)?;
        }
        let around = std::mem::replace(&mut to.version, self.version);
        let encoded = self.commands.encode(to);
        to.version = around;
        encoded
    }
}

impl Decode<'_> for Proposal {
    fn decode(from: &mut Decoder) -> Result<Self, FormatError> {
        let start = from.rest;
        let version = FormatVersion::decode(from)?.max(FormatVersion::V1).known()?;
        if version == FormatVersion::V1 {
            from.rest = start;
        }
        let around = std::mem::replace(&mut from.version, version);
        let commands = Commands::decode(from);
        from.version = around;
        Ok(Self { version, commands: commands? })
    }
}

impl Entry {
    /// The oldest format that can hold it.
    pub fn version(&self) -> FormatVersion {
        match &self.payload {
            Payload::Proposal(proposal) => proposal.version,
            _ => FormatVersion::V1,
        }
    }

    /// Its approximate size in memory, in bytes.
    pub fn size_bytes(&self) -> usize {
        match &self.payload {
            Payload::Proposal(Proposal { commands: Commands::Shard(entry), .. }) => {
                ENTRY_BYTES + entry.commands.iter().map(shard::Command::size_bytes).sum::<usize>()
            }
            _ => ENTRY_BYTES,
        }
    }
}

/// openraft prints entries in its diagnostics, and users' data does not belong there.
impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.commands {
            Commands::Meta(_) => f.write_str("a meta command"),
            Commands::Shard(entry) => write!(f, "{} shard commands", entry.commands.len()),
        }
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
