//! A search of the archive, which a shard asks for when a query reaches further back than memory.
//!
//! The shard makes the [`Search`] under its lock. The caller runs it without the lock, and repeats
//! the query with what was [`Found`].

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::archive::{Change, Span};
use asof_format::collection::is_row;
use asof_format::shard::ChangesetPart;
use bytes::Bytes;

use super::file::ArchiveError;
use super::history::{HistorySearch, Listed};
use super::keep::KeepRule;
use super::log_search::LogSearch;
use super::lookup::{Archived, Lookup};
use super::row_search::{FoundRows, RowSearch};
use super::slice::{Flow, Result, Slice};
use crate::rows::WriterTally;
use crate::store::{END, Table, Tombstone, VersionRef};
use crate::{Direction, Epoch, Version, WriterTotals};

/// A page of changes ends after about this many bytes.
const PAGE_BYTES: usize = 1 << 20;
/// A page of changes looks at this many.
const PAGE_CHANGES: usize = 4096;
/// A count of writers ends with the epoch in which it has looked at this many.
const COUNTED_CHANGES: usize = 1 << 17;

pub struct Search {
    pub(crate) rule: KeepRule,
    pub(crate) wanted: Wanted,
}

pub(crate) enum Wanted {
    Rows(RowSearch),
    History(HistorySearch),
    /// The writes of some epochs, from the one after the write `after`, which is in the first.
    Changes {
        span: Span,
        after: Option<(Bytes, Version)>,
        prefix: Bytes,
        value_limit: Option<u32>,
    },
    /// How many writes each run of `width` epochs had. The first run starts at `first`.
    Counts {
        span: Span,
        first: Epoch,
        width: u64,
        buckets: usize,
    },
    /// The epoch with writes that is nearest to one end of a span.
    Step {
        span: Span,
        direction: Direction,
    },
    /// The last tombstones of those of these keys that are not forgotten.
    Tombstones(Vec<Bytes>),
    Log(LogSearch),
    /// Who made the writes of the first epochs of a span, from the one after the write `done`.
    Writers {
        span: Span,
        done: Option<(Bytes, Version)>,
        prefix: Bytes,
    },
}

/// The result of a [`Search`]. Only the fields for what was wanted are set.
#[derive(Default)]
pub struct Found {
    /// How far the table was archived, and its last erasure.
    state: (Epoch, u64),
    /// Whether the change after which the page was to start has been erased.
    pub(crate) has_lost_place: bool,
    pub(crate) rows: FoundRows,
    pub(crate) history: Vec<Listed>,
    pub(crate) changes: Vec<FoundChange>,
    /// Whether the history or the changes go on beyond this page.
    pub(crate) has_more: bool,
    /// The last change that was looked at.
    pub(crate) last_change: Option<(Epoch, Bytes, Version)>,
    pub(crate) counts: Vec<u64>,
    /// The epoch that a step has found, or with which a count of writers has ended early.
    pub(crate) epoch: Option<Epoch>,
    pub(crate) tombstones: BTreeMap<Bytes, Tombstone>,
    pub(crate) changesets: Vec<ChangesetPart>,
    pub(crate) writers: Vec<WriterTotals>,
}

impl Found {
    /// Whether it still fits the table: no more has left memory, and nothing has been erased.
    pub(crate) fn is_for(&self, table: &Table) -> bool {
        self.state == (table.archived, table.erasures.last)
    }
}

pub(crate) struct FoundChange {
    pub key: Bytes,
    pub version: Version,
    /// `None` if the version is still in memory.
    pub archived: Option<Archived>,
}

impl FoundChange {
    pub(crate) fn seen<'a>(&'a self, table: &'a Table) -> Option<VersionRef<'a>> {
        let Some(archived) = &self.archived else {
            let place = table.place_of(table.keys.find(&self.key)?, self.version)?;
            return Some(table.arena.get(place).seen);
        };
        Some(archived.seen())
    }
}

impl Search {
    /// How far the slices must reach.
    pub fn archived(&self) -> Epoch {
        self.rule.archived
    }

    /// `slices` are the table's, oldest first, with stand-ins for any that are missing.
    pub fn run(&self, slices: &[Arc<Slice>]) -> Result<Found> {
        let KeepRule { archived, erasures, .. } = &self.rule;
        let lookup = Lookup { slices: &Slice::masked(slices, erasures), rule: &self.rule };
        let mut found = Found { state: (*archived, erasures.last), ..Found::default() };
        if let Wanted::Changes { span, after: Some(done), .. }
        | Wanted::Writers { span, done: Some(done), .. } = &self.wanted
        {
            found.has_lost_place =
                erasures.last > 0 && !has_change(lookup, span.after.next(), done)?;
        }
        match &self.wanted {
            Wanted::Rows(search) => found.rows = search.run(lookup)?,
            Wanted::History(search) => (found.history, found.has_more) = search.run(lookup)?,
            Wanted::Changes { span, after, prefix, value_limit } => {
                changes(lookup, *span, after.as_ref(), prefix, *value_limit, &mut found)?;
            }
            &Wanted::Counts { span, first, width, buckets } => {
                found.counts = vec![0; buckets];
                for slice in complete(lookup, span)? {
                    for count in slice.counts(span, false)? {
                        let (epoch, count) = count?;
                        let bucket =
                            found.counts.get_mut((epoch.0.wrapping_sub(first.0) / width) as usize);
                        bucket.into_iter().for_each(|total| *total += count);
                    }
                }
            }
            &Wanted::Step { span, direction } => found.epoch = step(lookup, span, direction)?,
            Wanted::Log(search) => {
                found.changesets = search.run(&complete(lookup, search.span)?)?
            }
            Wanted::Writers { span, done, prefix } => {
                (found.writers, found.epoch) = writers(lookup, *span, done.as_ref(), prefix)?;
            }
            Wanted::Tombstones(keys) => {
                for key in keys {
                    if let Some(tombstone) = lookup.last_tombstone(key, END)?
                        && lookup.is_known(key, &tombstone.stamp)?
                    {
                        found.tombstones.insert(key.clone(), tombstone);
                    }
                }
            }
        }
        Ok(found)
    }
}

/// The slices of a span, which must still have all of its writes.
fn complete(lookup: Lookup<'_>, span: Span) -> Result<Vec<&Slice>> {
    let is_complete =
        |slice: &Slice| slice.summary.complete_after <= span.after.max(slice.span().after);
    lookup
        .within(span)
        .map(|slice| is_complete(slice).then_some(slice).ok_or(ArchiveError::Thinned))
        .collect()
}

fn step(lookup: Lookup, span: Span, direction: Direction) -> Result<Option<Epoch>> {
    let (mut slices, reverse) = (complete(lookup, span)?, direction == Direction::Earlier);
    if reverse {
        slices.reverse();
    }
    for slice in slices {
        if let Some(count) = slice.counts(span, reverse)?.next() {
            return Ok(Some(count?.0));
        }
    }
    Ok(None)
}

/// Visits the writes of a span, from the one after the write `after`, which is in its first epoch.
fn visit_changes(
    lookup: Lookup,
    span: Span,
    mut after: Option<&(Bytes, Version)>,
    mut visit: impl FnMut(Epoch, Change) -> Flow,
) -> Result<Flow> {
    for slice in complete(lookup, span)? {
        for change in slice.changes(span)? {
            let (epoch, change) = change?;
            if let Some((key, version)) = after.filter(|_| epoch == span.after.next()) {
                after = after.filter(|_| (key, *version) != (&change.key, change.version));
            } else if visit(epoch, change).is_break() {
                return Ok(Flow::Break(()));
            }
        }
    }
    Ok(Flow::Continue(()))
}

fn writers(
    lookup: Lookup,
    span: Span,
    done: Option<&(Bytes, Version)>,
    prefix: &[u8],
) -> Result<(Vec<WriterTotals>, Option<Epoch>)> {
    let (mut tally, mut looked_at, mut last) = (WriterTally::default(), 0, span.after);
    let flow = visit_changes(lookup, span, done, |epoch, change| {
        if looked_at >= COUNTED_CHANGES && epoch != last {
            return Flow::Break(());
        }
        (looked_at, last) = (looked_at + 1, epoch);
        if change.key.starts_with(prefix) && !is_row(&change.key) {
            tally.count(change.origin.as_deref(), change.effect, &change.key, epoch);
        }
        Flow::Continue(())
    })?;
    Ok((tally.finish(), flow.is_break().then_some(last)))
}

fn has_change(lookup: Lookup, epoch: Epoch, (key, version): &(Bytes, Version)) -> Result<bool> {
    let span = Span { after: epoch.previous(), through: epoch };
    let flow = visit_changes(lookup, span, None, |_, change| {
        let is_it = change.key == key && change.version == *version;
        if is_it { Flow::Break(()) } else { Flow::Continue(()) }
    });
    Ok(flow?.is_break())
}

fn changes(
    lookup: Lookup,
    span: Span,
    after: Option<&(Bytes, Version)>,
    prefix: &[u8],
    value_limit: Option<u32>,
    found: &mut Found,
) -> Result<()> {
    let (mut page, mut bytes, mut looked_at) = (Vec::new(), 0, 0);
    let flow = visit_changes(lookup, span, after, |epoch, change| {
        if bytes >= PAGE_BYTES || looked_at >= PAGE_CHANGES {
            return Flow::Break(());
        }
        looked_at += 1;
        found.last_change = Some((epoch, change.key.clone(), change.version));
        if change.key.starts_with(prefix) {
            bytes += change.key.len()
                + change.value_bytes.min(value_limit.unwrap_or(u32::MAX)) as usize
                + change.origin.map_or(0, |origin| origin.size());
            page.push((change.key, epoch, change.version));
        }
        Flow::Continue(())
    })?;
    found.has_more = flow.is_break();
    let mut by_key = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (key, epoch, version) in &page {
        by_key.entry(key).or_default().insert((*epoch, *version), None);
    }
    for (key, versions) in &mut by_key {
        let Some((&from, _)) = versions.first_key_value() else { continue };
        lookup.collect(key, from, versions, value_limit)?;
    }
    for (key, epoch, version) in &page {
        let archived =
            by_key.get_mut(key).and_then(|versions| versions.remove(&(*epoch, *version))?);
        found.changes.push(FoundChange { key: key.clone(), version: *version, archived });
    }
    Ok(())
}
