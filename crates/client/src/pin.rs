//! A leased pin, kept alive in the background.

use std::time::Duration;

use asof_types::{Closed, Error, Lease, Result};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// A lease that renews itself. Dropping it releases the pin.
#[derive(Debug)]
pub struct Pin {
    at: Closed,
    held: oneshot::Sender<()>,
    keeper: JoinHandle<()>,
}

impl Pin {
    /// Calls `renew` in the background until the pin is dropped, and then awaits `release`.
    pub(crate) fn keep<F: Future<Output = Result<()>> + Send>(
        lease: Lease,
        renew: impl Fn() -> F + Send + 'static,
        release: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Self {
        let (held, dropped) = oneshot::channel();
        let keeper = tokio::spawn(async move {
            let renewing = async move {
                sleep(lease.term / 3).await;
                // Stop once the lease has expired. Reads that needed it report their own errors.
                while !matches!(renew().await, Err(Error::NotFound(..))) {
                    sleep(lease.term / 4).await;
                }
            };
            tokio::select! {
                () = renewing => {}
                // If this fails, the lease expires by itself.
                _ = dropped => release.await.unwrap_or(()),
            }
        });
        Self { at: lease.at, held, keeper }
    }

    /// The pinned epoch.
    pub fn at(&self) -> Closed {
        self.at
    }

    /// Releases the pin, and waits up to 2 s for that to finish.
    pub async fn release(self) {
        drop(self.held);
        timeout(Duration::from_secs(2), self.keeper).await.ok();
    }
}
