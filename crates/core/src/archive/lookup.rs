//! Finds one key's versions in a table's slices.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::archive::{Header, Order, RunReader, Span};
use bytes::Bytes;

use super::file::ArchiveError;
use super::keep::{KeepRule, deletes_key};
use super::slice::{Flow, Result, Slice};
use crate::store::{END, Stamp, Tombstone, Value, VersionRef};
use crate::{Epoch, Origin, Record, Version};

/// A version that was read from the archive.
#[derive(Clone)]
pub(crate) struct Archived {
    pub header: Header,
    pub value: Bytes,
    pub origin: Option<Arc<Origin>>,
    /// How many bytes were cut from the end of the value.
    pub omitted: u32,
}

impl Archived {
    /// The version that `reader` has just read.
    pub(super) fn new(header: Header, reader: &RunReader, limit: Option<u32>) -> Self {
        let (value, origin) = (reader.value(), reader.origin().cloned());
        let limit = limit.filter(|_| !header.stamp.is_collection());
        let shown = limit.map_or(value.len(), |limit| value.len().min(limit as usize));
        let omitted = (value.len() - shown) as u32;
        Self { header, value: Bytes::copy_from_slice(&value[..shown]), origin, omitted }
    }

    pub(super) fn of(Tombstone { stamp, origin }: Tombstone) -> Self {
        Self { header: Header { stamp, successor: None }, value: Bytes::new(), origin, omitted: 0 }
    }

    pub(crate) fn seen(&self) -> VersionRef<'_> {
        let (stamp, origin) = (self.header.stamp, self.origin.as_ref());
        VersionRef { stamp, value: Value::Shared(&self.value), origin }
    }

    /// It as a public record, with no `superseded_at`.
    pub(crate) fn record(&self, key: Bytes) -> Record {
        let record = self.seen().record(key, None);
        Record { omitted: self.omitted + record.omitted, ..record }
    }
}

/// A table's slices, oldest first and without gaps, and the rule to read them by.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub slices: &'a [Arc<Slice>],
    pub rule: &'a KeepRule,
}

impl<'a> Lookup<'a> {
    /// The slices that have something kept of a span.
    pub(super) fn within(self, span: Span) -> impl DoubleEndedIterator<Item = &'a Slice> {
        let span = Span { through: span.through.min(self.rule.archived), ..span };
        let first = self.slices.partition_point(|slice| slice.span().through <= span.after);
        let slices = self.slices[first..].iter().map(Arc::as_ref);
        slices.filter(move |slice| {
            slice.span().overlap(span).is_some() && !self.rule.has_expired(&slice.summary)
        })
    }

    pub(super) fn after(self, after: Epoch) -> impl DoubleEndedIterator<Item = &'a Slice> {
        self.within(Span { after, through: END })
    }

    /// Fails unless the slices still have what a read at `epoch` sees.
    pub(super) fn check_covers(self, epoch: Epoch) -> Result<()> {
        self.after(epoch)
            .all(|slice| slice.covers(epoch))
            .then_some(())
            .ok_or(ArchiveError::Thinned)
    }

    /// Visits a key's versions from `from` on, in the archive's order.
    pub(super) fn forward(
        self,
        key: &[u8],
        from: Order,
        with_values: bool,
        mut visit: impl FnMut(Header, &RunReader) -> Flow,
    ) -> Result<()> {
        let mut visit = |header: Header, reader: &RunReader| match header.order() {
            order if order < from => Flow::Continue(()),
            (filed_at, _) if filed_at > self.rule.archived => Flow::Break(()),
            _ => visit(header, reader),
        };
        for slice in self.after(from.0.previous()) {
            for run in slice.runs_from(key, from)? {
                if slice.read_run(&run?, with_values, &mut visit)?.is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Visits those of a key's versions in a slice that were filed by `epoch`, newest first, each
    /// with the length of its value and its origin.
    pub(super) fn backward(
        self,
        slice: &Slice,
        key: &[u8],
        epoch: Epoch,
        mut visit: impl FnMut(Header, usize, Option<Arc<Origin>>) -> Flow,
    ) -> Result<Flow> {
        let epoch = epoch.min(self.rule.archived);
        for run in slice.runs_back(key, epoch)? {
            let mut headers = Vec::new();
            _ = slice.read_run(&run?, false, |header, reader| {
                if header.filed_at() <= epoch {
                    headers.push((header, reader.value_bytes(), reader.origin().cloned()));
                }
                Flow::Continue(())
            })?;
            if headers
                .into_iter()
                .rev()
                .any(|(header, bytes, origin)| visit(header, bytes, origin).is_break())
            {
                return Ok(Flow::Break(()));
            }
        }
        Ok(Flow::Continue(()))
    }

    /// The key's first version that was filed after `epoch`. It has its value only if a read at
    /// `epoch` sees it, and `with_value` is set.
    pub(super) fn first_after(
        self,
        key: &[u8],
        epoch: Epoch,
        with_value: bool,
    ) -> Result<Option<Archived>> {
        let mut first = None;
        self.forward(key, (epoch.next(), Version::NONE), with_value, |header, reader| {
            let limit = (header.stamp.arrived_at > epoch).then_some(0);
            first = Some(Archived::new(header, reader, limit));
            Flow::Break(())
        })?;
        Ok(first)
    }

    /// The tombstone that deleted a key last by `epoch`. The key may have been written again since.
    pub(super) fn last_tombstone(self, key: &[u8], epoch: Epoch) -> Result<Option<Tombstone>> {
        let slices = self.within(Span { after: Epoch(0), through: epoch }).rev();
        let mut last = None;
        for slice in slices.filter(|slice| slice.has_deleted_keys()) {
            let first = |header: Header, _, origin| {
                last = Some(Tombstone { stamp: header.stamp, origin });
                Flow::Break(())
            };
            if self.backward(slice, key, epoch, first)?.is_break() {
                break;
            }
        }
        Ok(last.filter(|last| deletes_key(&last.stamp)))
    }

    /// Whether a key whose last version is this tombstone stays known when the horizon has passed
    /// it: its race window is open, or a pin sees a value.
    pub(super) fn outlives_horizon(self, key: &[u8], tombstone: &Stamp) -> Result<bool> {
        if self.rule.is_racing(tombstone.source.map(|source| source.set_at)) {
            return Ok(true);
        }
        let mut pins = self.rule.pins_before(tombstone.arrived_at).iter().peekable();
        while let Some(&pin) = pins.next() {
            let Some(next) = self.first_after(key, pin, false)? else { break };
            if next.header.stamp.arrived_at <= pin {
                return Ok(true);
            }
            while pins.next_if(|&&pin| pin < next.header.stamp.arrived_at).is_some() {}
        }
        Ok(false)
    }

    /// Whether a key whose last version is this tombstone is not forgotten.
    pub(super) fn is_known(self, key: &[u8], tombstone: &Stamp) -> Result<bool> {
        Ok(tombstone.arrived_at > self.rule.complete_after()
            || self.outlives_horizon(key, tombstone)?)
    }

    /// Reads those of a key's versions that the archive has, each given by its arrival and number.
    /// None of them comes before `from`.
    pub(super) fn collect(
        self,
        key: &[u8],
        from: Order,
        wanted: &mut BTreeMap<(Epoch, Version), Option<Archived>>,
        value_limit: Option<u32>,
    ) -> Result<()> {
        let mut left = wanted.len();
        self.forward(key, from, true, |header, reader| {
            if let Some(slot) = wanted.get_mut(&(header.stamp.arrived_at, header.stamp.version)) {
                *slot = Some(Archived::new(header, reader, value_limit));
                left = left.saturating_sub(1);
            }
            if left == 0 { Flow::Break(()) } else { Flow::Continue(()) }
        })
    }
}
