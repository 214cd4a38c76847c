//! The requests that keep the cluster state fresh.

use asof_client::{Activity, Bucket, Cache, Closed, Epoch, Moment, Snapshot};
use asof_commands::{Result, Session};

use crate::request::Request;

/// Lists the caches at an epoch, or else the current ones.
#[derive(Clone, PartialEq)]
pub(crate) struct ListCaches(pub Option<Epoch>);

impl Request for ListCaches {
    type Response = Vec<Cache>;

    async fn send(self, session: Session) -> Result<Vec<Cache>> {
        Ok(session.client.caches(self.0).await?)
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct ListSnapshots {
    pub with_sizes: bool,
}

impl Request for ListSnapshots {
    type Response = Vec<Snapshot>;

    async fn send(self, session: Session) -> Result<Vec<Snapshot>> {
        Ok(session.client.snapshots(self.with_sizes).await?)
    }

    fn is_costly(&self) -> bool {
        self.with_sizes
    }
}

/// Counts the writes to a cache over its kept history, in buckets of epochs.
#[derive(Clone, PartialEq)]
pub(crate) struct GetActivity {
    pub cache: String,
    pub buckets: u32,
}

impl Request for GetActivity {
    type Response = Vec<Bucket>;

    async fn send(self, session: Session) -> Result<Vec<Bucket>> {
        Ok(session.client.activity(&self.cache, Activity { buckets: self.buckets }).await?)
    }
}

/// Asks whether a cache has changed since an epoch.
#[derive(Clone, PartialEq)]
pub(super) struct ChangedSince(pub String, pub Epoch);

impl Request for ChangedSince {
    type Response = bool;

    async fn send(self, session: Session) -> Result<bool> {
        Ok(session.client.step(&self.0, self.1, asof_client::Direction::Later).await?.is_some())
    }
}

/// Closes an epoch, so that what the user has just written shows without waiting for the tick.
#[derive(Clone)]
pub(super) struct CloseEpoch;

impl Request for CloseEpoch {
    type Response = Closed;

    async fn send(self, session: Session) -> Result<Closed> {
        Ok(session.client.resolve(Moment::Now).await?)
    }
}
