//! The commands on a range of a sorted set.

use asof_core::CollectionType::SortedSet;
use asof_core::collection::select;
use asof_core::member_op::{Cut, MemberOp, MemberRange, Slice};
use asof_core::rows::integer;
use asof_core::{Score, limits};
use bytes::Bytes;

use super::members::work;
use crate::resp::arguments::{Arguments, Call};
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Answer, Failure, NOT_AN_INTEGER, SYNTAX};
use crate::resp::shape::{Part, Shape};
use crate::resp::work::{Planned, event};

/// What the ends of a range are given as.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::resp) enum By {
    Rank,
    Score,
    Name,
}

fn score_cut(word: &[u8], is_end: bool) -> Option<Cut> {
    let (digits, is_open) = word.strip_prefix(b"(").map_or((word, false), |rest| (rest, true));
    // C reads no digits at all as zero, and a number that is too large as infinite.
    let number = if digits.is_empty() { 0.0 } else { str::from_utf8(digits).ok()?.parse().ok()? };
    Some(Cut::Score { score: Score::new(number)?, is_after: is_open != is_end })
}

fn name_cut(word: &[u8], is_end: bool) -> Option<Cut> {
    Some(match word {
        b"-" => Cut::Start,
        b"+" => Cut::End,
        [bracket @ (b'(' | b'['), name @ ..] => {
            Cut::Name { name: Bytes::copy_from_slice(name), is_after: (*bracket == b'(') != is_end }
        }
        _ => return None,
    })
}

impl By {
    fn range(self, start: &[u8], end: &[u8]) -> Result<MemberRange, Failure> {
        let between = |cut: fn(&[u8], bool) -> Option<Cut>| {
            Some(MemberRange::Between(cut(start, false)?, cut(end, true)?))
        };
        match self {
            Self::Rank => integer(start)
                .zip(integer(end))
                .map(|(a, b)| MemberRange::Ranks(a, b))
                .ok_or(NOT_AN_INTEGER),
            Self::Score => {
                between(score_cut).ok_or(Failure::fixed("ERR min or max is not a float"))
            }
            Self::Name => between(name_cut)
                .ok_or(Failure::fixed("ERR min or max not valid string range item")),
        }
    }
}

/// The slice, and whether scores are wanted. `fixed` is what the command's name says of it.
fn slice(
    mut arguments: Arguments,
    fixed: Option<(By, bool)>,
    stores: bool,
) -> Result<(Slice, bool), Failure> {
    let (mut start, mut end) = (arguments.word()?, arguments.word()?);
    let ((mut by, mut reverse), mut with_scores, (mut offset, mut count)) =
        (fixed.unzip(), false, (0, -1));
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "WITHSCORES" if !stores => with_scores = true,
            "LIMIT" if arguments.len() >= 2 => {
                (offset, count) = (arguments.integer()?, arguments.integer()?)
            }
            "REV" if reverse.is_none() => reverse = Some(true),
            "BYSCORE" if by.is_none() => by = Some(By::Score),
            "BYLEX" if by.is_none() => by = Some(By::Name),
            _ => return Err(SYNTAX),
        }
    }
    let (by, reverse) = (by.unwrap_or(By::Rank), reverse.unwrap_or_default());
    match by {
        By::Rank if count != -1 => {
            return Err(Failure::new(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        By::Rank => offset = 0,
        By::Name if with_scores => {
            return Err(Failure::new(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        _ if reverse => (start, end) = (end, start),
        _ => {}
    }
    // A negative offset selects nothing, and a negative count everything.
    let [offset, count] = [offset, count].map(i64::cast_unsigned);
    Ok((Slice { range: by.range(start, end)?, reverse, offset, count }, with_scores))
}

/// `ZRANGE`, and the older commands that it stands for.
pub(in crate::resp) fn list(
    Call { mut arguments, .. }: Call,
    fixed: Option<(By, bool)>,
) -> Planned {
    let (key, (slice, with_scores)) = (arguments.bytes()?, slice(arguments, fixed, false)?);
    let shape = if with_scores { Shape::Tuples(Part::Score) } else { Shape::Each(Part::Name) };
    work(key, SortedSet, MemberOp::List(slice), None, shape)
}

/// `ZRANGESTORE`
pub(in crate::resp) async fn store(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let (to, from, (slice, _)) =
        (arguments.bytes()?, arguments.bytes()?, slice(arguments, None, true)?);
    let source = attempt.members(&from, &[SortedSet]).await?;
    let members = select(&source, &MemberOp::List(slice), limits::SELECTED_BYTES)?.members;
    attempt
        .store(
            &to,
            SortedSet,
            &Vec::from_iter(members.into_iter().flatten()),
            event!("zrangestore"),
        )
        .await
}

pub(in crate::resp) fn count(Call { mut arguments, .. }: Call, by: By) -> Planned {
    let (key, range) = (arguments.bytes()?, by.range(arguments.word()?, arguments.word()?)?);
    work(key, SortedSet, MemberOp::Count(range), None, Shape::Number)
}

pub(in crate::resp) fn remove(Call { mut arguments, .. }: Call, by: By) -> Planned {
    let (key, range) = (arguments.bytes()?, by.range(arguments.word()?, arguments.word()?)?);
    let event = match by {
        By::Rank => event!("zremrangebyrank"),
        By::Score => event!("zremrangebyscore"),
        By::Name => event!("zremrangebylex"),
    };
    work(key, SortedSet, MemberOp::RemoveRange(range), event, Shape::Number)
}
