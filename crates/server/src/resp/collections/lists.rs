//! The commands on one list.

use asof_core::CollectionType::List;
use asof_core::member_op::{MemberOp, MemberRange, Slice};

use super::members::{MUST_BE_POSITIVE, work};
use crate::resp::arguments::Call;
use crate::resp::reply::{Failure, SYNTAX};
use crate::resp::shape::{Part, Shape};
use crate::resp::work::{Planned, event};

pub(in crate::resp) fn push(
    Call { mut arguments, .. }: Call,
    in_front: bool,
    if_exists: bool,
) -> Planned {
    let (key, event) =
        (arguments.bytes()?, if in_front { event!("lpush") } else { event!("rpush") });
    let op = MemberOp::Push { elements: arguments.copies().collect(), in_front, if_exists };
    work(key, List, op, event, Shape::Number)
}

pub(in crate::resp) fn pop(Call { name, mut arguments, .. }: Call, from_back: bool) -> Planned {
    let (key, event) =
        (arguments.bytes()?, if from_back { event!("rpop") } else { event!("lpop") });
    let (count, shape) = match arguments.len() {
        0 => (1, Shape::One(Part::Value)),
        1 => (arguments.at_least(0, MUST_BE_POSITIVE)?, Shape::EachOrNull(Part::Value)),
        _ => return Err(Failure::arity(name)),
    };
    work(key, List, MemberOp::Take(Slice::end(from_back, count)), event, shape)
}

/// `LRANGE`
pub(in crate::resp) fn range(Call { mut arguments, .. }: Call) -> Planned {
    let (key, range) =
        (arguments.bytes()?, MemberRange::Ranks(arguments.integer()?, arguments.integer()?));
    work(key, List, MemberOp::List(Slice::of(range, false)), None, Shape::Each(Part::Value))
}

/// `LINDEX`
pub(in crate::resp) fn get(Call { mut arguments, .. }: Call) -> Planned {
    let (key, index) = (arguments.bytes()?, arguments.integer()?);
    let op = MemberOp::List(Slice::of(MemberRange::Ranks(index, index), false));
    work(key, List, op, None, Shape::One(Part::Value))
}

/// `LSET`
pub(in crate::resp) fn set(Call { mut arguments, .. }: Call) -> Planned {
    let key = arguments.bytes()?;
    work(
        key,
        List,
        MemberOp::SetAt(arguments.integer()?, arguments.bytes()?),
        event!("lset"),
        Shape::Replaced,
    )
}

/// `LINSERT`
pub(in crate::resp) fn insert(Call { mut arguments, .. }: Call) -> Planned {
    let (key, is_after) = (arguments.bytes()?, arguments.either("BEFORE", "AFTER")?);
    let op = MemberOp::Insert { pivot: arguments.bytes()?, is_after, element: arguments.bytes()? };
    work(key, List, op, event!("linsert"), Shape::Number)
}

/// `LREM`
pub(in crate::resp) fn remove(Call { mut arguments, .. }: Call) -> Planned {
    let (key, count) = (arguments.bytes()?, arguments.integer()?);
    work(
        key,
        List,
        MemberOp::RemoveEqual { element: arguments.bytes()?, count },
        event!("lrem"),
        Shape::Number,
    )
}

/// `LTRIM`
pub(in crate::resp) fn trim(Call { mut arguments, .. }: Call) -> Planned {
    let key = arguments.bytes()?;
    work(
        key,
        List,
        MemberOp::Trim(arguments.integer()?, arguments.integer()?),
        event!("ltrim"),
        Shape::Ok,
    )
}

/// `LPOS`
pub(in crate::resp) fn find(Call { mut arguments, .. }: Call) -> Planned {
    let (key, element) = (arguments.bytes()?, arguments.bytes()?);
    let (mut rank, mut count, mut within) = (1, None, 0);
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "RANK" => rank = arguments.integer()?,
            "COUNT" => count = Some(arguments.at_least(0, "COUNT can't be negative")?),
            "MAXLEN" => within = arguments.at_least(0, "MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
        if rank == 0 {
            return Err(Failure::new(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
            ));
        }
    }
    let all_if_zero = |number| if number == 0 { u64::MAX } else { number };
    let op = MemberOp::Find {
        element,
        rank,
        count: all_if_zero(count.unwrap_or(1)),
        within: all_if_zero(within),
    };
    work(key, List, op, None, count.map_or(Shape::Position, |_| Shape::Positions))
}
