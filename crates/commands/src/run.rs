//! Runs a command.
#![allow(unused_variables, clippy::todo)]

use std::path::Path;

use asof_client::{Client, Health, Moment, Status};

use crate::grammar::Export;
use crate::{Command, Result, Session};

/// Runs a command to its end.
pub async fn run(session: &Session, command: Command) -> Result<()> {
    todo!()
}

/// Exports rows, and returns how many.
pub async fn export(session: &Session, export: &Export) -> Result<u64> {
    todo!()
}

/// Writes a backup, and returns how many rows it holds.
pub async fn save(session: &Session, at: Moment, file: &Path) -> Result<u64> {
    todo!()
}

/// The status, and for each of its nodes what that says of itself: `Ready` for one that is up,
/// `Down` for one that is down, and anything else for one that is cut off from its peers.
pub async fn status(client: &Client) -> Result<(Status, Vec<Health>)> {
    todo!()
}
