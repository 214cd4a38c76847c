//! The requests that find moments, and pin them.

use asof_core::Role::Read;
use asof_core::{
    Activity, Bucket, Closed, Direction, Epoch, Lease, LeaseId, Moment, Result, WallTime,
};

use super::access::Target::{Cache, Caches, Nothing};
use super::caller::Caller;
use super::caller::Effect::Reads;

impl Caller {
    pub(crate) async fn activity(&self, cache: &str, activity: Activity) -> Result<Vec<Bucket>> {
        self.run(
            ("activity", Read, Cache(cache), Reads),
            Ok(()),
            self.node().reader().activity(cache, activity),
        )
        .await
    }

    pub(crate) async fn step(
        &self,
        cache: &str,
        from: Epoch,
        direction: Direction,
    ) -> Result<Option<Closed>> {
        self.run(
            ("step", Read, Cache(cache), Reads),
            Ok(()),
            self.node().reader().step(cache, from, direction),
        )
        .await
    }

    pub(crate) async fn resolve(&self, moment: Moment) -> Result<Closed> {
        self.run(("resolve", Read, Nothing, Reads), Ok(()), self.node().moments().resolve(&moment))
            .await
    }

    pub(crate) async fn closing_times(&self, epochs: &[Epoch]) -> Result<Vec<Option<WallTime>>> {
        let work = async { Ok(self.node().moments().closing_times(epochs)) };
        self.run(("closing_times", Read, Nothing, Reads), Ok(()), work).await
    }

    pub(crate) async fn pin(&self, moment: Moment, caches: Vec<String>) -> Result<Lease> {
        let named = caches.clone();
        self.run(
            ("pin", Read, Caches(&named), Reads),
            Ok(()),
            self.node().moments().pin(moment, caches, self.name()),
        )
        .await
    }

    pub(crate) async fn renew(&self, lease: LeaseId) -> Result<()> {
        self.run(
            ("renew", Read, Nothing, Reads),
            Ok(()),
            self.node().moments().renew(lease, self.pin_owner()),
        )
        .await
    }

    pub(crate) async fn release(&self, lease: LeaseId) -> Result<()> {
        self.run(
            ("release", Read, Nothing, Reads),
            Ok(()),
            self.node().moments().release(lease, self.pin_owner()),
        )
        .await
    }
}
