//! Writes a slice from a copy-on-write copy of a table, while the table goes on changing.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::archive::{Change, Deleted, Effect, Header, SliceId, Span};
use asof_format::shard::ChangesetPart;
use bytes::Bytes;

use super::file::Put;
use super::keep::{KeepRule, deletes_key};
use super::lookup::Lookup;
use super::slice::{Result, Slice};
use super::writer::SliceWriter;
use crate::Version;
use crate::store::{Column, Entry, FrozenKeys, KeyId, Kind, OriginTable, Segment, Stamp, Table};

/// The history of a span, as it stood in memory.
pub struct Flush {
    pub id: SliceId,
    rule: KeepRule,
    keys: FrozenKeys,
    segments: Vec<Segment>,
    origins: OriginTable,
    changesets: Vec<ChangesetPart>,
}

/// Where an entry lies: the index of its segment, and its offset there.
type Place = (u32, u32);

impl Flush {
    /// The table must have closed the span, and have archived none of it.
    pub(crate) fn new(id: SliceId, table: &Table) -> Self {
        let segments = table.arena.segments().map(|(_, segment)| segment.clone()).collect();
        let kept = Span { after: id.span.after.max(table.complete_after()), ..id.span };
        let changesets = table.changesets.all().filter(|part| kept.contains(part.epoch));
        let (origins, changesets) = (table.arena.origins().clone(), changesets.cloned().collect());
        let (rule, keys) = (KeepRule::of(table), table.keys.freeze());
        Self { id, rule, keys, segments, origins, changesets }
    }

    /// `earlier` are the table's slices, which say whether a pin keeps a deleted key known.
    pub fn write(mut self, earlier: &[Arc<Slice>], put: Put) -> Result<()> {
        self.rule.archived = self.id.span.after;
        let written = self.places(|stamp| self.id.span.contains(stamp.arrived_at));
        let places = self.places_by_key(&written);
        let earlier = &Slice::masked(earlier, &self.rule.erasures);
        let lookup = Lookup { slices: earlier, rule: &self.rule };
        let mut writer = SliceWriter::new(self.id, &self.rule, put);

        let mut deleted = Vec::new();
        for places in places.chunk_by(|a, b| a.0 == b.0) {
            let first = self.entry(places[0].1);
            let key = self.keys.get(first.key);
            let mut last_tombstone = None;
            self.each_kept(lookup, key, places, |header, place| {
                last_tombstone =
                    if deletes_key(&header.stamp) { Some(place) } else { last_tombstone };
                let entry = self.entry(place);
                Ok(writer.version(key, header, entry.origin, entry.value.bytes())?)
            })?;
            let born = (first.stamp.version == Version(1)).then_some(first.stamp.arrived_at);
            deleted.extend(last_tombstone.map(|place| (place, born.unwrap_or_default())));
        }
        drop(places);
        for (place, born) in deleted {
            let entry = self.entry(place);
            writer.deleted(Deleted { key: self.key_of(&entry), born, tombstone: entry.stamp })?;
        }
        let mut written = written;
        written.sort_by_key(|&place| self.entry(place).stamp.arrived_at);
        for entry in written.into_iter().map(|place| self.entry(place)) {
            let Stamp { arrived_at, version, .. } = entry.stamp;
            if arrived_at > self.rule.complete_after() {
                let value_bytes = entry.value.bytes().len() as u32;
                let (effect, origin) = (Effect::of(&entry.stamp), entry.origin.cloned());
                let key = self.key_of(&entry);
                writer.change(arrived_at, Change { key, version, value_bytes, effect, origin })?;
            }
        }
        self.changesets.iter().try_for_each(|part| writer.changeset(part))?;
        Ok(writer.finish()?)
    }

    fn entry(&self, (segment, offset): Place) -> Entry<'_> {
        self.segments[segment as usize].entry(offset, &self.origins)
    }

    fn key_of(&self, entry: &Entry) -> Bytes {
        Bytes::copy_from_slice(self.keys.get(entry.key))
    }

    fn entries(&self) -> impl Iterator<Item = (Place, Entry<'_>)> {
        (0..).zip(&self.segments).flat_map(|(index, segment)| {
            segment.live(&self.origins).map(move |(offset, entry)| ((index, offset), entry))
        })
    }

    fn places(&self, test: impl Fn(&Stamp) -> bool) -> Vec<Place> {
        self.entries().filter(|(_, entry)| test(&entry.stamp)).map(|(place, _)| place).collect()
    }

    /// Every version, up to the end of the span, of the keys that were written in it. They are
    /// sorted by key and version, and each comes with the rank of its key.
    fn places_by_key(&self, written: &[Place]) -> Vec<(u32, Place)> {
        const UNRANKED: u32 = u32::MAX;
        let mut ranks = Column::<u32>::default();
        written.iter().for_each(|&place| ranks.set(self.entry(place).key, UNRANKED));
        // A forgotten key that has been written again has its old id missing from the order.
        for (rank, id) in (1..).zip(self.keys.ids()) {
            if ranks.get(id) == UNRANKED {
                ranks.set(id, rank);
            }
        }
        let rank = |id: KeyId| Some(ranks.get(id)).filter(|rank| (1..UNRANKED).contains(rank));
        let closed =
            self.entries().filter(|(_, entry)| entry.stamp.arrived_at <= self.id.span.through);
        let mut places: Vec<_> =
            closed.filter_map(|(place, entry)| Some((rank(entry.key)?, place))).collect();
        places.sort_unstable();
        places
    }

    /// Visits those versions of one key that the slice keeps, in the archive's order.
    fn each_kept(
        &self,
        lookup: Lookup,
        key: &[u8],
        places: &[(u32, Place)],
        mut visit: impl FnMut(&Header, Place) -> Result<()>,
    ) -> Result<()> {
        let (span, rule): (Span, _) = (self.id.span, &self.rule);
        let mut rows = BTreeMap::new();
        let mut last_plain = None;
        // Without business time, versions are filed in the order in which they arrive.
        let (mut unordered, mut is_pinned) = (Vec::new(), false);
        for (index, &(_, place)) in places.iter().enumerate() {
            let stamp = self.entry(place).stamp;
            let superseded = match stamp.valid_from {
                Some(row) => rows.insert(row, (stamp, place)),
                None => last_plain.replace((stamp, place)),
            };
            let successor = Some((stamp.arrived_at, stamp.version));
            let superseded = superseded.filter(|(old, _)| old.is_row() && !deletes_key(old));
            let superseded = superseded.map(|(stamp, place)| (Header { stamp, successor }, place));
            let is_filed_now = stamp.kind == Kind::Retraction || deletes_key(&stamp);
            let own = is_filed_now.then_some((Header { stamp, successor: None }, place));
            for (header, place) in superseded.into_iter().chain(own) {
                let is_kept = rule.keeps(&header);
                is_pinned |= is_kept;
                let is_last = deletes_key(&header.stamp) && index + 1 == places.len();
                if !span.contains(header.filed_at())
                    || !(is_kept
                        || is_last && (is_pinned || lookup.outlives_horizon(key, &stamp)?))
                {
                    continue;
                }
                if rule.is_bitemporal() {
                    unordered.push((header, place));
                } else {
                    visit(&header, place)?;
                }
            }
        }
        unordered.sort_by_key(|(header, _)| header.order());
        unordered.iter().try_for_each(|(header, place)| visit(header, *place))
    }
}
