//! The requests for snapshots, caches, members and the status.

use asof_cluster::Overview;
use asof_core::Role::{Admin, Read};
use asof_core::{
    AuditEvent, Cache, CacheChange, Epoch, Moment, NewSnapshot, Reshape, ReshapeProgress, Result,
    Snapshot, Status, Topology, Verified, limits,
};
use futures_util::stream::BoxStream;

use super::access::Target::{self, Caches, Cluster, Nothing};
use super::caller::Caller;
use super::caller::Effect::{Changes, Reads};

impl Caller {
    pub(crate) async fn create_snapshot(&self, snapshot: NewSnapshot) -> Result<Snapshot> {
        let (only, within) =
            (snapshot.only.clone(), limits::check_message(snapshot.message.as_deref()));
        let target = if only.is_empty() { Cluster } else { Caches(&only) };
        let work = self.node().admin().create_snapshot(snapshot, self.name());
        self.run(("create_snapshot", Admin, target, Changes), within, work).await
    }

    pub(crate) async fn snapshots(&self, with_sizes: bool) -> Result<Vec<Snapshot>> {
        let work = self.node().admin().snapshots(with_sizes);
        let mut snapshots =
            self.run(("list_snapshots", Read, Nothing, Reads), Ok(()), work).await?;
        if self.identity.caches().is_some() {
            snapshots
                .iter_mut()
                .for_each(|it| it.caches.retain(|cache| self.identity.may_use(cache)));
            snapshots.retain(|snapshot| !snapshot.caches.is_empty());
        }
        Ok(snapshots)
    }

    pub(crate) async fn drop_snapshot(&self, name: &str) -> Result<Snapshot> {
        let work = async {
            if self.identity.caches().is_some() {
                for snapshot in self.node().admin().snapshots(false).await? {
                    let covered =
                        if snapshot.name == name { Caches(&snapshot.caches) } else { Nothing };
                    self.identity.require(Admin, covered, "drop_snapshot")?;
                }
            }
            self.node().admin().drop_snapshot(name, self.name()).await
        };
        self.run(("drop_snapshot", Admin, Nothing, Changes), Ok(()), work).await
    }

    pub(crate) async fn verify(&self, moment: Moment) -> Result<Verified> {
        self.run(
            ("verify", Read, Cluster, Reads),
            Ok(()),
            self.node().reader().verify(moment, self.name()),
        )
        .await
    }

    pub(crate) async fn create_cache(&self, name: &str, settings: CacheChange) -> Result<Cache> {
        let work = self.node().admin().create_cache(name, settings, self.name());
        self.run(("create_cache", Admin, Target::Cache(name), Changes), Ok(()), work).await
    }

    pub(crate) async fn change_cache(&self, name: &str, change: CacheChange) -> Result<Cache> {
        let work = self.node().admin().change_cache(name, change, self.name());
        self.run(("change_cache", Admin, Target::Cache(name), Changes), Ok(()), work).await
    }

    pub(crate) async fn caches(&self, at: Option<Epoch>) -> Result<Vec<Cache>> {
        let work = self.node().admin().caches(at);
        let mut caches = self.run(("list_caches", Read, Nothing, Reads), Ok(()), work).await?;
        caches.retain(|cache| self.identity.may_use(&cache.name));
        Ok(caches)
    }

    pub(crate) async fn drop_cache(&self, name: &str) -> Result<Cache> {
        let work = self.node().admin().drop_cache(name, self.name());
        self.run(("drop_cache", Admin, Target::Cache(name), Changes), Ok(()), work).await
    }

    pub(crate) async fn reshape(
        &self,
        reshape: Reshape,
    ) -> Result<BoxStream<'static, Result<ReshapeProgress>>> {
        let work = self.node().admin().reshape(reshape, self.name());
        self.run(("reshape", Admin, Cluster, Changes), Ok(()), work).await
    }

    pub(crate) async fn audit(&self, limit: u32) -> Result<Vec<AuditEvent>> {
        self.run(("audit", Admin, Cluster, Reads), Ok(()), self.node().admin().audit(limit)).await
    }

    /// This and the methods below need no particular role, and work while the node is starting.
    pub(crate) async fn status(&self) -> Status {
        self.with_own_problems(self.node().reporter().status().await)
    }

    /// Adds what only this node's service knows.
    fn with_own_problems(&self, mut status: Status) -> Status {
        status.problems.extend(self.service.security.reload_failure().map(|why| {
            format!("{} has kept its old tokens, secrets and certificates: {why}", status.node)
        }));
        status
    }

    pub(crate) async fn overview(&self) -> Overview {
        let Overview { status, mut caches } = self.node().reporter().overview().await;
        caches.retain(|counts| self.identity.may_use(&counts.cache));
        Overview { status: self.with_own_problems(status), caches }
    }

    /// The members and leaders, and the cluster's id.
    pub(crate) fn topology(&self) -> (Topology, u64) {
        (self.node().reporter().topology(), self.node().cluster_id())
    }

    pub(crate) async fn metrics(&self) -> String {
        let (status, mut caches) = self.node().reporter().status_and_caches().await;
        caches.retain(|cache| self.identity.may_use(&cache.name));
        self.service.metrics.render(
            &self.with_own_problems(status),
            &caches,
            &self.service.ports,
            &self.service.recorder,
        )
    }
}
