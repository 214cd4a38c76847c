//! Distinguishes a value that expired from one that was deleted. Both leave a tombstone.

use std::collections::HashMap;

use asof_client::{Difference, Epoch, Get, Moment, WallTime};

use crate::Session;

pub(super) struct Expiries<'a> {
    session: &'a Session,
    /// The later epoch of the diff.
    now: Epoch,
    closings: HashMap<Epoch, Option<WallTime>>,
}

impl<'a> Expiries<'a> {
    pub(super) fn new(session: &'a Session, now: Epoch) -> Self {
        Self { session, now, closings: HashMap::new() }
    }

    /// Whether a difference is due only to expiry: the value's next version is a tombstone, and the
    /// value had expired by the time that the tombstone's epoch closed. Returns `false` if that
    /// cannot be determined.
    pub(super) async fn explain(&mut self, Difference { before, after, .. }: &Difference) -> bool {
        let Some(value) = before.as_ref().filter(|value| value.expires_at.is_some()) else {
            return false;
        };
        let Session { client, cache, .. } = self.session;
        let next = match after {
            Some(next) => Some(next.clone()),
            // It may have expired with no tombstone yet. Reading it writes one.
            None => {
                let get = Get { key: value.key.clone(), with_deleted: true, ..Get::default() };
                client.get(cache, get).await.ok().flatten()
            }
        };
        let next = next.filter(|next| next.is_deleted() && next.version.0 == value.version.0 + 1);
        let Some(epoch) = next.map(|tombstone| tombstone.arrived_at) else { return false };
        epoch > self.now || self.closing(epoch).await >= value.expires_at
    }

    async fn closing(&mut self, epoch: Epoch) -> Option<WallTime> {
        if let Some(&known) = self.closings.get(&epoch) {
            return known;
        }
        let closed = self.session.client.resolve(Moment::Epoch(epoch)).await;
        *self.closings.entry(epoch).or_insert(closed.ok().map(|closed| closed.closed_at))
    }
}
