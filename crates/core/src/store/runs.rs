//! For each key, the places of its versions by position, oldest first.
//!
//! Each key has a five-byte head. If the key has one version, the head is that version's place.
//! Otherwise it points to a *run*: an array whose first slot is reserved for the latest version. A
//! write moves the previous latest version to the end:
//!
//! ```text
//! before writing v4   [v3 | v1 v2]
//! after               [v4 | v1 v2 v3]
//! ```
//!
//! A short run is one cell, which doubles in size as needed. A long run is a list of chunks.

use std::collections::VecDeque;

use super::KeyId;
use super::arena::Place;
use super::cells::{CellId, Cells, Column};

const PLACE: usize = size_of::<Place>();
const SHORT_PLACES: usize = 128;
const CHUNK_PLACES: usize = 512;

const _: () = assert!(PLACE == 5 && size_of::<Head>() == 5);

/// A packed [`Run`]. A place leaves the top bit of its last byte clear.
#[derive(Clone, Copy)]
struct Head([u8; 5]);

#[derive(Clone, Copy)]
enum Run {
    Empty,
    One(Place),
    /// A cell that holds a length, the latest place, and then the older ones.
    Short(CellId),
    Long(u32),
}

impl Head {
    const EMPTY: u8 = 0x80;
    const SHORT: u8 = 0x81;
    const LONG: u8 = 0x82;

    #[inline]
    fn pack(run: Run) -> Self {
        let (number, tag) = match run {
            Run::One(place) => return Self(place.0),
            Run::Empty => (0, Self::EMPTY),
            Run::Short(cell) => (cell.0, Self::SHORT),
            Run::Long(number) => (number, Self::LONG),
        };
        let [a, b, c, d] = number.to_le_bytes();
        Self([a, b, c, d, tag])
    }

    #[inline]
    fn unpack(self) -> Run {
        let [a, b, c, d, tag] = self.0;
        let number = u32::from_le_bytes([a, b, c, d]);
        match tag {
            Self::EMPTY => Run::Empty,
            Self::SHORT => Run::Short(CellId(number)),
            Self::LONG => Run::Long(number),
            _ => Run::One(Place(self.0)),
        }
    }
}

impl Default for Head {
    fn default() -> Self {
        Self::pack(Run::Empty)
    }
}

#[derive(Default)]
struct Long {
    latest: Place,
    /// The older places. They start `skip` into the first chunk, and all but the last are full.
    chunks: VecDeque<Vec<Place>>,
    skip: usize,
    older: usize,
}

impl Long {
    fn get(&self, position: usize) -> Place {
        let at = self.skip + position;
        if position == self.older {
            return self.latest;
        }
        self.chunks[at / CHUNK_PLACES][at % CHUNK_PLACES]
    }

    fn set(&mut self, position: usize, place: Place) {
        let at = self.skip + position;
        if position == self.older {
            self.latest = place;
        } else {
            self.chunks[at / CHUNK_PLACES][at % CHUNK_PLACES] = place;
        }
    }

    fn push(&mut self, place: Place) {
        let replaced = std::mem::replace(&mut self.latest, place);
        match self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK_PLACES) {
            Some(chunk) => chunk.push(replaced),
            None => self.chunks.push_back(vec![replaced]),
        }
        self.older += 1;
    }

    /// Removes a place by shifting the shorter side. That is nearly always the front, since the
    /// sweep removes the oldest versions.
    fn remove(&mut self, position: usize) {
        if position <= self.older / 2 {
            (0..position).rev().for_each(|at| self.set(at + 1, self.get(at)));
            self.skip = (self.skip + 1) % CHUNK_PLACES;
            self.chunks.pop_front_if(|_| self.skip == 0);
        } else {
            (position + 1..self.older).for_each(|at| self.set(at - 1, self.get(at)));
            self.chunks.pop_back_if(|chunk| chunk.pop().is_some() && chunk.is_empty());
        }
        self.older -= 1;
    }

    fn bytes(&self) -> usize {
        let Some(last) = self.chunks.back() else { return 0 };
        ((self.chunks.len() - 1) * CHUNK_PLACES + last.capacity()) * PLACE
            + self.chunks.capacity() * size_of::<Vec<Place>>()
    }
}

/// The byte range of the place at `position` in a short run's cell.
#[inline]
fn slot(cell: &[u8], position: usize) -> std::ops::Range<usize> {
    let slot = if position + 1 == usize::from(cell[0]) { 0 } else { position + 1 };
    1 + slot * PLACE..1 + (slot + 1) * PLACE
}

#[inline]
fn place_in(bytes: &[u8]) -> Place {
    let mut place = Place::default();
    place.0.copy_from_slice(bytes);
    place
}

#[derive(Default)]
pub(super) struct Runs {
    heads: Column<Head>,
    short: Cells,
    long: Vec<Long>,
    vacant: Vec<u32>,
    long_bytes: usize,
}

impl Runs {
    #[inline]
    pub(super) fn len(&self, key: KeyId) -> usize {
        match self.run(key) {
            Run::Empty => 0,
            Run::One(_) => 1,
            Run::Short(cell) => self.short.get(cell)[0].into(),
            Run::Long(number) => self.long[number as usize].older + 1,
        }
    }

    /// Prefetches what [`Runs::latest`] reads first.
    #[inline]
    pub(super) fn peek(&self, key: KeyId) -> u8 {
        self.heads.get(key).0[0]
    }

    #[inline(always)]
    pub(super) fn latest(&self, key: KeyId) -> Option<Place> {
        match self.run(key) {
            Run::Empty => None,
            Run::One(place) => Some(place),
            Run::Short(cell) => Some(place_in(&self.short.get(cell)[1..=PLACE])),
            Run::Long(number) => Some(self.long[number as usize].latest),
        }
    }

    #[inline]
    pub(super) fn get(&self, key: KeyId, position: usize) -> Place {
        match self.run(key) {
            Run::Empty => unreachable!("a position in an empty history"),
            Run::One(place) => place,
            Run::Short(cell) => {
                let cell = self.short.get(cell);
                place_in(&cell[slot(cell, position)])
            }
            Run::Long(number) => self.long[number as usize].get(position),
        }
    }

    pub(super) fn set(&mut self, key: KeyId, position: usize, place: Place) {
        match self.run(key) {
            Run::Empty | Run::One(_) => self.heads.set(key, Head::pack(Run::One(place))),
            Run::Short(cell) => {
                let cell = self.short.get_mut(cell);
                let slot = slot(cell, position);
                cell[slot].copy_from_slice(&place.0);
            }
            Run::Long(number) => self.long[number as usize].set(position, place),
        }
    }

    #[inline]
    pub(super) fn push(&mut self, key: KeyId, place: Place) {
        match self.run(key) {
            Run::Empty => self.heads.set(key, Head::pack(Run::One(place))),
            Run::One(_) => self.rebuild(key, Some(place)),
            Run::Short(cell) => {
                let cell = self.short.get_mut(cell);
                let end = 1 + usize::from(cell[0]) * PLACE;
                if end == cell.len() {
                    return self.rebuild(key, Some(place));
                }
                cell.copy_within(1..=PLACE, end);
                cell[1..=PLACE].copy_from_slice(&place.0);
                cell[0] += 1;
            }
            Run::Long(number) => self.change_long(number, |long| long.push(place)),
        }
    }

    /// Removes a version that is not the latest.
    pub(super) fn remove(&mut self, key: KeyId, position: usize) {
        let capacity = match self.run(key) {
            Run::Empty | Run::One(_) => unreachable!("the latest version goes only with its key"),
            Run::Short(cell) => {
                let cell = self.short.get_mut(cell);
                let gap = slot(cell, position);
                cell.copy_within(gap.end.., gap.start);
                cell[0] -= 1;
                cell.len() / PLACE
            }
            Run::Long(number) => {
                self.change_long(number, |long| long.remove(position));
                2 * SHORT_PLACES
            }
        };
        if self.len(key) <= (capacity / 4).max(1) {
            self.rebuild(key, None);
        }
    }

    /// Drops all the places of a key. `emptied` says whether removing the key emptied its page.
    pub(super) fn clear(&mut self, key: KeyId, emptied: bool) {
        self.free(self.run(key));
        self.heads.clear(key, emptied);
    }

    pub(super) fn bytes(&self) -> usize {
        self.heads.bytes() + self.short.bytes() + self.long_bytes + size_of_val(&self.long[..])
    }

    #[inline]
    fn run(&self, key: KeyId) -> Run {
        self.heads.get(key).unpack()
    }

    /// Reallocates a run of at most [`SHORT_PLACES`] at the size that fits it, appending `added` if
    /// given.
    fn rebuild(&mut self, key: KeyId, added: Option<Place>) {
        let mut places = [Place::default(); SHORT_PLACES + 1];
        let mut len = 0;
        for place in (0..self.len(key)).map(|position| self.get(key, position)).chain(added) {
            places[len] = place;
            len += 1;
        }
        self.free(self.run(key));
        let run = if len == 1 {
            Run::One(places[0])
        } else if len <= SHORT_PLACES {
            let id = self.short.allocate(1 + len.next_power_of_two() * PLACE);
            let cell = self.short.get_mut(id);
            cell[0] = len as u8;
            for (position, place) in places[..len].iter().enumerate() {
                let slot = slot(cell, position);
                cell[slot].copy_from_slice(&place.0);
            }
            Run::Short(id)
        } else {
            let number = self.vacant.pop().unwrap_or_else(|| {
                self.long.push(Long::default());
                self.long.len() as u32 - 1
            });
            self.change_long(number, |long| {
                long.latest = places[0];
                places[1..].iter().for_each(|&place| long.push(place));
            });
            Run::Long(number)
        };
        self.heads.set(key, Head::pack(run));
    }

    fn free(&mut self, run: Run) {
        match run {
            Run::Empty | Run::One(_) => {}
            Run::Short(cell) => _ = self.short.free(cell),
            Run::Long(number) => {
                self.change_long(number, |long| *long = Long::default());
                self.vacant.push(number);
            }
        }
    }

    fn change_long(&mut self, number: u32, change: impl FnOnce(&mut Long)) {
        let long = &mut self.long[number as usize];
        self.long_bytes -= long.bytes();
        change(long);
        self.long_bytes += long.bytes();
    }
}
