//! Runs one command within an attempt, for a client or for its script.

use asof_core::Role;

use super::arguments::{Arguments, Call, Words};
use super::attempt::Attempt;
use super::command::{Command, Keyless, Kind, Other};
use super::reply::{Answer, Failure, Reply};
use super::{Shared, info, listing, lookup, messages};

const NOT_FROM_SCRIPT: Failure = Failure::fixed("ERR This command is not allowed from script");

pub(super) async fn execute(
    attempt: &mut Attempt,
    command: &Command,
    arguments: Arguments<'_>,
) -> Answer {
    match command.kind {
        Kind::Work(plan) => {
            let now = attempt.transaction.now();
            let work = plan(Call { name: command.name, arguments, now: &|| now })?;
            attempt.perform(work).await
        }
        Kind::Steps(steps) => steps(attempt, arguments).await,
        Kind::Waits(parse) => Box::pin(parse(arguments)?.run(attempt)).await,
        Kind::Other(Other::Listing(listing)) => Box::pin(listing.within(attempt, arguments)).await,
        Kind::Other(Other::Flush(_)) => Box::pin(listing::flush(attempt, arguments)).await,
        Kind::Eval { .. } | Kind::Other(_) => Err(NOT_FROM_SCRIPT),
    }
}

/// `redis.call`
pub(super) async fn for_script(
    shared: &Shared,
    attempt: &mut Attempt,
    words: &Words,
    is_read_only: bool,
) -> Answer {
    let mut arguments = words.arguments();
    let command = lookup::take(&mut arguments).map_err(|failure| match failure.line() {
        line if line.starts_with("ERR wrong") => {
            Failure::fixed("ERR Wrong number of args calling command from script")
        }
        line if line.contains("with args") => {
            Failure::fixed("ERR Unknown command called from script")
        }
        _ => failure,
    })?;
    let keyless =
        if let Kind::Other(Other::Keyless(keyless)) = command.kind { Some(keyless) } else { None };
    if is_read_only && command.role == Some(Role::Write) {
        return Err(Failure::fixed("ERR Write commands are not allowed from read-only scripts."));
    }
    attempt.scope.permit(command.name, command.role)?;
    match keyless {
        Some(Keyless::Ping) if arguments.len() == 0 => Ok(Reply::Status("PONG")),
        Some(Keyless::Ping | Keyless::Echo) => arguments.bytes().map(Reply::Bulk),
        Some(Keyless::Time) => Ok(info::time()),
        Some(Keyless::Info) => Box::pin(info::info(shared, &attempt.scope, arguments)).await,
        Some(Keyless::Publish(topic)) => {
            Box::pin(messages::publish_later(attempt, topic, arguments)).await
        }
        // Only one cache can be part of a transaction.
        _ if command.name == "flushall" => Err(NOT_FROM_SCRIPT),
        _ => execute(attempt, command, arguments).await,
    }
}
