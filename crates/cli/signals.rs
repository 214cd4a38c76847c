//! SIGINT, SIGTERM and SIGHUP.

use std::process::ExitCode;

use asof_commands::{Failure, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Cancels `work` on SIGINT or SIGTERM, so that it removes its temporary files and reports its
/// progress. The exit code is then the one that a shell gives for that signal.
pub(crate) async fn interruptible(work: impl Future<Output = Result<()>>) -> Result<ExitCode> {
    let stop = stop_signal()?;
    tokio::select! {
        done = work => done.map(|()| ExitCode::SUCCESS),
        number = stop => Ok(ExitCode::from(128 + number)),
    }
}

/// Takes over SIGINT and SIGTERM at once, and resolves to the number of the first that comes.
pub(crate) fn stop_signal() -> Result<impl Future<Output = u8>> {
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => 2,
            _ = terminate.recv() => 15,
        }
    })
}

/// Replaces the signal's default action for the rest of the process.
pub(crate) fn listen(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|error| Failure::io("listen for signals", &error))
}
