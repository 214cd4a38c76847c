//! The flags that several commands share.

use asof_client::{By, ChangesetId};
use bytes::Bytes;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::raw;

/// Narrows a command to part of the cache.
#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Prefix {
    /// Only keys that start with P
    #[arg(long = "prefix", value_name = "P", value_parser = raw(), default_value = "")]
    #[arg(hide_default_value = true)]
    pub bytes: Bytes,
}

/// Narrows a command to one writer.
#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Writer {
    /// Only the writes of this author or client
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    pub by: Option<String>,
}

impl Writer {
    /// The flag as part of a request.
    pub fn selected(&self) -> Option<By> {
        self.by.clone().map(By::Name)
    }
}

/// The reason for a change.
#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Why {
    /// Say why; this is kept with what is written
    #[arg(long, short, value_name = "TEXT", allow_hyphen_values = true)]
    pub message: Option<String>,
}

pub(super) fn changeset_id(text: &str) -> Result<ChangesetId, &'static str> {
    text.parse().map(ChangesetId).map_err(|_| "a changeset is a number, which `log` lists")
}
