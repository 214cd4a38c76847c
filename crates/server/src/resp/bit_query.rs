//! What `GETBIT`, `BITCOUNT` and `BITPOS` find in a string. Bit 0 is the highest of the first byte.

use std::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum BitQuery {
    Get(u64),
    Count(BitRange),
    Find(bool, BitRange),
}

/// Both ends are included, and negative ones count from the end.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct BitRange {
    pub(super) first: i64,
    pub(super) last: Option<i64>,
    pub(super) is_in_bits: bool,
}

pub(super) fn bit(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte << (offset % 8) >= 0x80)
}

impl BitRange {
    fn bits(self, bytes: &[u8]) -> Range<u64> {
        let unit = if self.is_in_bits { 1 } else { 8 };
        let length = bytes.len() as i64 * 8 / unit;
        let place = |at: i64| if at < 0 { (at + length).max(0) } else { at.min(length) };
        let (start, end) = (place(self.first), (place(self.last.unwrap_or(-1)) + 1).min(length));
        (start * unit) as u64..(end.max(start) * unit) as u64
    }
}

/// The bytes that have some of these bits, with their places, and with the other bits cleared.
fn masked(bytes: &[u8], bits: Range<u64>, flip: u8) -> impl Iterator<Item = (u64, u8)> {
    (bits.start / 8..bits.end.div_ceil(8)).filter(move |_| bits.start < bits.end).map(
        move |place| {
            let from_start = 0xFF >> bits.start.saturating_sub(place * 8);
            let before_end = 0xFF << (place * 8 + 8).saturating_sub(bits.end);
            (place, (bytes[place as usize] ^ flip) & from_start & before_end)
        },
    )
}

impl BitQuery {
    pub(super) fn of(self, value: Option<&[u8]>) -> i64 {
        let bytes = value.unwrap_or_default();
        match self {
            Self::Get(offset) => bit(bytes, offset).into(),
            Self::Count(BitRange { first: first @ ..0, last: Some(last), .. }) if last < first => 0,
            Self::Count(range) => masked(bytes, range.bits(bytes), 0)
                .map(|(_, byte)| i64::from(byte.count_ones()))
                .sum(),
            Self::Find(wanted, _) if value.is_none() => -i64::from(wanted),
            Self::Find(wanted, range) => {
                let bits = range.bits(bytes);
                match masked(bytes, bits.clone(), if wanted { 0 } else { 0xFF })
                    .find(|&(_, byte)| byte != 0)
                {
                    Some((place, byte)) => place as i64 * 8 + i64::from(byte.leading_zeros()),
                    // Without an end, the string counts as padded with zeros.
                    None if !wanted && range.last.is_none() && !bits.is_empty() => bits.end as i64,
                    None => -1,
                }
            }
        }
    }
}
