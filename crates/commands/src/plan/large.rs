//! Plans that put back a large collection, which a diff gives only as the members that differ.
//!
//! One batch writes those as a patch. A staged load keeps each collection whole, so a plan that turns
//! out to need one is made again, with the whole collections.

use asof_client::{Difference, Epoch, Get, Moment, Record, limits};

use super::{Conflict, Plan, State};
use crate::{Result, Session};

/// Whether all its members fit in one write, by the node's estimate.
fn fits_one_write(record: &Record) -> bool {
    let members = record.collection.as_ref().map_or(0, |it| it.length);
    u64::from(record.omitted) + 3 * members <= limits::COLLECTION_BYTES as u64
}

/// The state of the earlier side of a diff from the epoch `from`, with a collection that was left out read
/// whole if it can be.
pub(super) async fn whole(
    session: &Session,
    before: Option<&Record>,
    from: Epoch,
) -> Result<State> {
    let Some(large) = before.filter(|it| !it.is_whole() && fits_one_write(it)) else {
        return Ok(State::of(before));
    };
    let mut get = Get { key: large.key.clone(), ..Get::default() };
    match large.arrived_at <= from {
        true => get.at = Some(Moment::Epoch(from)),
        false => get.version = Some(large.version),
    }
    Ok(State::of(session.client.get(&session.cache, get).await?.as_ref().or(before)))
}

impl Plan {
    /// The state that takes back a row of a diff from the epoch `from`.
    pub(super) async fn state_before(
        &mut self,
        session: &Session,
        row: &Difference,
        from: Epoch,
    ) -> Result<State> {
        let mut sides = row.before.iter().chain(&row.after);
        let is_large = sides.clone().any(|side| !side.is_whole());
        self.has_large_collection |= is_large;
        match self.conflict {
            _ if !is_large || !self.is_staged => Ok(State::before(row)),
            // A shard applies the patch of a revert as it stages it.
            Conflict::Spare if sides.all(fits_one_write) => Ok(State::before(row)),
            Conflict::Spare => Ok(State::of(row.before.as_ref())),
            // A restore must also win over what is written meanwhile.
            _ => whole(session, row.before.as_ref(), from).await,
        }
    }

    /// Whether it must be made again, for a staged load.
    pub(super) fn has_outgrown_its_patches(&self) -> bool {
        self.has_large_collection && !self.is_staged && !self.fits_one_batch()
    }
}
