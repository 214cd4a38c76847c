//! The commands that write the fields of a hash.

use asof_core::CollectionType::Hash;
use asof_core::Score;
use asof_core::member_op::{Addend, MemberOp, PutRule};

use super::members::work;
use crate::resp::arguments::Call;
use crate::resp::reply::{Failure, NOT_A_FLOAT};
use crate::resp::shape::{Part, Shape};
use crate::resp::strings::decimal;
use crate::resp::work::{Planned, event};

/// `HSET`, `HMSET` and `HSETNX`
pub(in crate::resp) fn set(
    Call { name, mut arguments, .. }: Call,
    if_present: Option<bool>,
    shape: Shape,
) -> Planned {
    let key = arguments.bytes()?;
    if arguments.len() % 2 == 1 {
        return Err(Failure::arity(name));
    }
    let mut words = arguments.copies();
    let pairs = std::iter::from_fn(|| words.next().zip(words.next())).collect();
    work(
        key,
        Hash,
        MemberOp::Put(pairs, PutRule { if_present, if_greater: None }),
        event!("hset"),
        shape,
    )
}

/// `HINCRBY`
pub(in crate::resp) fn increment(Call { mut arguments, .. }: Call) -> Planned {
    let (key, field, by) = (arguments.bytes()?, arguments.bytes()?, arguments.integer()?);
    let op = MemberOp::Increment(field, Addend::Integer(by), PutRule::default());
    work(key, Hash, op, event!("hincrby"), Shape::Integer)
}

/// `HINCRBYFLOAT`
pub(in crate::resp) fn increment_decimal(Call { mut arguments, .. }: Call) -> Planned {
    let (key, field) = (arguments.bytes()?, arguments.bytes()?);
    let by = decimal(&mut arguments, Failure::fixed("ERR value is NaN or Infinity"))?;
    Score::parse(by.as_bytes()).ok_or(NOT_A_FLOAT)?;
    let op = MemberOp::Increment(field, Addend::Decimal(by.into()), PutRule::default());
    work(key, Hash, op, event!("hincrbyfloat"), Shape::Decimal)
}

/// `HGETDEL`
pub(in crate::resp) fn take(Call { mut arguments, .. }: Call) -> Planned {
    let key = arguments.bytes()?;
    arguments.require("FIELDS")?;
    if usize::try_from(arguments.integer()?) != Ok(arguments.len()) {
        return Err(Failure::new(
            "numfields should be greater than 0 and match the provided number of fields",
        ));
    }
    let op = MemberOp::Remove { names: arguments.copies().collect(), returns: true };
    work(key, Hash, op, event!("hdel"), Shape::Each(Part::Value))
}
