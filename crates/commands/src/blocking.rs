//! Runs file I/O on blocking threads, off the async runtime.

use std::io;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::{Failure, Result};

/// Runs `work` on a thread that may block.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    joined(tokio::task::spawn_blocking(work)).await
}

async fn joined<T>(task: JoinHandle<Result<T>>) -> Result<T> {
    match task.await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_shutting_down)) => Err(Failure::OutputClosed),
    }
}

/// Items produced on a blocking thread, slightly ahead of their consumer. Dropping it stops the
/// thread.
pub(crate) struct Feed<T> {
    items: mpsc::Receiver<T>,
    task: Option<JoinHandle<Result<()>>>,
}

impl<T: Send + 'static> Feed<T> {
    pub(crate) fn start(
        make: impl FnOnce(&dyn Fn(T) -> Result<()>) -> Result<()> + Send + 'static,
    ) -> Self {
        let (sender, items) = mpsc::channel(1);
        let send = move |item| sender.blocking_send(item).map_err(|_| Failure::OutputClosed);
        Self { items, task: Some(tokio::task::spawn_blocking(move || make(&send))) }
    }

    /// The next item. At the end, returns `None`, or the thread's error if it failed.
    pub(crate) async fn next(&mut self) -> Result<Option<T>> {
        let item = self.items.recv().await;
        if let Some(task) = self.task.take_if(|_| item.is_none()) {
            joined(task).await?;
        }
        Ok(item)
    }
}

/// Converts an I/O error on a temporary file.
pub(crate) fn no_scratch(error: io::Error) -> Failure {
    let folder = std::env::temp_dir();
    Failure::io(format_args!("use a temporary file in {}", folder.display()), &error)
        .advise("make room there, or name another folder in TMPDIR")
}
