//! The commands that add to a set, and take from it.

use asof_core::Action;
use asof_core::CollectionType::Set;
use asof_core::member_op::{MemberOp, PutRule};
use bytes::Bytes;

use super::members::{MUST_BE_POSITIVE, work};
use crate::resp::arguments::{Arguments, Call};
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Answer, Reply, SYNTAX};
use crate::resp::shape::{Part, Shape};
use crate::resp::work::{Planned, event};

fn put(names: impl IntoIterator<Item = Bytes>) -> MemberOp {
    MemberOp::Put(names.into_iter().map(|name| (name, Bytes::new())).collect(), PutRule::default())
}

/// `SADD`
pub(in crate::resp) fn add(Call { mut arguments, .. }: Call) -> Planned {
    work(arguments.bytes()?, Set, put(arguments.copies()), event!("sadd"), Shape::Number)
}

/// `SPOP`
pub(in crate::resp) fn pop(Call { mut arguments, .. }: Call) -> Planned {
    let key = arguments.bytes()?;
    let (count, shape) = match arguments.len() {
        0 => (1, Shape::One(Part::Name)),
        1 => (arguments.at_least(0, MUST_BE_POSITIVE)?, Shape::NameSet),
        _ => return Err(SYNTAX),
    };
    work(key, Set, MemberOp::TakeSample { seed: fastrand::u64(..), count }, event!("spop"), shape)
}

/// `SMOVE`
pub(in crate::resp) async fn transfer(
    attempt: &mut Attempt,
    mut arguments: Arguments<'_>,
) -> Answer {
    let (from, to, name) = (arguments.bytes()?, arguments.bytes()?, arguments.bytes()?);
    let source = attempt.members(&from, &[Set]).await?;
    if !source.is_empty() {
        attempt.members(&to, &[Set]).await?;
    }
    let is_member = source.get(&name).is_some();
    if is_member && from != to {
        let remove = MemberOp::Remove { names: vec![name.clone()], returns: false };
        attempt.write(&from, Action::Members(Set, remove.into()), event!("srem")).await?;
        attempt.write(&to, Action::Members(Set, put([name]).into()), event!("sadd")).await?;
    }
    Ok(Reply::Integer(is_member.into()))
}
