//! The commands that several types share.

use asof_core::collection::select;
use asof_core::member_op::{MemberOp, Slice};
use asof_core::{Action, CollectionType, Event, Op, glob, limits};
use bytes::Bytes;

use crate::resp::arguments::{Arguments, Call};
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Answer, Failure, Reply, SYNTAX};
use crate::resp::shape::{Part, Shape};
use crate::resp::work::{Planned, ReplyFormat, Work};

pub(super) const MUST_BE_POSITIVE: &str = "value is out of range, must be positive";

pub(super) fn work(
    key: Bytes,
    kind: CollectionType,
    op: MemberOp,
    event: Option<Event>,
    shape: Shape,
) -> Planned {
    let mut op = Op::new(key, Action::Members(kind, op.into()));
    op.event = event;
    Ok(Work::One(op, ReplyFormat::Members(shape)))
}

pub(in crate::resp) fn length(mut call: Call, kind: CollectionType) -> Planned {
    work(call.arguments.bytes()?, kind, MemberOp::LENGTH, None, Shape::Number)
}

pub(in crate::resp) fn all(mut call: Call, kind: CollectionType, shape: Shape) -> Planned {
    work(call.arguments.bytes()?, kind, MemberOp::List(Slice::end(false, u64::MAX)), None, shape)
}

pub(in crate::resp) fn get(
    Call { mut arguments, .. }: Call,
    kind: CollectionType,
    shape: Shape,
) -> Planned {
    work(arguments.bytes()?, kind, MemberOp::Get(arguments.copies().collect()), None, shape)
}

pub(in crate::resp) fn remove(
    Call { mut arguments, .. }: Call,
    kind: CollectionType,
    event: Option<Event>,
) -> Planned {
    let key = arguments.bytes()?;
    work(
        key,
        kind,
        MemberOp::Remove { names: arguments.copies().collect(), returns: false },
        event,
        Shape::Number,
    )
}

/// `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`. `option` adds a part to each name.
pub(in crate::resp) fn sample(
    Call { mut arguments, .. }: Call,
    kind: CollectionType,
    option: Option<(&str, Part)>,
) -> Planned {
    let (key, seed) = (arguments.bytes()?, fastrand::u64(..));
    if arguments.len() == 0 {
        return work(key, kind, MemberOp::Sample { seed, count: 1 }, None, Shape::One(Part::Name));
    }
    if option.is_none() && arguments.len() > 1 {
        return Err(SYNTAX);
    }
    let count = arguments.integer()?;
    let shape = match (arguments.keyword(), option) {
        (None, _) => Shape::Each(Part::Name),
        (Some(word), Some((name, part))) if word.as_str() == name => Shape::Tuples(part),
        _ => return Err(SYNTAX),
    };
    arguments.end()?;
    if count < -(limits::SELECTED_BYTES as i64) {
        return Err(Failure::fixed("ERR value is out of range"));
    }
    work(key, kind, MemberOp::Sample { seed, count }, None, shape)
}

/// `HSCAN`, `SSCAN` and `ZSCAN`
pub(in crate::resp) async fn scan(
    attempt: &mut Attempt,
    mut arguments: Arguments<'_>,
    kind: CollectionType,
) -> Answer {
    let key = arguments.bytes()?;
    let cursor = arguments.number().map_err(|_| Failure::fixed("ERR invalid cursor"))?;
    let members = attempt.members(&key, &[kind]).await?;
    let (mut pattern, mut count, mut has_values) = (&b"*"[..], 10, kind != CollectionType::Set);
    // Valkey does not read the options for a missing key.
    while let Some(option) = arguments.keyword().filter(|_| !members.is_empty()) {
        match (option.as_str(), kind) {
            ("MATCH", _) => pattern = arguments.word()?,
            ("COUNT", _) => {
                count =
                    u64::try_from(arguments.integer()?).ok().filter(|&it| it > 0).ok_or(SYNTAX)?
            }
            ("NOVALUES", CollectionType::Hash) | ("NOSCORES", CollectionType::SortedSet) => {
                has_values = false
            }
            ("NOVALUES", _) => {
                return Err(Failure::new("NOVALUES option can only be used in HSCAN"));
            }
            ("NOSCORES", _) => {
                return Err(Failure::new("NOSCORES option can only be used in ZSCAN"));
            }
            _ => return Err(SYNTAX),
        }
    }
    limits::check_key(pattern.len())?;
    let mut page = select(
        &members,
        &MemberOp::Scan { cursor, count: count.min(10_000) },
        limits::SELECTED_BYTES,
    )?;
    page.members
        .retain(|member| member.as_ref().is_some_and(|(name, _)| glob::matches(pattern, name)));
    let shape = if has_values { Shape::Flat(Part::Value) } else { Shape::Each(Part::Name) };
    Ok(Reply::Array(vec![Reply::bulk(page.number.to_string()), shape.to_reply(Ok(page))]))
}
