//! The commands that treat a string as bits. A write stores the whole string again.

use asof_core::rows::integer;
use asof_core::{Action, Expiry, Op, limits};
use bytes::Bytes;

use super::arguments::{Arguments, Call};
use super::attempt::Attempt;
use super::bit_query::{BitQuery, BitRange, bit};
use super::reply::{Answer, Failure, Reply, SYNTAX};
use super::work::{Aspect, Planned, ReplyFormat, Work, event};

/// With a `width`, `#N` is the Nth field of so many bits.
fn offset(word: &[u8], width: Option<u32>) -> Result<u64, Failure> {
    let (digits, unit) = word.strip_prefix(b"#").zip(width).unwrap_or((word, 1));
    let offset = integer(digits).and_then(|it| u64::try_from(it).ok()?.checked_mul(unit.into()));
    offset
        .filter(|&it| it < 1 << 32)
        .ok_or(Failure::fixed("ERR bit offset is not an integer or out of range"))
}

fn range(mut arguments: Arguments) -> Result<BitRange, Failure> {
    if arguments.len() > 3 {
        return Err(SYNTAX);
    }
    let mut next = || (arguments.len() > 0).then(|| arguments.integer()).transpose();
    let (first, last) = (next()?.unwrap_or(0), next()?);
    Ok(BitRange {
        first,
        last,
        is_in_bits: arguments.len() > 0 && arguments.either("BYTE", "BIT")?,
    })
}

fn ask(key: Bytes, query: BitQuery) -> Planned {
    Ok(Work::One(Op::new(key, Action::Read), ReplyFormat::Value(Aspect::Bits(query))))
}

/// `GETBIT`
pub(super) fn get(Call { mut arguments, .. }: Call) -> Planned {
    ask(arguments.bytes()?, BitQuery::Get(offset(arguments.word()?, None)?))
}

/// `BITCOUNT`
pub(super) fn count(Call { mut arguments, .. }: Call) -> Planned {
    ask(arguments.bytes()?, BitQuery::Count(range(arguments)?))
}

/// `BITPOS`
pub(super) fn find(Call { mut arguments, .. }: Call) -> Planned {
    match (arguments.bytes()?, arguments.integer()?) {
        (key, wanted @ (0 | 1)) => ask(key, BitQuery::Find(wanted == 1, range(arguments)?)),
        _ => Err(Failure::new("The bit argument must be 1 or 0.")),
    }
}

/// Pads a string with zeros, so that it has `bits` bits.
fn grow(bytes: &mut Vec<u8>, bits: u64) -> Result<(), Failure> {
    let length = bytes.len().max(bits.div_ceil(8) as usize);
    Ok(limits::check_value(length).map(|()| bytes.resize(length, 0))?)
}

fn set_bit(bytes: &mut [u8], offset: u64, is_set: bool) {
    let (byte, mask) = (&mut bytes[(offset / 8) as usize], 0x80 >> (offset % 8));
    *byte = if is_set { *byte | mask } else { *byte & !mask };
}

async fn write_if_changed(
    attempt: &mut Attempt,
    key: &Bytes,
    old: &[u8],
    new: Vec<u8>,
) -> Result<(), Failure> {
    if old != new {
        attempt.write(key, Action::Put(new.into(), Expiry::Keep), event!("setbit")).await?;
    }
    Ok(())
}

/// `SETBIT`
pub(super) async fn set(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let (key, offset) = (arguments.bytes()?, offset(arguments.word()?, None)?);
    let is_set = arguments
        .either("0", "1")
        .map_err(|_| Failure::fixed("ERR bit is not an integer or out of range"))?;
    let old = attempt.string(&key).await?.unwrap_or_default();
    let mut new = old.to_vec();
    grow(&mut new, offset + 1)?;
    set_bit(&mut new, offset, is_set);
    write_if_changed(attempt, &key, &old, new).await?;
    Ok(Reply::Integer(bit(&old, offset).into()))
}

/// `BITOP`
pub(super) async fn combine(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let (operator, to) = (arguments.keyword().ok_or(SYNTAX)?, arguments.bytes()?);
    let (start, merge): (u8, fn(u8, u8) -> u8) = match operator.as_str() {
        "AND" => (0xFF, |a, b| a & b),
        "OR" => (0, |a, b| a | b),
        "XOR" => (0, |a, b| a ^ b),
        "NOT" if arguments.len() == 1 => (0xFF, |a, b| a ^ b),
        "NOT" => return Err(Failure::new("BITOP NOT must be called with a single source key.")),
        _ => return Err(SYNTAX),
    };
    let mut sources = Vec::new();
    for key in arguments {
        sources.push(attempt.string(&Bytes::copy_from_slice(key)).await?.unwrap_or_default());
    }
    let mut result = vec![start; sources.iter().map(Bytes::len).max().unwrap_or(0)];
    for source in sources {
        let padded = source.iter().copied().chain(std::iter::repeat(0));
        result.iter_mut().zip(padded).for_each(|(byte, other)| *byte = merge(*byte, other));
        tokio::task::coop::consume_budget().await;
    }
    let length = result.len();
    let action =
        if length == 0 { Action::Delete } else { Action::Put(result.into(), Expiry::Never) };
    attempt.write(&to, action, None).await.map(|_| Reply::count(length))
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// An integer within a string.
#[derive(Clone, Copy)]
struct Field {
    offset: u64,
    width: u32,
    is_signed: bool,
}

impl Field {
    fn read(arguments: &mut Arguments) -> Result<Self, Failure> {
        let (is_signed, width) = match arguments
            .word()?
            .split_first()
            .map(|(sign, it)| (sign, integer(it)))
        {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(Failure::new(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        Ok(Self { offset: offset(arguments.word()?, Some(width))?, width, is_signed })
    }

    fn bits(self) -> std::ops::Range<u64> {
        self.offset..self.offset + u64::from(self.width)
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let count = 1 << self.width;
        let least = if self.is_signed { -count / 2 } else { 0 };
        let fitted = match overflow {
            Overflow::Wrap => (number - least).rem_euclid(count) + least,
            Overflow::Saturate => number.clamp(least, least + count - 1),
            Overflow::Fail => Some(number).filter(|it| (least..least + count).contains(it))?,
        };
        Some(fitted as i64)
    }

    fn get(self, bytes: &[u8]) -> i64 {
        let unsigned = self.bits().fold(0, |number, at| number << 1 | i128::from(bit(bytes, at)));
        self.fit(unsigned, Overflow::Wrap).unwrap_or_default()
    }
}

/// `BITFIELD` and `BITFIELD_RO`
pub(super) async fn fields(
    attempt: &mut Attempt,
    mut arguments: Arguments<'_>,
    may_write: bool,
) -> Answer {
    let (key, mut steps, mut overflow) = (arguments.bytes()?, Vec::new(), Overflow::Wrap);
    while let Some(word) = arguments.keyword() {
        match (word.as_str(), arguments.len()) {
            ("GET", 2..) => steps.push((Field::read(&mut arguments)?, None)),
            (verb @ ("SET" | "INCRBY"), 3..) => {
                steps.push((
                    Field::read(&mut arguments)?,
                    Some((verb == "INCRBY", arguments.integer()?, overflow)),
                ));
            }
            ("OVERFLOW", 1..) => {
                overflow = match arguments.keyword().ok_or(SYNTAX)?.as_str() {
                    "WRAP" => Overflow::Wrap,
                    "SAT" => Overflow::Saturate,
                    "FAIL" => Overflow::Fail,
                    _ => return Err(Failure::new("Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(SYNTAX),
        }
    }
    let end =
        steps.iter().filter(|(_, write)| write.is_some()).map(|(field, _)| field.bits().end).max();
    if end.is_some() && !may_write {
        return Err(Failure::new("BITFIELD_RO only supports the GET subcommand"));
    }
    let old = attempt.string(&key).await?.unwrap_or_default();
    let mut new = old.to_vec();
    grow(&mut new, end.unwrap_or(0))?;
    let run = |(field, write): (Field, Option<(bool, i64, Overflow)>)| {
        let before = field.get(&new);
        let Some((increments, number, overflow)) = write else { return Some(before) };
        let wanted = match (increments, field.is_signed) {
            (true, _) => i128::from(before) + i128::from(number),
            (false, true) => number.into(),
            (false, false) => number.cast_unsigned().into(),
        };
        let after = field.fit(wanted, overflow)?;
        field
            .bits()
            .rev()
            .zip(0..)
            .for_each(|(at, shift)| set_bit(&mut new, at, after >> shift & 1 == 1));
        Some(if increments { after } else { before })
    };
    let replies =
        steps.into_iter().map(run).map(|it| it.map_or(Reply::Null, Reply::Integer)).collect();
    write_if_changed(attempt, &key, &old, new).await.map(|()| Reply::Array(replies))
}
