//! `backup list` and `backup verify`, which need no node.

use std::collections::BTreeSet;

use asof_client::{Closed, Error, json};
use asof_format::backup::DataFile;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use serde_json::json;

use super::place::{Place, Stored};
use super::series::{Backups, is_damage, numbers};
use crate::lookup::stamped;
use crate::table::Table;
use crate::{Failure, Result, Session, Tone, Unit, text};

/// How many data files are fetched and checked at a time.
const READS: usize = 3;

/// Backups of one series that together cover every epoch of a span.
struct Stretch {
    series: u64,
    from: Closed,
    to: Closed,
    backups: u64,
    bytes: u64,
    snapshots: BTreeSet<String>,
}

pub(super) async fn list(session: &Session, place: &str) -> Result<()> {
    let place = Place::open(place, false).await?;
    let (mut backups, mut all) =
        (Backups::new(session, &place, numbers(&place).await?), Vec::<Stretch>::new());
    while let Some(Stored { manifest, bytes, .. }) = backups.next().await? {
        let (series, from, to) = (manifest.series, manifest.contents.since, manifest.contents.at);
        if all.last().is_none_or(|last| last.series != series || last.to.epoch.next() < from.epoch)
        {
            all.push(Stretch {
                series,
                from,
                to,
                backups: 0,
                bytes: 0,
                snapshots: BTreeSet::new(),
            });
        }
        if let Some(last) = all.last_mut() {
            (last.to, last.backups, last.bytes) =
                (to, last.backups + 1, last.bytes.saturating_add(bytes));
            last.snapshots.extend(manifest.contents.snapshots.into_keys());
        }
    }
    if session.json {
        let object = |Stretch { from, to, backups, bytes, snapshots, .. }: &Stretch| {
            json!({
                "first_epoch": from.epoch, "first_time": json::time(from.closed_at),
                "epoch": to.epoch, "time": json::time(to.closed_at),
                "backups": backups, "bytes": bytes, "snapshots": snapshots,
            })
        };
        session.show_json(all.iter().map(object).collect::<Vec<_>>()).await?;
    } else {
        let row = |stretch: Stretch| {
            let [from, to] = [stretch.from, stretch.to].map(|at| stamped(at.epoch, at.closed_at));
            let snapshots = Vec::from_iter(stretch.snapshots).join(", ");
            let cells =
                [from, to, text::count(stretch.backups), text::size(stretch.bytes), snapshots];
            cells.map(|cell| Tone::Plain.on(cell)).into()
        };
        let headings = ["from epoch", "to epoch", "#backups", "#size", "snapshots"];
        let lines = Table::of(session.frontend.width(), &headings)
            .lines(all.into_iter().map(row).collect());
        session.show(lines).await?;
    }
    fail_on(session, backups.damage)
}

pub(super) async fn verify(session: &Session, place: &str) -> Result<()> {
    let place = Place::open(place, false).await?;
    let mut backups = Backups::new(session, &place, numbers(&place).await?);
    let (mut count, mut total, mut files) = (0, 0u64, Vec::new());
    while let Some(Stored { manifest, bytes, .. }) = backups.next().await? {
        (count, total) = (count + 1, total.saturating_add(bytes));
        files.extend(manifest.files);
    }
    let (mut damage, mut reads) = (backups.damage, read_all(session, "checking", &place, &files));
    while let Some(read) = reads.next().await {
        match read {
            Err(failure) if is_damage(&failure) => damage.push(failure),
            read => _ = read?,
        }
    }
    fail_on(session, damage)?;
    let object = json!({ "backups": count, "files": count + files.len() as u64, "bytes": total });
    let (count, size) = (text::counted(count, "backup"), text::size(total));
    session.answer(object, format!("{} is sound: {count}, {size}", place.name)).await
}

/// The chunks of each file, in order, with a progress bar.
pub(super) fn read_all<'a>(
    session: &'a Session,
    stage: &'static str,
    place: &'a Place,
    files: &[DataFile],
) -> BoxStream<'a, Result<Vec<Bytes>>> {
    let (mut done, total) =
        (0u64, files.iter().map(|file| file.bytes).fold(0, u64::saturating_add));
    let reads = stream::iter(files.to_vec())
        .map(move |file| async move { (file.bytes, place.clone().chunks(file).await) });
    let counted = reads.buffered(READS).map(move |(bytes, chunks)| {
        done = done.saturating_add(bytes);
        session.progress(stage, Unit::Bytes, done, Some(total));
        chunks
    });
    counted.boxed()
}

/// Names every damaged file, and fails if there is one.
fn fail_on(session: &Session, mut damage: Vec<Failure>) -> Result<()> {
    let advice = "the backups that add to a damaged one cannot be restored; `backup create --full` starts afresh";
    let failure = match damage.len() {
        0 => return Ok(()),
        1 => damage.remove(0),
        files => {
            damage.iter().for_each(|failure| session.note(failure.to_string()));
            Error::Damaged(format!("{files} files are damaged or missing")).into()
        }
    };
    Err(failure.advise(advice))
}
