//! Runs a command: a module for each family.

mod authorship;
mod bulk;
mod caches;
mod changes;
mod cluster;
mod compare;
mod erase;
mod inspection;
mod keys;
mod query;
mod snapshots;
mod stages;

pub use cluster::status;

use futures_util::future::BoxFuture;

use crate::{Command, Result, Session};

/// Runs a command to its end.
pub fn run(session: &Session, command: Command) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        asof_client::limits::check_message(command.message())?;
        match command {
            Command::Put(put) => keys::put(session, put).await,
            Command::Del(del) if del.prefix.is_some() => bulk::delete(session, &del).await,
            Command::Del(del) => keys::del(session, del).await,
            Command::Erase(erase) => erase::erase(session, erase).await,
            Command::Get(get) => keys::get(session, get).await,
            Command::History(history) => keys::history(session, history).await,
            Command::Batch(batch) => crate::files::batch(session, &batch).await,
            Command::Query(query) => query::query(session, query).await,
            Command::Diff(diff) => changes::diff(session, diff).await,
            Command::Log(log) => authorship::log(session, log).await,
            Command::Show(show) => authorship::show(session, show).await,
            Command::Blame(blame) => authorship::blame(session, blame).await,
            Command::Authors(authors) => authorship::authors(session, authors).await,
            Command::Usage(usage) => inspection::usage(session, usage).await,
            Command::Top(top) => inspection::top(session, top).await,
            Command::Clients(clients) => inspection::clients(session, clients).await,
            Command::Slowlog(slowlog) => inspection::slow_log(session, slowlog).await,
            Command::Watch(watch) => changes::watch(session, watch).await,
            Command::Revert(revert) => bulk::revert(session, &revert).await,
            Command::Restore(restore) => bulk::restore(session, &restore).await,
            Command::Import(import) => match &import.stage {
                Some(name) => stages::create(session, &import, name).await,
                None => bulk::import(session, &import).await,
            },
            Command::Stage(command) => stages::run(session, command).await,
            Command::Export(export) => crate::files::export(session, &export).await,
            Command::Snapshot(command) => snapshots::run(session, command).await,
            Command::Backup(command) => crate::backup::run(session, command).await,
            Command::Compare(compare) => compare::compare(session, &compare).await,
            Command::Cache(command) => caches::run(session, command).await,
            Command::Status => cluster::show_status(session).await,
            Command::Cluster(command) => cluster::run(session, command).await,
        }
    })
}
