//! The requests that a client can make.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use asof_api::{Wire, error_of, v1};
use asof_types::{
    Activity, Aggregate, AuditEvent, Batch, Bucket, Cache, CacheChange, Closed, Committed, Diff,
    Difference, Direction, Epoch, Error, Get, History, HistoryPage, Lease, LeaseId, Moment,
    NewSnapshot, Op, Outcome, Record, Reshape, ReshapeProgress, Result, Scan, Snapshot, Status,
    Totals, Verified, WallTime, Watch, limits,
};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;

use crate::options::Address;
use crate::pages::{self, DiffCursor};
use crate::pool::Pool;
use crate::{Options, Pages, Pin, rpcs};

const HEALTH_WAIT: Duration = Duration::from_secs(2);

/// The result of a node's HTTP readiness check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It answers, and can serve.
    Ready,
    /// It answers, but cannot serve: it is cut off from its peers, or starting.
    NotReady,
    /// It does not answer.
    Down,
}

/// A handle on a cluster. Clones share their connections and their floor.
#[derive(Clone)]
pub struct Client {
    pub(crate) pool: Arc<Pool>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("options", &self.pool.options).finish_non_exhaustive()
    }
}

impl Client {
    /// Makes a client. It connects when first used, and again whenever it has to.
    pub fn new(options: Options) -> Result<Self> {
        Ok(Self { pool: Arc::new(Pool::new(options)?) })
    }

    /// The node that requests go through at present.
    pub fn endpoint(&self) -> String {
        self.pool.home().to_string()
    }

    /// Applies one operation. A refusal or a fault is an error. To give a message, send it as a
    /// [`Batch`].
    pub async fn write(&self, cache: &str, op: Op) -> Result<Outcome> {
        op.check_limits()?;
        let key = op.key.clone();
        let request = v1::WriteRequest { cache: cache.into(), op: op.into_wire(), message: None };
        Outcome::from_wire(rpcs::exchange_write(&self.pool, request, &key).await?)?.accepted(&key)
    }

    /// Applies operations whole or not at all, in one epoch. A refusal or a fault of one that is
    /// not optional is an error.
    pub async fn batch(&self, cache: &str, batch: Batch) -> Result<Committed> {
        batch.check_limits()?;
        let request =
            v1::BatchRequest { cache: cache.into(), return_refusal: true, ..batch.into_wire() };
        let mut response = rpcs::batch(&self.pool, request).await?;
        match response.refusal.take() {
            Some(refusal) => Err(refusal.into_error()?),
            None => Wire::from_wire(response),
        }
    }

    /// Reads one version of a key, if there is one.
    pub async fn get(&self, cache: &str, get: Get) -> Result<Option<Record>> {
        limits::check_key(get.key.len())?;
        let key = get.key.clone();
        let request = v1::GetRequest { cache: cache.into(), ..get.into_wire() };
        Wire::from_wire(rpcs::exchange_get(&self.pool, request, &key).await?.record)
    }

    /// Lists a key's kept versions, newest first.
    pub async fn history(&self, cache: &str, history: History) -> Result<HistoryPage> {
        limits::check_key(history.key.len())?;
        let key = history.key.clone();
        let request = v1::HistoryRequest { cache: cache.into(), ..history.into_wire() };
        Wire::from_wire(rpcs::history(&self.pool, request, &key).await?)
    }

    /// Lists rows in the byte order of their keys.
    pub async fn scan(&self, cache: &str, scan: Scan) -> Result<Pages<Record>> {
        pages::scan(&self.pool, cache, scan).await
    }

    /// Counts rows and totals their fields.
    pub async fn aggregate(&self, cache: &str, aggregate: Aggregate) -> Result<Totals> {
        let request = v1::AggregateRequest { cache: cache.into(), ..aggregate.into_wire() };
        Wire::from_wire(rpcs::aggregate(&self.pool, request).await?)
    }

    /// Lists the rows that differ between two moments.
    pub async fn diff(&self, cache: &str, mut diff: Diff) -> Result<Pages<Difference>> {
        let sides = [self.settle(&mut diff.from).await?, self.settle(&mut diff.to).await?];
        pages::diff(&self.pool, cache, DiffCursor { diff, sides }).await
    }

    /// Resolves any moment but `now`, and replaces it with its epoch unless it names a snapshot.
    async fn settle(&self, moment: &mut Moment) -> Result<Option<Epoch>> {
        let epoch = match moment {
            Moment::Now => return Ok(None),
            Moment::Epoch(epoch) => *epoch,
            _ => self.resolve(moment.clone()).await?.epoch,
        };
        if !matches!(moment, Moment::Snapshot(_)) {
            *moment = Moment::Epoch(epoch);
        }
        Ok(Some(epoch))
    }

    /// Follows every write after a moment. The first page is empty and has that moment's epoch.
    pub async fn watch(&self, cache: &str, watch: Watch) -> Result<Pages<Record>> {
        pages::watch(&self.pool, cache, watch).await
    }

    /// Counts a cache's writes over its kept history.
    pub async fn activity(&self, cache: &str, activity: Activity) -> Result<Vec<Bucket>> {
        let request = v1::ActivityRequest { cache: cache.into(), ..activity.into_wire() };
        Wire::from_wire(rpcs::activity(&self.pool, request).await?.buckets)
    }

    /// The nearest readable epoch beyond `from` in which the cache changed.
    pub async fn step(
        &self,
        cache: &str,
        from: Epoch,
        direction: Direction,
    ) -> Result<Option<Closed>> {
        let request =
            v1::StepRequest { cache: cache.into(), from: from.0, direction: direction.into_wire() };
        Wire::from_wire(rpcs::step(&self.pool, request).await?.at)
    }

    /// The epoch that a moment names.
    pub async fn resolve(&self, moment: Moment) -> Result<Closed> {
        Wire::from_wire(
            rpcs::resolve(&self.pool, v1::ResolveRequest { at: moment.into_wire() }).await?,
        )
    }

    /// The closing time of each epoch, where it has one and that is still kept.
    pub async fn closing_times(&self, epochs: Vec<Epoch>) -> Result<Vec<Option<WallTime>>> {
        let mut times = Vec::with_capacity(epochs.len());
        for chunk in epochs.chunks(10_000) {
            let request = v1::ClosingTimesRequest { epochs: chunk.to_vec().into_wire() };
            for closed in rpcs::closing_times(&self.pool, request).await?.epochs {
                times.push(Wire::from_wire(closed.closed_at)?);
            }
        }
        Ok(times)
    }

    /// Pins a moment in the named caches, or in all that can be read at it if none are named.
    pub async fn pin(&self, moment: Moment, caches: Vec<String>) -> Result<Pin> {
        let lease =
            rpcs::pin(&self.pool, v1::PinRequest { at: moment.into_wire(), caches }).await?;
        self.keep(lease)
    }

    /// Renews a lease until the result is dropped.
    pub(crate) fn keep(&self, lease: v1::Lease) -> Result<Pin> {
        let lease = Lease::from_wire(lease)?;
        let (id, renewer, releaser) = (lease.id, self.clone(), self.clone());
        Ok(Pin::keep(lease, move || renewer.clone().renew(id), releaser.release(id)))
    }

    async fn renew(self, lease: LeaseId) -> Result<()> {
        rpcs::renew(&self.pool, v1::LeaseRequest { id: lease.0 }).await?;
        Ok(())
    }

    async fn release(self, lease: LeaseId) -> Result<()> {
        rpcs::release(&self.pool, v1::LeaseRequest { id: lease.0 }).await?;
        Ok(())
    }

    /// Gives a moment a name, and keeps it readable until that is dropped.
    pub async fn create_snapshot(&self, snapshot: NewSnapshot) -> Result<Snapshot> {
        let request: v1::CreateSnapshotRequest = snapshot.into_wire();
        Wire::from_wire(rpcs::create_snapshot(&self.pool, request).await?)
    }

    /// The snapshots, oldest epoch first. Computing their sizes scans the version histories.
    pub async fn snapshots(&self, with_sizes: bool) -> Result<Vec<Snapshot>> {
        let request = v1::ListSnapshotsRequest { with_sizes };
        Wire::from_wire(rpcs::list_snapshots(&self.pool, request).await?.snapshots)
    }

    /// Drops a snapshot, and returns its description.
    pub async fn drop_snapshot(&self, name: &str) -> Result<Snapshot> {
        Wire::from_wire(
            rpcs::drop_snapshot(&self.pool, v1::DropRequest { name: name.into() }).await?,
        )
    }

    /// Checks that all replicas agree on a moment.
    pub async fn verify(&self, moment: Moment) -> Result<Verified> {
        Wire::from_wire(
            rpcs::verify(&self.pool, v1::ResolveRequest { at: moment.into_wire() }).await?,
        )
    }

    /// Makes a cache. It takes the settings that are not given from the cluster's defaults.
    pub async fn create_cache(&self, name: &str, settings: CacheChange) -> Result<Cache> {
        let request = v1::CacheRequest { name: name.into(), settings: settings.into_wire() };
        Wire::from_wire(rpcs::create_cache(&self.pool, request).await?)
    }

    /// Changes the settings that are given, and keeps the rest.
    pub async fn change_cache(&self, name: &str, change: CacheChange) -> Result<Cache> {
        let request = v1::CacheRequest { name: name.into(), settings: change.into_wire() };
        Wire::from_wire(rpcs::change_cache(&self.pool, request).await?)
    }

    /// The live caches by name; or those readable at an epoch, dropped ones included.
    pub async fn caches(&self, at: Option<Epoch>) -> Result<Vec<Cache>> {
        let request = v1::ListCachesRequest { at: at.into_wire() };
        Wire::from_wire(rpcs::list_caches(&self.pool, request).await?.caches)
    }

    /// Drops a cache. It stays readable in the snapshots that cover it.
    pub async fn drop_cache(&self, name: &str) -> Result<Cache> {
        Wire::from_wire(rpcs::drop_cache(&self.pool, v1::DropRequest { name: name.into() }).await?)
    }

    /// The state of the cluster, as the node in use sees it. It needs no quorum.
    pub async fn status(&self) -> Result<Status> {
        Wire::from_wire(rpcs::status(&self.pool, v1::Empty {}).await?)
    }

    /// Checks the readiness of the node at `address` directly, over HTTP.
    pub async fn health(&self, address: &str) -> Health {
        let ask = async {
            let address = Address::parse(address, self.pool.home().tls).ok()?;
            self.pool.dialer.dial(&address).await.ok()?.is_ready().await
        };
        match tokio::time::timeout(HEALTH_WAIT, ask).await {
            Ok(Some(true)) => Health::Ready,
            Ok(Some(false)) => Health::NotReady,
            _ => Health::Down,
        }
    }

    /// Starts a change and streams its progress. The change continues if the caller disconnects.
    pub async fn reshape(
        &self,
        reshape: Reshape,
    ) -> Result<BoxStream<'static, Result<ReshapeProgress>>> {
        let request: v1::ReshapeRequest = reshape.into_wire();
        let lost = || {
            Error::Unavailable(
                "lost the node that was reporting; the change goes on, and `asof status` shows it"
                    .into(),
            )
        };
        let reports = rpcs::reshape(&self.pool, request).await?.map(move |report| match report {
            Ok(report) => Wire::from_wire(report),
            Err(status) => Err(error_of(&status).unwrap_or_else(lost)),
        });
        Ok(reports.boxed())
    }

    /// The audit log, newest first.
    pub async fn audit(&self, limit: u32) -> Result<Vec<AuditEvent>> {
        Wire::from_wire(
            rpcs::audit(&self.pool, v1::AuditRequest { limit: Some(limit) }).await?.events,
        )
    }
}
