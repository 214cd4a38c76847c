//! The hash index: from a key's hash to its id, in parts small enough to rehash without a stall.
//!
//! A directory routes each hash to a part, and a full part splits in two (extendible hashing).
//! Parts with equal shares would all split at once, and memory would jump. So routes are skewed:
//! the busiest part fills twice as fast as the quietest, and bytes a key stay level.

use hashbrown::HashTable;

use super::KeyId;

const PART_BUCKETS: usize = 8192;
const MAX_DEPTH: u32 = 24;

#[derive(Default)]
struct Part {
    /// How many leading bits of their routes its keys share.
    depth: u32,
    ids: HashTable<KeyId>,
}

pub(super) struct HashIndex {
    /// The part for each value of a route's first `depth` bits.
    directory: Vec<u32>,
    depth: u32,
    parts: Vec<Part>,
    part_bytes: usize,
}

/// The first `depth` bits of x(x + 2)/3, where x in [0, 1) is bits that a part itself does not use.
fn route(hash: u64, depth: u32) -> usize {
    let x = (hash >> 24) & ((1 << 31) - 1);
    ((x * (x + (2 << 31)) / 3) >> (62 - depth)) as usize
}

impl HashIndex {
    pub(super) fn new() -> Self {
        Self { directory: vec![0], depth: 0, parts: vec![Part::default()], part_bytes: 0 }
    }

    #[inline]
    pub(super) fn find(&self, hash: u64, is_it: impl Fn(KeyId) -> bool) -> Option<KeyId> {
        self.parts[self.part_of(hash)].ids.find(hash, |&id| is_it(id)).copied()
    }

    pub(super) fn insert(&mut self, hash: u64, id: KeyId, hash_of: impl Fn(KeyId) -> u64) {
        let Part { depth, ids } = &self.parts[self.part_of(hash)];
        if ids.len() == ids.capacity() && ids.num_buckets() >= PART_BUCKETS && *depth < MAX_DEPTH {
            self.split(hash, &hash_of);
        }
        self.change(hash, |ids| {
            ids.insert_unique(hash, id, |&id| hash_of(id));
        });
    }

    /// Removes `id`, and says whether it was there.
    pub(super) fn remove(&mut self, hash: u64, id: KeyId, hash_of: impl Fn(KeyId) -> u64) -> bool {
        self.change(hash, |ids| {
            let found = ids.find_entry(hash, |&other| other == id).map(|entry| entry.remove());
            let found = found.is_ok();
            if ids.len() * 8 < ids.num_buckets() {
                ids.shrink_to(ids.len() * 2, |&id| hash_of(id));
            }
            found
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.part_bytes + size_of_val(&self.directory[..]) + size_of_val(&self.parts[..])
    }

    #[inline]
    fn part_of(&self, hash: u64) -> usize {
        self.directory[route(hash, self.depth)] as usize
    }

    fn change<T>(&mut self, hash: u64, change: impl FnOnce(&mut HashTable<KeyId>) -> T) -> T {
        let part = self.part_of(hash);
        let ids = &mut self.parts[part].ids;
        self.part_bytes -= ids.allocation_size();
        let result = change(ids);
        self.part_bytes += ids.allocation_size();
        result
    }

    fn split(&mut self, hash: u64, hash_of: impl Fn(KeyId) -> u64) {
        let number = self.part_of(hash);
        let old = std::mem::take(&mut self.parts[number]);
        let depth = old.depth + 1;
        if depth > self.depth {
            self.directory = self.directory.iter().flat_map(|&part| [part, part]).collect();
            self.depth = depth;
        }
        // Hashing in a loop of its own lets the processor fetch many keys at once.
        let hashed: Vec<_> = old.ids.iter().map(|&id| (hash_of(id), id)).collect();
        let half = || Part { depth, ids: HashTable::with_capacity(hashed.len() * 2 / 3) };
        let mut halves = [half(), half()];
        for &(hash, id) in &hashed {
            halves[route(hash, depth) % 2].ids.insert_unique(hash, id, |&id| hash_of(id));
        }
        self.part_bytes -= old.ids.allocation_size();
        self.part_bytes += halves.iter().map(|half| half.ids.allocation_size()).sum::<usize>();

        let span = 1 << (self.depth - depth);
        let upper = (route(hash, depth) | 1) * span;
        self.directory[upper..upper + span].fill(self.parts.len() as u32);
        let [lower, upper] = halves;
        self.parts[number] = lower;
        self.parts.push(upper);
    }
}
