//! A panic in any thread or task stops the process, with exit code 101.
//!
//! By default a panic ends only its own task, and a node that has lost one can look healthy.
//! `asof node` exits from the panic hook, before other threads can see what the panicking one left
//! half done. The console and the demo have a terminal to restore and folders to remove, so
//! [`supervise`] drops them instead. The hook belongs to the binary: a program or a test that
//! embeds a node keeps its own.

use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use asof_commands::Result;
use tokio::sync::{RwLock, SetOnce};
use tokio::time::timeout;

/// The code with which Rust exits after a panic in the main thread.
const EXIT_CODE: u8 = 101;
/// How long work under [`defer`] may go on after a panic.
const GRACE: Duration = Duration::from_secs(10);

/// Set once a panic has been reported.
static PANICKED: SetOnce<()> = SetOnce::const_new();
static EXIT_IN_HOOK: AtomicBool = AtomicBool::new(false);
/// Held for reading by work under [`defer`].
static DEFERRED: RwLock<()> = RwLock::const_new(());

/// Installs the hook, which prints the cause of a panic on stderr.
pub(crate) fn install_hook() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        _ = writeln!(std::io::stderr(), "This is a bug in asof; please report it.");
        if EXIT_IN_HOOK.load(Ordering::Relaxed) {
            std::process::exit(EXIT_CODE.into());
        }
        let _ = PANICKED.set(());
    }));
}

/// From now on, a panic ends the process without unwinding.
pub(crate) fn exit_in_hook() {
    EXIT_IN_HOOK.store(true, Ordering::Relaxed);
}

/// Runs `work` until it ends or anything in the process panics.
pub(crate) async fn supervise(work: impl Future<Output = Result<()>>) -> Result<ExitCode> {
    #[cfg(debug_assertions)]
    panic_on_signals()?;
    let panicked = async {
        PANICKED.wait().await;
        drop(timeout(GRACE, DEFERRED.write()).await);
    };
    tokio::select! {
        biased;
        () = panicked => Ok(ExitCode::from(EXIT_CODE)),
        ended = work => ended.map(|()| ExitCode::SUCCESS),
    }
}

/// Has [`supervise`] wait for `work`, which catches panics of its own and returns them as errors.
pub(crate) async fn defer<T>(work: impl Future<Output = T>) -> T {
    let _deferred = DEFERRED.read().await;
    work.await
}

/// For tests of a debug build: SIGUSR1 panics in a task, and SIGUSR2 in a thread.
#[cfg(debug_assertions)]
fn panic_on_signals() -> Result<()> {
    use tokio::signal::unix::SignalKind;

    let mut in_task = crate::signals::listen(SignalKind::user_defined1())?;
    let mut in_thread = crate::signals::listen(SignalKind::user_defined2())?;
    tokio::spawn(async move {
        tokio::select! {
            _ = in_task.recv() => panic!("a planted fault in a task"),
            _ = in_thread.recv() => std::thread::spawn(|| panic!("a planted fault in a thread")),
        }
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use asof_commands::Failure;

    use super::*;

    #[tokio::test]
    async fn deferred_work_reports_its_own_panic_but_nothing_goes_on_after_it() {
        let recovery = defer(async {
            PANICKED.set(()).unwrap();
            tokio::task::yield_now().await;
            Err(Failure::invalid("the log is damaged"))
        });
        assert_eq!(supervise(recovery).await.unwrap_err().exit_code(), 2);
        assert_eq!(supervise(std::future::pending()).await.unwrap(), ExitCode::from(EXIT_CODE));
    }
}
