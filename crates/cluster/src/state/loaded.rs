//! Builds a group's state from the chunks of a checkpoint.

use std::io;

use asof_core::FormatVersion;
use asof_core::meta::{Group, Meta};
use asof_core::shard::{Loader, Shard};

/// A whole state, apart from any group.
pub(crate) enum Loaded {
    Meta(Box<Meta>),
    Shard(Box<Shard>),
}

impl Loaded {
    /// After each chunk, `taken` is told how much memory the state has taken so far.
    pub(crate) fn build<C: AsRef<[u8]>>(
        group: Group,
        version: FormatVersion,
        chunks: &mut dyn Iterator<Item = io::Result<C>>,
        mut taken: impl FnMut(u64),
    ) -> io::Result<Self> {
        let Group::Shard(id) = group else {
            let mut bytes = Vec::new();
            for chunk in chunks {
                bytes.extend_from_slice(chunk?.as_ref());
                taken(bytes.len() as u64);
            }
            return Ok(Self::Meta(Box::new(Meta::from_checkpoint(&bytes, version)?)));
        };
        let mut loader = Loader::new(id, fastrand::u64(..));
        for chunk in chunks {
            loader.push(chunk?.as_ref()).map_err(io::Error::other)?;
            taken(loader.bytes());
        }
        Ok(Self::Shard(Box::new(loader.finish().map_err(io::Error::other)?)))
    }
}
