//! The files of a backup place, and the chunks in them. `docs/formats.md` describes them.

use asof_types::{CacheId, Epoch, WallTime};
use bytes::Bytes;

use crate::codec::{Decode, Decoder, Encode, FormatError, FormatVersion, encode, layout};
use crate::meta::{ClosingTimes, Contents};
use crate::shard::KeyedVersion;

/// A piece of a backup. A restore takes them in the order in which they were made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Chunk {
    /// The closing times of `first` and the epochs after it.
    ClosingTimes { first: Epoch, times: ClosingTimes },
    /// Versions of one chain. Those that arrived by `complete` are all in earlier chunks.
    Versions { cache: CacheId, chain: u64, complete: Epoch, versions: Vec<KeyedVersion> },
}

/// Makes a backup count. It is written after its data files, and only an erasure changes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// Backups are numbered from 1.
    pub number: u64,
    /// The number of the full backup that its series starts with, and the time of that.
    pub series: u64,
    pub series_began: WallTime,
    /// The [`Manifest::identity`] of the one that it adds to. Empty for a full backup.
    pub previous: Bytes,
    pub contents: Contents,
    pub files: Vec<DataFile>,
}

impl Manifest {
    /// A hash of all that an erasure leaves as it is.
    pub fn identity(&self) -> Result<Bytes, FormatError> {
        let contents = Contents { to_erase: Vec::new(), ..self.contents.clone() };
        let fixed = encode(&((self.number, &self.previous), contents), FormatVersion::V2)?;
        Ok(Bytes::copy_from_slice(blake3::hash(&fixed).as_bytes()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DataFile {
    pub name: String,
    pub bytes: u64,
    pub checksum: Bytes,
}

/// Encodes a value in the newest format, after the number of that format.
pub fn pack(value: &impl Encode) -> Result<Bytes, FormatError> {
    encode(&(FormatVersion::NEWEST, value), FormatVersion::NEWEST).map(Bytes::from)
}

pub fn unpack<'a, T: Decode<'a>>(rest: &'a [u8]) -> Result<T, FormatError> {
    let mut decoder = Decoder::new(FormatVersion::NEWEST, rest);
    decoder.version = FormatVersion::decode(&mut decoder)?.known()?;
    T::decode(&mut decoder)
}

layout!(enum Chunk {
    0 ClosingTimes { first, times },
    1 Versions { cache, chain, complete, versions },
});
layout!(struct Manifest { number, series, series_began, previous, contents, files });
layout!(struct DataFile { name, bytes, checksum });
