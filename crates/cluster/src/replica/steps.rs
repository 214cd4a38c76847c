//! Keeps scans and sweeps from holding up other requests.
//!
//! Each goes in bounded steps, but eight shards' steps in a row would still be a long stall. So a
//! node takes no more at once than it has threads, and after a long one the next waits until the
//! runtime has looked at its sockets.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::env::spawn;

/// A shorter step is like any other request. A watch takes many of those.
const LONG_STEP: Duration = Duration::from_micros(100);

pub(crate) struct StepLimiter(Arc<Semaphore>);

/// Held while a step is taken.
pub(crate) struct Step {
    permit: Option<OwnedSemaphorePermit>,
    began: Instant,
}

impl Default for StepLimiter {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(Handle::current().metrics().num_workers())))
    }
}

impl StepLimiter {
    pub(crate) async fn next(&self) -> Step {
        Step { permit: self.0.clone().acquire_owned().await.ok(), began: Instant::now() }
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        if self.began.elapsed() > LONG_STEP && Handle::try_current().is_ok() {
            let permit = self.permit.take();
            spawn(async move {
                tokio::task::yield_now().await;
                drop(permit);
            });
        }
    }
}
