//! Turns a moment into a closed epoch, and pins it for a client.

use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Group, Hold, Meta, Reply, Target};
use asof_core::{CacheId, Closed, Epoch, Error, Lease, LeaseId, Moment, Result, WallTime};
use tokio::time::timeout;

use crate::env::{Env, Phase, Wait, waiting};
use crate::routing::MetaClient;

/// A requested time may be this far ahead of the node's wall clock, to allow for client clock skew.
const MAX_CLIENT_SKEW: Duration = Duration::from_secs(2);
/// The placeholder id returned when meta is unreachable. It pins nothing, and renewing or releasing
/// it is a no-op.
const NO_LEASE: LeaseId = LeaseId(0);

/// Resolves moments, and takes, renews and releases leases on them.
pub struct Moments {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
}

/// Whether a moment means the newest epoch, so that any later epoch satisfies it too.
pub(super) fn is_moving(moment: &Moment) -> bool {
    matches!(moment, Moment::Now | Moment::ReadTime)
}

impl Moments {
    /// The epoch that a moment names.
    pub async fn resolve(&self, moment: &Moment) -> Result<Closed> {
        self.env.life.check_snapshot_reads().await?;
        let epoch = match moment {
            Moment::Now => {
                self.env.life.check_serving()?;
                waiting(Wait::Tick, Box::pin(self.meta.tick())).await?;
                return Ok(self.meta.read().timeline.published());
            }
            Moment::ReadTime => return Ok(self.read_time()),
            Moment::Snapshot(name) => {
                // The name may have been reused for another epoch, so catch up if possible.
                Box::pin(self.meta.try_catch_up()).await;
                let found = self.meta.look_up(|meta| Ok(meta.catalog.snapshot(name)?.at)).await;
                match (found, Moment::time_named(name, self.env.now())) {
                    (Err(Error::NotFound(..)), Some(time)) => {
                        Box::pin(self.closed_by(time)).await?
                    }
                    (found, _) => return found,
                }
            }
            Moment::Epoch(epoch) => *epoch,
            Moment::Time(time) => Box::pin(self.closed_by(*time)).await?,
        };
        self.meta.look_up(|meta| meta.closed(epoch)).await
    }

    /// The published read-time. Without a meta leader, it is capped at the last epoch closed by
    /// every shard whose only reachable replica is on this node, so that it stays readable.
    fn read_time(&self) -> Closed {
        let (locator, published) = (&self.meta.locator, self.meta.read().timeline.published());
        if locator.reaches_meta() {
            return published;
        }
        let last_copies = locator.replicas.all().into_iter().filter(|replica| {
            locator.reachable_holders(Group::Shard(replica.cell.id)) == [self.env.id]
        });
        let closed = last_copies.map(|replica| replica.cell.progress().closed).min();
        let closed = closed.filter(|&closed| closed < published.epoch);
        closed.and_then(|closed| self.meta.read().timeline.closed(closed)).unwrap_or(published)
    }

    async fn closed_by(&self, time: WallTime) -> Result<Epoch> {
        let last = self.meta.read().timeline.last_closed().closed_at;
        if time > self.env.now().max(last).plus(MAX_CLIENT_SKEW) {
            return Err(Error::TooNew(self.meta.read().range("that time")));
        }
        if time >= last {
            self.meta.catch_up().await?;
        }
        let epoch = self.meta.read().closed_by(time)?;
        _ = timeout(
            MAX_CLIENT_SKEW,
            self.meta.cell().until(|meta| meta.timeline.read_time() >= epoch),
        )
        .await;
        Ok(epoch)
    }

    /// The closing time of each epoch, where it has one and that is still kept.
    pub fn closing_times(&self, epochs: &[Epoch]) -> Vec<Option<WallTime>> {
        let meta = self.meta.read();
        let closed =
            |&epoch: &Epoch| meta.timeline.closed(epoch).or_else(|| meta.closed(epoch).ok());
        epochs.iter().map(|epoch| Some(closed(epoch)?.closed_at)).collect()
    }

    /// The cache that `name` means at a moment, and that moment's epoch.
    pub(super) async fn cache_at(&self, name: &str, moment: &Moment) -> Result<(CacheId, Closed)> {
        let mut at = self.resolve(moment).await?;
        if is_moving(moment) {
            let cache = self.meta.live_cache(name).await?;
            let created = self.meta.read().catalog.cache(cache).map(|cache| cache.created);
            if created.is_some_and(|created| created <= at.epoch) {
                return Ok((cache, at));
            }
            at = self.resolve(moment).await?;
        }
        let find = |meta: &Meta| meta.catalog.at(name, at.epoch, meta.timeline.read_time());
        Ok((self.meta.look_up(find).await?, at))
    }

    /// The epoch to pin for a moment. `None` for `now` and `read-time`: meta picks the epoch when
    /// it applies the pin, since a horizon could pass one that was picked here.
    pub(super) async fn to_pin(&self, moment: &Moment) -> Result<Option<Epoch>> {
        let at = self.resolve(moment).await?;
        Ok((!is_moving(moment)).then_some(at.epoch))
    }

    /// Whether meta can be asked for a lease.
    pub(super) fn can_pin(&self) -> bool {
        self.env.life.phase() != Phase::Starting && self.meta.locator.reaches_meta()
    }

    /// Pins a moment in the named caches, or in all that can be read at it if none are named.
    pub async fn pin(&self, moment: Moment, caches: Vec<String>, owner: &str) -> Result<Lease> {
        self.env.life.check_snapshot_reads().await?;
        if moment != Moment::Now && !self.can_pin() {
            // A node without a quorum must still allow exports. Shards check retention per page.
            let at = self.resolve(&moment).await?;
            return Ok(Lease { at, ..self.no_lease() });
        }
        self.lease(Target { epoch: self.to_pin(&moment).await?, caches }, owner).await
    }

    /// Keeps the history after an epoch from ageing out. Without a quorum it cannot age anyway.
    pub async fn hold_history(&self, after: Epoch, owner: &str) -> Result<Lease> {
        self.env.life.check_snapshot_reads().await?;
        self.env.check_upgraded("backups")?;
        if !self.can_pin() {
            return Ok(self.no_lease());
        }
        let (hold, term) = (Hold { after, cache: None }, self.env.options.lease);
        self.take(Command::Hold { hold, term }, owner).await
    }

    pub(super) fn no_lease(&self) -> Lease {
        Lease { id: NO_LEASE, at: self.read_time(), term: self.env.options.lease }
    }

    pub(super) async fn lease(&self, target: Target, owner: &str) -> Result<Lease> {
        self.take(Command::Pin { target, term: self.env.options.lease }, owner).await
    }

    /// Commits a command that answers with a lease.
    pub(super) async fn take(&self, command: Command, owner: &str) -> Result<Lease> {
        match self.meta.commit(owner, command).await {
            Ok(Reply::Lease(lease)) => Ok(lease),
            // An unrenewed lease expires, so an unknown outcome can be reported as not applied.
            Ok(_) | Err(Error::Unknown(_)) => Err(Error::Unavailable(self.meta.why_stuck())),
            Err(error) => Err(error),
        }
    }

    /// Renews a lease for a full term. It must belong to `owner`, if one is given.
    pub async fn renew(&self, lease: LeaseId, owner: Option<&str>) -> Result<()> {
        self.change_lease(lease, owner, Command::Renew).await
    }

    /// Ends a lease. It must belong to `owner`, if one is given.
    pub async fn release(&self, lease: LeaseId, owner: Option<&str>) -> Result<()> {
        self.change_lease(lease, owner, Command::Release).await
    }

    async fn change_lease(
        &self,
        lease: LeaseId,
        owner: Option<&str>,
        change: fn(LeaseId) -> Command,
    ) -> Result<()> {
        if lease != NO_LEASE {
            self.env.life.check_serving()?;
            self.meta.commit(owner.unwrap_or_default(), change(lease)).await?;
        }
        Ok(())
    }

    pub(super) fn release_soon(self: &Arc<Self>, lease: LeaseId) {
        let moments = self.clone();
        if tokio::runtime::Handle::try_current().is_ok() {
            self.env.life.spawn(async move { _ = moments.release(lease, None).await });
        }
    }
}
