//! Keeps scans and sweeps from starving other requests.
//!
//! Each runs in bounded steps, but one step for each of eight shards, back to back, would still be
//! a long stall. So a node runs at most one step per worker thread, and after a long step it
//! withholds the permit until the runtime has polled for I/O.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::env::spawn;

/// A step shorter than this costs no more than an ordinary request, so its permit is released
/// immediately. A watch runs many such steps.
const LONG_STEP: Duration = Duration::from_micros(100);

pub(crate) struct StepLimiter(Arc<Semaphore>);

/// The permit to run one step, held for its duration.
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
