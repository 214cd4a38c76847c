//! Turns a moment into a closed epoch, and keeps that epoch readable while it is being read.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Reply, Target};
use asof_core::{CacheId, Closed, Epoch, Error, Lease, LeaseId, Moment, Result, WallTime};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Host, Node};
use crate::deadline::give_up_at;
use crate::peer::MetaCall;

/// A time may be this far ahead of the node's clock, since the client has a clock of its own.
const AHEAD: Duration = Duration::from_secs(2);
/// A read that is over sooner than this is not worth two entries in the meta log.
const BRIEF: Duration = Duration::from_millis(200);
/// Snapshot reads go on without a meta quorum, so they wait only this long for a pin.
const PINNING: Duration = Duration::from_millis(500);
/// If a request for `now` is not met in this time, it is made again, in case the clock has moved.
const REMIND: Duration = Duration::from_millis(300);

/// Stands for the lease that a node cannot take while it is cut off from meta.
const NO_LEASE: LeaseId = LeaseId(0);

impl Node {
    /// The epoch that a moment names.
    pub async fn resolve(&self, moment: Moment) -> Result<Closed> {
        self.ready_host()?.resolve(&moment).await
    }

    /// The closing time of each epoch, where it has one and that is still kept.
    pub fn closing_times(&self, epochs: &[Epoch]) -> Vec<Option<WallTime>> {
        let meta = self.host.meta.read();
        let closed =
            |&epoch: &Epoch| meta.timeline.closed(epoch).or_else(|| meta.closed(epoch).ok());
        epochs.iter().map(|epoch| Some(closed(epoch)?.closed_at)).collect()
    }

    /// Pins a moment in the named caches, or in all that can be read at it if none are named.
    pub async fn pin(&self, moment: Moment, caches: Vec<String>) -> Result<Lease> {
        let host = self.ready_host()?;
        if moment != Moment::Now && !host.reaches_meta() {
            // What a survivor still has must be exportable. Shards check every page all the same.
            let at = host.resolve(&moment).await?;
            return Ok(Lease { id: NO_LEASE, at, term: host.options.lease });
        }
        host.lease(Target { epoch: host.to_pin(&moment).await?, caches }).await
    }

    /// Starts a lease's term again.
    pub async fn renew(&self, lease: LeaseId) -> Result<()> {
        self.ready_host()?.change_lease(lease, Command::Renew).await
    }

    /// Ends a lease.
    pub async fn release(&self, lease: LeaseId) -> Result<()> {
        self.ready_host()?.change_lease(lease, Command::Release).await
    }
}

/// Whether a moment means "the newest there is", so that any later epoch serves as well.
pub(super) fn is_moving(moment: &Moment) -> bool {
    matches!(moment, Moment::Now | Moment::ReadTime)
}

impl Host {
    pub(crate) async fn resolve(&self, moment: &Moment) -> Result<Closed> {
        let epoch = match moment {
            Moment::Now | Moment::ReadTime => {
                if *moment == Moment::Now {
                    Box::pin(self.tick()).await?;
                }
                return Ok(self.meta.read().timeline.published());
            }
            Moment::Snapshot(name) => {
                // A name can be dropped and given to another epoch, so ask meta if it is there to ask.
                Box::pin(self.freshen()).await;
                return self.look_up(|meta| Ok(meta.catalog.snapshot(name)?.at)).await;
            }
            Moment::Epoch(epoch) => *epoch,
            Moment::Time(time) => Box::pin(self.closed_by(*time)).await?,
        };
        self.look_up(|meta| meta.closed(epoch)).await
    }

    /// Catches up on meta if that is quick, and otherwise leaves it.
    pub(super) async fn freshen(&self) {
        if self.reaches_meta() {
            _ = timeout(PINNING, self.catch_up()).await;
        }
    }

    async fn closed_by(&self, time: WallTime) -> Result<Epoch> {
        let last = self.meta.read().timeline.last_closed().closed_at;
        if time > self.now().max(last).plus(AHEAD) {
            return Err(Error::TooNew(self.meta.read().range("that time")));
        }
        if time >= last {
            self.catch_up().await?;
        }
        let epoch = self.meta.read().closed_by(time)?;
        _ = timeout(AHEAD, self.meta.until(|meta| meta.timeline.read_time() >= epoch)).await;
        Ok(epoch)
    }

    /// Waits until read-time has reached the write-time of the moment of this call.
    pub(crate) async fn tick(&self) -> Result<()> {
        let published = async {
            let epoch = self.ask_meta(MetaCall::Tick).await?.write_time;
            let reached = || self.meta.until(move |meta| meta.timeline.read_time() >= epoch);
            while timeout(REMIND, reached()).await.is_err() {
                if self.meta.read().timeline.write_time() <= epoch {
                    self.ask_meta(MetaCall::Tick).await?;
                }
            }
            Ok::<_, Error>(())
        };
        if let Ok(Ok(())) = timeout_at(give_up_at(), published).await {
            return Ok(());
        }
        let read_time = self.meta.read().timeline.read_time();
        Err(Error::Unavailable(format!(
            "`now` needs a tick, but the clock is stuck: {}. Use `read-time` (epoch {read_time}), \
             which needs none",
            self.why_stuck()
        )))
    }

    /// The epoch to pin for a moment. One that moves is left to meta, since a horizon could pass it
    /// on the way there.
    pub(super) async fn to_pin(&self, moment: &Moment) -> Result<Option<Epoch>> {
        let at = self.resolve(moment).await?;
        Ok((!is_moving(moment)).then_some(at.epoch))
    }

    async fn lease(&self, target: Target) -> Result<Lease> {
        match self.commit("", Command::Pin { target, term: self.options.lease }).await {
            Ok(Reply::Lease(lease)) => Ok(lease),
            // A lease that nobody knows of lapses, so this is as good as not applied.
            Ok(_) | Err(Error::Unknown(_)) => Err(Error::Unavailable(self.why_stuck())),
            Err(error) => Err(error),
        }
    }

    async fn change_lease(&self, lease: LeaseId, change: fn(LeaseId) -> Command) -> Result<()> {
        if lease != NO_LEASE {
            self.commit("", change(lease)).await?;
        }
        Ok(())
    }

    /// The cache that `name` means at a moment, and that moment's epoch.
    pub(super) async fn cache_at(&self, name: &str, moment: &Moment) -> Result<(CacheId, Closed)> {
        if is_moving(moment) {
            let cache = self.live_cache(name).await?;
            let at = self.resolve(moment).await?;
            let created = self.meta.read().catalog.cache(cache).map(|cache| cache.created);
            if created.is_some_and(|created| created <= at.epoch) {
                return Ok((cache, at));
            }
        }
        let at = self.resolve(moment).await?;
        let find = |meta: &asof_core::meta::Meta| {
            meta.catalog.at(name, at.epoch, meta.timeline.read_time())
        };
        Ok((self.look_up(find).await?, at))
    }
}

/// A moment of a cache that is being read, page by page.
///
/// It takes a leased pin once the read turns out to be long, or at once if the horizon is close
/// behind. The lease is renewed only as pages are taken, so a reader that stalls lets go of it.
/// Shards check every page against their own retention, so a lost pin means an error and no worse.
pub(super) struct Hold {
    host: Arc<Host>,
    name: String,
    pub(super) cache: CacheId,
    pub(super) at: Closed,
    lease: Option<LeaseId>,
    due: Instant,
}

impl Hold {
    /// `short`: the read is known to take one round of pages.
    pub(super) async fn new(
        host: &Arc<Host>,
        name: &str,
        moment: &Moment,
        short: bool,
    ) -> Result<Self> {
        let (cache, at) = host.cache_at(name, moment).await?;
        let due = Instant::now() + BRIEF;
        let mut hold = Self { host: host.clone(), name: name.into(), cache, at, lease: None, due };
        let horizon = host.meta.read().catalog.cache(cache).map(|cache| cache.horizon);
        if !short && horizon.is_some_and(|horizon| horizon.0 + 2 > at.epoch.0) {
            hold.pin((!is_moving(moment)).then_some(at.epoch)).await;
        }
        Ok(hold)
    }

    /// To be called before each page.
    pub(super) async fn keep(&mut self) {
        if Instant::now() < self.due {
            return;
        }
        let Some(lease) = self.lease else { return self.pin(Some(self.at.epoch)).await };
        let renewed = timeout(PINNING, self.host.commit("", Command::Renew(lease))).await;
        if matches!(renewed, Ok(Err(Error::NotFound(..)))) {
            // It lapsed while the reader paused, but the epoch may still be there.
            self.lease = None;
            return self.pin(Some(self.at.epoch)).await;
        }
        self.due = Instant::now() + self.host.options.lease / 4;
    }

    async fn pin(&mut self, epoch: Option<Epoch>) {
        let target = Target { epoch, caches: vec![self.name.clone()] };
        if self.host.reaches_meta()
            && let Ok(Ok(lease)) = timeout(PINNING, self.host.lease(target)).await
        {
            (self.lease, self.at) = (Some(lease.id), lease.at);
        }
        self.due = Instant::now() + self.host.options.lease / 4;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(lease) = self.lease {
            self.host.release_soon(lease);
        }
    }
}

impl Host {
    pub(super) fn release_soon(self: &Arc<Self>, lease: LeaseId) {
        let host = self.clone();
        if tokio::runtime::Handle::try_current().is_ok() {
            self.spawn(async move { _ = host.change_lease(lease, Command::Release).await });
        }
    }
}

#[cfg(test)]
mod tests {
    use asof_core::DEFAULT_CACHE;

    use super::*;

    #[tokio::test]
    async fn a_read_whose_lease_has_lapsed_takes_another() {
        let node = crate::node::tests::node().await;
        let mut hold = Hold::new(&node.host, DEFAULT_CACHE, &Moment::Now, true).await.unwrap();
        hold.pin(Some(hold.at.epoch)).await;
        node.release(hold.lease.unwrap()).await.unwrap();
        hold.due = Instant::now();
        hold.keep().await;
        node.renew(hold.lease.unwrap()).await.unwrap();
    }
}
