//! The commands for staged loads.

use clap::Subcommand;

use super::checks::Checks;
use super::flags::{Prefix, Why};

/// What can be done with a load that `import --stage` has left.
#[derive(Clone, Debug, PartialEq, Subcommand)]
pub enum StageCommand {
    /// List the staged loads, and what each would change
    List,
    /// Show what a load would change if it were published now
    Diff {
        /// The load's name
        name: String,
        #[command(flatten)]
        prefix: Prefix,
    },
    /// Write a load, as one changeset
    Publish {
        /// The load's name
        name: String,
        #[command(flatten)]
        why: Why,
        #[command(flatten)]
        checks: Checks,
    },
    /// Drop a load without writing it
    Drop {
        /// The load's name
        name: String,
    },
}
