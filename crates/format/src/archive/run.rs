//! A *run*: consecutive versions of one key, each stored as its difference from the one before.
//!
//! A value is the length of the start and of the end that it shares with the previous value, and
//! the bytes between them. So a change of expiry stores no value, and a change of one field little:
//!
//! ```text
//! {"id":7,"price":120,"unit":"kg"}    0, 0, all of it
//! {"id":7,"price":135,"unit":"kg"}    17, 13, "35"
//! ```

use std::ops::Range;
use std::sync::Arc;

use asof_types::{Epoch, Origin, Version, WallTime};

use super::Header;
use crate::codec::{Decode, Decoder, Encode, Encoder, FormatError, FormatVersion, Raw};

/// A run ends once the versions after its first take this many bytes, or as many as the first. That
/// bounds both the work of reading one version and the space that first versions take.
const CHANGE_BYTES: usize = 2 << 10;

/// Applies `with` to each number of a header, and the matching one of the header before it.
fn relative(mut header: Header, base: &Header, with: fn(u64, u64) -> u64) -> Header {
    let pair = |(epoch, version): (Epoch, Version), base: (Epoch, Version)| {
        (Epoch(with(epoch.0, base.0.0)), Version(with(version.0, base.1.0)))
    };
    let (stamp, own) = (&mut header.stamp, (base.stamp.arrived_at, base.stamp.version));
    (stamp.arrived_at, stamp.version) = pair((stamp.arrived_at, stamp.version), own);
    header.successor = header.successor.map(|next| pair(next, base.successor.unwrap_or(own)));
    if let (Some(at), Some(base)) = (&mut stamp.expires_at, base.stamp.expires_at) {
        *at = WallTime(with(at.0.cast_unsigned(), base.0.cast_unsigned()).cast_signed());
    }
    header
}

fn shared_start(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<16>().0.iter().zip(b.as_chunks::<16>().0);
    let known = 16 * words.take_while(|(a, b)| a == b).count();
    known + a[known..].iter().zip(&b[known..]).take_while(|(a, b)| a == b).count()
}

fn shared_end(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_rchunks::<16>().1.iter().rev().zip(b.as_rchunks::<16>().1.iter().rev());
    let known = 16 * words.take_while(|(a, b)| a == b).count();
    let bytes = a.iter().rev().zip(b.iter().rev()).skip(known);
    known + bytes.take_while(|(a, b)| a == b).count()
}

/// Does what `Vec::splice` does, but not a byte at a time.
fn replace(value: &mut Vec<u8>, range: Range<usize>, with: &[u8]) {
    let (old_len, new_end) = (value.len(), range.start + with.len());
    if new_end != range.end {
        let new_len = new_end + (old_len - range.end);
        value.resize(new_len.max(old_len), 0);
        value.copy_within(range.end..old_len, new_end);
        value.truncate(new_len);
    }
    value[range.start..new_end].copy_from_slice(with);
}

/// Encodes one run after another.
pub struct RunWriter {
    encoder: Encoder,
    last: Header,
    value: Vec<u8>,
    first_bytes: usize,
}

impl RunWriter {
    pub fn new(version: FormatVersion) -> Self {
        let encoder = Encoder::new(version);
        Self { encoder, last: Header::default(), value: Vec::new(), first_bytes: 0 }
    }

    /// Starts a run. `has_older` says whether the slice has other runs of the key before it.
    pub fn start(&mut self, has_older: bool) {
        self.encoder.clear();
        self.encoder.bytes.push(has_older.into());
        self.value.clear();
        (self.last, self.first_bytes) = (Header::default(), 0);
    }

    pub fn push(
        &mut self,
        header: &Header,
        origin: Option<&Arc<Origin>>,
        value: &[u8],
    ) -> Result<(), FormatError> {
        relative(*header, &self.last, u64::wrapping_sub).encode(&mut self.encoder)?;
        origin.encode(&mut self.encoder)?;
        self.last = *header;
        if header.stamp.is_value() {
            let start = shared_start(&self.value, value);
            let end = shared_end(&self.value[start..], &value[start..]);
            ((start, end), Raw(&value[start..value.len() - end])).encode(&mut self.encoder)?;
            self.value.truncate(start);
            self.value.extend_from_slice(&value[start..]);
        }
        if self.first_bytes == 0 {
            self.first_bytes = self.encoder.bytes.len();
        }
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.encoder.bytes.len() - self.first_bytes >= self.first_bytes.max(CHANGE_BYTES)
    }

    pub fn last(&self) -> &Header {
        &self.last
    }

    pub fn bytes(&self) -> &[u8] {
        &self.encoder.bytes
    }
}

/// Decodes a run, oldest version first.
pub struct RunReader<'a> {
    /// Whether the slice has other runs of the key before this one.
    pub has_older: bool,
    decoder: Decoder<'a>,
    last: Header,
    origin: Option<Arc<Origin>>,
    /// `None` if values are skipped.
    value: Option<Vec<u8>>,
    value_bytes: usize,
}

impl<'a> RunReader<'a> {
    pub fn new(run: &'a [u8], version: FormatVersion, with_values: bool) -> Self {
        let (&has_older, rest) = run.split_first().unwrap_or((&0, &[]));
        let (decoder, value) = (Decoder::new(version, rest), with_values.then(Vec::new));
        let (last, origin) = (Header::default(), None);
        Self { has_older: has_older != 0, decoder, last, origin, value, value_bytes: 0 }
    }

    pub fn read(&mut self) -> Result<Option<Header>, FormatError> {
        if self.decoder.rest.is_empty() {
            return Ok(None);
        }
        self.last = relative(Header::decode(&mut self.decoder)?, &self.last, u64::wrapping_add);
        self.origin = Decode::decode(&mut self.decoder)?;
        if self.last.stamp.is_value() {
            let ((start, end), Raw(between)) = <((usize, usize), Raw)>::decode(&mut self.decoder)?;
            let kept = start.checked_add(end).filter(|&kept| kept <= self.value_bytes);
            let bytes = kept.map(|kept| kept + between.len());
            let bytes = bytes.filter(|&bytes| bytes <= self.last.stamp.longest_value());
            let end = self.value_bytes.wrapping_sub(end);
            self.value_bytes = bytes.ok_or(FormatError::Invalid("a value has a wrong length"))?;
            if let Some(value) = &mut self.value {
                replace(value, start..end, between);
            }
        }
        Ok(Some(self.last))
    }

    /// The origin of the version last read.
    pub fn origin(&self) -> Option<&Arc<Origin>> {
        self.origin.as_ref()
    }

    /// The length of the value of the version last read, even if values are skipped.
    pub fn value_bytes(&self) -> usize {
        if self.last.stamp.is_value() { self.value_bytes } else { 0 }
    }

    /// The value of the version last read. It is empty if that has none, or if values are skipped.
    pub fn value(&self) -> &[u8] {
        self.value.as_deref().filter(|_| self.last.stamp.is_value()).unwrap_or_default()
    }
}
