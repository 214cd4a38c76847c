//! The console of the built binary, in a real pseudo-terminal, against real nodes.

#![allow(clippy::unwrap_used, reason = "a failure in a helper is a failed test")]

#[path = "../common/mod.rs"]
mod common;
mod filters;
mod flows;
mod incident;
mod pty;
mod terminal;

use common::{BINARY, Node};
use portable_pty::CommandBuilder;
use pty::Pty;

fn node() -> Node {
    Node::in_memory("--name one --shards 2 --tick 200ms")
}

fn attaching(node: &Node) -> CommandBuilder {
    let mut command = pty::command(BINARY, &["--endpoint", &node.address]);
    command.cwd(node.path(""));
    command
}

/// Opens the console at 80 x 24, and waits until it has heard from its node.
fn open(command: CommandBuilder) -> Pty {
    let mut console = Pty::open(command, 80, 24);
    console.see("write-time");
    console
}

fn attach(node: &Node) -> Pty {
    open(attaching(node))
}
