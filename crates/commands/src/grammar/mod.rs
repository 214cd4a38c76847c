//! The commands and their flags, for the command line and the console's `:` line alike.

mod authorship;
mod checks;
mod data;
mod flags;
mod import;
mod inspection;
mod manage;
mod stage;

use std::ffi::OsString;

use bytes::Bytes;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};

pub use authorship::*;
pub use checks::*;
pub use data::*;
pub use flags::*;
pub use import::*;
pub use inspection::*;
pub use manage::*;
pub use stage::*;

/// One typed line: a command, and the flags that every command takes.
#[derive(Clone, Debug, PartialEq, Parser)]
#[command(name = "", no_binary_name = true, about = None, long_about = None)]
pub struct Line {
    #[command(flatten)]
    pub common: Common,
    #[command(subcommand)]
    pub command: Command,
}

/// The flags that go before or after any command's name.
#[derive(Clone, Debug, Default, PartialEq, Args)]
#[command(next_help_heading = "Flags of every command", about = None, long_about = None)]
pub struct Common {
    /// The cache to work in [default: default]
    #[arg(long, global = true, value_name = "NAME")]
    pub cache: Option<String>,
    /// Print one JSON object per line
    #[arg(long, global = true)]
    pub json: bool,
    /// Go ahead without asking
    #[arg(long, short, global = true)]
    pub yes: bool,
}

/// What can be asked of a cluster.
#[derive(Clone, Debug, PartialEq, Subcommand)]
pub enum Command {
    /// Write a value, as a new version of its key
    Put(Put),
    /// Delete a key, or all with a prefix; the history stays
    Del(Del),
    /// Remove keys from every epoch and every file of the cluster, for good
    Erase(Erase),
    /// Read a key's latest value, or an earlier one
    Get(Get),
    /// List a key's versions, newest first
    History(History),
    /// Apply a file of puts and deletes, whole or not at all
    Batch(Batch),
    /// List, count or total rows at a moment
    Query(Query),
    /// Show what differs between two moments
    Diff(Diff),
    /// List the changesets: who changed the cache, when and why
    Log(Log),
    /// Show what one changeset did
    Show(Show),
    /// Say who last changed each field of a key
    Blame(Blame),
    /// Count the writes of each author and client
    Authors(Authors),
    /// Add up the keys under each prefix: where the memory is, and what is growing
    Usage(Usage),
    /// List the hottest or the largest keys
    Top(Top),
    /// List the connections of every node, or close one
    Clients(Clients),
    /// List the latest slow requests, and what each waited for
    Slowlog(Slowlog),
    /// Undo a changeset or the changes between two moments, and spare the keys written since
    Revert(Revert),
    /// Make the latest state equal to that of a moment
    Restore(Restore),
    /// Load rows from CSV, TSV, JSON, JSON Lines or .xlsx, or keys from Redis
    Import(Import),
    /// List, compare, publish and drop staged loads
    #[command(subcommand)]
    Stage(StageCommand),
    /// Write rows out in a form that `import` reads back
    Export(Export),
    /// Follow every write, as epochs close
    Watch(Watch),
    /// Name, check, save and load moments
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Save history to a folder or to S3, and restore it
    #[command(subcommand)]
    Backup(BackupCommand),
    /// Say which of two small versions is newer, and why
    Compare(Compare),
    /// Make, list, change and drop caches
    #[command(subcommand)]
    Cache(CacheCommand),
    /// Show the clock, the nodes, the shards and what is wrong
    Status,
    /// Move data between nodes, and see who did what
    #[command(subcommand)]
    Cluster(ClusterCommand),
}

impl Command {
    /// Whether the command changes anything in the cluster.
    pub fn changes(&self) -> bool {
        use SnapshotCommand::{Create, Drop, Load};
        match self {
            Self::Put(_) | Self::Batch(_) => true,
            Self::Stage(command) => {
                matches!(command, StageCommand::Publish { .. } | StageCommand::Drop { .. })
            }
            Self::Del(Del { dry_run, .. })
            | Self::Erase(Erase { dry_run, .. })
            | Self::Revert(Revert { dry_run, .. })
            | Self::Restore(Restore { dry_run, .. })
            | Self::Import(Import { dry_run, .. })
            | Self::Cache(CacheCommand::Purge { dry_run, .. }) => !dry_run,
            Self::Snapshot(command) => matches!(command, Create { .. } | Drop { .. } | Load { .. }),
            Self::Backup(command) => matches!(command, BackupCommand::Restore { .. }),
            Self::Cache(command) => *command != CacheCommand::List,
            Self::Cluster(command) => !matches!(command, ClusterCommand::Audit { .. }),
            Self::Clients(Clients { command }) => command.is_some(),
            Self::Usage(_) | Self::Top(_) | Self::Slowlog(_) => false,
            Self::Get(_) | Self::History(_) | Self::Query(_) | Self::Diff(_) => false,
            Self::Log(_) | Self::Show(_) | Self::Blame(_) | Self::Authors(_) => false,
            Self::Export(_) | Self::Watch(_) | Self::Compare(_) | Self::Status => false,
        }
    }

    /// The reason that the command was given.
    pub(crate) fn message(&self) -> Option<&str> {
        use SnapshotCommand::{Create, Load};
        match self {
            Self::Put(Put { why, .. })
            | Self::Del(Del { why, .. })
            | Self::Erase(Erase { why, .. })
            | Self::Stage(StageCommand::Publish { why, .. })
            | Self::Batch(Batch { why, .. })
            | Self::Revert(Revert { why, .. })
            | Self::Restore(Restore { why, .. })
            | Self::Import(Import { why, .. })
            | Self::Snapshot(Create { why, .. } | Load { why, .. })
            | Self::Cache(CacheCommand::Purge { why, .. }) => why.message.as_deref(),
            _ => None,
        }
    }
}

/// Keys and values are bytes, and need not be UTF-8.
fn raw() -> impl TypedValueParser<Value = Bytes> {
    OsStringValueParser::new().map(|text: OsString| Bytes::from(text.into_encoded_bytes()))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_grammar_is_consistent() {
        Line::command().debug_assert();
    }
}
