//! `backup ...`: every cache with its history, in a folder or in S3.
//!
//! A *series* is a full backup and those that add to it. The cluster decides what a backup holds.
//! This module stores its chunks, checks them, and sends them back.

mod create;
mod erase;
mod inspect;
mod place;
mod restore;
mod series;

use futures_util::FutureExt;

use crate::grammar::BackupCommand;
use crate::{Result, Session};

pub(crate) async fn run(session: &Session, command: BackupCommand) -> Result<()> {
    match &command {
        BackupCommand::Create(options) => create::create(session, options).boxed(),
        BackupCommand::List { place } => inspect::list(session, place).boxed(),
        BackupCommand::Verify { place } => inspect::verify(session, place).boxed(),
        BackupCommand::Restore { place, at } => {
            restore::restore(session, place, at.as_ref()).boxed()
        }
    }
    .await
}
