//! Turns versions, deleted keys and changes into the records of a slice.

use std::io;
use std::sync::Arc;

use asof_format::archive::{Change, Deleted, Expiring, Header, RunWriter, SliceId, Summary, keys};
use asof_format::shard::ChangesetPart;
use asof_format::{Encode, FormatVersion, encode};

use super::file::Put;
use super::keep::KeepRule;
use crate::{Epoch, Origin};

/// A list ends once it has about this many bytes.
const LIST_BYTES: usize = 8 << 10;
/// The bytes of an item of a list, besides its key.
const ITEM_BYTES: usize = 16;

/// Takes all the versions first, then all the deleted keys, then all the changes, and then the
/// changesets.
pub(super) struct SliceWriter<'a> {
    put: Put<'a>,
    version: FormatVersion,
    pub(super) summary: Summary,
    /// The key of the run that is being written.
    key: Option<Vec<u8>>,
    run: RunWriter,
    deleted: Vec<Deleted>,
    changes: Vec<Change>,
    list_bytes: usize,
    /// How many lists of changes have been written.
    serial: u32,
    counts: Vec<(Epoch, u64)>,
}

impl<'a> SliceWriter<'a> {
    pub(super) fn new(id: SliceId, rule: &KeepRule, put: Put<'a>) -> Self {
        let version = FormatVersion::NEWEST;
        let complete_after = rule.complete_after().clamp(id.span.after, id.span.through);
        let pins = rule.pins_before(complete_after).into();
        Self {
            put,
            version,
            summary: Summary {
                id,
                complete_after,
                pins,
                erasures: rule.erasures.last,
                ..Summary::default()
            },
            key: None,
            run: RunWriter::new(version),
            deleted: Vec::new(),
            changes: Vec::new(),
            list_bytes: 0,
            serial: 0,
            counts: Vec::new(),
        }
    }

    /// Adds a version. They come by key, and within a key by [`Header::order`].
    pub(super) fn version(
        &mut self,
        key: &[u8],
        header: &Header,
        origin: Option<&Arc<Origin>>,
        value: &[u8],
    ) -> io::Result<()> {
        if self.key.as_deref() != Some(key) {
            self.end_key()?;
            self.key = Some(key.into());
            self.run.start(false);
        } else if self.run.is_full() {
            (self.put)(&keys::older_run(key, self.run.last().order()), self.run.bytes())?;
            self.run.start(true);
        }
        let (summary, stamp) = (&mut self.summary, &header.stamp);
        summary.versions += 1;
        if let Some(at) = stamp.expires_at {
            let new = Expiring { first_arrival: stamp.arrived_at, earliest: at, latest: at };
            let old = summary.expiring.unwrap_or(new);
            summary.expiring = Some(Expiring {
                first_arrival: old.first_arrival.min(new.first_arrival),
                earliest: old.earliest.min(at),
                latest: old.latest.max(at),
            });
        }
        Ok(self.run.push(header, origin, value)?)
    }

    fn end_key(&mut self) -> io::Result<()> {
        let Some(key) = self.key.take() else { return Ok(()) };
        (self.put)(&keys::newest_run(&key), self.run.bytes())
    }

    /// Adds a deleted key. They come in order.
    pub(super) fn deleted(&mut self, deleted: Deleted) -> io::Result<()> {
        self.end_key()?;
        let summary = &mut self.summary;
        summary.first_born = Some(summary.first_born.unwrap_or(deleted.born).min(deleted.born));
        summary.last_race = summary.last_race.max(deleted.tombstone.source.map(|s| s.set_at));
        self.list_bytes += ITEM_BYTES + deleted.key.len();
        self.deleted.push(deleted);
        if self.list_bytes >= LIST_BYTES { self.end_list() } else { Ok(()) }
    }

    /// Adds a write. They come by epoch, and within an epoch in the order of the log.
    pub(super) fn change(&mut self, epoch: Epoch, change: Change) -> io::Result<()> {
        self.end_key()?;
        if self.counts.last().is_none_or(|&(last, _)| last != epoch) {
            self.end_list()?;
            self.counts.push((epoch, 0));
        }
        self.counts.last_mut().into_iter().for_each(|(_, count)| *count += 1);
        self.list_bytes += ITEM_BYTES + change.key.len();
        self.changes.push(change);
        if self.list_bytes >= LIST_BYTES { self.end_list() } else { Ok(()) }
    }

    fn end_list(&mut self) -> io::Result<()> {
        self.list_bytes = 0;
        let (deleted, changes) =
            (std::mem::take(&mut self.deleted), std::mem::take(&mut self.changes));
        if let Some(last) = deleted.last() {
            self.put_value(&keys::deleted(&last.key), &deleted)?;
        }
        if let Some(&(epoch, _)) = self.counts.last().filter(|_| !changes.is_empty()) {
            self.serial += 1;
            self.put_value(&keys::changes(epoch, self.serial), &changes)?;
        }
        Ok(())
    }

    fn put_value(&mut self, key: &[u8], value: &impl Encode) -> io::Result<()> {
        (self.put)(key, &encode(value, self.version)?)
    }

    /// Adds a changeset. They come by id.
    pub(super) fn changeset(&mut self, part: &ChangesetPart) -> io::Result<()> {
        self.end_changes()?;
        self.summary.last_changeset = Some(part.id());
        self.put_value(&keys::changeset(part.id()), part)
    }

    fn end_changes(&mut self) -> io::Result<()> {
        self.end_key()?;
        self.end_list()?;
        for counts in std::mem::take(&mut self.counts).chunks(LIST_BYTES / ITEM_BYTES) {
            let (last, _) = counts[counts.len() - 1];
            self.put_value(&keys::counts_from(last).start, &counts.to_vec())?;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.end_changes()?;
        let summary = (self.version, std::mem::take(&mut self.summary));
        self.put_value(&keys::SUMMARY, &summary)
    }
}
