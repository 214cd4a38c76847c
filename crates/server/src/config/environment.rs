//! Environment variables. An empty one counts as unset, since that is what a template such as
//! `ASOF_JOIN=${PEERS}` gives when there is nothing to fill in.

use std::ffi::{OsStr, OsString};

use clap::Command;

/// The value of a variable, unless it is unset or empty.
pub fn variable(name: impl AsRef<OsStr>) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Makes the flags of `command` and its subcommands ignore environment variables that are empty.
/// clap would otherwise use the empty string as the flag's value.
pub fn ignore_empty(command: Command) -> Command {
    let is_empty = |name: &OsStr| std::env::var_os(name).is_some() && variable(name).is_none();
    command
        .mut_args(|flag| if flag.get_env().is_some_and(is_empty) { flag.env(None) } else { flag })
        .mut_subcommands(ignore_empty)
}
