//! Writes a shard as the chunks of a checkpoint, while the shard itself goes on changing.

use std::collections::VecDeque;
use std::sync::Arc;

use asof_format::shard::{Item, Raw};
use asof_format::{Encode, Encoder, FormatVersion};
use bytes::Bytes;

use super::Shard;
use super::batches::{Batches, Prepared};
use crate::Epoch;
use crate::store::{Column, Fold, FrozenKeys, OriginTable, Row, Segment, Table, Value};

const CHUNK_BYTES: usize = 1 << 20;

/// A point-in-time copy of a shard. Yields checkpoint chunks, each about 1 MiB or one large value.
pub struct Frozen {
    /// What is left to write. Each part releases its memory as it is written.
    parts: VecDeque<Part>,
    items: u64,
    version: FormatVersion,
}

enum Part {
    Item(Item<'static>),
    Table(Box<FrozenTable>),
    /// The pages of a load's rows, and how many rows of the first have been encoded.
    Rows(VecDeque<Arc<VecDeque<Row>>>, usize),
    /// A batch, and how many of its locks and writes have been encoded.
    Batch(Arc<Prepared>, usize),
    End,
}

struct FrozenTable {
    keys: Option<FrozenKeys>,
    /// Each key's number in the checkpoint, plus one. Zero for a key that is no longer in the
    /// indexes but has not been swept yet.
    numbers: Column<u32>,
    numbered: u32,
    /// For each key, the address of the value last written, or zero if that was not a large one.
    values: Column<usize>,
    segments: VecDeque<Segment>,
    origins: OriginTable,
    offset: u32,
}

impl Shard {
    /// Takes a copy-on-write copy of the current state, to be encoded on another thread.
    pub fn freeze(&self, version: FormatVersion) -> Frozen {
        let Self { id, write_time, closed_at, erasures, .. } = *self;
        let retention = Arc::clone(&self.retention);
        let mut parts =
            vec![Part::Item(Item::Shard { id, write_time, closed_at, retention, erasures })];
        for (&id, table) in &self.tables {
            let Table { races_over, restored, archive_to, archived, .. } = *table;
            let erasures = table.erasures.clone();
            parts.push(Part::Item(Item::Cache { id, races_over, restored, erasures }));
            let archive = Part::Item(Item::Archive { archive_to, archived });
            parts.extend((archive_to > Epoch(0)).then_some(archive));
            parts.extend(
                table.changesets.all().map(|part| Part::Item(Item::Changeset(part.clone()))),
            );
            parts.push(Part::Table(Box::new(FrozenTable {
                keys: Some(table.keys.freeze()),
                numbers: Column::default(),
                numbered: 0,
                values: Column::default(),
                segments: table.arena.segments().map(|(_, segment)| segment.clone()).collect(),
                origins: table.arena.origins().clone(),
                offset: 0,
            })));
            for (&id, stage) in &table.stages.all {
                let (holds, chunk, part) = (stage.holds.clone(), stage.chunk, stage.part());
                parts.push(Part::Item(Item::Stage { id, holds, chunk, part }));
                parts.push(Part::Rows(stage.rows.clone().into_pages(), 0));
            }
            if let Some(Fold { rows, epoch, valid_from, origin }) = table.stages.fold.clone() {
                parts.push(Part::Item(Item::Fold { epoch, valid_from, origin }));
                parts.push(Part::Rows(rows.into_pages(), 0));
            }
        }
        let Batches { prepared, settled } = &self.batches;
        for (&batch, prepared) in prepared {
            let (header, origin) = (prepared.header, prepared.origin.clone());
            parts.push(Part::Item(Item::Prepared { batch, header, origin }));
            parts.push(Part::Batch(Arc::clone(prepared), 0));
        }
        parts.extend(
            settled.iter().map(|(&batch, &decision)| Part::Item(Item::Settled { batch, decision })),
        );
        parts.push(Part::End);
        Frozen { parts: parts.into(), items: 0, version }
    }
}

impl Iterator for Frozen {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        self.parts.front()?;
        let mut encoder = Encoder::new(self.version);
        encoder.bytes.push(self.version.0 as u8);
        let mut chunk = Chunk { encoder, items: &mut self.items };
        while let Some(part) =
            self.parts.front_mut().filter(|_| chunk.encoder.bytes.len() < CHUNK_BYTES)
        {
            let is_done = match part {
                Part::Item(item) => {
                    chunk.push(item);
                    true
                }
                Part::End => {
                    chunk.push(&Item::End { items: *chunk.items });
                    true
                }
                Part::Table(table) => !table.step(&mut chunk),
                Part::Rows(pages, done) => {
                    match pages.front().and_then(|page| page.get(*done)) {
                        Some(row) => {
                            chunk.push(&Item::Row(row.read()));
                            *done += 1;
                        }
                        None => (_, *done) = (pages.pop_front(), 0),
                    }
                    pages.is_empty()
                }
                Part::Batch(prepared, done) => {
                    *done += 1;
                    batch_item(prepared, *done - 1).map(|item| chunk.push(&item)).is_none()
                }
            };
            self.parts.pop_front_if(|_| is_done);
        }
        Some(chunk.encoder.bytes.into())
    }
}

struct Chunk<'a> {
    encoder: Encoder,
    items: &'a mut u64,
}

impl Chunk<'_> {
    fn push(&mut self, item: &Item) {
        *self.items += 1;
        let written = item.encode(&mut self.encoder);
        assert_eq!(written, Ok(()), "a shard holds only what its cluster's version can express");
    }
}

impl FrozenTable {
    /// Writes at most one item. Returns `false` once the table is finished.
    fn step(&mut self, chunk: &mut Chunk) -> bool {
        if let Some((id, key)) = self.keys.as_mut().and_then(FrozenKeys::next_key) {
            self.numbered += 1;
            self.numbers.set(id, self.numbered);
            chunk.push(&Item::Key(Raw(key)));
            return true;
        }
        self.keys = None;
        let Some(segment) = self.segments.front() else { return false };
        let Some(entry) = segment.read(&mut self.offset, &self.origins) else {
            self.segments.pop_front();
            self.offset = 0;
            return true;
        };
        if let Some(key) = self.numbers.get(entry.key).checked_sub(1).filter(|_| !entry.is_dead()) {
            let (stamp, value, origin) = (entry.stamp, entry.value.bytes(), entry.origin.cloned());
            let is_large = matches!(entry.value, Value::Shared(_)) && !value.is_empty();
            let address = if is_large { value.as_ptr().addr() } else { 0 };
            let previous = self.values.get(entry.key);
            if address != previous {
                self.values.set(entry.key, address);
            }
            if is_large && address == previous && chunk.encoder.version >= FormatVersion::V2 {
                chunk.push(&Item::SameValue { key, stamp, origin });
            } else {
                chunk.push(&Item::Version { key, stamp, value: Raw(value), origin });
            }
        }
        true
    }
}

fn batch_item(prepared: &Prepared, index: usize) -> Option<Item<'_>> {
    let Some(index) = index.checked_sub(prepared.locks.len()) else {
        return Some(Item::Lock(Raw(&prepared.locks[index])));
    };
    let (key, draft, _) = prepared.writes.get(index)?;
    let origin = draft.origin.clone().into_owned();
    Some(Item::Staged { key: Raw(key), stamp: draft.stamp, value: Raw(&draft.value), origin })
}
