//! How the result of an operation on members becomes a reply.

use asof_core::Fault;
use asof_core::collection_json::Pair;
use asof_core::member_op::Selected;
use asof_core::rows::integer;

use super::reply::{Failure, NO_KEY, Reply};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    Number,
    /// How many members were added or changed.
    Changed,
    Ok,
    /// `OK` if an element was replaced.
    Replaced,
    /// Part of the first member, or null.
    One(Part),
    /// Part of each member, or null for one that is missing.
    Each(Part),
    /// The same, but a null array if there is no key.
    EachOrNull(Part),
    NameSet,
    Map,
    /// Names with their values or scores. RESP3 pairs them up, unless they are `Flat`.
    Tuples(Part),
    Flat(Part),
    /// The sum of `HINCRBY`, of `HINCRBYFLOAT`.
    Integer,
    Decimal,
    Rank {
        with_score: bool,
    },
    Position,
    Positions,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    Name,
    Value,
    Score,
    Exists,
    Length,
}

impl Part {
    pub(super) fn of(self, member: Option<Pair>) -> Reply {
        match (self, member) {
            (Self::Exists, member) => Reply::Integer(member.is_some().into()),
            (Self::Length, member) => Reply::count(member.map_or(0, |(_, value)| value.len())),
            (_, None) => Reply::Null,
            (Self::Name, Some((name, _))) => Reply::Bulk(name),
            (Self::Value, Some((_, value))) => Reply::Bulk(value),
            (Self::Score, Some((_, score))) => Reply::Double(score),
        }
    }
}

impl Shape {
    pub(super) fn to_reply(self, selected: Result<Selected, Fault>) -> Reply {
        let Selected { exists, number, changed, members, positions } = match selected {
            Ok(selected) => selected,
            Err(fault) => return Reply::Failure(self.failure(fault)),
        };
        let (mut members, mut positions) =
            (members.into_iter(), positions.into_iter().map(Reply::count));
        let named = |part: Part| {
            move |member: Option<Pair>| [Part::Name.of(member.clone()), part.of(member)]
        };
        match self {
            Self::Number => Reply::Integer(number),
            Self::Changed => Reply::Integer(number + changed),
            Self::Replaced if !exists => Reply::Failure(NO_KEY),
            Self::Replaced if number == 0 => {
                Reply::Failure(Failure::fixed("ERR index out of range"))
            }
            Self::Ok | Self::Replaced => Reply::OK,
            Self::One(part) => part.of(members.next().flatten()),
            Self::EachOrNull(_) if !exists => Reply::NullArray,
            Self::Each(part) | Self::EachOrNull(part) => {
                Reply::Array(members.map(|it| part.of(it)).collect())
            }
            Self::NameSet => Reply::Set(members.map(|it| Part::Name.of(it)).collect()),
            Self::Map => Reply::Pairs(members.flat_map(named(Part::Value)).collect()),
            Self::Tuples(part) => Reply::Tuples(members.flat_map(named(part)).collect()),
            Self::Flat(part) => Reply::Array(members.flat_map(named(part)).collect()),
            Self::Integer => members
                .next()
                .flatten()
                .and_then(|(_, sum)| integer(&sum))
                .map_or(Reply::Null, Reply::Integer),
            Self::Decimal => Part::Value.of(members.next().flatten()),
            Self::Rank { with_score } => match (members.next().flatten(), with_score) {
                (None, false) => Reply::Null,
                (None, true) => Reply::NullArray,
                (Some(_), false) => Reply::Integer(number),
                (member, true) => {
                    Reply::Array(vec![Reply::Integer(number), Part::Score.of(member)])
                }
            },
            Self::Position => positions.next().unwrap_or(Reply::Null),
            Self::Positions => Reply::Array(positions.collect()),
        }
    }

    fn failure(self, fault: Fault) -> Failure {
        Failure::fixed(match (self, fault) {
            (_, Fault::NotAnInteger) => "ERR hash value is not an integer",
            (Self::Decimal, Fault::NotANumber) => "ERR hash value is not a float",
            (Self::Decimal, Fault::Overflow) => "ERR increment would produce NaN or Infinity",
            (_, Fault::NotANumber) => "ERR resulting score is not a number (NaN)",
            (_, Fault::TooLong) => {
                "ERR the command is past a limit: it may write 16 MiB of members, take out 64 MiB, and read 128 MiB"
            }
            _ => return fault.into(),
        })
    }
}
