//! The hash index: maps a key's hash to its id, with one cache line read and about seven bytes per
//! key.
//!
//! It uses extendible hashing. A directory routes each hash to a *part*, a table small enough to
//! rebuild without a noticeable pause. A full part grows by a third or a half, and a large one
//! splits in two.
//!
//! If all parts got equal shares of the keys, they would all grow at the same time and memory use
//! would jump. Routing is therefore skewed: the busiest part fills twice as fast as the quietest,
//! which keeps the bytes per key steady.
//!
//! A general-purpose hash table would cost a second cache miss and, because it doubles when it
//! grows, two more bytes per key.

use super::KeyId;
use super::cells::CellId;

const SLOTS: usize = 12;
/// A part with more keys than this splits instead of growing.
const PART_KEYS: usize = 4000;
const MAX_DEPTH: u32 = 24;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Bucket {
    /// A byte of each key's hash, or 0 for a free slot.
    tags: [u8; SLOTS],
    /// How many keys overflowed from this bucket into a later one. A search stops at a bucket where
    /// this is zero.
    passed: u32,
    ids: [KeyId; SLOTS],
}

const _: () = assert!(size_of::<Bucket>() == 64);

impl Bucket {
    const EMPTY: Self = Self { tags: [0; SLOTS], passed: 0, ids: [CellId(0); SLOTS] };

    /// The slots that have this tag, found for all twelve at once.
    #[inline]
    fn slots(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        const LOW_BITS: u128 = u128::from_le_bytes([0x7F; 16]);
        let mut tags = [!tag; 16];
        tags[..SLOTS].copy_from_slice(&self.tags);
        let differences = u128::from_le_bytes(tags) ^ u128::from_le_bytes([tag; 16]);
        let mut equal = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS);
        std::iter::from_fn(move || {
            let slot = (equal != 0).then(|| equal.trailing_zeros() as usize / 8)?;
            equal &= equal - 1;
            Some(slot)
        })
    }
}

#[inline]
fn tag(hash: u64) -> u8 {
    ((hash >> 56) as u8).max(1)
}

/// The directory index for a hash: the first `depth` bits of x(x + 2)/3, the curve that skews the
/// routing. x is in [0, 1), and is made from hash bits that are not used inside a part.
#[inline]
fn route(hash: u64, depth: u32) -> usize {
    let x = (hash >> 24) & ((1 << 31) - 1);
    ((x * (x + (2 << 31)) / 3) >> (62 - depth)) as usize
}

/// The most keys that this many buckets may hold. Above a load of 7/8, probes get long.
fn capacity(buckets: usize) -> usize {
    buckets * SLOTS * 7 / 8
}

#[derive(Default)]
struct Part {
    buckets: Box<[Bucket]>,
    len: usize,
    /// The local depth: how many leading route bits all of its keys share.
    depth: u32,
}

impl Part {
    /// A part with these keys, and room for an eighth more.
    fn of(keys: &[(u64, KeyId)], depth: u32) -> Self {
        // One less than a round number leaves the allocator room to align the buckets.
        let mut sizes = (0..).flat_map(|power| [(2 << power) - 1, (3 << power) - 1]);
        let size = sizes.find(|&size| capacity(size) > keys.len() * 9 / 8).unwrap_or_default();
        let mut part = Self { buckets: vec![Bucket::EMPTY; size].into(), len: 0, depth };
        keys.iter().for_each(|&(hash, id)| part.insert(hash, id));
        part
    }

    /// The probe sequence: every bucket index, starting at the home bucket of `hash`.
    #[inline]
    fn probe(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let len = self.buckets.len();
        let home = (((hash & 0xFF_FFFF) * len as u64) >> 24) as usize;
        (home..home + len).map(move |index| if index < len { index } else { index - len })
    }

    /// The bucket and the slot of a key.
    #[inline]
    fn find(&self, hash: u64, is_it: impl Fn(KeyId) -> bool) -> Option<(usize, usize)> {
        for index in self.probe(hash) {
            let bucket = &self.buckets[index];
            if let Some(slot) = bucket.slots(tag(hash)).find(|&slot| is_it(bucket.ids[slot])) {
                return Some((index, slot));
            }
            if bucket.passed == 0 {
                break;
            }
        }
        None
    }

    #[inline]
    fn insert(&mut self, hash: u64, id: KeyId) {
        self.len += 1;
        for index in self.probe(hash) {
            let bucket = &mut self.buckets[index];
            if let Some(slot) = bucket.slots(0).next() {
                (bucket.tags[slot], bucket.ids[slot]) = (tag(hash), id);
                return;
            }
            bucket.passed += 1;
        }
    }

    fn remove(&mut self, hash: u64, id: KeyId) -> bool {
        let Some((found, slot)) = self.find(hash, |other| other == id) else { return false };
        self.buckets[found].tags[slot] = 0;
        for index in self.probe(hash).take_while(|&index| index != found) {
            self.buckets[index].passed -= 1;
        }
        self.len -= 1;
        true
    }

    /// Every id with its hash. Hashing in a separate loop lets the CPU fetch many keys in parallel.
    fn hashed(&self, hash_of: impl Fn(KeyId) -> u64) -> Vec<(u64, KeyId)> {
        let mut keys = Vec::with_capacity(self.len);
        let slots = self.buckets.iter().flat_map(|bucket| bucket.tags.iter().zip(bucket.ids));
        keys.extend(slots.filter(|(tag, _)| **tag != 0).map(|(_, id)| (0, id)));
        keys.iter_mut().for_each(|(hash, id)| *hash = hash_of(*id));
        keys
    }
}

pub(super) struct HashIndex {
    /// The part for each value of a route's first `depth` bits.
    directory: Vec<u32>,
    depth: u32,
    parts: Vec<Part>,
    buckets: usize,
}

impl HashIndex {
    pub(super) fn new() -> Self {
        Self { directory: vec![0], depth: 0, parts: vec![Part::default()], buckets: 0 }
    }

    #[inline]
    pub(super) fn find(&self, hash: u64, is_it: impl Fn(KeyId) -> bool) -> Option<KeyId> {
        let part = &self.parts[self.part_of(hash)];
        part.find(hash, is_it).map(|(bucket, slot)| part.buckets[bucket].ids[slot])
    }

    /// Prefetches the home bucket of `hash`. The returned byte has no meaning.
    #[inline]
    pub(super) fn peek(&self, hash: u64) -> u8 {
        let part = &self.parts[self.part_of(hash)];
        part.probe(hash).next().map_or(0, |index| part.buckets[index].tags[0])
    }

    pub(super) fn insert(&mut self, hash: u64, id: KeyId, hash_of: impl Fn(KeyId) -> u64) {
        let part = &self.parts[self.part_of(hash)];
        if part.len >= capacity(part.buckets.len()) {
            self.rebuild(hash, hash_of);
        }
        let number = self.part_of(hash);
        self.parts[number].insert(hash, id);
    }

    /// Removes `id`, and returns whether it was there.
    pub(super) fn remove(&mut self, hash: u64, id: KeyId, hash_of: impl Fn(KeyId) -> u64) -> bool {
        let number = self.part_of(hash);
        let part = &mut self.parts[number];
        let found = part.remove(hash, id);
        if part.len * 4 < capacity(part.buckets.len().saturating_sub(1)) {
            self.rebuild(hash, hash_of);
        }
        found
    }

    pub(super) fn bytes(&self) -> usize {
        let tables = size_of_val(&self.directory[..]) + size_of_val(&self.parts[..]);
        self.buckets * size_of::<Bucket>() + tables
    }

    #[inline]
    fn part_of(&self, hash: u64) -> usize {
        self.directory[route(hash, self.depth)] as usize
    }

    /// Resizes the part that holds `hash` to fit its keys, or splits it.
    fn rebuild(&mut self, hash: u64, hash_of: impl Fn(KeyId) -> u64) {
        let number = self.part_of(hash);
        let old = std::mem::take(&mut self.parts[number]);
        let (mut keys, mut depth) = (old.hashed(hash_of), old.depth);
        if keys.len() > PART_KEYS && depth < MAX_DEPTH {
            depth += 1;
            if depth > self.depth {
                self.directory = self.directory.iter().flat_map(|&part| [part, part]).collect();
                self.depth = depth;
            }
            let upper: Vec<_> = keys.extract_if(.., |key| route(key.0, depth) % 2 == 1).collect();
            let span = 1 << (self.depth - depth);
            let start = (route(hash, depth) | 1) * span;
            self.directory[start..start + span].fill(self.parts.len() as u32);
            self.buckets += self.parts.push_mut(Part::of(&upper, depth)).buckets.len();
        }
        self.parts[number] = Part::of(&keys, depth);
        self.buckets = self.buckets + self.parts[number].buckets.len() - old.buckets.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fills an index, empties it in another order, and looks for every key along the way.
    fn fill_and_empty(hashes: &[u64]) {
        let (mut index, hash_of) = (HashIndex::new(), |id: KeyId| hashes[id.0 as usize]);
        let mut ids: Vec<_> = (0..hashes.len() as u32).map(CellId).collect();
        ids.iter().for_each(|&id| index.insert(hash_of(id), id, hash_of));
        fastrand::Rng::with_seed(1).shuffle(&mut ids);
        for gone in [0..ids.len() * 9 / 10, ids.len() * 9 / 10..ids.len()] {
            for (position, &id) in ids.iter().enumerate() {
                let found = index.find(hash_of(id), |other| other == id);
                assert_eq!(found, (position >= gone.start).then_some(id));
            }
            assert!(ids[gone].iter().all(|&id| index.remove(hash_of(id), id, hash_of)));
        }
        assert!(index.buckets <= index.parts.len());
    }

    #[test]
    fn keys_are_found_across_splits_and_shrinking() {
        let mut random = fastrand::Rng::with_seed(2);
        fill_and_empty(&std::iter::repeat_with(|| random.u64(..)).take(30_000).collect::<Vec<_>>());
    }

    #[test]
    fn keys_with_equal_hashes_wrap_around_their_part() {
        fill_and_empty(&[0, u64::MAX].repeat(200));
    }
}
