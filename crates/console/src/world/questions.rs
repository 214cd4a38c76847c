//! What the console keeps asking, whichever screen shows.

use asof_client::{Activity, Bucket, Cache, Closed, Epoch, Moment, Snapshot};
use asof_commands::{Result, Session};

use crate::remote::Question;

/// The caches at an epoch, or else those of the present.
#[derive(Clone, PartialEq)]
pub(crate) struct ListCaches(pub Option<Epoch>);

impl Question for ListCaches {
    type Answer = Vec<Cache>;

    async fn ask(self, session: Session) -> Result<Vec<Cache>> {
        Ok(session.client.caches(self.0).await?)
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct ListSnapshots {
    pub with_sizes: bool,
}

impl Question for ListSnapshots {
    type Answer = Vec<Snapshot>;

    async fn ask(self, session: Session) -> Result<Vec<Snapshot>> {
        Ok(session.client.snapshots(self.with_sizes).await?)
    }

    fn is_costly(&self) -> bool {
        self.with_sizes
    }
}

/// The writes of a cache over its kept history.
#[derive(Clone, PartialEq)]
pub(crate) struct Writes {
    pub cache: String,
    pub buckets: u32,
}

impl Question for Writes {
    type Answer = Vec<Bucket>;

    async fn ask(self, session: Session) -> Result<Vec<Bucket>> {
        Ok(session.client.activity(&self.cache, Activity { buckets: self.buckets }).await?)
    }
}

/// Whether a cache has changed since an epoch.
#[derive(Clone, PartialEq)]
pub(super) struct ChangedSince(pub String, pub Epoch);

impl Question for ChangedSince {
    type Answer = bool;

    async fn ask(self, session: Session) -> Result<bool> {
        Ok(session.client.step(&self.0, self.1, asof_client::Direction::Later).await?.is_some())
    }
}

/// Closes an epoch, so that what the user has just written shows without waiting for the tick.
#[derive(Clone)]
pub(super) struct CatchUp;

impl Question for CatchUp {
    type Answer = Closed;

    async fn ask(self, session: Session) -> Result<Closed> {
        Ok(session.client.resolve(Moment::Now).await?)
    }
}
