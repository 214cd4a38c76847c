//! The commands that look inside the cluster.

use std::time::Duration;

use asof_client::TopSort;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};

use super::flags::Prefix;
use crate::time::parse_interval;

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Usage {
    #[command(flatten)]
    pub prefix: Prefix,
    /// What ends a prefix in your keys [default: :]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub separator: Option<String>,
    /// List this many rows, and add up the rest in one more [default: 1000]
    #[arg(long, value_name = "N")]
    pub limit: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Top {
    /// Count the requests of the last SPAN, at most 5m [default: 10s]
    #[arg(long = "for", value_name = "SPAN", value_parser = parse_interval)]
    pub span: Option<Duration>,
    /// What to rank the keys by; requests are reads and writes together
    #[arg(long, value_name = "BY", default_value = "requests")]
    #[arg(value_parser = PossibleValuesParser::new(["requests", "reads", "writes", "bytes"])
        .try_map(|name| name.parse::<TopSort>()))]
    pub sort: TopSort,
    /// At most this many keys [default: 20]
    #[arg(long, value_name = "N")]
    pub limit: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Clients {
    #[command(subcommand)]
    pub command: Option<ClientsCommand>,
}

/// What can be done to a connection.
#[derive(Clone, Debug, PartialEq, Subcommand)]
pub enum ClientsCommand {
    /// Close a connection, on whichever node has it
    Kill {
        /// Its id, as `clients` lists it
        id: u64,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Args)]
pub struct Slowlog {
    /// At most this many requests
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}
