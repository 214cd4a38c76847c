//! A command on keys, expressed as operations plus a rule that turns their outcomes into a reply.

use asof_core::rows::integer;
use asof_core::{Fault, MemberChange, Op, Outcome, Record, Verdict, WallTime};
use bytes::Bytes;

use super::bit_query::BitQuery;
use super::reply::{Failure, INFINITE, NO_ROOM, Reply, WRONG_TYPE};
use super::shape::Shape;
use super::timing::Timing;

#[derive(Clone)]
pub(super) enum Work {
    One(Op, ReplyFormat),
    /// Reads, or writes that are applied together.
    Many(Vec<Op>, Summary),
    /// Puts that are applied only if none of their keys has a value.
    AllAbsent(Vec<Op>),
    /// A put that is applied only if the key has this value.
    IfEqual(Bytes, Op, ReplyFormat),
}

pub(super) type Planned = Result<Work, Failure>;

/// The keyspace event of this name.
macro_rules! event {
    ($name:literal) => {
        Some(const { asof_core::Event::named($name) })
    };
}
pub(super) use event;

impl Work {
    pub(super) fn ops(&self) -> &[Op] {
        match self {
            Self::One(op, _) | Self::IfEqual(_, op, _) => std::slice::from_ref(op),
            Self::Many(ops, _) | Self::AllAbsent(ops) => ops,
        }
    }

    pub(super) fn writes(&self) -> bool {
        !self.ops().iter().all(Op::is_read)
    }
}

/// How the outcome of one operation becomes a reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReplyFormat {
    /// `OK`, or null if nothing was written.
    Ok,
    /// No reply, since a later operation answers for the same command.
    Silent,
    /// 1, or 0 if nothing was written.
    Written,
    /// The value before the operation.
    Before,
    /// When the value expires.
    Expiry(Timing),
    /// Whether a version was written, and the latest version.
    Version,
    /// A property of the value after the operation.
    Value(Aspect),
    Members(Shape),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aspect {
    Whole,
    /// The same, but null for a collection.
    IfString,
    Integer,
    Decimal,
    Length,
    Exists,
    Type,
    /// An inclusive byte range. Negative offsets count from the end.
    Range(i64, i64),
    Bits(BitQuery),
}

impl ReplyFormat {
    /// Whether the reply needs the value's bytes, and not only its existence, length or expiry.
    pub(super) fn needs_value(self) -> bool {
        !matches!(
            self,
            Self::Expiry(_) | Self::Value(Aspect::Length | Aspect::Exists | Aspect::Type)
        )
    }

    pub(super) fn to_reply(self, outcome: Outcome, now: impl FnOnce() -> WallTime) -> Reply {
        let written = match outcome.verdict {
            Verdict::Fault(fault) if let Self::Members(shape) = self => {
                return shape.to_reply(Err(fault));
            }
            Verdict::Fault(Fault::Overflow) if self == Self::Value(Aspect::Decimal) => {
                return Reply::Failure(INFINITE);
            }
            Verdict::Fault(fault) => return Reply::Failure(Failure::from(fault)),
            verdict => verdict == Verdict::Written,
        };
        let record = match self {
            Self::Before if written => outcome.previous.map(|record| *record),
            _ => outcome.record,
        };
        let omitted = record.as_ref().map_or(0, |record| record.omitted as usize);
        let value = |record: Option<Record>| record.and_then(|record| record.value);
        let kind = record.as_ref().and_then(Record::collection_type);
        match self {
            Self::Members(shape) => shape.to_reply(Ok(*outcome.selected.unwrap_or_default())),
            Self::Value(Aspect::Type) if let Some(kind) = kind => Reply::Status(kind.name()),
            Self::Value(Aspect::IfString) if kind.is_some() => Reply::Null,
            Self::Before | Self::Value(_)
                if kind.is_some() && self != Self::Value(Aspect::Exists) =>
            {
                Reply::Failure(WRONG_TYPE)
            }
            Self::Ok | Self::Silent if written => Reply::OK,
            Self::Ok | Self::Silent => Reply::Null,
            Self::Written => Reply::Integer(written.into()),
            Self::Expiry(timing) => Reply::Integer(match record {
                Some(Record { value: Some(_), expires_at, .. }) => {
                    expires_at.map_or(-1, |at| timing.to_number(at, now()))
                }
                _ => -2,
            }),
            Self::Value(Aspect::Length) => {
                Reply::count(value(record).map_or(0, |v| v.len()) + omitted)
            }
            Self::Value(aspect @ (Aspect::Exists | Aspect::Type)) => {
                aspect.of(value(record).as_deref())
            }
            // A batch truncates values beyond its size limit. Never return a truncated value as if
            // it were whole.
            _ if omitted > 0 && kind.is_none() => Reply::Failure(NO_ROOM),
            Self::Before | Self::Value(Aspect::Whole | Aspect::IfString) => {
                value(record).map_or(Reply::Null, Reply::Bulk)
            }
            Self::Version => {
                let record = record.map_or(Reply::Null, describe);
                Reply::Array(vec![Reply::Integer(written.into()), record])
            }
            Self::Value(aspect) => aspect.of(value(record).as_deref()),
        }
    }
}

impl Aspect {
    pub(super) fn of(self, value: Option<&[u8]>) -> Reply {
        let bytes = value.unwrap_or_default();
        match self {
            Self::Bits(query) => Reply::Integer(query.of(value)),
            Self::Whole | Self::IfString | Self::Decimal => value.map_or(Reply::Null, Reply::bulk),
            Self::Integer => integer(bytes).map_or(Reply::Null, Reply::Integer),
            Self::Length => Reply::count(bytes.len()),
            Self::Exists => Reply::Integer(value.is_some().into()),
            Self::Type => Reply::Status(if value.is_some() { "string" } else { "none" }),
            Self::Range(first, last) if first < 0 && last < first => Reply::bulk(""),
            Self::Range(first, last) => {
                let length = bytes.len() as i64;
                let place = |at: i64| if at < 0 { (at + length).max(0) } else { at.min(length) };
                let range = place(first) as usize..(place(last) + 1).min(length) as usize;
                Reply::bulk(bytes.get(range).unwrap_or_default())
            }
        }
    }
}

/// How the outcomes of several operations become one reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Summary {
    Ok,
    Values,
    Existing,
    Written,
}

impl Summary {
    pub(super) fn each(self) -> ReplyFormat {
        match self {
            Self::Ok | Self::Written => ReplyFormat::Written,
            Self::Values => ReplyFormat::Value(Aspect::IfString),
            Self::Existing => ReplyFormat::Value(Aspect::Exists),
        }
    }

    /// Combines the replies that were built with [`Self::each`].
    pub(super) fn to_reply(self, each: Vec<Reply>) -> Reply {
        match self {
            Self::Ok => Reply::OK,
            Self::Values => Reply::Array(each),
            Self::Existing | Self::Written => {
                Reply::count(each.iter().filter(|one| matches!(one, Reply::Integer(1))).count())
            }
        }
    }
}

/// A version, with its times in milliseconds since 1970.
pub(super) fn describe(record: Record) -> Reply {
    let time = |time: Option<WallTime>| time.map_or(Reply::Null, |time| Reply::Integer(time.0));
    let source_version = record.source_version.map(|source| Reply::count(source.0));
    let (text, origin) =
        (|text: Option<&str>| text.map_or(Reply::Null, Reply::bulk), record.origin.as_deref());
    let authorship = [
        ("author", text(record.author())),
        ("client", text(origin.map(|origin| origin.client.as_str()))),
        ("changeset", record.changeset().map_or(Reply::Null, |it| Reply::count(it.id.0))),
        ("message", text(origin.and_then(|origin| origin.message()))),
        ("cause", text(record.cause.map(|cause| cause.name()))),
    ];
    let mut collection = Vec::new();
    if let Some(info) = &record.collection {
        let side = |side: &Option<Bytes>| side.clone().map_or(Reply::Null, Reply::Bulk);
        let change = |it: &MemberChange| {
            Reply::Array(vec![Reply::Bulk(it.member.clone()), side(&it.before), side(&it.after)])
        };
        let changes =
            info.changes.as_ref().map(|all| Reply::Array(all.iter().map(change).collect()));
        collection.extend([
            ("type", Reply::bulk(info.kind.name())),
            ("length", Reply::count(info.length)),
        ]);
        collection.extend(changes.map(|changes| ("changes", changes)));
    }
    let version = [
        ("value", record.value.filter(|_| record.omitted == 0).map_or(Reply::Null, Reply::Bulk)),
        ("version", Reply::count(record.version.0)),
        ("arrived_at", Reply::count(record.arrived_at.0)),
        ("superseded_at", record.superseded_at.map_or(Reply::Null, |epoch| Reply::count(epoch.0))),
        ("source_version", source_version.unwrap_or(Reply::Null)),
        ("expires_at", time(record.expires_at)),
        ("valid_from", time(record.valid_from)),
    ];
    Reply::Map(version.into_iter().chain(authorship).chain(collection).collect())
}
