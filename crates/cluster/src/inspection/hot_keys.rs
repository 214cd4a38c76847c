//! Counts the requests for each key over the last five minutes, in bounded time and memory.
//!
//! In each second the first 1,024 requests are all counted. After that one in two is, with a weight
//! of two, and after 1,024 more samples one in four, and so on. So a quiet node counts exactly, and
//! one with a million requests a second takes about 10,000 samples. When the second ends, its 128
//! hottest keys are kept.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use asof_core::{HotKey, Origin, limits};
use bytes::Bytes;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

const SAMPLES_PER_WEIGHT: u32 = 1_024;
/// The most keys, and bytes of them, of the current second. Past either, the colder half goes.
const COUNTING: (usize, usize) = (4_096, 1 << 20);
/// The same for a second that has ended.
const KEPT: (usize, usize) = (128, 16 << 10);
/// The same for an answer.
const ANSWERED: (usize, usize) = (2 * limits::TOP_KEYS as usize, 1 << 20);

#[derive(Default)]
pub struct HotKeys {
    /// One less than the weight of a sample, which is a power of two.
    mask: AtomicU32,
    sketch: Mutex<Sketch>,
}

/// A cache's name, a zero byte, and a key.
type Name = Box<[u8]>;

#[derive(Default)]
struct Sketch {
    current: HashMap<Name, Counts, RandomState>,
    name_bytes: usize,
    samples: u32,
    /// The newest first.
    ended: VecDeque<Vec<(Name, Counts)>>,
    scratch: Vec<u8>,
}

#[derive(Clone)]
struct Counts {
    reads: u64,
    writes: u64,
    /// The latest writer, or else the first reader.
    origin: Arc<Origin>,
}

impl Counts {
    /// `self` must be the later of the two.
    fn add_earlier(&mut self, earlier: &Self) {
        if self.writes == 0 && earlier.writes > 0 {
            self.origin = earlier.origin.clone();
        }
        (self.reads, self.writes) = (self.reads + earlier.reads, self.writes + earlier.writes);
    }
}

/// The hottest entries that fit in `keys` and `bytes`, the hottest first.
fn hottest<N: AsRef<[u8]>>(
    entries: impl IntoIterator<Item = (N, Counts)>,
    (keys, mut bytes): (usize, usize),
) -> Vec<(N, Counts)> {
    let mut entries = Vec::from_iter(entries);
    let heat = |(_, counts): &(N, Counts)| Reverse(counts.reads + counts.writes);
    if entries.len() > keys {
        entries.select_nth_unstable_by_key(keys, heat);
        entries.truncate(keys);
    }
    entries.sort_unstable_by_key(heat);
    entries.retain(|(name, _)| {
        bytes.checked_sub(name.as_ref().len()).map(|left| bytes = left).is_some()
    });
    entries.shrink_to_fit();
    entries
}

impl HotKeys {
    /// Counts one request for a key.
    #[inline]
    pub fn count(&self, cache: &str, key: &[u8], is_write: bool, origin: &Arc<Origin>) {
        let mask = self.mask.load(Relaxed);
        if mask == 0 || fastrand::u32(..) & mask == 0 {
            self.sample((cache, key), is_write, origin, u64::from(mask) + 1);
        }
    }

    #[inline(never)]
    fn sample(
        &self,
        (cache, key): (&str, &[u8]),
        is_write: bool,
        origin: &Arc<Origin>,
        weight: u64,
    ) {
        if cache.len() > limits::NAME_BYTES {
            return;
        }
        let Sketch { current, name_bytes, samples, scratch, .. } = &mut *self.sketch.lock();
        scratch.clear();
        [cache.as_bytes(), &[0], key].into_iter().for_each(|part| scratch.extend_from_slice(part));
        let (reads, writes) = if is_write { (0, weight) } else { (weight, 0) };
        match current.get_mut(&scratch[..]) {
            Some(counts) => {
                (counts.reads, counts.writes) = (counts.reads + reads, counts.writes + writes);
                if is_write && !Arc::ptr_eq(&counts.origin, origin) {
                    counts.origin = origin.clone();
                }
            }
            None => {
                *name_bytes += scratch.len();
                current
                    .insert(scratch[..].into(), Counts { reads, writes, origin: origin.clone() });
            }
        }
        if current.len() > COUNTING.0 || *name_bytes > COUNTING.1 {
            let kept = hottest(current.drain(), (COUNTING.0 / 2, COUNTING.1 / 2));
            *name_bytes = kept.iter().map(|(name, _)| name.len()).sum();
            current.extend(kept);
        }
        *samples += 1;
        if *samples % SAMPLES_PER_WEIGHT == 0 {
            self.mask.store(self.mask.load(Relaxed) << 1 | 1, Relaxed);
        }
    }

    pub(super) fn next_second(&self) {
        let Sketch { current, name_bytes, samples, ended, .. } = &mut *self.sketch.lock();
        ended.push_front(hottest(current.drain(), KEPT));
        ended.truncate(limits::TOP_SECONDS as usize);
        (*name_bytes, *samples) = (0, 0);
        self.mask.store(0, Relaxed);
    }

    pub(super) fn clear(&self) {
        *self.sketch.lock() = Sketch::default();
    }

    /// The hottest keys of a cache, in this second and so many before it.
    pub(crate) fn of(&self, cache: &str, seconds: u64) -> Vec<HotKey> {
        let (sketch, start) = (self.sketch.lock(), [cache.as_bytes(), &[0]].concat());
        let ended = sketch.ended.iter().take(seconds as usize).flatten();
        let mut sums = HashMap::<_, Counts, RandomState>::default();
        for (name, counts) in
            sketch.current.iter().chain(ended.map(|(name, counts)| (name, counts)))
        {
            if let Some(key) = name.strip_prefix(&start[..]) {
                sums.entry(key)
                    .and_modify(|sum| sum.add_earlier(counts))
                    .or_insert_with(|| counts.clone());
            }
        }
        let describe = |(key, Counts { reads, writes, origin })| {
            let (author, client) = (Some(origin.author.clone()), Some(origin.client.clone()));
            HotKey { key: Bytes::copy_from_slice(key), reads, writes, bytes: 0, author, client }
        };
        hottest(sums, ANSWERED).into_iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stands_out_of_a_flood_within_the_bounds() {
        fastrand::seed(1);
        let (hot, origin) = (HotKeys::default(), Arc::default());
        for n in 0..600_000_u32 {
            let key = if n % 10 == 0 { b"hot".to_vec() } else { n.to_be_bytes().repeat(100) };
            hot.count("shop", &key, n % 20 == 0, &origin);
            if n % 200_000 == 199_999 {
                assert!(hot.sketch.lock().name_bytes <= COUNTING.1);
                hot.next_second();
            }
        }
        let top = hot.of("shop", 3);
        assert_eq!(top[0].key, "hot");
        for estimate in [top[0].reads, top[0].writes] {
            assert!((25_500..34_500).contains(&estimate), "{estimate} for 30,000");
        }
        assert!(top.len() <= 3 * KEPT.0 && hot.of("sho", 3).is_empty());
    }

    #[test]
    fn a_quiet_node_counts_exactly_and_forgets_in_time() {
        let (hot, origin) = (HotKeys::default(), Arc::default());
        (0..900).for_each(|n| hot.count("shop", b"a", n < 7, &origin));
        (0..2).for_each(|_| hot.next_second());
        let counts = |seconds| hot.of("shop", seconds).pop().map(|key| (key.reads, key.writes));
        assert_eq!([counts(2), counts(1)], [Some((893, 7)), None]);
    }
}
