//! A leased pin, kept alive in the background.

use std::time::Duration;

use asof_core::{Closed, Error, Lease};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::Client;

/// A lease that renews itself. Dropping it lets the pin go.
#[derive(Debug)]
pub struct Pin {
    at: Closed,
    held: oneshot::Sender<()>,
    keeper: JoinHandle<()>,
}

impl Pin {
    pub(crate) fn keep(client: Client, lease: Lease) -> Self {
        let (held, dropped) = oneshot::channel();
        let keeper = tokio::spawn(async move {
            let renew = async {
                sleep(lease.term / 3).await;
                // Once the lease has lapsed, the reads that relied on it say so themselves.
                while !matches!(client.renew(lease.id).await, Err(Error::NotFound(..))) {
                    sleep(lease.term / 4).await;
                }
            };
            tokio::select! {
                () = renew => {}
                // If this fails, the lease lapses by itself.
                _ = dropped => client.release(lease.id).await.unwrap_or(()),
            }
        });
        Self { at: lease.at, held, keeper }
    }

    /// The pinned epoch.
    pub fn at(&self) -> Closed {
        self.at
    }

    /// Lets the pin go, and waits briefly until it has.
    pub async fn release(self) {
        drop(self.held);
        timeout(Duration::from_secs(2), self.keeper).await.ok();
    }
}
