//! The order index: key ids in the byte order of their keys, in chunks that are copied on write.

use std::sync::Arc;

use super::KeyId;
use super::cells::Cells;

const CHUNK_IDS: usize = 512;
/// Chunks grow by this many ids, not by doubling, which would waste a byte for each key.
const GROWTH: usize = 64;
const PIVOTS: usize = 7;

#[derive(Clone)]
struct Chunk {
    /// A copy of the first id, so that a search does not visit the chunks that it passes.
    first: KeyId,
    ids: Arc<Vec<KeyId>>,
}

/// A position between two ids.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    chunk: usize,
    index: usize,
}

#[derive(Clone, Default)]
pub(super) struct Order {
    /// None of them is empty.
    chunks: Vec<Chunk>,
    len: usize,
    capacity: usize,
}

impl Order {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The position just after the keys for which `before` is true. Those keys must all come first
    /// in the order.
    pub(super) fn seek(&self, cells: &Cells, before: impl Fn(&[u8]) -> bool) -> Cursor {
        let after = self.chunks.partition_point(|chunk| before(cells.get(chunk.first)));
        let Some(chunk) = after.checked_sub(1) else { return Cursor::default() };
        // The keys of a chunk are scattered in memory. This 8-way search fetches its pivots in
        // parallel, whereas a binary search would wait for one cache miss after another.
        let (mut ids, mut index) = (&self.chunks[chunk].ids[..], 0);
        while !ids.is_empty() {
            let step = ids.len() / (PIVOTS + 1) + 1;
            let pivots: [_; PIVOTS] =
                std::array::from_fn(|n| ids.get((n + 1) * step - 1).map(|&id| cells.get(id)));
            std::hint::black_box(
                pivots.iter().flatten().fold(0, |read, key| read ^ key.first().unwrap_or(&0)),
            );
            let passed = step * pivots.partition_point(|key| key.is_some_and(&before));
            ids = &ids[passed..ids.len().min(passed + step - 1)];
            index += passed;
        }
        Cursor { chunk, index }
    }

    /// Moves the cursor over the next id, or the previous one, and returns that id.
    #[inline]
    pub(super) fn step(&self, cursor: &mut Cursor, reverse: bool) -> Option<KeyId> {
        if reverse {
            if cursor.index == 0 {
                cursor.chunk = cursor.chunk.checked_sub(1)?;
                cursor.index = self.chunks[cursor.chunk].ids.len();
            }
            cursor.index -= 1;
            return Some(self.chunks[cursor.chunk].ids[cursor.index]);
        }
        if cursor.index == self.chunks.get(cursor.chunk)?.ids.len() {
            *cursor = Cursor { chunk: cursor.chunk + 1, index: 0 };
        }
        let id = self.chunks.get(cursor.chunk)?.ids[cursor.index];
        cursor.index += 1;
        Some(id)
    }

    pub(super) fn last(&self) -> Option<KeyId> {
        self.chunks.last()?.ids.last().copied()
    }

    /// The id that a random number picks.
    pub(super) fn pick(&self, random: u64) -> Option<KeyId> {
        let ids = &self.chunks[((random >> 32) as usize).checked_rem(self.chunks.len())?].ids;
        Some(ids[random as u32 as usize % ids.len()])
    }

    pub(super) fn insert(&mut self, cells: &Cells, id: KeyId) {
        let key = cells.get(id);
        self.len += 1;
        let Cursor { mut chunk, mut index } = match self.last() {
            None => return self.add_chunk(0, vec![id]),
            Some(last) if cells.get(last) < key => {
                let chunk = self.chunks.len() - 1;
                let index = self.chunks[chunk].ids.len();
                if index == CHUNK_IDS {
                    return self.add_chunk(chunk + 1, vec![id]);
                }
                Cursor { chunk, index }
            }
            Some(_) => self.seek(cells, |other| other < key),
        };
        if self.chunks[chunk].ids.len() == CHUNK_IDS {
            let upper = self.change(chunk, |ids| {
                let upper = ids.split_off(CHUNK_IDS / 2);
                *ids = ids.clone();
                upper
            });
            self.add_chunk(chunk + 1, upper);
            if index > CHUNK_IDS / 2 {
                (chunk, index) = (chunk + 1, index - CHUNK_IDS / 2);
            }
        }
        self.change(chunk, |ids| {
            if ids.len() == ids.capacity() {
                ids.reserve_exact(GROWTH - ids.len() % GROWTH);
            }
            ids.insert(index, id);
        });
    }

    /// Removes an id that is in the index.
    pub(super) fn remove(&mut self, cells: &Cells, id: KeyId) {
        let key = cells.get(id);
        let Cursor { chunk, index } = self.seek(cells, |other| other <= key);
        self.len -= 1;
        let left = self.change(chunk, |ids| {
            ids.remove(index - 1);
            if ids.capacity() > ids.len() + 2 * GROWTH {
                *ids = ids.clone();
            }
            ids.len()
        });
        let fits_before = chunk > 0 && self.chunks[chunk - 1].ids.len() + left <= CHUNK_IDS / 2;
        if left == 0 || fits_before {
            let removed = self.chunks.remove(chunk);
            self.capacity -= removed.ids.capacity();
            if fits_before {
                self.change(chunk - 1, |ids| ids.extend_from_slice(&removed.ids));
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let per_chunk = size_of::<Chunk>() + super::BUFFER_OVERHEAD + size_of::<Vec<KeyId>>();
        self.capacity * size_of::<KeyId>() + self.chunks.len() * per_chunk
    }

    fn add_chunk(&mut self, at: usize, ids: Vec<KeyId>) {
        self.capacity += ids.capacity();
        self.chunks.insert(at, Chunk { first: ids[0], ids: Arc::new(ids) });
    }

    fn change<T>(&mut self, chunk: usize, change: impl FnOnce(&mut Vec<KeyId>) -> T) -> T {
        let chunk = &mut self.chunks[chunk];
        self.capacity -= chunk.ids.capacity();
        let ids = Arc::make_mut(&mut chunk.ids);
        let result = change(ids);
        self.capacity += ids.capacity();
        chunk.first = ids.first().copied().unwrap_or(chunk.first);
        result
    }
}
