//! The commands that say who wrote what.

use asof_client::{ChangesetId, Moment};
use bytes::Bytes;
use clap::Args;

use super::flags::{Prefix, Writer, changeset_id};
use super::raw;
use crate::time::parse_moment;

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Log {
    /// Only changesets after this moment
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub since: Option<Moment>,
    /// Only changesets up to this moment [default: now]
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub until: Option<Moment>,
    #[command(flatten)]
    pub writer: Writer,
    /// At most this many changesets
    #[arg(long, value_name = "N")]
    pub limit: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Show {
    /// The changeset's id
    #[arg(value_parser = changeset_id)]
    pub changeset: ChangesetId,
    #[command(flatten)]
    pub prefix: Prefix,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Blame {
    /// The key
    #[arg(value_parser = raw(), allow_negative_numbers = true)]
    pub key: Bytes,
    /// Explain the value as of this moment [default: now]
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub at: Option<Moment>,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Authors {
    /// Only writes after this moment [default: all that are kept]
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub since: Option<Moment>,
    #[command(flatten)]
    pub prefix: Prefix,
}
