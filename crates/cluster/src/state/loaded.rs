//! Builds a group's state from the chunks of a checkpoint.

use std::io;

use asof_core::FormatVersion;
use asof_core::meta::{Group, Meta};
use asof_core::shard::{Loader, Shard};

/// A fully loaded state machine, not yet installed in a group.
pub(crate) enum Loaded {
    Meta(Box<Meta>),
    Shard(Box<Shard>),
}

/// A partly loaded state machine, which expects more chunks.
pub(crate) enum Loading {
    Meta(FormatVersion, Vec<u8>),
    Shard(Box<Loader>),
}

impl Loaded {
    pub(crate) fn build<C: AsRef<[u8]>>(
        group: Group,
        version: FormatVersion,
        chunks: &mut dyn Iterator<Item = io::Result<C>>,
    ) -> io::Result<Self> {
        let mut loading = Loading::new(group, version);
        for chunk in chunks {
            loading.push(chunk?.as_ref())?;
        }
        loading.finish()
    }
}

impl Loading {
    pub(crate) fn new(group: Group, version: FormatVersion) -> Self {
        match group {
            Group::Meta => Self::Meta(version, Vec::new()),
            Group::Shard(id) => Self::Shard(Box::new(Loader::new(id, fastrand::u64(..)))),
        }
    }

    pub(crate) fn push(&mut self, chunk: &[u8]) -> io::Result<()> {
        match self {
            Self::Meta(_, bytes) => bytes.extend_from_slice(chunk),
            Self::Shard(loader) => loader.push(chunk).map_err(io::Error::other)?,
        }
        Ok(())
    }

    /// The bytes of memory that it uses so far.
    pub(crate) fn bytes(&self) -> u64 {
        match self {
            Self::Meta(_, bytes) => bytes.len() as u64,
            Self::Shard(loader) => loader.bytes(),
        }
    }

    pub(crate) fn finish(self) -> io::Result<Loaded> {
        Ok(match self {
            Self::Meta(version, bytes) => {
                Loaded::Meta(Box::new(Meta::from_checkpoint(&bytes, version)?))
            }
            Self::Shard(loader) => {
                Loaded::Shard(Box::new(loader.finish().map_err(io::Error::other)?))
            }
        })
    }
}
