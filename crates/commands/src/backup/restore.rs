//! `backup restore`: finds the backup that covers a moment, checks all that it needs, and loads it.

use asof_client::{Closed, Epoch, Error, Moment, OutOfRange, Thing};
use asof_format::backup::{Chunk, DataFile, pack, unpack};
use asof_format::meta::Contents;
use futures_util::TryStreamExt;
use serde_json::json;

use super::inspect::read_all;
use super::place::{Place, unencodable};
use super::series::{Backups, is_damage, numbers};
use crate::lookup::stamped;
use crate::{Failure, Result, Session, text, time};

/// The backup to restore from.
struct Chosen {
    contents: Contents,
    /// Those of the backup that it adds to.
    before: Contents,
    /// Its series has this many data files up to it.
    files: usize,
}

pub(super) async fn restore(session: &Session, place: &str, moment: Option<&Moment>) -> Result<()> {
    let place = Place::open(place, false).await?;
    let moment = moment.filter(|moment| !matches!(moment, Moment::Now | Moment::ReadTime));
    // The cluster has the last word on this, but only after the long check of the files.
    if let Some(cache) = session.client.caches(None).await?.iter().find(|cache| cache.keys > 0) {
        let why = format!("the cluster is not empty: the cache {} has keys", cache.name);
        return Err(
            Failure::invalid(why).advise("nothing was loaded; restore to a node with a new folder")
        );
    }
    let checked = async {
        let (mut moment, mut chosen) = (moment.cloned(), choose(session, &place, moment).await);
        if let Some(Error::NotFound(Thing::Snapshot, name)) =
            chosen.as_ref().err().and_then(Failure::request)
            && let Some(time) = Moment::time_named(name, time::now())
        {
            moment = Some(Moment::Time(time));
            chosen = choose(session, &place, moment.as_ref()).await;
        }
        let (chosen, files) = chosen?;
        let at = check(session, &place, &files, &chosen.contents, moment.as_ref()).await?;
        Ok((chosen, files, at))
    };
    let (Chosen { contents, before, .. }, files, at) =
        checked.await.map_err(|failure| match is_damage(&failure) {
            true => failure
                .advise("nothing was loaded; --at can restore a moment from before the damage"),
            false => failure,
        })?;

    let mut restore = session.client.restore(pack(&contents).map_err(unencodable)?, at).await?;
    let load = async {
        let mut files = read_all(session, "restoring", &place, &files);
        while let Some(chunks) = files.try_next().await? {
            for chunk in chunks {
                restore.load(chunk).await?;
            }
        }
        Ok::<_, Failure>(restore.finish().await?)
    };
    let loaded = load.await;
    restore.close().await;
    loaded.map_err(|failure| match failure.request() {
        Some(Error::Unknown(_)) => failure.advise("`cache list` shows whether it was restored"),
        _ => failure.advise("nothing was restored, and the cluster is empty again"),
    })?;
    report(session, contents.cut(at), &before).await
}

/// Finds the first backup that covers an epoch or a time, or the last that has a snapshot. Returns
/// it with the data files of its series.
async fn choose(
    session: &Session,
    place: &Place,
    moment: Option<&Moment>,
) -> Result<(Chosen, Vec<DataFile>)> {
    let mut numbers = numbers(place).await?;
    let newest = numbers.last().copied().unwrap_or_default();
    if moment.is_none() {
        let series = place.manifest(newest).await?.manifest.series;
        numbers.retain(|&number| number >= series);
    }
    let mut backups = Backups::new(session, place, numbers);
    let (mut all_files, mut first_file, mut before) = (Vec::new(), 0, Contents::default());
    let (mut found, mut oldest) = (None, None);
    while let Some(manifest) = backups.next().await?.map(|stored| stored.manifest) {
        if manifest.series == manifest.number {
            (first_file, before) = (all_files.len(), Contents::default());
        }
        all_files.extend(manifest.files);
        let (contents @ Contents { since, at, .. }, files) = (&manifest.contents, all_files.len());
        oldest = oldest.or(Some(since.epoch));
        let covers = match moment {
            Some(Moment::Epoch(epoch)) => contents.covers(*epoch),
            Some(Moment::Time(time)) => (since.closed_at..=at.closed_at).contains(time),
            Some(Moment::Snapshot(name)) => {
                contents.snapshots.get(name).is_some_and(|pin| contents.covers(pin.at.epoch))
            }
            _ => manifest.number == newest,
        };
        let before = std::mem::replace(&mut before, contents.clone());
        if covers {
            found = Some((Chosen { contents: manifest.contents, before, files }, first_file));
            if !matches!(moment, Some(Moment::Snapshot(_))) {
                break;
            }
        }
    }
    if let Some((chosen, first_file)) = found {
        let files = all_files.drain(first_file..chosen.files).collect();
        return Ok((chosen, files));
    }
    let uncovered = || uncovered(place, moment, oldest.unwrap_or_default(), &before);
    Err(backups.damage.into_iter().next().unwrap_or_else(uncovered))
}

fn uncovered(place: &Place, moment: Option<&Moment>, oldest: Epoch, newest: &Contents) -> Failure {
    let asked = match moment {
        Some(Moment::Epoch(epoch)) => format!("epoch {epoch}"),
        other => other.map(time::moment).unwrap_or_default(),
    };
    let range = OutOfRange {
        asked: format!("{asked}, in {},", place.name),
        horizon: oldest,
        read_time: newest.at.epoch,
    };
    let error = match moment {
        Some(Moment::Snapshot(name)) if !newest.snapshots.contains_key(name) => {
            Error::NotFound(Thing::Snapshot, name.clone())
        }
        Some(Moment::Epoch(epoch)) if *epoch > newest.at.epoch => Error::TooNew(range),
        Some(Moment::Time(time)) if *time > newest.at.closed_at => Error::TooNew(range),
        _ => Error::TooOld(range),
    };
    Failure::from(error).advise("`backup list` shows the moments at which it has every cache")
}

/// Checks every file, and finds the epoch of the moment with its closing time.
async fn check(
    session: &Session,
    place: &Place,
    files: &[DataFile],
    contents: &Contents,
    moment: Option<&Moment>,
) -> Result<Closed> {
    let is_reached = |at: &Closed| match moment {
        Some(Moment::Epoch(epoch)) => at.epoch <= *epoch,
        Some(Moment::Time(time)) => at.closed_at <= *time && at.epoch <= contents.at.epoch,
        Some(Moment::Snapshot(name)) => {
            contents.snapshots.get(name).is_some_and(|pin| pin.at == *at)
        }
        _ => *at == contents.at,
    };
    let known = contents.snapshots.values().map(|pin| pin.at).chain([contents.since, contents.at]);
    let mut last = known.filter(is_reached).max_by_key(|at| at.epoch).unwrap_or(contents.since);
    let mut files = read_all(session, "checking", place, files);
    while let Some(chunks) = files.try_next().await? {
        for chunk in chunks {
            let unreadable =
                |error| Failure::invalid(format!("{} cannot be read: {error}", place.name));
            if let Chunk::ClosingTimes { first, times } = unpack(&chunk).map_err(unreadable)? {
                let closed = (first.0..=u64::MAX)
                    .zip(times.from(0))
                    .map(|(epoch, closed_at)| Closed { epoch: Epoch(epoch), closed_at });
                last = closed
                    .filter(is_reached)
                    .fold(last, |a, b| if b.epoch > a.epoch { b } else { a });
            }
        }
    }
    Ok(last)
}

async fn report(session: &Session, restored: Contents, before: &Contents) -> Result<()> {
    let is_live =
        |contents: &Contents, id| contents.caches.get(&id).is_some_and(|it| !it.entry.dropped);
    for (_, cache) in
        before.caches.iter().filter(|(id, _)| is_live(before, **id) && !is_live(&restored, **id))
    {
        let (name, epoch) = (&cache.entry.name, before.at.epoch);
        if epoch < restored.at.epoch {
            session.note(format!("the cache {name} was dropped after epoch {epoch}, the last at which it can be restored"));
        }
    }
    let caches = session.client.caches(None).await?;
    let (at, keys) = (restored.at, caches.iter().map(|cache| cache.keys).sum::<u64>());
    let names: Vec<_> = caches.iter().map(|cache| &cache.name).collect();
    let snapshots: Vec<_> = restored.snapshots.keys().collect();
    let words = format!(
        "restored {} in {}, and {}, up to epoch {}",
        text::counted(keys, "key"),
        text::counted(names.len() as u64, "cache"),
        text::counted(snapshots.len() as u64, "snapshot"),
        stamped(at.epoch, at.closed_at),
    );
    session
        .answer(
            json!({ "epoch": at.epoch, "keys": keys, "caches": names, "snapshots": snapshots }),
            words,
        )
        .await
}
