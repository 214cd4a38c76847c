//! Keeps a moment of a cache readable while it is being read, page by page.
//!
//! It takes a lease once the read turns out to be long, or at once if the horizon is close behind.
//! The lease is renewed only as pages are read, so it expires if the reader stalls. Shards check
//! every page against their own retention, so a lost lease can cause an error but never wrong data.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::Target;
use asof_core::{CacheId, Closed, Epoch, Error, LeaseId, Moment, Result};
use tokio::time::{Instant, timeout};

use super::moments::{Moments, is_moving};

/// A shorter read takes no lease, which would cost two entries in the meta log.
const LEASE_AFTER: Duration = Duration::from_millis(200);
/// Snapshot reads must work without a meta quorum, so they wait only this long for a lease.
const PIN_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) struct ReadPin {
    moments: Arc<Moments>,
    name: String,
    owner: String,
    pub(super) cache: CacheId,
    pub(super) at: Closed,
    lease: Option<LeaseId>,
    due: Instant,
}

impl ReadPin {
    /// `short`: the read is expected to need only one page from each shard.
    pub(super) async fn new(
        moments: &Arc<Moments>,
        name: &str,
        moment: &Moment,
        owner: &str,
        short: bool,
    ) -> Result<Self> {
        let (cache, at) = moments.cache_at(name, moment).await?;
        let horizon = moments.meta.read().catalog.cache(cache).map(|cache| cache.horizon);
        let (moments, due) = (moments.clone(), Instant::now() + LEASE_AFTER);
        let mut pin =
            Self { moments, name: name.into(), owner: owner.into(), cache, at, lease: None, due };
        if !short && horizon.is_some_and(|horizon| horizon.0 + 2 > at.epoch.0) {
            pin.take_lease((!is_moving(moment)).then_some(at.epoch)).await;
        }
        Ok(pin)
    }

    /// Takes or renews the lease if that is due. Call it before each page.
    pub(super) async fn keep(&mut self) {
        if Instant::now() < self.due {
            return;
        }
        let Some(lease) = self.lease else { return self.take_lease(Some(self.at.epoch)).await };
        if let Ok(Err(Error::NotFound(..))) =
            timeout(PIN_TIMEOUT, self.moments.renew(lease, None)).await
        {
            // The lease expired while the reader paused, but the epoch may still be readable.
            self.lease = None;
            return self.take_lease(Some(self.at.epoch)).await;
        }
        self.due = Instant::now() + self.moments.env.options.lease / 4;
    }

    async fn take_lease(&mut self, epoch: Option<Epoch>) {
        let target = Target { epoch, caches: vec![self.name.clone()] };
        if self.moments.can_pin()
            && let Ok(Ok(lease)) =
                timeout(PIN_TIMEOUT, self.moments.lease(target, &self.owner)).await
        {
            (self.lease, self.at) = (Some(lease.id), lease.at);
        }
        self.due = Instant::now() + self.moments.env.options.lease / 4;
    }
}

impl Drop for ReadPin {
    fn drop(&mut self) {
        if let Some(lease) = self.lease {
            self.moments.release_soon(lease);
        }
    }
}

#[cfg(test)]
mod tests {
    use asof_core::DEFAULT_CACHE;

    use super::*;

    #[tokio::test]
    async fn a_read_whose_lease_has_lapsed_takes_another() {
        let node = crate::Node::for_tests(1).await;
        let moments = node.moments();
        let mut pin = ReadPin::new(moments, DEFAULT_CACHE, &Moment::Now, "", true).await.unwrap();
        pin.take_lease(Some(pin.at.epoch)).await;
        moments.release(pin.lease.unwrap(), None).await.unwrap();
        pin.due = Instant::now();
        pin.keep().await;
        moments.renew(pin.lease.unwrap(), None).await.unwrap();
    }
}
