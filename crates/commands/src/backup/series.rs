//! Reads the backups of a place in their order, and checks that each adds to the one before.

use asof_client::Error;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};

use super::place::{MANIFESTS, Place, Stored, manifest_name};
use crate::{Failure, Result, Session, Unit};

/// How many manifests are fetched at a time.
const READS: usize = 32;

pub(super) struct Backups<'a> {
    session: &'a Session,
    place: &'a Place,
    manifests: BoxStream<'a, (u64, Result<Stored>)>,
    /// How many have been read, and how many there are.
    counts: (u64, u64),
    /// The number of the last one read, and its identity if it can be restored.
    last: (u64, Option<Bytes>),
    /// What has kept backups from being given out.
    pub(super) damage: Vec<Failure>,
}

pub(super) fn is_damage(failure: &Failure) -> bool {
    matches!(failure.request(), Some(Error::Damaged(_)))
}

/// The numbers of a place's backups, of which there must be one.
pub(super) async fn numbers(place: &Place) -> Result<Vec<u64>> {
    let numbers: Vec<_> =
        place.files(MANIFESTS).await?.into_iter().map(|(number, _)| number).collect();
    if numbers.is_empty() {
        return Err(Failure::invalid(format!("{} holds no backup", place.name))
            .advise("give the place that `backup create` was given"));
    }
    Ok(numbers)
}

impl<'a> Backups<'a> {
    pub(super) fn new(session: &'a Session, place: &'a Place, numbers: Vec<u64>) -> Self {
        let counts = (0, numbers.len() as u64);
        let read = move |number| async move { (number, place.manifest(number).await) };
        let manifests = stream::iter(numbers).map(read).buffered(READS).boxed();
        Self { session, place, manifests, counts, last: (0, None), damage: Vec::new() }
    }

    /// The next backup whose manifest is sound, as are those of all that it adds to.
    pub(super) async fn next(&mut self) -> Result<Option<Stored>> {
        while let Some((number, read)) = self.manifests.next().await {
            self.counts.0 += 1;
            self.session.progress("listing", Unit::Steps, self.counts.0, Some(self.counts.1));
            let (before, identity) = std::mem::replace(&mut self.last, (number, None));
            let stored = match read {
                Ok(stored) => stored,
                Err(failure) if is_damage(&failure) => {
                    self.damage.push(failure);
                    continue;
                }
                Err(failure) => return Err(failure),
            };
            let damaged = |number, how| self.place.damaged(MANIFESTS, &manifest_name(number), how);
            if stored.manifest.series == number
                || identity.as_ref() == Some(&stored.manifest.previous)
            {
                self.last.1 = Some(stored.identity.clone());
                return Ok(Some(stored));
            } else if before + 1 != number {
                self.damage.push(damaged(number.saturating_sub(1), "is missing"));
            } else if identity.is_some() {
                self.damage.push(damaged(number, "adds to another backup than the one before it"));
            }
        }
        Ok(None)
    }
}
