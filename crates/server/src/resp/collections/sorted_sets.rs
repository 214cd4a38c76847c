//! The commands on single members of a sorted set.

use asof_core::CollectionType::SortedSet;
use asof_core::Score;
use asof_core::member_op::{Addend, MemberOp, PutRule, Slice};

use super::members::{MUST_BE_POSITIVE, work};
use crate::resp::arguments::{Arguments, Call};
use crate::resp::reply::{Failure, NOT_A_FLOAT, SYNTAX};
use crate::resp::shape::{Part, Shape};
use crate::resp::work::{Planned, event};

fn score(arguments: &mut Arguments) -> Result<Score, Failure> {
    Score::parse(arguments.word()?).ok_or(NOT_A_FLOAT)
}

/// `ZADD` and `ZINCRBY`
pub(in crate::resp) fn add(Call { mut arguments, .. }: Call, mut increments: bool) -> Planned {
    let (key, [mut nx, mut xx, mut gt, mut lt, mut counts_changes]) =
        (arguments.bytes()?, [false; 5]);
    while let Some(option) = arguments.clone().keyword() {
        *match option.as_str() {
            "NX" => &mut nx,
            "XX" => &mut xx,
            "GT" => &mut gt,
            "LT" => &mut lt,
            "CH" => &mut counts_changes,
            "INCR" => &mut increments,
            _ => break,
        } = true;
        arguments.next();
    }
    let errors = [
        (arguments.len() == 0 || arguments.len() % 2 == 1, "syntax error"),
        (nx && xx, "XX and NX options at the same time are not compatible"),
        (
            nx && (gt || lt) || gt && lt,
            "GT, LT, and/or NX options at the same time are not compatible",
        ),
        (increments && arguments.len() > 2, "INCR option supports a single increment-element pair"),
    ];
    if let Some((_, why)) = errors.iter().find(|(applies, _)| *applies) {
        return Err(Failure::new(why));
    }
    let rule =
        PutRule { if_present: (nx || xx).then_some(xx), if_greater: (gt || lt).then_some(gt) };
    if increments {
        let by = Addend::Score(score(&mut arguments)?);
        let op = MemberOp::Increment(arguments.bytes()?, by, rule);
        return work(key, SortedSet, op, event!("zincr"), Shape::One(Part::Score));
    }
    let mut pairs = Vec::with_capacity(arguments.len() / 2);
    while arguments.len() > 0 {
        let score = score(&mut arguments)?.text();
        pairs.push((arguments.bytes()?, score));
    }
    let shape = if counts_changes { Shape::Changed } else { Shape::Number };
    work(key, SortedSet, MemberOp::Put(pairs, rule), event!("zadd"), shape)
}

/// `ZRANK` and `ZREVRANK`
pub(in crate::resp) fn rank(
    Call { name: command, mut arguments, .. }: Call,
    reverse: bool,
) -> Planned {
    let (key, name) = (arguments.bytes()?, arguments.bytes()?);
    let with_score = match arguments.len() {
        0 => false,
        1 => arguments.require("WITHSCORE").map(|()| true)?,
        _ => return Err(Failure::arity(command)),
    };
    work(key, SortedSet, MemberOp::Rank { name, reverse }, None, Shape::Rank { with_score })
}

/// `ZPOPMIN` and `ZPOPMAX`
pub(in crate::resp) fn pop(Call { mut arguments, .. }: Call, from_back: bool) -> Planned {
    let (key, event) =
        (arguments.bytes()?, if from_back { event!("zpopmax") } else { event!("zpopmin") });
    let (count, shape) = match arguments.len() {
        0 => (1, Shape::Flat(Part::Score)),
        1 => (arguments.at_least(0, MUST_BE_POSITIVE)?, Shape::Tuples(Part::Score)),
        _ => return Err(SYNTAX),
    };
    work(key, SortedSet, MemberOp::Take(Slice::end(from_back, count)), event, shape)
}
