//! The flags that make a load refuse a file.

use std::fmt;

use clap::Args;

const CHECKS: &str = "Checks, which write nothing and exit with 3 if they fail";
const MILLION: u64 = 1_000_000;

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Checks {
    /// Change and remove at most N rows together, or P% of those that are there
    #[arg(long, value_name = "N|P%", value_parser = Bound::parse, help_heading = CHECKS)]
    pub max_changed: Option<Bound>,
    /// Remove at most N rows, or P% of those that are there
    #[arg(long, value_name = "N|P%", value_parser = Bound::parse, help_heading = CHECKS)]
    pub max_removed: Option<Bound>,
    /// Every row must have this column or dotted path, and not leave it blank
    #[arg(long, value_name = "FIELD", help_heading = CHECKS)]
    pub require: Vec<String>,
}

/// The most rows that a check allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    /// This many.
    Rows(u64),
    /// This share of the rows that are there, in millionths.
    Share(u64),
}

impl Bound {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let bound = match text.strip_suffix('%') {
            None => text.parse().ok().map(Self::Rows),
            Some(percent) => {
                let percent = percent.parse().ok().filter(|it: &f64| (0.0..=100.0).contains(it));
                percent.map(|percent| Self::Share((percent * 1e4).round() as u64))
            }
        };
        bound.ok_or("give a number of rows, such as 500, or a share up to 100%, such as 2.5%")
    }

    /// How many rows it allows, out of `present`.
    pub(crate) fn of(self, present: u64) -> u64 {
        match self {
            Self::Rows(rows) => rows,
            Self::Share(share) => present.saturating_mul(share) / MILLION,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Rows(rows) => write!(out, "{rows}"),
            Self::Share(share) => write!(out, "{}%", share as f64 / 1e4),
        }
    }
}
