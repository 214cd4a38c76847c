//! `import`, and the flags that say how a file is written.

use std::path::PathBuf;

use clap::{Args, ValueEnum, ValueHint};

use super::checks::Checks;
use super::flags::Why;
use crate::text;

const READING: &str = "How the file is written";
const SERVER: &str = "From Redis or Valkey";

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Import {
    /// A file, an http(s) URL, - for stdin, or a server such as redis://:PASSWORD@HOST:6379/0
    #[arg(value_name = "FILE-or-URL", value_hint = ValueHint::FilePath)]
    #[arg(default_value = "", hide_default_value = true)]
    pub source: String,
    /// The column or dotted path that holds the key; several are joined with a colon
    #[arg(long, value_name = "COLUMN", num_args = 1..)]
    pub key: Vec<String>,
    /// Also delete the keys that the file lacks
    #[arg(long)]
    pub replace: bool,
    /// The column that holds the business time, in UTC
    #[arg(long, value_name = "COLUMN")]
    pub valid_from: Option<String>,
    /// Show what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Keep the load under this name, unseen, until `stage publish`
    #[arg(long, value_name = "NAME", conflicts_with = "dry_run")]
    pub stage: Option<String>,
    #[command(flatten)]
    pub why: Why,
    #[command(flatten)]
    pub checks: Checks,
    /// Only the keys that match a Redis pattern
    #[arg(long = "match", value_name = "GLOB", help_heading = SERVER)]
    pub pattern: Option<String>,
    /// The certificate authority of a rediss:// server [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = SERVER)]
    pub source_ca: Option<PathBuf>,
    /// The worksheet to read [default: the one that has the key]
    #[arg(long, value_name = "NAME", help_heading = READING)]
    pub sheet: Option<String>,
    /// Where a JSON object holds the rows, such as result.records, or . for the object itself
    #[arg(long, value_name = "PATH", help_heading = READING)]
    pub rows: Option<String>,
    /// The encoding of a file without a byte-order mark, such as windows-1252 [default: utf-8]
    #[arg(long, value_name = "NAME", help_heading = READING)]
    pub encoding: Option<String>,
    /// What encloses a cell
    #[arg(long, value_name = "KIND", help_heading = READING)]
    pub quote: Option<Quote>,
    /// What escapes a quote within a quoted cell, besides doubling it
    #[arg(long, value_name = "KIND", help_heading = READING)]
    pub escape: Option<Escape>,
    /// The decimal mark of numbers [default: as each column shows]
    #[arg(long, value_name = "MARK", help_heading = READING)]
    pub decimal: Option<Decimal>,
    /// How to read a date such as 03/04/2026, if no other in the column settles it
    #[arg(long, value_name = "ORDER", help_heading = READING)]
    pub date_order: Option<DateOrder>,
    /// How business times are written: as for strptime (%m/%Y, %d%b%Y, %s), unix-ms or excel
    #[arg(long, value_name = "FORMAT", help_heading = READING)]
    #[arg(requires = "valid_from", conflicts_with = "date_order")]
    pub date_format: Option<String>,
    /// What to do with a row that equals the header [default: skip, if it has several cells]
    #[arg(long, value_name = "ACTION", help_heading = READING)]
    pub repeated_header: Option<RowPolicy>,
    /// What to do with a last row that is called Total
    #[arg(long, value_name = "ACTION", help_heading = READING)]
    pub total_row: Option<RowPolicy>,
    /// Take off the ' that an export of asof 0.1.0 put before = + - and @
    #[arg(long, help_heading = READING)]
    pub strip_apostrophes: bool,
}

impl Import {
    /// Whether its source is a running Redis or Valkey.
    pub fn is_from_server(&self) -> bool {
        self.source
            .split_once("://")
            .is_some_and(|(scheme, _)| ["redis", "rediss", "valkey", "valkeys"].contains(&scheme))
    }

    /// What to call its source. That of a server has no user and no password.
    pub fn source_name(&self) -> String {
        match self.source.split_once("://").filter(|_| self.is_from_server()) {
            Some((scheme, rest)) => format!(
                "{scheme}://{}",
                rest.rsplit('@').next().unwrap_or_default().split('?').next().unwrap_or_default()
            ),
            None => self.source.rsplit('/').next().unwrap_or_default().into(),
        }
    }

    /// The flags that say how the file is written, as they would be typed.
    pub fn reading_flags(&self) -> String {
        fn name(value: Option<impl ValueEnum>) -> Option<String> {
            Some(value?.to_possible_value()?.get_name().into())
        }
        let values = [
            ("sheet", self.sheet.clone()),
            ("rows", self.rows.clone()),
            ("encoding", self.encoding.clone()),
            ("quote", name(self.quote)),
            ("escape", name(self.escape)),
            ("decimal", name(self.decimal)),
            ("date-order", name(self.date_order)),
            ("date-format", self.date_format.clone()),
            ("repeated-header", name(self.repeated_header)),
            ("total-row", name(self.total_row)),
        ];
        let flags = values.into_iter().filter_map(|(flag, value)| Some(text::flag(flag, &value?)));
        let switch = self.strip_apostrophes.then(|| "--strip-apostrophes".into());
        flags.chain(switch).collect::<Vec<_>>().join(" ")
    }
}

/// Which comes first in a date that ends in its year.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum DateOrder {
    /// Day, month, year
    Dmy,
    /// Month, day, year
    Mdy,
}

/// The decimal mark of a file's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Decimal {
    /// 1.234,5 is stored as 1234.5
    Comma,
    /// 1,234.5 is stored as 1234.5
    Point,
    /// Cells are stored as they are
    None,
}

/// What encloses a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Quote {
    /// "a, b" is one cell
    Double,
    /// 'a, b' is one cell
    Single,
    /// Quotes are text like any other
    None,
}

/// What a backslash means in a quoted cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Escape {
    /// \" is a quote, and \\ a backslash
    Backslash,
    /// Backslashes are text like any other
    None,
}

/// What becomes of a row that may be no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum RowPolicy {
    /// Leave it out
    Skip,
    /// Import it as a row
    Keep,
}
