//! What a request does when it needs the archive of this node's replica.

use std::time::Duration;

use asof_core::Error;
use asof_core::archive::{ArchiveError, Found, Search};
use asof_core::shard::Query;
use asof_format::peer::{Read, ReadConsistency, Refusal};
use tokio::time::{Instant, sleep};

use crate::env::{give_up_at, spawn_blocking};
use crate::replica::Replicas;

/// How often a request looks whether a damaged slice has been fetched again.
const REPAIR_POLL: Duration = Duration::from_millis(20);
/// After a get that has taken this long, gets stay off the runtime's threads for a while.
const SLOW_GET: Duration = Duration::from_millis(5);
const SLOW_FOR: Duration = Duration::from_millis(500);

/// Runs a search. Returns `None`, after a pause, if the read should wait for a repair: that is when
/// no other replica could answer it instead.
pub(super) async fn search_archive(
    replicas: &Replicas,
    read: &Read,
    search: Box<Search>,
    deadline: &mut Option<Instant>,
) -> Result<Option<Box<Found>>, Refusal> {
    let (archive, table) = (&replicas.archive, (read.shard, read.cache));
    let slices = archive.slices(table, search.archived());
    let (began, run) = (Instant::now(), move || search.run(&slices).map(Box::new));
    let is_get = matches!(read.query, Query::Get { .. });
    // While the files are in the system's cache, a get takes less time than a change of threads.
    let searched = match is_get && archive.slow_until.lock().is_none_or(|until| until < began) {
        true => run(),
        false => {
            spawn_blocking(async move { run() }).await.map_err(|_| Refusal::Elsewhere(None))?
        }
    };
    if is_get && began.elapsed() > SLOW_GET {
        *archive.slow_until.lock() = Some(Instant::now() + SLOW_FOR);
    }
    let error = match searched {
        Ok(found) => return Ok(Some(found)),
        Err(error) => error,
    };
    archive.note_failure(table, &error);
    let ArchiveError::Unreadable(span, cause) = error else { return Err(Refusal::Elsewhere(None)) };
    if archive.gaps(table, span.through).iter().all(|gap| gap.overlap(span).is_none()) {
        tracing::warn!("could not read the archive of shard {}: {cause}", read.shard);
        return Err(Refusal::Elsewhere(None));
    }
    let can_wait = matches!(read.consistency, ReadConsistency::Latest)
        && !archive.is_lost(table)
        && Instant::now() < *deadline.get_or_insert_with(give_up_at);
    if !can_wait {
        return Err(Error::Damaged(replicas.describe_gap(table, span)).into());
    }
    sleep(REPAIR_POLL).await;
    Ok(None)
}

/// Paces the retries of a write whose key could not be looked up. The first is made at once: most
/// often, history was ordered into the archive between the look-up and the write.
pub(super) async fn until_recalled(deadline: &mut Option<Instant>) -> Result<(), Refusal> {
    if deadline.is_some() {
        sleep(REPAIR_POLL).await;
    }
    if Instant::now() < *deadline.get_or_insert_with(give_up_at) {
        return Ok(());
    }
    let why = "the key's earlier versions cannot be read from the archive; `asof status` says why";
    Err(Error::Unavailable(why.into()).into())
}
