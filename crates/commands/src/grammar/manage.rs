//! The commands that manage snapshots, backups, caches and nodes.

use std::path::PathBuf;
use std::time::Duration;

use asof_client::{Eviction, Keep, Layout, Moment, WallTime};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};

use super::flags::Why;
use crate::time::{parse_business_time, parse_interval, parse_keep, parse_moment, parse_span};

#[derive(Clone, Debug, PartialEq, Subcommand)]
pub enum SnapshotCommand {
    /// Give a moment a name, and keep it readable
    Create {
        /// A name that starts with a letter
        name: String,
        /// The moment [default: now]
        #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
        at: Option<Moment>,
        /// Drop it after this long, such as 30d
        #[arg(long, value_name = "SPAN", value_parser = parse_interval)]
        ttl: Option<Duration>,
        /// Cover this cache, instead of all
        #[arg(long, value_name = "CACHE")]
        only: Vec<String>,
        #[command(flatten)]
        why: Why,
    },
    /// List the snapshots, and the memory that each holds
    List,
    /// Drop a snapshot, and free what only it holds
    Drop {
        /// The snapshot
        #[arg(value_name = "SNAPSHOT")]
        name: String,
    },
    /// Check that all replicas agree on a moment, and print its digest
    Verify {
        /// The moment: now, read-time, an epoch, a snapshot or a time
        #[arg(value_name = "WHEN", value_parser = parse_moment)]
        at: Moment,
    },
    /// Write one moment of every cache to a file
    Save {
        /// The moment: now, read-time, an epoch, a snapshot or a time
        #[arg(value_name = "WHEN", value_parser = parse_moment)]
        at: Moment,
        /// The file, which appears only when it is complete
        file: PathBuf,
    },
    /// Check a file that `snapshot save` wrote, and load it
    Load {
        /// The file
        file: PathBuf,
        /// Make caches that already have keys equal to the file's
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        why: Why,
    },
}

#[derive(Clone, Debug, PartialEq, Subcommand)]
pub enum BackupCommand {
    /// Add what is new in every cache, with its history, to a place
    Create(CreateBackup),
    /// List the moments that a place holds
    List {
        /// A folder, or s3://BUCKET/PREFIX
        place: String,
    },
    /// Check every file of a place
    Verify {
        /// A folder, or s3://BUCKET/PREFIX
        place: String,
    },
    /// Fill an empty cluster from a place
    Restore {
        /// A folder, or s3://BUCKET/PREFIX
        place: String,
        /// Up to this epoch, snapshot or time [default: the newest backup]
        #[arg(long, value_name = "WHEN", value_parser = parse_moment)]
        at: Option<Moment>,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct CreateBackup {
    /// A folder, or s3://BUCKET/PREFIX
    pub place: String,
    /// Go on, with another backup after each such span
    #[arg(long, value_name = "SPAN", value_parser = parse_interval)]
    pub every: Option<Duration>,
    /// Remove old backups, but keep every moment of the last such span
    #[arg(long, value_name = "SPAN", value_parser = parse_interval)]
    pub keep: Option<Duration>,
    /// Start with a backup that depends on no earlier one
    #[arg(long)]
    pub full: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Compare {
    /// A version, of which the low 16 bits count
    pub a: u64,
    /// The version to hold it against
    pub b: u64,
}

#[derive(Clone, Debug, PartialEq, Subcommand)]
pub enum CacheCommand {
    /// Make a cache
    Create {
        /// Letters, digits and - _ . :
        name: String,
        /// marker takes less memory; split scans the latest values faster [default: marker]
        #[arg(long, value_parser = one_of(Layout::ALL, Layout::name))]
        layout: Option<Layout>,
        /// Give every version a business time
        #[arg(long)]
        bitemporal: bool,
        #[command(flatten)]
        settings: Settings,
    },
    /// List the caches, their settings and their sizes
    List,
    /// Change a cache's settings
    Set {
        /// The cache
        #[arg(value_name = "CACHE")]
        name: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Retire the rows of a bitemporal cache whose business time has ended
    Purge {
        /// The cache
        #[arg(value_name = "CACHE")]
        name: String,
        /// Retire what no longer held at this business time, in UTC
        #[arg(long, value_name = "TIME", value_parser = parse_business_time)]
        before: WallTime,
        /// Show what would go, and change nothing
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        why: Why,
    },
    /// Drop a cache; the snapshots that cover it stay readable
    Drop {
        /// The cache
        #[arg(value_name = "CACHE")]
        name: String,
    },
}

/// The settings that can change during a cache's life.
#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Settings {
    /// How long every epoch stays readable: a span such as 24h, 0, or forever
    #[arg(long, value_name = "SPAN", value_parser = parse_keep)]
    pub history: Option<Keep>,
    /// What to give up when memory is short
    #[arg(long, value_parser = one_of(Eviction::ALL, Eviction::name))]
    pub eviction: Option<Eviction>,
    /// How long a source version can hold off an invalidation
    #[arg(long, value_name = "SPAN", value_parser = parse_span)]
    pub race_window: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Subcommand)]
pub enum ClusterCommand {
    /// Move all copies and leaders off a node, which stays a member
    Drain {
        /// The node's name
        node: String,
    },
    /// Drain a node, and end its membership
    Remove {
        /// The node's name
        node: String,
    },
    /// Spread copies and leaders evenly, over drained nodes too
    Rebalance,
    /// List who did what, newest first
    Audit {
        /// At most this many entries
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: u32,
    },
}

fn one_of<T: Copy + Send + Sync>(
    choices: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().copied().map(name)).try_map(move |given| {
        choices.iter().copied().find(|&choice| name(choice) == given).ok_or("it is no choice")
    })
}
