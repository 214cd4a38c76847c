//! Starts tasks and threads. A node starts all of them here, so that the simulation can control
//! their scheduling and cancel them all at once.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio::task::JoinHandle;

#[cfg(test)]
use crate::simulation::{Work, intercept, is_simulated};

/// Runs a task on the node's runtime.
#[expect(clippy::disallowed_methods, reason = "this is the one place")]
pub(crate) fn spawn<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    #[cfg(test)]
    let task = match intercept(Work::Task, task) {
        Ok(simulated) => return simulated,
        Err(task) => task,
    };
    tokio::spawn(task)
}

/// Runs a blocking or CPU-heavy task on the blocking pool, where it delays no other task.
pub(crate) fn spawn_blocking<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    start_blocking(|| task)
}

/// The same, for a task that cannot move between threads: `start` makes it where it will run.
#[expect(clippy::disallowed_methods, reason = "this is the one place")]
pub(crate) fn start_blocking<T: Send + 'static, F: Future<Output = T> + 'static>(
    start: impl FnOnce() -> F + Send + 'static,
) -> JoinHandle<T> {
    #[cfg(test)]
    if is_simulated() {
        return intercept(Work::Blocking, start()).ok().expect("a run is under way");
    }
    tokio::task::spawn_blocking(move || Handle::current().block_on(start()))
}

/// Runs `work` on a low-priority thread, which still gets about a tenth of a busy core.
pub(crate) async fn run_at_low_priority<T: Send + 'static, E: From<io::Error> + Send + 'static>(
    work: impl FnOnce() -> Result<T, E> + Send + 'static,
) -> Result<T, E> {
    let (done, result) = tokio::sync::oneshot::channel();
    Thread::start("asof-upkeep", Priority::Low, async { _ = done.send(work()) })?;
    result.await.map_err(|_| io::Error::other("its thread panicked"))?
}

#[derive(PartialEq)]
pub(crate) enum Priority {
    Normal,
    Low,
}

/// A thread that runs one task, which may block. Dropping this leaves the thread running.
pub(crate) struct Thread(Option<std::thread::JoinHandle<()>>);

impl Thread {
    #[expect(clippy::disallowed_methods, reason = "this is the one place")]
    pub(crate) fn start(
        name: &str,
        priority: Priority,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> io::Result<Self> {
        #[cfg(test)]
        let Err(task) = intercept(Work::Blocking, task) else { return Ok(Self(None)) };
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            // Only Linux has per-thread priorities.
            if priority == Priority::Low && cfg!(target_os = "linux") {
                _ = rustix::process::nice(10);
            }
            let runtime = Builder::new_current_thread().enable_time().build();
            runtime.expect("only a runtime's I/O driver can fail to start").block_on(task);
        })?;
        Ok(Self(Some(thread)))
    }

    /// Blocks until the thread has ended.
    pub(crate) fn join(&mut self) {
        _ = self.0.take().map(std::thread::JoinHandle::join);
    }
}
