//! The flags that make a load refuse a file.

use asof_client::Bound;
use clap::Args;

const CHECKS: &str = "Checks, which write nothing and exit with 3 if they fail";

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Checks {
    /// Change and remove at most N rows together, or P% of those that are there
    #[arg(long, value_name = "N|P%", help_heading = CHECKS)]
    pub max_changed: Option<Bound>,
    /// Remove at most N rows, or P% of those that are there
    #[arg(long, value_name = "N|P%", help_heading = CHECKS)]
    pub max_removed: Option<Bound>,
    /// Every row must have this column or dotted path, and not leave it blank
    #[arg(long, value_name = "FIELD", help_heading = CHECKS)]
    pub require: Vec<String>,
}

impl Checks {
    /// Those that a node can judge. `of_timeline` says whether every business time counts as a row.
    pub(crate) fn bounds(&self, of_timeline: bool) -> asof_client::Checks {
        let Self { max_changed, max_removed, .. } = *self;
        asof_client::Checks { max_changed, max_removed, of_timeline }
    }
}
