//! The keys and values of the log's database, and the sync marker stored next to it.
//!
//! A key is `group (2 bytes), kind (1), index (8)`, big-endian, so a group's state sorts before its
//! entries and those sort by index.

use std::io::{self, Read};
use std::path::Path;

use asof_core::ShardId;
use asof_core::meta::Group;
use asof_format::{Decode, Encode, FormatError, FormatVersion};

use crate::env::{Disk, File, RawKey, Slice};

const META: u16 = 0xFFFE;
const COUNTS: u16 = 0xFFFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    State(Group),
    Entry(Group, u64),
    Counts,
}

/// Decodes a value. An entry carries its own format version; other values are encoded the same in
/// every version.
pub(super) fn decode<T: for<'a> Decode<'a>>(value: &[u8]) -> Result<T, FormatError> {
    asof_format::decode(value, FormatVersion::NEWEST)
}

pub(super) fn encode(value: &impl Encode) -> Result<Slice, FormatError> {
    asof_format::encode(value, FormatVersion::NEWEST).map(Into::into)
}

impl Key {
    pub(super) fn encode(self) -> RawKey {
        let number = |group| match group {
            Group::Meta => META,
            Group::Shard(ShardId(shard)) => shard,
        };
        let (group, kind, index) = match self {
            Self::State(group) => (number(group), 0, 0),
            Self::Entry(group, index) => (number(group), 1, index),
            Self::Counts => (COUNTS, 0, 0),
        };
        let mut key = [kind; 11];
        key[..2].copy_from_slice(&group.to_be_bytes());
        key[3..].copy_from_slice(&index.to_be_bytes());
        key
    }

    pub(super) fn decode(key: &[u8]) -> Option<Self> {
        let [high, low, kind, index @ ..] = RawKey::try_from(key).ok()?;
        let group = match u16::from_be_bytes([high, low]) {
            COUNTS => None,
            META => Some(Group::Meta),
            shard => Some(Group::Shard(ShardId(shard))),
        };
        match (group, kind, u64::from_be_bytes(index)) {
            (None, 0, 0) => Some(Self::Counts),
            (Some(group), 0, 0) => Some(Self::State(group)),
            (Some(group), 1, index) => Some(Self::Entry(group, index)),
            _ => None,
        }
    }
}

/// A file that holds the number of the last fsynced batch.
///
/// fjall treats any record that it cannot parse as the torn end of its journal, and drops all that
/// follows. The marker distinguishes a torn end from corruption. It is written after each fsync and
/// before any reply, and needs no fsync of its own: a stale marker is only a weaker lower bound.
pub(super) struct SyncMarker(Box<dyn File>);

impl SyncMarker {
    pub(super) fn create(disk: &dyn Disk, path: &Path) -> io::Result<Self> {
        let mut mark = Self(disk.create(path)?);
        mark.set(0)?;
        mark.0.sync()?;
        Ok(mark)
    }

    pub(super) fn open(disk: &dyn Disk, path: &Path) -> io::Result<(Self, u64)> {
        let mut file = disk.read(path)?;
        let (mut batches, mut checksum) = ([0; 8], [0; 4]);
        file.read_exact(&mut batches)?;
        file.read_exact(&mut checksum)?;
        if crc32fast::hash(&batches).to_le_bytes() != checksum {
            return Err(io::Error::other("its checksum is wrong"));
        }
        Ok((Self(disk.overwrite(path)?), u64::from_le_bytes(batches)))
    }

    pub(super) fn set(&mut self, batches: u64) -> io::Result<()> {
        let batches = batches.to_le_bytes();
        self.0.write_at_start(&[&batches[..], &crc32fast::hash(&batches).to_le_bytes()].concat())
    }
}
