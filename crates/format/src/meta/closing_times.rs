//! A list of closing times, in about a byte each. A cache that keeps its history for ever adds one
//! at every tick.
//!
//! The clock is steady, so each time is stored as the change in its distance from the one before:
//! 5000, 6000, 7001 and 8000 become 5000, -4000, 1 and -2.

use std::collections::VecDeque;

use asof_types::WallTime;
use bytes::Bytes;

use crate::codec::{Decode, Decoder, Encode, Encoder, FormatError, FormatVersion};

/// How many times are packed together. Reading one unpacks those before it in its block.
const BLOCK: usize = 256;

#[derive(Clone, Debug, Default)]
pub struct ClosingTimes {
    /// Each block with its first time.
    packed: VecDeque<(WallTime, Bytes)>,
    /// How many times of the first block have been removed.
    removed: usize,
    recent: Vec<WallTime>,
}

/// The last time and the distance to the one before it.
#[derive(Default)]
struct Pace(i64, i64);

impl Pace {
    fn pack(&mut self, time: WallTime) -> i64 {
        let step = time.0.wrapping_sub(self.0);
        step.wrapping_sub(std::mem::replace(self, Self(time.0, step)).1)
    }

    fn unpack(&mut self, change: i64) -> WallTime {
        self.1 = self.1.wrapping_add(change);
        self.0 = self.0.wrapping_add(self.1);
        WallTime(self.0)
    }
}

fn unpack((first, block): &(WallTime, Bytes)) -> impl Iterator<Item = WallTime> {
    let (mut from, mut pace) = (Decoder::new(FormatVersion::NEWEST, block), Pace(first.0, 0));
    std::iter::from_fn(move || Some(pace.unpack(i64::decode(&mut from).ok()?)))
}

impl ClosingTimes {
    pub fn len(&self) -> usize {
        self.packed.len() * BLOCK + self.recent.len() - self.removed
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, time: WallTime) {
        self.recent.push(time);
        if self.recent.len() == 2 * BLOCK {
            let (first, version) = (self.recent[0], FormatVersion::NEWEST);
            let (mut block, mut pace) = (Encoder::new(version), Pace(first.0, 0));
            // Encoding a number cannot fail.
            self.recent.drain(..BLOCK).for_each(|time| _ = pace.pack(time).encode(&mut block));
            self.packed.push_back((first, Bytes::copy_from_slice(&block.bytes)));
        }
    }

    /// The times from the one at `place` on.
    pub fn from(&self, place: usize) -> impl Iterator<Item = WallTime> {
        let place = place.min(self.len()) + self.removed;
        let block = (place / BLOCK).min(self.packed.len());
        let times = self.packed.range(block..).flat_map(unpack).chain(self.recent.iter().copied());
        times.skip(place - block * BLOCK)
    }

    /// How many times are not after `time`. They must be in ascending order.
    pub fn count_by(&self, time: WallTime) -> usize {
        let block = self.packed.partition_point(|&(first, _)| first <= time).saturating_sub(1);
        let count = match self.recent.partition_point(|&other| other <= time) {
            0 => {
                let times = self.packed.get(block).into_iter().flat_map(unpack);
                block * BLOCK + times.take_while(|&other| other <= time).count()
            }
            recent => self.packed.len() * BLOCK + recent,
        };
        count.saturating_sub(self.removed)
    }

    pub fn remove_first(&mut self, count: usize) {
        self.removed += count.min(self.len());
        let blocks = (self.removed / BLOCK).min(self.packed.len());
        self.packed.drain(..blocks);
        self.removed -= blocks * BLOCK;
        if self.packed.is_empty() {
            self.recent.drain(..std::mem::take(&mut self.removed));
        }
        if self.packed.len() < self.packed.capacity() / 4 {
            self.packed.shrink_to(2 * self.packed.len());
        }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        let blocks = self.packed.iter().map(|block| size_of_val(block) + block.1.len());
        blocks.sum::<usize>() + size_of_val(&self.recent[..])
    }
}

impl PartialEq for ClosingTimes {
    fn eq(&self, other: &Self) -> bool {
        self.from(0).eq(other.from(0))
    }
}

impl Eq for ClosingTimes {}

impl FromIterator<WallTime> for ClosingTimes {
    fn from_iter<I: IntoIterator<Item = WallTime>>(times: I) -> Self {
        let mut all = Self::default();
        times.into_iter().for_each(|time| all.push(time));
        all
    }
}

/// Version 1 has the times as they are.
impl Encode for ClosingTimes {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        let (mut pace, is_packed) = (Pace::default(), to.version > FormatVersion::V1);
        self.len().encode(to)?;
        self.from(0).try_for_each(|at| if is_packed { pace.pack(at) } else { at.0 }.encode(to))
    }
}

impl Decode<'_> for ClosingTimes {
    fn decode(from: &mut Decoder) -> Result<Self, FormatError> {
        let (mut pace, is_packed) = (Pace::default(), from.version > FormatVersion::V1);
        let mut time = |number| if is_packed { pace.unpack(number) } else { WallTime(number) };
        (0..usize::decode(from)?).map(|_| i64::decode(from).map(&mut time)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{decode, encode};

    #[test]
    fn it_answers_as_a_plain_list_does_in_a_fraction_of_the_space() {
        let time =
            |n: i64| WallTime(1_700_000_000_000 + n / 2 * 2000 + n % 2 * (n % 7) * (n / 900));
        let mut plain: Vec<_> = (0..3000).map(time).collect();
        let mut times: ClosingTimes = plain.iter().copied().collect();
        for count in [0, 1, 254, 1, 700, 1700, 343, 1] {
            times.remove_first(count);
            plain.drain(..count);
            assert_eq!(Vec::from_iter(times.from(0)), plain);
            for (place, &time) in plain.iter().enumerate().step_by(7) {
                assert_eq!(times.from(place).next(), Some(time));
                for time in [time, WallTime(time.0 - 1)] {
                    assert_eq!(times.count_by(time), plain.partition_point(|&it| it <= time));
                }
            }
            for version in [FormatVersion::V1, FormatVersion::NEWEST] {
                assert_eq!(decode(&encode(&times, version).unwrap(), version), Ok(times.clone()));
            }
        }
        let steady: ClosingTimes = (0..100_000).map(|n| WallTime(n * 1000 + n % 3)).collect();
        assert!(steady.bytes() < 130_000, "{}", steady.bytes());
    }
}
