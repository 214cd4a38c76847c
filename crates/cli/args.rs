//! The whole command line: the shared commands, and what only the binary can do.

use std::path::PathBuf;

use asof_client::DEFAULT_CACHE;
use asof_commands::Command;
use asof_commands::grammar::Common;
use asof_server::{NodeArgs, environment};
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand, value_parser};

use crate::bench::Bench;
use crate::connection::Connection;
use crate::contexts::ContextCommand;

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
    /// Whether the console has been given a flag for a node of its own.
    #[arg(skip)]
    pub(crate) starts_a_node: bool,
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
        /// Where the first node serves gRPC and HTTP [default: a free port on loopback]
        #[arg(long, value_name = "ADDR")]
        listen: Option<String>,
        /// Where the first node serves the Redis protocol [default: nowhere]
        #[arg(long, value_name = "ADDR")]
        resp_listen: Option<String>,
        /// Read those two, and the console's settings, from this TOML file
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
    /// Save clusters under names, and choose among them
    #[command(subcommand)]
    Context(ContextCommand),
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
        cli.connection.note_flags(typed);
        if let Some(id) = node_flags().find(|id| typed(id.as_str()) && id != "config") {
            let flag = id.as_str().replace('_', "-");
            let clash = match &cli.mode {
                Some(Mode::Node(_)) => format!("--{flag} goes after `node`"),
                Some(Mode::Demo { .. }) if flag.ends_with("listen") => {
                    format!("--{flag} goes after `demo`")
                }
                Some(_) => format!("--{flag} is for a node; a command reaches one with --endpoint"),
                None if let Some(other) =
                    ["endpoint", "context"].into_iter().find(|it| typed(it)) =>
                {
                    format!("--{flag} starts a node, and --{other} attaches to one")
                }
                None => {
                    // A flag beats the environment and the default context.
                    cli.connection.endpoint.clear();
                    (cli.connection.context, cli.starts_a_node) = (None, true);
                    return cli;
                }
            };
            grammar.error(ErrorKind::ArgumentConflict, clash).exit();
        }
        match &mut cli.mode {
            Some(Mode::Node(node)) if typed("config") => node.config = cli.node.config.clone(),
            Some(Mode::Demo { config, listen, resp_listen, .. }) => {
                cli.node.config = config.take().or(cli.node.config.take());
                cli.node.listen = listen.take().or(cli.node.listen.take());
                cli.node.resp_listen = resp_listen.take().or(cli.node.resp_listen.take());
            }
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
