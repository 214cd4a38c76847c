//! The commands that read and write the keys of one cache.

use std::path::PathBuf;
use std::time::Duration;

use asof_client::{
    ChangesetId, Condition, Epoch, Filter, Moment, Op, Selection, Validity, Version, WallTime,
};
use bytes::Bytes;
use clap::{Args, ValueEnum, ValueHint};

use super::flags::{Prefix, Why, Writer, changeset_id};
use super::raw;
use crate::time::{parse_business_time, parse_interval, parse_moment};

/// The conditions that `put` and `del` share.
#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Guard {
    /// Only if the key's latest version is N
    #[arg(long, value_name = "N")]
    pub if_version: Option<u64>,
    /// ... and that version arrived in epoch E
    #[arg(long, value_name = "E", requires = "if_version")]
    pub if_arrived: Option<u64>,
    /// Only if the low 16 bits of S are newer than the key's source version
    #[arg(long, value_name = "S", conflicts_with = "if_version")]
    pub if_newer: Option<u64>,
    /// The business time from which this holds, in UTC
    #[arg(long, value_name = "TIME", value_parser = parse_business_time)]
    pub valid_from: Option<WallTime>,
}

impl Guard {
    /// The operation under these conditions.
    pub(crate) fn on(&self, op: Op, if_absent: bool) -> Op {
        let condition = match (self.if_version, self.if_newer) {
            (Some(version), _) => Condition::Version {
                version: Version(version),
                arrived_at: self.if_arrived.map(Epoch),
            },
            (_, Some(source)) => Condition::Newer(Version(source).small()),
            _ if if_absent => Condition::Absent,
            _ => Condition::Always,
        };
        op.when(condition).valid_from(self.valid_from)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Put {
    /// The key
    #[arg(value_parser = raw(), allow_negative_numbers = true)]
    pub key: Bytes,
    /// The value, or - to read it from stdin
    #[arg(value_parser = raw(), allow_negative_numbers = true)]
    pub value: Bytes,
    /// Write a hash, set, zset or list, of which the value is the JSON
    #[arg(long = "type", value_name = "TYPE")]
    pub kind: Option<asof_client::CollectionType>,
    /// Only if the key has no live value
    #[arg(long, conflicts_with_all = ["if_version", "if_newer"])]
    pub if_absent: bool,
    #[command(flatten)]
    pub guard: Guard,
    /// Let the value expire after this long, such as 30s
    #[arg(long, value_name = "SPAN", value_parser = parse_interval)]
    pub ttl: Option<Duration>,
    #[command(flatten)]
    pub why: Why,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Del {
    /// The key
    #[arg(value_parser = raw(), allow_negative_numbers = true, required_unless_present = "prefix")]
    pub key: Option<Bytes>,
    /// Instead of one key, every key that starts with P, after asking
    #[arg(long, value_name = "P", value_parser = raw())]
    #[arg(conflicts_with_all = ["key", "if_version", "if_newer", "valid_from"])]
    pub prefix: Option<Bytes>,
    /// With --prefix: show what would go, and change nothing
    #[arg(long, conflicts_with = "key")]
    pub dry_run: bool,
    #[command(flatten)]
    pub guard: Guard,
    #[command(flatten)]
    pub why: Why,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Erase {
    /// The keys
    #[arg(value_name = "KEY", value_parser = raw(), allow_negative_numbers = true)]
    #[arg(required_unless_present = "prefix")]
    pub keys: Vec<Bytes>,
    /// Instead of those, every key that starts with P
    #[arg(long, value_name = "P", value_parser = raw(), conflicts_with = "keys")]
    pub prefix: Option<Bytes>,
    /// Count what would go, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub why: Why,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Get {
    /// The key
    #[arg(value_parser = raw(), allow_negative_numbers = true)]
    pub key: Bytes,
    /// Read as of this moment: now, read-time, an epoch, a snapshot or a time
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub at: Option<Moment>,
    /// Read the version with this number
    #[arg(long, value_name = "N")]
    pub version: Option<u64>,
    /// Read what holds at this business time, in UTC
    #[arg(long, value_name = "TIME", value_parser = parse_business_time)]
    pub valid_at: Option<WallTime>,
    /// Unpack a compressed or serialized value into text or JSON
    #[arg(long)]
    pub decode: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct History {
    /// The key
    #[arg(value_parser = raw(), allow_negative_numbers = true)]
    pub key: Bytes,
    /// At most this many versions
    #[arg(long, value_name = "N")]
    pub limit: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Batch {
    /// JSON Lines such as {"op": "put", "key": "k", "value": "v"}, or - for stdin
    #[arg(value_hint = ValueHint::FilePath)]
    pub file: String,
    /// The encoding of a file without a byte-order mark, such as windows-1252 [default: utf-8]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,
    #[command(flatten)]
    pub why: Why,
}

/// The keys that contain some text, in any case. The default matches every key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyFilter(String);

impl KeyFilter {
    /// Matches the keys that contain `text`.
    pub fn containing(text: &str) -> Self {
        Self(text.to_lowercase())
    }

    /// Whether `key` passes the filter.
    pub fn matches(&self, key: &[u8]) -> bool {
        self.0.is_empty() || String::from_utf8_lossy(key).to_lowercase().contains(&self.0)
    }
}

/// Which rows `query` and `export` cover.
#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Rows {
    /// The moment: now, read-time, an epoch, a snapshot or a time [default: now]
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub at: Option<Moment>,
    #[command(flatten)]
    pub prefix: Prefix,
    /// Only keys that contain TEXT
    #[arg(long, value_name = "TEXT", value_parser = raw(), allow_hyphen_values = true)]
    pub key_contains: Option<Bytes>,
    /// Only keys that match a Redis pattern, such as 'user:*:cart'
    #[arg(long = "match", value_name = "GLOB", value_parser = raw(), allow_hyphen_values = true)]
    pub key_glob: Option<Bytes>,
    /// Only rows that pass this test; OP is one of = != < <= > >= ~ (contains)
    #[arg(long = "where", value_name = "FIELD OP VALUE")]
    pub filters: Vec<Filter>,
    /// The business time, in UTC
    #[arg(long, value_name = "TIME", value_parser = parse_business_time)]
    pub valid_at: Option<WallTime>,
    /// At most this many rows, or groups
    #[arg(long, value_name = "N")]
    pub limit: Option<u64>,
}

impl Rows {
    /// These flags as the [`Selection`] of a request.
    pub fn selection(&self) -> Selection {
        Selection {
            prefix: self.prefix.bytes.clone(),
            key_contains: self.key_contains.clone().unwrap_or_default(),
            key_glob: self.key_glob.clone().unwrap_or_default(),
            filters: self.filters.clone(),
            validity: self.valid_at.map_or(Validity::Current, Validity::At),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Query {
    #[command(flatten)]
    pub rows: Rows,
    /// Read the cache as it would be if this staged load were published
    #[arg(long, value_name = "NAME", conflicts_with = "at")]
    pub staged: Option<String>,
    /// Count the rows instead of listing them
    #[arg(long)]
    pub count: bool,
    /// Add up a field, exactly
    #[arg(long, value_name = "FIELD")]
    pub sum: Option<String>,
    /// Find the least number in a field
    #[arg(long, value_name = "FIELD")]
    pub min: Option<String>,
    /// Find the greatest number in a field
    #[arg(long, value_name = "FIELD")]
    pub max: Option<String>,
    /// Find the mean of a field
    #[arg(long, value_name = "FIELD")]
    pub avg: Option<String>,
    /// Count and total for each value of a field
    #[arg(long, value_name = "FIELD")]
    pub group_by: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Diff {
    /// One moment: now, read-time, an epoch, a snapshot or a time
    #[arg(value_parser = parse_moment)]
    pub from: Moment,
    /// The other
    #[arg(value_parser = parse_moment)]
    pub to: Moment,
    #[command(flatten)]
    pub prefix: Prefix,
    #[command(flatten)]
    pub writer: Writer,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Revert {
    /// The last good moment; or, on its own, the one epoch to undo
    #[arg(value_name = "FROM|EPOCH", value_parser = parse_moment)]
    #[arg(required_unless_present = "changeset")]
    pub from: Option<Moment>,
    /// The moment by which the damage was done
    #[arg(value_parser = parse_moment)]
    pub to: Option<Moment>,
    /// Instead of moments: undo exactly the writes of this changeset
    #[arg(long, value_name = "ID", value_parser = changeset_id, conflicts_with_all = ["from", "by"])]
    pub changeset: Option<ChangesetId>,
    #[command(flatten)]
    pub writer: Writer,
    #[command(flatten)]
    pub prefix: Prefix,
    /// The filter of the diff that the console reverts.
    #[arg(skip)]
    pub keys: KeyFilter,
    /// Leave this key alone
    #[arg(long, value_name = "KEY", value_parser = raw())]
    pub except: Vec<Bytes>,
    /// Show what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub why: Why,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Restore {
    /// The moment to go back to: an epoch, a snapshot or a time
    #[arg(value_name = "WHEN", value_parser = parse_moment)]
    pub at: Moment,
    #[command(flatten)]
    pub prefix: Prefix,
    /// The filter of the diff that the console restores from.
    #[arg(skip)]
    pub keys: KeyFilter,
    /// Show what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub why: Why,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Export {
    #[command(flatten)]
    pub rows: Rows,
    /// The form of the rows [default: csv; jsonl with --json or an output named so]
    #[arg(long)]
    pub format: Option<Format>,
    /// Write to this file, which appears only when it is complete
    #[arg(long, short, value_name = "FILE")]
    pub output: Option<PathBuf>,
}

/// The form of an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// A header, and a line for each row
    Csv,
    /// A JSON object for each row
    Jsonl,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Watch {
    /// Start with the epoch after this moment [default: now]
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub from: Option<Moment>,
    /// Stop after this moment, instead of never
    #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
    pub until: Option<Moment>,
    #[command(flatten)]
    pub prefix: Prefix,
    #[command(flatten)]
    pub writer: Writer,
}
