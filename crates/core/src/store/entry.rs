//! The encoding of a version in the arena. A field with its default value takes no space:
//!
//! | Bytes | Field | Present |
//! |---|---|---|
//! | 1 | flags | always |
//! | 3 or 4 | key id | always |
//! | 1+ | the number of its origin, or 0 | always |
//! | 2 | small version | unless the version is 1 |
//! | 1+ | `arrived_at`, less the segment's base epoch | unless they are equal |
//! | 1+ | a byte that says which follow, then lap, expiry, source version, business time; it also holds a cause and a form | if any is set |
//! | 1+ | the value's length, or its number among the segment's large values | always |
//! | 0+ | the value | unless it is large |

use std::sync::Arc;

use asof_format::collection::Head;
pub(crate) use asof_format::shard::{Form, Kind, Source, Stamp, Tombstone};
use bytes::Bytes;

use super::KeyId;
use super::cells::CellId;
use super::origins::{OriginId, OriginTable};
use crate::{Cause, CollectionInfo, Epoch, Origin, Record, SmallVersion, Version, WallTime};

/// Longer values are *large*: they get an allocation of their own, which readers share instead of
/// copying. A shorter one becomes large when a change of expiry shares it.
pub(super) const INLINE_BYTES: usize = 1024;
/// The maximum size of a header.
pub(super) const HEADER_BYTES: usize = 72;

const KIND: u8 = 0b11;
pub(super) const STUB: u8 = Kind::Stub as u8;
pub(super) const DEAD: u8 = 1 << 2;
pub(super) const PINNED: u8 = 1 << 3;
const WIDE_KEY: u8 = 1 << 4;
const NUMBERED: u8 = 1 << 5;
const OFF_BASE: u8 = 1 << 6;
const EXTRAS: u8 = 1 << 7;

const LAP: u8 = 1;
const EXPIRY: u8 = 1 << 1;
const SOURCE: u8 = 1 << 2;
const VALID_FROM: u8 = 1 << 3;
const EXPIRED: u8 = 1 << 4;
const EVICTED: u8 = 1 << 5;
const FORM_SHIFT: u8 = 6;

const _: () = assert!(STUB == KIND, "setting these bits must make a stub of any kind");
const _: () = assert!(size_of::<SmallVersion>() == 2 && size_of::<KeyId>() == 4);

/// A value, which is empty unless its version is of [`Kind::Value`].
#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Inline(&'a [u8]),
    Shared(&'a Bytes),
}

impl<'a> Value<'a> {
    #[inline]
    pub(crate) fn bytes(self) -> &'a [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }

    /// The first `len` bytes.
    pub(crate) fn first(self, len: usize) -> Bytes {
        match self {
            Self::Inline(bytes) => Bytes::copy_from_slice(&bytes[..len]),
            Self::Shared(bytes) => bytes.slice(..len),
        }
    }
}

/// A borrowed version, which is stored in the arena or staged by a batch.
#[derive(Clone, Copy)]
pub(crate) struct VersionRef<'a> {
    pub stamp: Stamp,
    pub value: Value<'a>,
    pub origin: Option<&'a Arc<Origin>>,
}

impl<'a> VersionRef<'a> {
    pub(crate) fn without_value(stamp: Stamp, origin: Option<&'a Arc<Origin>>) -> Self {
        Self { stamp, value: Value::Inline(&[]), origin }
    }

    /// It as a tombstone that borrows nothing.
    pub(crate) fn tombstone(&self) -> Tombstone {
        Tombstone { stamp: self.stamp, origin: self.origin.cloned() }
    }

    /// The value, unless this is a tombstone.
    #[inline]
    pub(crate) fn live(&self) -> Option<&'a [u8]> {
        self.stamp.is_value().then(|| self.value.bytes())
    }

    /// The head of its value, if that is a collection.
    #[inline]
    pub(crate) fn head(&self) -> Option<Head> {
        self.stamp.is_collection().then(|| Head::of(self.value.bytes())).flatten()
    }

    /// Converts this version to a public [`Record`], with no `superseded_at`. A collection's JSON is
    /// left out, for the node that answers the client to fill in.
    pub(crate) fn record(&self, key: Bytes, value_limit: Option<u32>) -> Record {
        let mut len = self.value.bytes().len();
        let mut shown = value_limit.map_or(len, |limit| len.min(limit as usize));
        let collection = self.head().map(|Head { kind, length, bytes, .. }| {
            let stored = self.value.first(if shown == 0 { 0 } else { len });
            (len, shown) = (bytes.clamp(1, u32::MAX.into()) as usize, 0);
            Box::new(CollectionInfo { kind, length, changes: None, stored })
        });
        let is_deliberate = !self.stamp.is_value() && self.origin.is_some();
        Record {
            key,
            value: self.stamp.is_value().then(|| self.value.first(shown)),
            version: self.stamp.version,
            arrived_at: self.stamp.arrived_at,
            superseded_at: None,
            source_version: self.stamp.source.map(|source| source.version),
            expires_at: self.stamp.expires_at,
            valid_from: self.stamp.valid_from,
            retracted: self.stamp.kind == Kind::Retraction,
            omitted: (len - shown) as u32,
            origin: self.origin.cloned(),
            cause: self.stamp.cause.or(is_deliberate.then_some(Cause::Deleted)),
            collection,
        }
    }

    /// The estimated memory cost of this version: its value, a typical header and its index
    /// entries.
    pub(crate) fn size_bytes(&self) -> u64 {
        let Stamp { expires_at, source, valid_from, .. } = self.stamp;
        let extras = expires_at.map_or(0, |_| 9) + source.map_or(0, |_| 11);
        self.value.bytes().len() as u64 + 15 + extras + valid_from.map_or(0, |_| 57)
    }
}

/// A version in the arena.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub key: KeyId,
    pub seen: VersionRef<'a>,
    pub(super) origin_id: OriginId,
    flags: u8,
    /// The value's length. Above [`INLINE_BYTES`], it instead encodes an index into the segment's
    /// large values.
    body: u32,
    /// The bytes that it takes in its segment.
    pub(super) size: u32,
}

impl<'a> std::ops::Deref for Entry<'a> {
    type Target = VersionRef<'a>;

    fn deref(&self) -> &VersionRef<'a> {
        &self.seen
    }
}

impl<'a> Entry<'a> {
    /// Reads the entry at the start of `bytes`, which [`Header`] wrote.
    #[inline(always)]
    pub(super) fn decode(
        bytes: &'a [u8],
        base: Epoch,
        large: &'a [Bytes],
        origins: &'a OriginTable,
    ) -> Self {
        let mut reader = Reader { bytes, at: 0 };
        let [flags, a, b, c] = reader.take();
        let [d] = if flags & WIDE_KEY == 0 { [0] } else { reader.take() };
        // A stub has given up its origin, whose number may be another's by now.
        let origin_id = OriginId(reader.varint() as u32 * u32::from(flags & KIND != STUB));
        let kind = [Kind::Value, Kind::Tombstone, Kind::Retraction, Kind::Stub];
        let mut stamp = Stamp {
            kind: kind[usize::from(flags & KIND)],
            version: Version(1),
            arrived_at: base,
            ..Stamp::default()
        };
        if flags & NUMBERED != 0 {
            stamp.version = Version(u16::from_le_bytes(reader.take()).into());
        }
        if flags & OFF_BASE != 0 {
            let zigzag = reader.varint();
            stamp.arrived_at.0 = base.0.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
        }
        if flags & EXTRAS != 0 {
            reader.extras(&mut stamp);
        }
        let body = reader.varint() as usize;
        let (value, size) = match body.checked_sub(INLINE_BYTES + 1) {
            None if stamp.kind == Kind::Stub => (Value::Inline(&[]), reader.at + body),
            None => (Value::Inline(&bytes[reader.at..reader.at + body]), reader.at + body),
            Some(number) => (Value::Shared(&large[number]), reader.at),
        };
        let key = CellId(u32::from_le_bytes([a, b, c, d]));
        let seen = VersionRef { stamp, value, origin: origins.get(origin_id) };
        Self { key, seen, origin_id, flags, body: body as u32, size: size as u32 }
    }

    /// Whether it has been swept. Its space is reclaimed when its segment is compacted.
    pub(crate) fn is_dead(&self) -> bool {
        self.flags & DEAD != 0
    }

    /// [`VersionRef::size_bytes`], with the handle of a large value.
    pub(super) fn held_bytes(&self) -> u64 {
        self.size_bytes() + self.large().map_or(0, |_| size_of::<Bytes>() as u64)
    }

    /// Whether a sweep has kept it for a pin.
    pub(super) fn is_pinned(&self) -> bool {
        self.flags & PINNED != 0
    }

    /// The index of its value among the segment's large values, if it is large.
    pub(super) fn large(&self) -> Option<usize> {
        (self.body as usize).checked_sub(INLINE_BYTES + 1)
    }

    /// The bytes that follow its header.
    pub(super) fn inline_bytes(&self) -> u32 {
        if self.large().is_some() { 0 } else { self.body }
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Reader<'_> {
    #[inline(always)]
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let mut taken = [0; N];
        taken.copy_from_slice(&self.bytes[self.at..self.at + N]);
        self.at += N;
        taken
    }

    #[inline(always)]
    fn varint(&mut self) -> u64 {
        let (mut number, mut shift) = (0, 0);
        loop {
            let [byte] = self.take();
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return number;
            }
            shift += 7;
        }
    }

    #[inline(always)]
    fn time(&mut self) -> WallTime {
        WallTime(i64::from_le_bytes(self.take()))
    }

    #[inline(always)]
    fn extras(&mut self, stamp: &mut Stamp) {
        let [extras] = self.take();
        if extras & LAP != 0 {
            stamp.version.0 |= self.varint() << 16;
        }
        stamp.expires_at = (extras & EXPIRY != 0).then(|| self.time());
        stamp.source = (extras & SOURCE != 0).then(|| Source {
            version: SmallVersion(u16::from_le_bytes(self.take())),
            set_at: self.time(),
        });
        stamp.valid_from = (extras & VALID_FROM != 0).then(|| self.time());
        stamp.cause = match extras & (EXPIRED | EVICTED) {
            0 => None,
            EXPIRED => Some(Cause::Expired),
            _ => Some(Cause::Evicted),
        };
        stamp.form = [Form::String, Form::Collection, Form::Member, Form::Member]
            [usize::from(extras >> FORM_SHIFT)];
    }
}

/// Writes the header of an entry.
pub(super) struct Header<'a> {
    bytes: &'a mut [u8],
    at: usize,
}

impl<'a> Header<'a> {
    /// Writes to the start of `bytes`, and returns the length.
    #[inline]
    pub(super) fn encode(
        bytes: &'a mut [u8],
        (key, origin): (KeyId, OriginId),
        stamp: &Stamp,
        base: Epoch,
        body: usize,
    ) -> usize {
        let mut header = Self { bytes, at: 0 };
        let mut flags = stamp.kind as u8;
        let [a, b, c, d] = key.0.to_le_bytes();
        header.put([0, a, b, c]);
        if d != 0 {
            flags |= WIDE_KEY;
            header.put([d]);
        }
        header.varint(origin.0.into());
        if stamp.version != Version(1) {
            flags |= NUMBERED;
            header.put(stamp.version.small().0.to_le_bytes());
        }
        if stamp.arrived_at != base {
            flags |= OFF_BASE;
            let delta = stamp.arrived_at.0.wrapping_sub(base.0).cast_signed();
            header.varint(((delta << 1) ^ (delta >> 63)).cast_unsigned());
        }
        let extras = if stamp.version.lap() == 0 { 0 } else { LAP }
            | stamp.expires_at.map_or(0, |_| EXPIRY)
            | stamp.source.map_or(0, |_| SOURCE)
            | stamp.valid_from.map_or(0, |_| VALID_FROM)
            | (stamp.form as u8) << FORM_SHIFT
            | stamp
                .cause
                .map_or(0, |cause| if cause == Cause::Expired { EXPIRED } else { EVICTED });
        if extras != 0 {
            flags |= EXTRAS;
            header.extras(extras, stamp);
        }
        header.varint(body as u64);
        header.bytes[0] = flags;
        header.at
    }

    fn extras(&mut self, extras: u8, stamp: &Stamp) {
        self.put([extras]);
        if extras & LAP != 0 {
            self.varint(stamp.version.lap());
        }
        if let Some(time) = stamp.expires_at {
            self.put(time.0.to_le_bytes());
        }
        if let Some(source) = stamp.source {
            self.put(source.version.0.to_le_bytes());
            self.put(source.set_at.0.to_le_bytes());
        }
        if let Some(time) = stamp.valid_from {
            self.put(time.0.to_le_bytes());
        }
    }

    #[inline]
    fn put<const N: usize>(&mut self, bytes: [u8; N]) {
        self.bytes[self.at..self.at + N].copy_from_slice(&bytes);
        self.at += N;
    }

    #[inline]
    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.put([number as u8 | 0x80]);
            number >>= 7;
        }
        self.put([number as u8]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(key: u32, stamp: Stamp, base: u64) -> usize {
        let (mut bytes, origin, origins) =
            ([0; HEADER_BYTES], OriginId(key), OriginTable::default());
        let len = Header::encode(&mut bytes, (CellId(key), origin), &stamp, Epoch(base), 0);
        let entry = Entry::decode(&bytes, Epoch(base), &[], &origins);
        assert_eq!(entry.origin_id, origin);
        assert_eq!((entry.key.0, entry.stamp, entry.size as usize), (key, stamp, len));
        len
    }

    #[test]
    fn a_version_takes_two_bytes_and_a_lap_only_once_it_has_wrapped() {
        let at = |version| Stamp { version: Version(version), ..Stamp::default() };
        let lengths = [1, 2, 65_535, 65_536, 65_537].map(|version| round_trip(7, at(version), 0));
        assert_eq!(lengths, [6, 8, 8, 10, 10]);
    }

    #[test]
    fn the_longest_header_fits_and_an_epoch_may_lie_before_the_base() {
        let stamp = Stamp {
            kind: Kind::Retraction,
            version: Version(u64::MAX),
            arrived_at: Epoch(3),
            expires_at: Some(WallTime(i64::MIN)),
            source: Some(Source { version: SmallVersion(65_535), set_at: WallTime(-1) }),
            valid_from: Some(WallTime(i64::MAX)),
            cause: Some(Cause::Evicted),
            form: Form::Member,
        };
        assert!(round_trip(u32::MAX, stamp, 1 << 63) + 2 <= HEADER_BYTES);
        round_trip(1 << 24, stamp, 4);
    }
}
