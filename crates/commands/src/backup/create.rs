//! `backup create`

use std::time::Duration;

use asof_client::{BackupPart, Closed, Epoch, Error, Moment, Pin};
use asof_format::backup::{DataFile, Manifest, pack, unpack};
use asof_format::meta::Contents;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, TryStreamExt, stream};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::erase::erase;
use super::place::{DATA, MANIFESTS, Place, Stored, data_name, unencodable};
use super::series::is_damage;
use crate::grammar::CreateBackup;
use crate::lookup::stamped;
use crate::{Failure, Result, Session, Unit, text};

/// A data file ends after this many bytes of chunks.
const FILE_BYTES: usize = 4 << 20;
/// How many data files are compressed and sent at a time.
const UPLOADS: usize = 3;
/// A backup is good without its line in the status, so it waits only this long for a quorum.
const RECORD_WAIT: Duration = Duration::from_secs(3);

pub(super) async fn create(session: &Session, options: &CreateBackup) -> Result<()> {
    let place = Place::open(&options.place, true).await?;
    let mut job = Job { session, place, keep: options.keep, newest: None, hold: None };
    let mut began = Instant::now();
    let mut ended = job.back_up(options.full).await;
    while let Some(every) = options.every.filter(|_| ended.is_ok()) {
        sleep(every.saturating_sub(began.elapsed())).await;
        began = Instant::now();
        match job.back_up(false).await {
            closed @ Err(Failure::OutputClosed) => ended = closed,
            Err(failure) => {
                session.note(format!("this backup has failed, and the next will follow: {failure}"))
            }
            Ok(()) => {}
        }
    }
    if let Some(hold) = job.hold {
        hold.release().await;
    }
    ended
}

struct Job<'a> {
    session: &'a Session,
    place: Place,
    keep: Option<Duration>,
    /// The last backup that this job has made, unless one has failed since.
    newest: Option<Stored>,
    /// Keeps the history that the next backup needs.
    hold: Option<Pin>,
}

impl Job<'_> {
    async fn back_up(&mut self, full: bool) -> Result<()> {
        let (client, is_fresh) = (&self.session.client, self.newest.is_none());
        let (number, previous) = match self.newest.take() {
            Some(newest) => (newest.manifest.number + 1, Some(newest)),
            None => self.find_newest().await?,
        };
        let old = previous.as_ref().map(|previous| &previous.manifest);
        let is_due = |old: &Manifest| {
            self.keep.is_some_and(|keep| old.contents.at.closed_at.since(old.series_began) >= keep)
        };
        let base = previous
            .as_ref()
            .filter(|it| !full && it.manifest.number + 1 == number && !is_due(&it.manifest));
        let after = base.map_or(Epoch(0), |base| base.manifest.contents.at.epoch);
        // The new hold is taken before the old one ends.
        self.hold = Some(client.hold_history(after).await?);

        let pin = self.pin().await?;
        let at = pin.at();
        let described = old.map(|old| pack(&old.contents)).transpose().map_err(unencodable)?;
        let parts = client.backup(at.epoch, described.unwrap_or_default(), base.is_none()).await?;
        let sent = self.send(number, parts, base.is_none()).await;
        pin.release().await;
        let (files, contents) = sent?;

        let (series, series_began, previous) = match base {
            Some(Stored { manifest, identity, .. }) => {
                self.note_resent(&manifest.contents, &contents);
                (manifest.series, manifest.series_began, identity.clone())
            }
            None => (number, at.closed_at, Bytes::new()),
        };
        let manifest = Manifest { number, series, series_began, previous, contents, files };
        let mut stored = self.place.put_manifest(manifest).await?;
        // Once a series is as old as --keep, it alone has every moment that must stay.
        let first_kept =
            old.filter(|old| is_due(old) && old.number + 1 == number).map(|old| old.series);
        if is_fresh || first_kept.is_some() {
            self.tidy(&stored.manifest, first_kept.unwrap_or(0)).await?;
        }
        if !stored.manifest.contents.to_erase.is_empty() {
            stored = erase(self.session, &self.place, stored.manifest).await?;
        }
        let bytes = self.newest.insert(stored).bytes;
        self.report(at, bytes, series == number).await
    }

    /// The number for the next backup, and the newest whose manifest is sound.
    async fn find_newest(&self) -> Result<(u64, Option<Stored>)> {
        let files = self.place.files(MANIFESTS).await?;
        let next = files.last().map_or(1, |(last, _)| last.saturating_add(1));
        for (number, _) in files.into_iter().rev() {
            match self.place.manifest(number).await {
                Err(failure) if is_damage(&failure) => {
                    self.session.note(format!("{failure}, so this backup is a full one"))
                }
                read => return Ok((next, Some(read?))),
            }
        }
        Ok((next, None))
    }

    /// Pins `now` or, if the clock is stuck, what can still be read.
    async fn pin(&self) -> Result<Pin> {
        let client = &self.session.client;
        match client.pin(Moment::Now, Vec::new()).await {
            Err(Error::Unavailable(_)) => {
                let pin = client.pin(Moment::ReadTime, Vec::new()).await?;
                self.session.note("the clock is stuck, so this backup ends at read-time");
                Ok(pin)
            }
            pinned => Ok(pinned?),
        }
    }

    /// Stores the chunks in data files, and returns those with the contents.
    async fn send(
        &self,
        number: u64,
        parts: BoxStream<'static, asof_client::Result<BackupPart>>,
        is_full: bool,
    ) -> Result<(Vec<DataFile>, Contents)> {
        let caches = if is_full { self.session.client.caches(None).await.ok() } else { None };
        let total = caches.map(|caches| caches.iter().map(|cache| cache.versions).sum::<u64>());
        let (mut contents, mut done) = (Bytes::new(), 0);
        let parts = parts.inspect_ok(|part| {
            (contents, done) = (part.contents.clone(), done + part.versions);
            self.session.progress("saving", Unit::Rows, done, total.map(|total| total.max(done)));
        });
        let groups =
            stream::try_unfold(futures_util::StreamExt::fuse(parts), |mut parts| async move {
                let (mut chunks, mut bytes) = (Vec::new(), 0);
                while bytes < FILE_BYTES
                    && let Some(BackupPart { chunk, .. }) = parts.try_next().await?
                {
                    bytes += chunk.len();
                    chunks.extend((!chunk.is_empty()).then_some(chunk));
                }
                Ok((!chunks.is_empty()).then_some((chunks, parts)))
            });
        let (attempt, mut count) = (fastrand::u32(..), 0);
        let uploads = groups.map_ok(|chunks| {
            count += 1;
            self.place.put_data(data_name(number, attempt, count), chunks)
        });
        let files = uploads.try_buffered(UPLOADS).try_collect::<Vec<_>>().boxed().await?;
        let unfinished = |_| Error::Unavailable("the node did not finish the backup".into());
        Ok((files, unpack(&contents).map_err(unfinished)?))
    }

    fn note_resent(&self, before: &Contents, now: &Contents) {
        for (id, cache) in now.caches.iter().filter(|(_, cache)| !cache.entry.dropped) {
            if before.caches.get(id).is_some_and(|old| old.chain.id != cache.chain.id) {
                let name = &cache.entry.name;
                self.session.note(format!("the history of {name} no longer reached back to the last backup, so it was sent whole"));
            }
        }
    }

    /// Removes the backups before `first_kept`, and what interrupted attempts at this one have left.
    async fn tidy(&self, newest: &Manifest, first_kept: u64) -> Result<()> {
        if first_kept > 0 {
            // The newest go first, so that what an interruption leaves can still be restored.
            let old = self.place.files(MANIFESTS).await?.into_iter().rev();
            for (_, name) in old.filter(|(number, _)| *number < first_kept) {
                self.place.remove(MANIFESTS, vec![name]).await?;
            }
        }
        let is_waste = |(number, name): &(u64, String)| {
            *number < first_kept
                || *number == newest.number && newest.files.iter().all(|file| file.name != *name)
        };
        let waste = self.place.files(DATA).await?.into_iter().filter(is_waste);
        self.place.remove(DATA, waste.map(|(_, name)| name).collect()).await
    }

    async fn report(&self, at: Closed, bytes: u64, is_full: bool) -> Result<()> {
        let (session, place) = (self.session, &self.place.name);
        if !matches!(
            timeout(RECORD_WAIT, session.client.record_backup(at, place)).await,
            Ok(Ok(()))
        ) {
            session.note("the backup is complete, but `status` may not show it");
        }
        let object =
            json!({ "epoch": at.epoch, "bytes_sent": bytes, "full": is_full, "place": place });
        let (at, kind) = (
            stamped(at.epoch, at.closed_at),
            if is_full { "a full backup" } else { "what was new" },
        );
        session
            .answer(
                object,
                format!("{place} now reaches epoch {at}: sent {kind}, {}", text::size(bytes)),
            )
            .await
    }
}
