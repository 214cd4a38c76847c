//! Reads the sections of one slice.

use std::borrow::Cow;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use asof_format::archive::{
    Change, Deleted, Header, Order, RunReader, SliceId, Span, Summary, keys,
};
use asof_format::shard::{ChangesetPart, Erasures, KeySet};
use asof_format::{Decode, Decoder, FormatVersion, decode};
use bytes::Bytes;

use super::file::{ArchiveError, Records, SortedFile};
use crate::{ChangesetId, Epoch, Version};

pub(super) type Result<T> = std::result::Result<T, ArchiveError>;
/// Whether a visit went to the end.
pub(super) type Flow = ControlFlow<()>;

/// An open slice, or a stand-in for one that is missing.
pub struct Slice {
    pub summary: Summary,
    /// The size of its file.
    pub bytes: u64,
    file: Option<Arc<dyn SortedFile>>,
    version: FormatVersion,
    /// The keys that its file has, and that no read may see.
    erased: Vec<Arc<KeySet>>,
}

impl Slice {
    /// Reads the summary, and checks that the file is the slice that it should be.
    pub fn open(id: SliceId, file: Arc<dyn SortedFile>, bytes: u64) -> io::Result<Self> {
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidData, why);
        let record = file.get(&keys::SUMMARY)?.ok_or_else(|| invalid("it has no summary"))?;
        let mut decoder = Decoder::new(FormatVersion::NEWEST, &record);
        decoder.version = FormatVersion::decode(&mut decoder)?.known()?;
        let summary = Summary::decode(&mut decoder)?;
        if summary.id != id {
            return Err(invalid("it holds another part of the archive"));
        }
        Ok(Self { summary, bytes, file: Some(file), version: decoder.version, erased: Vec::new() })
    }

    /// A gap in the archive. Its summary rules nothing out, and every read of it fails.
    pub fn missing(id: SliceId) -> Self {
        let (complete_after, first_born) = (id.span.after, Some(Epoch(0)));
        let last_changeset = Some(ChangesetId(u64::MAX));
        let summary =
            Summary { id, complete_after, first_born, last_changeset, ..Summary::default() };
        Self { summary, bytes: 0, file: None, version: FormatVersion::NEWEST, erased: Vec::new() }
    }

    /// The slices as they must be read after a table's erasures. One that is too old for its erased
    /// keys to be known counts as missing.
    pub(super) fn masked<'a>(slices: &'a [Arc<Self>], erasures: &Erasures) -> Cow<'a, [Arc<Self>]> {
        if slices.iter().all(|slice| slice.summary.erasures >= erasures.last) {
            return slices.into();
        }
        let mask = |slice: &Arc<Self>| match slice.summary.erasures {
            had if had >= erasures.last => slice.clone(),
            had if had < erasures.forgotten => Self::missing(slice.summary.id).into(),
            had => {
                let later = erasures.pending.iter().filter(|(number, _)| *number > had);
                let erased = later.map(|(_, keys)| keys.clone()).collect();
                let summary = Summary { erasures: erasures.last, ..slice.summary.clone() };
                Arc::new(Self { summary, file: slice.file.clone(), erased, ..**slice })
            }
        };
        slices.iter().map(mask).collect()
    }

    pub(super) fn is_erased(&self, key: &[u8]) -> bool {
        self.erased.iter().any(|keys| keys.contains(key))
    }

    pub fn span(&self) -> Span {
        self.summary.id.span
    }

    pub fn is_missing(&self) -> bool {
        self.file.is_none()
    }

    /// Whether it may have a tombstone that deletes a key.
    pub fn has_deleted_keys(&self) -> bool {
        self.summary.first_born.is_some()
    }

    /// Whether it still has all of its versions that a read at `epoch` can see.
    pub(super) fn covers(&self, epoch: Epoch) -> bool {
        let Summary { complete_after, pins, .. } = &self.summary;
        *complete_after <= epoch.max(self.span().after) || pins.binary_search(&epoch).is_ok()
    }

    pub(super) fn check<T>(&self, read: std::result::Result<T, impl Into<io::Error>>) -> Result<T> {
        read.map_err(|error| ArchiveError::Unreadable(self.span(), error.into()))
    }

    fn file(&self) -> Result<&dyn SortedFile> {
        self.check(self.file.as_deref().ok_or(io::ErrorKind::NotFound))
    }

    /// Its records in a range of keys, as they are stored.
    pub fn records(
        &self,
        keys: Range<Vec<u8>>,
    ) -> Result<impl DoubleEndedIterator<Item = Result<(Bytes, Bytes)>>> {
        let records: Records = self.file()?.range(keys);
        Ok(records.map(|record| self.check(record)))
    }

    /// Visits the versions of a run, oldest first.
    pub(super) fn read_run(
        &self,
        run: &[u8],
        with_values: bool,
        mut visit: impl FnMut(Header, &RunReader) -> Flow,
    ) -> Result<Flow> {
        let mut reader = self.reader(run, with_values);
        while let Some(header) = self.check(reader.read())? {
            if visit(header, &reader).is_break() {
                return Ok(Flow::Break(()));
            }
        }
        Ok(Flow::Continue(()))
    }

    pub(super) fn reader<'a>(&self, run: &'a [u8], with_values: bool) -> RunReader<'a> {
        RunReader::new(run, self.version, with_values)
    }

    /// A key's runs, from the first that has a version at or after `from`. That is the newest run,
    /// if none has.
    pub(super) fn runs_from(
        &self,
        key: &[u8],
        from: Order,
    ) -> Result<impl DoubleEndedIterator<Item = Result<Bytes>>> {
        let newest_key = keys::newest_run(key);
        let newest = self.check(self.file()?.get(&newest_key))?.filter(|_| !self.is_erased(key));
        let mut reader = self.reader(newest.as_deref().unwrap_or_default(), false);
        let needs_older =
            reader.has_older && self.check(reader.read())?.is_some_and(|h| h.order() > from);
        let older = needs_older.then(|| self.records(keys::older_run(key, from)..newest_key));
        let older = older.transpose()?.into_iter().flatten();
        Ok(older.map(|record| Ok(record?.1)).chain(newest.map(Ok)))
    }

    /// A key's runs, newest first, from the last that can have a version filed by `epoch`.
    pub(super) fn runs_back(
        &self,
        key: &[u8],
        epoch: Epoch,
    ) -> Result<impl Iterator<Item = Result<Bytes>>> {
        let from = (epoch.next(), Version::NONE);
        let first = self.runs_from(key, from)?.next().transpose()?;
        let has_older = first.as_ref().is_some_and(|run| self.reader(run, false).has_older);
        let mut older =
            has_older.then(|| keys::older_run(key, Order::default())..keys::older_run(key, from));
        // Most callers stop within the first run, so the others are sought only when needed.
        let older = std::iter::from_fn(move || older.take()).flat_map(|keys| {
            let (records, failure) = match self.records(keys) {
                Ok(records) => (Some(records.rev()), None),
                Err(error) => (None, Some(Err(error))),
            };
            records.into_iter().flatten().chain(failure)
        });
        Ok(first.map(Ok).into_iter().chain(older.map(|record| Ok(record?.1))))
    }

    /// The items of the lists in a range of records, each with the key of its record.
    fn lists<T: for<'a> Decode<'a>>(
        &self,
        records: impl Iterator<Item = Result<(Bytes, Bytes)>>,
        reverse: bool,
    ) -> impl Iterator<Item = Result<(Bytes, T)>> {
        records.flat_map(move |record| {
            let list = record.and_then(|(key, list)| {
                Ok((key, self.check(decode::<Vec<T>>(&list, self.version))?))
            });
            let mut items = match list {
                Ok((key, items)) => items.into_iter().map(|item| Ok((key.clone(), item))).collect(),
                Err(error) => vec![Err(error)],
            };
            if reverse {
                items.reverse();
            }
            items
        })
    }

    /// The list of deleted keys, in either direction. It may begin a little before `start`, which
    /// is its last key if `None` in reverse.
    pub(super) fn deleted<'a>(
        &'a self,
        start: Option<&[u8]>,
        reverse: bool,
    ) -> Result<Box<dyn Iterator<Item = Result<Deleted>> + 'a>> {
        let all = keys::all_deleted();
        let start = start.map(keys::deleted);
        let lists: Box<dyn Iterator<Item = _>> = match (start, reverse) {
            (start, false) => Box::new(self.records(start.unwrap_or(all.start)..all.end)?),
            (None, true) => Box::new(self.records(all)?.rev()),
            (Some(start), true) => {
                let first = self.records(start.clone()..all.end)?.next();
                Box::new(first.into_iter().chain(self.records(all.start..start)?.rev()))
            }
        };
        let all = self.lists::<Deleted>(lists, reverse).map(|item| Ok(item?.1));
        Ok(Box::new(all.filter(|item| !item.as_ref().is_ok_and(|it| self.is_erased(&it.key)))))
    }

    /// The writes of some epochs, in the order of the log.
    pub(super) fn changes(
        &self,
        span: Span,
    ) -> Result<impl Iterator<Item = Result<(Epoch, Change)>>> {
        let range = keys::changes(span.after.next(), 0)..keys::changes(span.through.next(), 0);
        let all = self.lists::<Change>(self.records(range)?, false);
        let shown = all.filter(|item| !item.as_ref().is_ok_and(|(_, it)| self.is_erased(&it.key)));
        Ok(shown.map(|item| {
            let (record, change) = item?;
            let epoch = keys::epoch_of_changes(&record).ok_or(io::ErrorKind::InvalidData);
            Ok((self.check(epoch)?, change))
        }))
    }

    /// The changesets with these ids, in their order.
    pub(super) fn changesets(
        &self,
        ids: Range<ChangesetId>,
    ) -> Result<impl DoubleEndedIterator<Item = Result<ChangesetPart>>> {
        let records = self.records(keys::changeset(ids.start)..keys::changeset(ids.end))?;
        Ok(records.map(|record| self.check(decode(&record?.1, self.version))))
    }

    /// The epochs of a span that had writes, in either direction, each with how many.
    pub(super) fn counts<'a>(
        &'a self,
        span: Span,
        reverse: bool,
    ) -> Result<impl Iterator<Item = Result<(Epoch, u64)>> + 'a> {
        let [first, last] = [span.after.next(), span.through].map(keys::counts_from);
        let (before_last, last) =
            (self.records(first.start..last.start.clone())?, self.records(last)?);
        let lists: Box<dyn Iterator<Item = _>> = match reverse {
            true => Box::new(last.take(1).chain(before_last.rev())),
            false => Box::new(before_last.chain(last.take(1))),
        };
        let counts = self.lists::<(Epoch, u64)>(lists, reverse).map(|item| Ok(item?.1));
        Ok(counts
            .filter(move |count| !count.as_ref().is_ok_and(|(epoch, _)| !span.contains(*epoch))))
    }
}
