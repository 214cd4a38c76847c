//! Stores every version of a table, in arrival order, in a linked list of segments.
//!
//! A sweep only marks entries dead. Once a quarter of a segment is dead, compaction appends its
//! live entries to the previous segment (or a new one, if that is full) and frees it. This keeps
//! the order and merges small segments. With `x` for a dead entry:
//!
//! ```text
//! before   [a b] → [c x x d] → [e f]
//! after    [a b c d] → [e f]
//! ```
//!
//! Segments are copy-on-write, so a checkpoint can share them.
//!
//! A *large* value lies outside the segments, in an allocation that several versions can share.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::entry::{DEAD, HEADER_BYTES, Header, INLINE_BYTES, PINNED, STUB};
use super::origins::{OriginId, OriginTable, Origins};
use super::{BUFFER_OVERHEAD, Entry, KeyId, Kind, Value, VersionRef, buffer_size, resized};
use crate::{Epoch, WallTime};

const OFFSET_BITS: u32 = 15;
const SEGMENT_BYTES: usize = (1 << OFFSET_BITS) - BUFFER_OVERHEAD;
/// The overhead of a large value's allocation: its reference count.
const LARGE_OVERHEAD: usize = 32;

/// The address of an entry: a segment number and an offset, in 39 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place(pub(super) [u8; 5]);

impl Place {
    #[inline]
    pub(super) fn new(segment: u32, offset: u32) -> Self {
        let [a, b, c, d, e, ..] =
            (u64::from(segment) << OFFSET_BITS | u64::from(offset)).to_le_bytes();
        Self([a, b, c, d, e])
    }

    #[inline]
    pub(super) fn segment(self) -> u32 {
        let [a, b, c, d, e] = self.0;
        (u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]) >> OFFSET_BITS) as u32
    }

    #[inline]
    fn offset(self) -> u32 {
        u32::from(u16::from_le_bytes([self.0[0], self.0[1]])) % (1 << OFFSET_BITS)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Segment {
    bytes: Arc<[u8]>,
    large: Arc<Vec<Bytes>>,
    /// The base epoch. Entries store `arrived_at` as a difference from it.
    base: Epoch,
    newest: Epoch,
    len: u32,
    entries: u32,
    garbage: u32,
    /// Only pins before this epoch keep entries in this segment, so dropping a later pin frees
    /// nothing here.
    pub(super) pinned_until: Epoch,
    /// The earliest and the latest expiry among its entries.
    expiries: Option<(WallTime, WallTime)>,
    previous: Option<u32>,
    next: Option<u32>,
}

impl Segment {
    #[inline(always)]
    pub(crate) fn entry<'a>(&'a self, offset: u32, origins: &'a OriginTable) -> Entry<'a> {
        Entry::decode(&self.bytes[offset as usize..], self.base, &self.large, origins)
    }

    /// Returns the entry at `offset`, even a dead one, and advances `offset` past it.
    #[inline]
    pub(crate) fn read<'a>(
        &'a self,
        offset: &mut u32,
        origins: &'a OriginTable,
    ) -> Option<Entry<'a>> {
        let entry = (*offset < self.len).then(|| self.entry(*offset, origins))?;
        *offset += entry.size;
        Some(entry)
    }

    /// The entries that are not dead, with their offsets.
    pub(crate) fn live<'a>(
        &'a self,
        origins: &'a OriginTable,
    ) -> impl Iterator<Item = (u32, Entry<'a>)> {
        let mut offset = 0;
        std::iter::from_fn(move || Some((offset, self.read(&mut offset, origins)?)))
            .filter(|(_, entry)| !entry.is_dead())
    }

    /// How many entries it has, dead or not.
    pub(crate) fn entries(&self) -> u64 {
        self.entries.into()
    }

    /// Whether something in it may expire after `start` and by `end`.
    pub(crate) fn may_expire(&self, start: WallTime, end: WallTime) -> bool {
        self.expiries.is_some_and(|(earliest, latest)| earliest <= end && latest > start)
    }

    fn dead_quarters(&self) -> u32 {
        self.garbage * 4 / self.len
    }
}

#[derive(Default)]
pub(crate) struct VersionArena {
    segments: Vec<Segment>,
    vacant: Vec<u32>,
    head: Option<u32>,
    tail: Option<u32>,
    /// The segments worth compacting, by how many quarters of them are dead.
    due: BTreeSet<(u32, u32)>,
    /// For each large value that versions share, by its address: how many have it besides one.
    sharers: HashMap<usize, u32, FixedState>,
    origins: Origins,
    held_bytes: usize,
}

impl VersionArena {
    #[inline(always)]
    pub(crate) fn get(&self, place: Place) -> Entry<'_> {
        self.segment(place.segment()).entry(place.offset(), self.origins())
    }

    /// What the entries of its segments are read with.
    #[inline(always)]
    pub(crate) fn origins(&self) -> &OriginTable {
        &self.origins.table
    }

    /// Prefetches the first two cache lines of an entry. The returned byte has no meaning.
    #[inline]
    pub(super) fn peek(&self, place: Place) -> u8 {
        let bytes = &self.segment(place.segment()).bytes[place.offset() as usize..];
        bytes[0] ^ bytes.get(64).unwrap_or(&0)
    }

    #[inline]
    pub(super) fn segment(&self, number: u32) -> &Segment {
        &self.segments[number as usize]
    }

    /// The segments in order, with their numbers.
    pub(crate) fn segments(&self) -> impl Iterator<Item = (u32, &Segment)> {
        std::iter::successors(self.head, |&number| self.segment(number).next)
            .map(|number| (number, self.segment(number)))
    }

    /// The place of the entry after `entry`, which is at `place`.
    #[inline]
    pub(super) fn after(&self, place: Place, entry: &Entry) -> Option<Place> {
        let segment = self.segment(place.segment());
        match place.offset() + entry.size {
            offset if offset < segment.len => Some(Place::new(place.segment(), offset)),
            _ => segment.next.map(|next| Place::new(next, 0)),
        }
    }

    /// Adds an entry at the end, with a copy of its value.
    #[inline]
    pub(super) fn append(&mut self, key: KeyId, seen: &VersionRef) -> Place {
        let value = seen.value.bytes();
        if value.len() > INLINE_BYTES {
            return self.append_large(key, seen);
        }
        self.push(key, seen, None)
    }

    #[inline]
    fn push(&mut self, key: KeyId, seen: &VersionRef, large: Option<Bytes>) -> Place {
        let origin = self.origins.acquire(seen.origin.filter(|_| seen.stamp.kind != Kind::Stub));
        self.insert(None, (key, origin), seen, large)
    }

    fn append_large(&mut self, key: KeyId, seen: &VersionRef) -> Place {
        // Copy the value: the caller's buffer may be much larger, and sharing would keep all of it
        // alive.
        let value = Bytes::copy_from_slice(seen.value.bytes());
        self.held_bytes += value.len() + LARGE_OVERHEAD;
        self.push(key, seen, Some(value))
    }

    /// Adds an entry that has the same value as the one at `previous`. If that value is inline, it
    /// is copied once more, to an allocation that later versions can share. Returns the place, and
    /// whether the two entries share their value.
    pub(super) fn append_same(
        &mut self,
        key: KeyId,
        seen: &VersionRef,
        previous: Place,
    ) -> (Place, bool) {
        let Value::Shared(value) = self.get(previous).value else {
            return (self.append_large(key, seen), false);
        };
        let value = value.clone();
        *self.sharers.entry(value.as_ptr().addr()).or_default() += 1;
        (self.push(key, seen, Some(value)), true)
    }

    /// For compaction: copies an entry of the segment `from` to the end of the segment before it.
    pub(super) fn relocate(&mut self, from: u32, entry: &Entry) -> Place {
        let large = match entry.value {
            Value::Shared(value) if !value.is_empty() => Some(value.clone()),
            _ => None,
        };
        let place = self.insert(Some(from), (entry.key, entry.origin_id), entry, large);
        if entry.is_pinned() {
            self.pin(place, self.segment(from).pinned_until);
        }
        place
    }

    /// Marks an entry as kept only by pins before `until`.
    pub(super) fn pin(&mut self, place: Place, until: Epoch) {
        let pinned = self.get(place).is_pinned();
        let segment = &mut self.segments[place.segment() as usize];
        segment.pinned_until = segment.pinned_until.max(until);
        if !pinned {
            Arc::make_mut(&mut segment.bytes)[place.offset() as usize] |= PINNED;
        }
    }

    /// Overwrites an entry's value, if that lies in its segment.
    pub(super) fn wipe(&mut self, place: Place) {
        let entry = self.get(place);
        let end = (place.offset() + entry.size) as usize;
        let value = end - entry.inline_bytes() as usize..end;
        Arc::make_mut(&mut self.segments[place.segment() as usize].bytes)[value].fill(0);
    }

    /// Marks an entry dead. With `leave_stub`, drops only its value and keeps its header as a stub.
    /// Returns whether another entry still has the value.
    pub(super) fn release(&mut self, place: Place, leave_stub: bool) -> bool {
        let entry = self.get(place);
        let value = if entry.stamp.kind == Kind::Stub { 0 } else { entry.inline_bytes() };
        let garbage = if leave_stub { value } else { value + entry.size - entry.inline_bytes() };
        let (large, origin) = (entry.large(), entry.origin_id);
        self.origins.release(origin);

        let number = place.segment();
        let segment = &mut self.segments[number as usize];
        let flags = &mut Arc::make_mut(&mut segment.bytes)[place.offset() as usize];
        *flags = *flags & !PINNED | if leave_stub { STUB } else { DEAD };
        let large =
            large.map(|large| std::mem::take(&mut Arc::make_mut(&mut segment.large)[large]));
        let before = segment.dead_quarters();
        segment.garbage += garbage;
        if segment.dead_quarters() > before {
            self.due.insert((segment.dead_quarters(), number));
        }
        large.is_some_and(|value| !value.is_empty() && self.release_large(&value))
    }

    fn release_large(&mut self, value: &Bytes) -> bool {
        let address = value.as_ptr().addr();
        match self.sharers.get_mut(&address) {
            None => {
                self.held_bytes -= value.len() + LARGE_OVERHEAD;
                return false;
            }
            Some(1) => _ = self.sharers.remove(&address),
            Some(others) => *others -= 1,
        }
        if self.sharers.len() * 8 < self.sharers.capacity() {
            self.sharers.shrink_to(self.sharers.len() * 2);
        }
        true
    }

    /// The best segment to compact: the one with the largest dead fraction, provided that at least
    /// `quarters` quarters of it are dead and the change index no longer points into it.
    ///
    /// `unswept` is the change index's oldest epoch and that epoch's first place. The place is
    /// checked too, because it can be in a segment that holds only the writes of a batch that
    /// committed late, into an older epoch.
    pub(super) fn most_due(&self, quarters: u32, unswept: Option<(Epoch, Place)>) -> Option<u32> {
        let is_swept = |number: u32, (epoch, first): (Epoch, Place)| {
            self.segment(number).newest < epoch && number != first.segment()
        };
        let mut due = self.due.range((quarters, 0)..).rev().map(|&(_, number)| number);
        due.find(|&number| unswept.is_none_or(|unswept| is_swept(number, unswept)))
    }

    /// Frees a segment, and trims the unused space that compaction left in the previous one.
    pub(super) fn remove(&mut self, number: u32) {
        let segment = std::mem::take(&mut self.segments[number as usize]);
        self.held_bytes -= segment.bytes.len() + size_of_val(&segment.large[..]);
        self.link(segment.previous, segment.next);
        self.vacant.push(number);
        for quarters in 1..=4 {
            self.due.remove(&(quarters, number));
        }
        if let Some(previous) = segment.previous {
            let previous = &mut self.segments[previous as usize];
            let len = previous.len as usize;
            if len < previous.bytes.len() / 8 * 7 {
                self.held_bytes -= previous.bytes.len() - len;
                previous.bytes = resized(&previous.bytes[..len], len);
            }
        }
    }

    /// Frees a few segments of a discarded table, and returns whether any are left.
    pub(super) fn free_some(&mut self) -> bool {
        let mut work = 0;
        while let Some(segment) = self.segments.pop_if(|_| work < 1024) {
            work += 16 + segment.large.len();
        }
        !self.segments.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.held_bytes
            + self.origins.bytes()
            + self.segments.capacity() * size_of::<Segment>()
            + self.sharers.allocation_size()
    }

    /// Adds an entry just before the segment `next`, or at the end.
    #[inline]
    fn insert(
        &mut self,
        next: Option<u32>,
        ids: (KeyId, OriginId),
        seen: &VersionRef,
        large: Option<Bytes>,
    ) -> Place {
        let inline = if large.is_some() { &[] } else { seen.value.bytes() };
        let number = self.make_room(next, HEADER_BYTES + inline.len(), seen.stamp.arrived_at);
        let segment = &mut self.segments[number as usize];
        let mut body = inline.len();
        if let Some(value) = large {
            body = INLINE_BYTES + 1 + segment.large.len();
            self.held_bytes += size_of_val(&value);
            Arc::make_mut(&mut segment.large).push(value);
        }
        let place = Place::new(number, segment.len);
        let room = &mut Arc::make_mut(&mut segment.bytes)[segment.len as usize..];
        let header = Header::encode(room, ids, &seen.stamp, segment.base, body);
        room[header..header + inline.len()].copy_from_slice(inline);
        segment.len += (header + inline.len()) as u32;
        segment.entries += 1;
        segment.newest = segment.newest.max(seen.stamp.arrived_at);
        if let Some(at) = seen.stamp.expires_at {
            let (earliest, latest) = segment.expiries.unwrap_or((at, at));
            segment.expiries = Some((earliest.min(at), latest.max(at)));
        }
        place
    }

    #[inline]
    fn make_room(&mut self, next: Option<u32>, room: usize, base: Epoch) -> u32 {
        let last = next.map_or(self.tail, |next| self.segment(next).previous);
        let fits = |&number: &u32| self.segment(number).len as usize + room <= SEGMENT_BYTES;
        let number = last.filter(fits).unwrap_or_else(|| self.add_segment(last, next, base));
        let segment = &mut self.segments[number as usize];
        let len = segment.len as usize;
        if len + room > segment.bytes.len() {
            // Only a table's first segment starts small.
            let size = segment.previous.map_or(buffer_size(len + room), |_| SEGMENT_BYTES);
            self.held_bytes += size - segment.bytes.len();
            segment.bytes = resized(&segment.bytes[..len], size);
        }
        number
    }

    fn add_segment(&mut self, previous: Option<u32>, next: Option<u32>, base: Epoch) -> u32 {
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.segments.push(Segment::default());
            self.segments.len() as u32 - 1
        });
        self.segments[number as usize].base = base;
        self.link(previous, Some(number));
        self.link(Some(number), next);
        number
    }

    fn link(&mut self, previous: Option<u32>, next: Option<u32>) {
        *previous.map_or(&mut self.head, |n| &mut self.segments[n as usize].next) = next;
        *next.map_or(&mut self.tail, |n| &mut self.segments[n as usize].previous) = previous;
    }
}
