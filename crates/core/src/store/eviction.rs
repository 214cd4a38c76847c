//! Chooses the keys that an LRU cache evicts: the least recently used of a random sample.

use std::time::Duration;

use asof_format::collection::RowKey;
use bytes::Bytes;

use super::{KeyId, Table};
use crate::{Version, WallTime};

const SAMPLE: usize = 1024;
/// What a key costs in the indexes.
const INDEX_BYTES: u64 = 16;
/// What a member of a spread collection costs, besides its bytes.
const ROW_BYTES: u64 = 200;
/// If an eviction has not been applied after this long, it is assumed lost and the key can be
/// chosen again.
const OFFER_TTL: Duration = Duration::from_secs(30);

impl Table {
    pub(crate) fn evicts(&self) -> bool {
        self.recency.is_some()
    }

    /// Notes that a key was used.
    #[inline]
    pub(crate) fn touch(&mut self, id: KeyId) {
        let Some(recency) = &mut self.recency else { return };
        // Advance the tick only once per `len / SAMPLE` uses. A sample cannot distinguish finer
        // ages, and a slower tick takes longer to wrap.
        recency.uses += 1;
        if recency.uses > self.keys.len() / SAMPLE {
            (recency.uses, recency.tick) = (0, recency.tick.wrapping_add(1));
        }
        recency.used_at.set(id, recency.tick);
    }

    /// Chooses cold keys that add up to about `wanted` bytes. Returns them with their actual total.
    pub(crate) fn coldest(&mut self, wanted: u64, now: WallTime) -> (Vec<(Bytes, Version)>, u64) {
        let (mut chosen, mut freed) = (Vec::new(), 0);
        let Some(mut recency) = self.recency.take() else { return (chosen, freed) };
        let is_whole = self.keys.len() <= SAMPLE;
        let sample: Vec<_> = if is_whole {
            self.keys.walk(|_| false, false).collect()
        } else {
            recency.draws += SAMPLE as u64;
            (0..SAMPLE as u64).filter_map(|draw| self.keys.pick(recency.draws + draw)).collect()
        };
        let mut sample: Vec<_> = sample
            .into_iter()
            // A large collection is drawn as often as it has members.
            .filter_map(|id| {
                RowKey::parse(self.keys.get(id)).map_or(Some(id), |row| self.keys.find(row.owner))
            })
            .filter(|id| recency.offered.get(id).is_none_or(|&at| now.since(at) > OFFER_TTL))
            .filter_map(|id| self.latest(id))
            .filter(|entry| {
                entry.stamp.is_value() && self.pin_from(entry.stamp.arrived_at).is_none()
            })
            .filter(|entry| !self.is_locked(self.keys.get(entry.key)))
            .map(|entry| {
                let spread = entry.head().filter(|head| head.spread.is_some());
                let members = spread.map_or(0, |head| head.bytes + head.length * ROW_BYTES);
                let age = recency.tick.wrapping_sub(recency.used_at.get(entry.key));
                (
                    std::cmp::Reverse(age),
                    entry.key,
                    entry.stamp.version,
                    entry.size_bytes() + members,
                )
            })
            .collect();
        sample.sort_unstable();
        sample.dedup();
        let cold = if is_whole { sample.len() } else { sample.len().div_ceil(4) };
        for (_, id, version, size) in sample.into_iter().take(cold) {
            if freed >= wanted {
                break;
            }
            let key = self.keys.get(id);
            freed += size + key.len() as u64 + INDEX_BYTES;
            chosen.push((Bytes::copy_from_slice(key), version));
            recency.offered.insert(id, now);
        }
        self.recency = Some(recency);
        (chosen, freed)
    }
}
