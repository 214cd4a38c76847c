//! Erasure: removing keys from every epoch, and from the files of every node.

use bytes::Bytes;

use crate::{Error, Result, limits};

/// Asks for keys to be erased with all their versions. This cannot be undone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Erase {
    /// The keys.
    pub keys: Vec<Bytes>,
    /// Instead of those, every key that starts with this.
    pub prefix: Bytes,
    /// Why, for the audit log.
    pub message: Option<String>,
    /// Only count.
    pub dry_run: bool,
}

impl Erase {
    /// Refuses a request that names nothing, or is past a limit.
    pub fn check_limits(&self) -> Result<()> {
        if self.keys.is_empty() == self.prefix.is_empty() {
            return Err(Error::Invalid("give keys to erase, or a prefix that is not empty".into()));
        }
        limits::check_erased_keys(self.keys.len())?;
        limits::check_message(self.message.as_deref())?;
        self.keys.iter().chain([&self.prefix]).try_for_each(|key| limits::check_key(key.len()))
    }
}

/// What an erasure has removed, and how far it has got.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Receipt {
    /// The number of the erasure, by which to ask again. Zero after a dry run.
    pub erasure: u64,
    /// How many keys had a version.
    pub keys: u64,
    /// How many versions they had.
    pub versions: u64,
    /// Which nodes have rewritten their files.
    pub confirmations: Confirmations,
}

/// Which nodes have rewritten their files after an erasure.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Confirmations {
    /// How many have.
    pub replicas: u32,
    /// The names of the others.
    pub pending: Vec<String>,
    /// Whether any of those is up, and so at work on it.
    pub is_under_way: bool,
}
