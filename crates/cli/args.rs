//! The whole command line: the shared commands, and what only the binary can do.

use std::path::PathBuf;
use std::time::Duration;

use asof_client::{DEFAULT_CACHE, Options};
use asof_commands::grammar::Common;
use asof_commands::{Command, Failure, Result, time};
use asof_server::{Config, NodeArgs, environment, read_text};
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand, value_parser};

use crate::bench::Bench;

const EXIT_CODES: &str = "\
Exit codes:
  0  done                                 5  no node or no quorum; not applied
  1  not found, or status found a problem 6  the write may or may not be applied
  2  bad usage or a bad file              7  not allowed
  3  a condition refused the write        8  over a limit
  4  the moment is not readable";

/// A cache cluster that remembers. With no command, opens the console.
#[derive(Debug, Parser)]
#[command(name = "asof", version, after_long_help = EXIT_CODES, max_term_width = 100)]
pub(crate) struct Cli {
    #[command(flatten, next_help_heading = "Flags of the console's own node")]
    pub(crate) node: NodeArgs,
    #[command(flatten)]
    pub(crate) common: Common,
    #[command(flatten)]
    pub(crate) connection: Connection,
    /// Allow no change
    #[arg(long, global = true)]
    pub(crate) read_only: bool,
    #[command(subcommand)]
    pub(crate) mode: Option<Mode>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Mode {
    /// Open the console on throwaway nodes with sample data and live writers
    Demo {
        /// How many nodes
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=9))]
        nodes: u8,
        /// Read the console's settings from this TOML file
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Run a node without a terminal
    Node(Box<NodeArgs>),
    /// Make a stopped member's folder a cluster of one, after the others are lost
    Recover {
        /// The member's data folder
        #[arg(long, value_name = "DIR")]
        data_dir: PathBuf,
    },
    #[command(flatten)]
    Client(Box<Command>),
    /// Measure throughput and latency
    Bench(Bench),
    /// Print a shell's completions
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write one for every command
    Man {
        /// Write all pages into this folder
        folder: Option<PathBuf>,
    },
}

/// How to reach the cluster.
#[derive(Debug, Args)]
#[command(about = None, long_about = None)]
pub(crate) struct Connection {
    /// The nodes to try, in order [default: 127.0.0.1:7420]
    #[arg(long, global = true, env = "ASOF_ENDPOINT", value_name = "ADDR", value_delimiter = ',')]
    pub(crate) endpoint: Vec<String>,
    /// A file that holds the token; ASOF_TOKEN holds the token itself
    #[arg(long, global = true, env = "ASOF_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The name that is stored with this command's writes [default: your login name]
    #[arg(long, global = true, env = "ASOF_CLIENT", value_name = "NAME")]
    client: Option<String>,
    /// Use TLS, and trust the PEM authorities in this file
    #[arg(long, global = true, env = "ASOF_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// How long to wait for each answer [default: 10s]
    #[arg(long, global = true, env = "ASOF_TIMEOUT", value_name = "SPAN")]
    #[arg(value_parser = time::parse_interval)]
    timeout: Option<Duration>,
}

impl Cli {
    /// The grammar, with the changes to other crates' flags that the derive cannot make.
    pub(crate) fn grammar() -> clap::Command {
        let shown = ["config", "data_dir", "in_memory", "listen"];
        let hidden: Vec<_> = node_flags().filter(|id| !shown.contains(&id.as_str())).collect();
        Self::command().mut_args(|flag| match flag.get_id() {
            id if id == "cache" => flag.env("ASOF_CACHE"),
            id if hidden.contains(id) => flag.hide(true),
            _ => flag,
        })
    }

    /// Parses the arguments, or exits with the usage.
    pub(crate) fn read() -> Self {
        let mut grammar = environment::ignore_empty(Self::grammar());
        let matches = grammar.get_matches_mut();
        let mut cli = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        let typed = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
        if let Some(id) = node_flags().find(|id| typed(id.as_str()) && id != "config") {
            let flag = id.as_str().replace('_', "-");
            let clash = match &cli.mode {
                Some(Mode::Node(_)) => format!("--{flag} goes after `node`"),
                Some(_) => format!("--{flag} is for a node; a command reaches one with --endpoint"),
                None if typed("endpoint") => {
                    format!("--{flag} starts a node, and --endpoint attaches to one")
                }
                None => {
                    // A flag beats ASOF_ENDPOINT.
                    cli.connection.endpoint.clear();
                    return cli;
                }
            };
            grammar.error(ErrorKind::ArgumentConflict, clash).exit();
        }
        match &mut cli.mode {
            Some(Mode::Node(node)) if typed("config") => node.config = cli.node.config.clone(),
            Some(Mode::Demo { config: config @ Some(_), .. }) => cli.node.config = config.take(),
            _ => {}
        }
        cli
    }

    pub(crate) fn cache(&self) -> String {
        self.common.cache.clone().unwrap_or_else(|| DEFAULT_CACHE.into())
    }
}

fn node_flags() -> impl Iterator<Item = clap::Id> {
    let flags = NodeArgs::augment_args(clap::Command::new("node"));
    flags.get_arguments().map(|flag| flag.get_id().clone()).collect::<Vec<_>>().into_iter()
}

impl Connection {
    /// Everything goes through one node, so that the commands of a script keep their order in
    /// snapshots although no process lives long enough to pass an epoch along.
    pub(crate) fn options(&self) -> Result<Options> {
        let given = self.endpoint.iter().map(|endpoint| endpoint.trim()).filter(|e| !e.is_empty());
        let mut options = Options::new(given);
        if options.endpoints.is_empty() {
            options.endpoints.push(Config::DEFAULT_LISTEN.into());
        }
        (options.route_to_leaders, options.discover) = (false, false);
        options.timeout = self.timeout.unwrap_or(options.timeout);
        options.ca_file = self.ca_file.clone();
        options.token = self.token()?;
        options.name = self.client_name();
        Ok(options)
    }

    pub(crate) fn client_name(&self) -> Option<String> {
        self.client.clone().or_else(|| whoami::username().ok())
    }

    fn token(&self) -> Result<Option<String>> {
        let Some(file) = &self.token_file else {
            let token = environment::variable("ASOF_TOKEN");
            let token = token.map(|token| token.to_string_lossy().trim().to_owned());
            return Ok(token.filter(|token| !token.is_empty()));
        };
        let text = read_text(file).map_err(Failure::invalid)?;
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [token] => Ok(Some(token.into())),
            _ => Err(Failure::invalid(format!("{} must hold the token alone", file.display()))),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_grammar_is_consistent() {
        super::Cli::grammar().debug_assert();
    }

    #[test]
    fn the_manual_has_every_command_and_flag() {
        let docs = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
        let manual: String =
            docs.map(|page| std::fs::read_to_string(page.unwrap().path()).unwrap()).collect();
        let words: Vec<_> = manual.split(|c: char| !c.is_alphanumeric() && c != '-').collect();
        let mut commands = vec![super::Cli::grammar()];
        while let Some(command) = commands.pop() {
            let flags = command.get_arguments().filter(|flag| !flag.is_hide_set());
            let flags = flags.filter_map(|flag| Some(format!("--{}", flag.get_long()?)));
            for name in flags.chain([command.get_name().into()]) {
                assert!(words.contains(&&*name), "the manual lacks {name}");
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
