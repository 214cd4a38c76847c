//! Makes one slice from others: to merge small ones, to leave out what is erased or no longer kept,
//! or to cut a peer's slice down to a span that is missing here.

use std::collections::BTreeSet;
use std::sync::Arc;

use asof_format::archive::{Deleted, Header, SliceId, Span, keys};

use super::file::Put;
use super::keep::{KeepRule, deletes_key};
use super::lookup::Lookup;
use super::slice::{Result, Slice};
use super::writer::SliceWriter;
use crate::{ChangesetId, Epoch, Origin};

/// Writes the slice `id` with what `inputs` hold of its span. They are adjacent, oldest first.
/// `all` are the table's slices, which say whether a pin keeps a deleted key known.
pub fn rewrite(
    id: SliceId,
    inputs: &[Arc<Slice>],
    all: &[Arc<Slice>],
    rule: &KeepRule,
    put: Put,
) -> Result<()> {
    let [inputs, all] = &[inputs, all].map(|slices| Slice::masked(slices, &rule.erasures));
    let mut writer = SliceWriter::new(id, rule, put);
    let had = inputs.iter().filter(|it| !it.is_missing()).map(|input| input.summary.erasures);
    writer.summary.erasures = had.min().unwrap_or(rule.erasures.last);
    // An input may have been thinned by a later rule: a peer's, or this replica's before a restart.
    let summary = &mut writer.summary;
    let thinned = inputs.iter().filter(|input| input.summary.complete_after > input.span().after);
    let complete_after = thinned.map(|input| input.summary.complete_after.min(id.span.through));
    summary.complete_after = complete_after.fold(summary.complete_after, Ord::max);
    let known = inputs.iter().flat_map(|input| &input.summary.pins);
    let pins: BTreeSet<_> = known.chain(rule.pins_before(summary.complete_after)).collect();
    let is_covered = |&pin: &Epoch| rule.may_pin(pin) && inputs.iter().all(|it| it.covers(pin));
    summary.pins = pins.into_iter().copied().filter(is_covered).collect();

    let is_needed = |input: &&Arc<Slice>| !rule.has_expired(&input.summary);
    let inputs: Vec<_> = inputs.iter().filter(is_needed).map(Arc::as_ref).collect();
    let rewrite = Rewrite { span: id.span, inputs, lookup: Lookup { slices: all, rule } };
    rewrite.versions(&mut writer)?;
    rewrite.deleted_keys(&mut writer)?;
    let recent = Span { after: id.span.after.max(writer.summary.complete_after), ..id.span };
    for input in rewrite.inputs.iter().filter(|input| input.span().overlap(recent).is_some()) {
        for change in input.changes(recent)? {
            let (epoch, change) = change?;
            writer.change(epoch, change)?;
        }
    }
    rewrite.changesets(recent, &mut writer)?;
    Ok(writer.finish()?)
}

/// A key, and its tombstone.
type HeldBack = (Vec<u8>, Header, Option<Arc<Origin>>);

struct Rewrite<'a> {
    span: Span,
    inputs: Vec<&'a Slice>,
    lookup: Lookup<'a>,
}

impl Rewrite<'_> {
    fn versions(&self, writer: &mut SliceWriter) -> Result<()> {
        let runs = self.inputs.iter().map(|&input| {
            let runs = input.records(keys::all_runs())?;
            Ok(runs
                .map(move |run| run.map(|(record, run)| (keys::key_of_run(&record), (input, run)))))
        });
        // A tombstone below the horizon is held back, since only the last of a key can be kept.
        let mut held_back: Option<HeldBack> = None;
        let settle = |held_back: Option<HeldBack>, writer: &mut SliceWriter| -> Result<()> {
            if let Some((key, header, origin)) = held_back
                && self.lookup.outlives_horizon(&key, &header.stamp)?
            {
                writer.version(&key, &header, origin.as_ref(), &[])?;
            }
            Ok(())
        };
        merge(runs.collect::<Result<_>>()?, |key, (input, run)| {
            settle(held_back.take_if(|(held, ..)| *held != key), writer)?;
            if input.is_erased(&key) {
                return Ok(());
            }
            let mut reader = input.reader(&run, true);
            while let Some(header) = input.check(reader.read())? {
                if self.span.contains(header.filed_at()) {
                    held_back = None;
                    if self.lookup.rule.keeps(&header) {
                        writer.version(&key, &header, reader.origin(), reader.value())?;
                    } else if deletes_key(&header.stamp) {
                        held_back = Some((key.clone(), header, reader.origin().cloned()));
                    }
                }
            }
            Ok(())
        })?;
        settle(held_back, writer)
    }

    fn changesets(&self, recent: Span, writer: &mut SliceWriter) -> Result<()> {
        let logs = self.inputs.iter().map(|input| {
            let parts = input.changesets(ChangesetId(0)..ChangesetId(u64::MAX))?;
            Ok(parts.map(|part| part.map(|part| (part.id(), part))))
        });
        merge(logs.collect::<Result<_>>()?, |id, part| {
            if recent.contains(part.epoch) && writer.summary.last_changeset < Some(id) {
                writer.changeset(&part)?;
            }
            Ok(())
        })
    }

    fn deleted_keys(&self, writer: &mut SliceWriter) -> Result<()> {
        let lists = self.inputs.iter().map(|input| {
            Ok(input.deleted(None, false)?.map(|it| it.map(|it| (it.key.clone(), it))))
        });
        let mut settle = |deleted: Option<Deleted>| -> Result<()> {
            if let Some(deleted) = deleted
                && deleted.tombstone.arrived_at > self.span.after
                && self.lookup.is_known(&deleted.key, &deleted.tombstone)?
            {
                writer.deleted(deleted)?;
            }
            Ok(())
        };
        let mut last: Option<Deleted> = None;
        merge(lists.collect::<Result<_>>()?, |key, deleted| {
            settle(last.take_if(|last| last.key != key))?;
            let born = last.as_ref().map_or(deleted.born, |last| last.born.min(deleted.born));
            last = Some(Deleted { born, ..deleted });
            Ok(())
        })?;
        settle(last)
    }
}

/// Visits the items of sorted sources by key and, where keys are equal, in the order of sources.
fn merge<K: Ord, T>(
    mut sources: Vec<impl Iterator<Item = Result<(K, T)>>>,
    mut visit: impl FnMut(K, T) -> Result<()>,
) -> Result<()> {
    let mut heads: Vec<_> =
        sources.iter_mut().map(|source| source.next().transpose()).collect::<Result<_>>()?;
    loop {
        let keys =
            heads.iter().enumerate().filter_map(|(index, head)| Some((&head.as_ref()?.0, index)));
        let Some((_, index)) = keys.min() else { return Ok(()) };
        let next = sources[index].next().transpose()?;
        if let Some((key, item)) = std::mem::replace(&mut heads[index], next) {
            visit(key, item)?;
        }
    }
}
