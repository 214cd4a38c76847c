//! Staged loads, by which any number of rows is written in one epoch.

use asof_api::{Wire, v1};
use asof_types::{
    Closed, Error, LeaseId, NewStage, Op, Publish, Published, Result, Stage, StageRef,
};

use crate::client::Client;
use crate::pin::Pin;
use crate::rpcs;

/// A load that is being staged. If it is dropped before it is named or published, its rows go.
#[derive(Debug)]
pub struct Load {
    client: Client,
    lease: u64,
    chunks: u64,
    pin: Pin,
}

impl Client {
    /// Opens a staged load, whose rows nobody sees until it is published.
    pub async fn stage(&self, cache: &str, new: NewStage) -> Result<Load> {
        let request = v1::BeginStageRequest { cache: cache.into(), ..new.into_wire() };
        let lease = rpcs::begin_stage(&self.pool, request).await?;
        Ok(Load { client: self.clone(), lease: lease.id, chunks: 0, pin: self.keep(lease)? })
    }

    /// Lists the named loads of all caches, oldest first.
    pub async fn stages(&self) -> Result<Vec<Stage>> {
        Wire::from_wire(rpcs::list_stages(&self.pool, v1::Empty {}).await?.stages)
    }

    /// Writes a named load as one changeset. Fails with [`Error::CheckFailed`], and keeps the load,
    /// if it would do too much.
    pub async fn publish(&self, name: &str, publish: Publish) -> Result<Published> {
        let request = v1::PublishRequest::new(StageRef::Name(name.into()), publish);
        Wire::from_wire(rpcs::publish(&self.pool, request).await?)
    }

    /// Drops a named load, and returns what it was.
    pub async fn drop_stage(&self, name: &str) -> Result<Stage> {
        Wire::from_wire(rpcs::drop_stage(&self.pool, v1::DropRequest { name: name.into() }).await?)
    }

    /// Counts the published rows that a cache has yet to fold. They can be read, but a watch or a
    /// backup waits for them.
    pub async fn unfolded(&self, cache: &str) -> Result<u64> {
        Ok(rpcs::unfolded(&self.pool, v1::UnfoldedRequest { cache: cache.into() }).await?.rows)
    }
}

impl Load {
    /// The load knows of every write after this epoch.
    pub fn opened(&self) -> Closed {
        self.pin.at()
    }

    /// Adds puts, deletes and retractions, within the limits of a batch. Each says what its row is
    /// to be, in place of any earlier one.
    ///
    /// One with a condition is skipped if that does not hold, or if the row is written before the
    /// load is published. A put that keeps the expiry leaves an equal value alone, and gives any
    /// other no expiry.
    pub async fn add(&mut self, ops: Vec<Op>) -> Result<()> {
        self.chunks += 1;
        let request =
            v1::StageRowsRequest { lease: self.lease, chunk: self.chunks, ops: ops.into_wire() };
        rpcs::stage_rows(&self.client.pool, request).await.map(drop)
    }

    /// Closes it to further rows, and keeps it under a name for anybody to publish.
    pub async fn name(&self, name: &str) -> Result<Stage> {
        let request = v1::NameStageRequest { lease: self.lease, name: name.into() };
        Wire::from_wire(rpcs::name_stage(&self.client.pool, request).await?)
    }

    /// Writes it as one changeset. If the first answer is lost, it asks again.
    pub async fn publish(&self, publish: Publish) -> Result<Published> {
        let request = v1::PublishRequest::new(StageRef::Lease(LeaseId(self.lease)), publish);
        let published = match rpcs::publish(&self.client.pool, request.clone()).await {
            Err(unknown @ Error::Unknown(_)) => {
                rpcs::publish(&self.client.pool, request).await.map_err(|_| unknown)
            }
            answer => answer,
        };
        Wire::from_wire(published?)
    }

    /// Ends its lease at once.
    pub async fn close(self) {
        self.pin.release().await;
    }
}
