//! File work, kept off the runtime's threads.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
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

/// Items made on a blocking thread, a little ahead of their reader. Dropping it stops the thread.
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

    /// The next item, or at the end the thread's own verdict.
    pub(crate) async fn next(&mut self) -> Result<Option<T>> {
        match (self.items.recv().await, &mut self.task) {
            (None, task @ Some(_)) => {
                if let Some(task) = task.take() {
                    joined(task).await?;
                }
                Ok(None)
            }
            (item, _) => Ok(item),
        }
    }
}

/// A file that appears under its name only once it is complete and on disk.
pub(crate) struct NewFile {
    draft: NamedTempFile,
    path: PathBuf,
}

impl NewFile {
    pub(crate) async fn create(path: &Path) -> Result<Self> {
        let given = path.to_owned();
        blocking(move || {
            // Following a link keeps it a link; renaming over a device would destroy that.
            let path = given.canonicalize().unwrap_or(given);
            if path.exists() && !path.is_file() {
                return Err(Failure::invalid(format!("{} is not a plain file", path.display())));
            }
            let draft = tempfile::Builder::new().prefix(".asof-").tempfile_in(folder(&path));
            // The draft's own name would only confuse.
            let draft = draft.map_err(|error| unwritable(&path, &error.kind().into()))?;
            Ok(Self { draft, path })
        })
        .await
    }

    pub(crate) async fn append(mut self, bytes: Vec<u8>) -> Result<Self> {
        blocking(move || match self.draft.as_file_mut().write_all(&bytes) {
            Ok(()) => Ok(self),
            Err(error) => Err(unwritable(&self.path, &error)),
        })
        .await
    }

    pub(crate) async fn publish(self) -> Result<()> {
        let Self { draft, path } = self;
        blocking(move || {
            let publish = || {
                draft.as_file().sync_all()?;
                draft.persist(&path)?;
                std::fs::File::open(folder(&path))?.sync_all()
            };
            publish().map_err(|error| unwritable(&path, &error))
        })
        .await
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::io(format_args!("write {}", path.display()), error)
}

/// A failure of a temporary file.
pub(crate) fn no_scratch(error: io::Error) -> Failure {
    let folder = std::env::temp_dir();
    Failure::io(format_args!("use a temporary file in {}", folder.display()), &error)
        .advise("make room there, or name another folder in TMPDIR")
}
