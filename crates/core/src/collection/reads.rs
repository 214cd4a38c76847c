//! The operations that only read.

use std::ops::Range;
use std::sync::Arc;

use asof_format::collection::{Collection, Member};

use super::sample;
use crate::Fault;
use crate::member_op::{MemberOp, MemberRange, Selected, Slice};

/// A scan returns a collection of up to this length in one page, as Valkey does.
const SCANNED_WHOLE: usize = 128;
/// What a member takes in a result, besides its name and value.
const SELECTED_BYTES: usize = 16;

/// The ranks of a range, counted from the first member.
pub(super) fn ranks(collection: &Collection, range: &MemberRange, reverse: bool) -> Range<usize> {
    let length = collection.len() as i64;
    let (start, end) = match range {
        &MemberRange::Ranks(first, last) => {
            let absolute = |rank: i64| if rank < 0 { rank + length } else { rank.min(length) };
            let (start, end) = (absolute(first).max(0), (absolute(last) + 1).clamp(0, length));
            let (start, end) = if reverse { (length - end, length - start) } else { (start, end) };
            (start as usize, end as usize)
        }
        MemberRange::Between(start, end) => (collection.rank_at(start), collection.rank_at(end)),
    };
    start..end.max(start)
}

pub(super) fn slice<'a>(
    collection: &'a Collection,
    slice: &Slice,
) -> impl Iterator<Item = &'a Arc<Member>> + use<'a> {
    let (Range { start, end }, reverse) =
        (ranks(collection, &slice.range, slice.reverse), slice.reverse);
    let places = (0..(end - start) as u64).skip(slice.offset as usize).take(slice.count as usize);
    places.map(move |place| {
        collection.at(if reverse { end - 1 - place as usize } else { start + place as usize })
    })
}

/// A result with these members, unless they take over `room` bytes.
pub(super) fn listing<'a>(
    members: impl Iterator<Item = Option<&'a Arc<Member>>>,
    mut room: usize,
) -> Result<Selected, Fault> {
    let pairs = members.map(|member| {
        let size = SELECTED_BYTES + member.map_or(0, |member| member.size() as usize);
        room = room.checked_sub(size).ok_or(Fault::TooLong)?;
        Ok(member.map(|member| member.pair()))
    });
    Ok(Selected { members: pairs.collect::<Result<_, _>>()?, ..Selected::default() })
}

pub(super) fn number(number: usize) -> Selected {
    Selected { number: number as i64, ..Selected::default() }
}

/// The result of an operation that reads, which may list members of up to `room` bytes.
pub fn select(collection: &Collection, op: &MemberOp, room: usize) -> Result<Selected, Fault> {
    let length = collection.len();
    let at = |rank| Some(collection.at(rank));
    let selected = match op {
        MemberOp::Count(range) => number(ranks(collection, range, false).len()),
        MemberOp::Get(names) => listing(names.iter().map(|name| collection.get(name)), room)?,
        MemberOp::Rank { name, reverse } => {
            let member = collection.get(name);
            let rank = member.map(|member| collection.rank_of(member));
            let rank = rank.map_or(0, |rank| if *reverse { length - 1 - rank } else { rank });
            Selected { number: rank as i64, ..listing([member].into_iter(), room)? }
        }
        MemberOp::List(wanted) => listing(slice(collection, wanted).map(Some), room)?,
        MemberOp::Scan { cursor: 0, .. } if length <= SCANNED_WHOLE => {
            listing(collection.iter().map(Some), room)?
        }
        &MemberOp::Scan { cursor, count } => {
            let (page, next) = collection.scan(cursor, count as usize);
            Selected { number: next as i64, ..listing(page.into_iter().map(Some), room)? }
        }
        &MemberOp::Sample { seed, count: count @ ..0 } => {
            let drawn = sample::repeating(seed, length).take(count.unsigned_abs() as usize);
            listing(drawn.map(at), room)?
        }
        &MemberOp::Sample { count, .. } if count as usize >= length => {
            listing(collection.iter().map(Some), room)?
        }
        &MemberOp::Sample { seed, count } => {
            listing(sample::distinct(seed, length).take(count as usize).map(at), room)?
        }
        MemberOp::Find { element, rank, count, within } => {
            let places = (0..length).take(*within as usize);
            let ranks = places.map(|place| if *rank < 0 { length - 1 - place } else { place });
            let equal = ranks.filter(|&rank| collection.at(rank).value() == element);
            let wanted =
                equal.skip(rank.unsigned_abs().saturating_sub(1) as usize).take(*count as usize);
            Selected { positions: wanted.map(|rank| rank as u64).collect(), ..Selected::default() }
        }
        _ => Selected::default(),
    };
    Ok(Selected { exists: length > 0, ..selected })
}
