//! The encodings of the public types, wherever they are stored or sent between nodes.

use asof_types::member_op::{Addend, Cut, MemberOp, MemberRange, PutRule, Selected, Slice};
use asof_types::{
    Action, ArchiveSpace, AuditEvent, Branch, CacheChange, CacheId, CacheSettings, ChangesetId,
    Closed, CollectionInfo, CollectionType, Committed, Comparison, Condition, Difference,
    Direction, Epoch, Error, Event, Eviction, Expiry, ExpiryRule, Fault, Filter, HistoryPage, Keep,
    Layout, Lease, LeaseId, MemberChange, Memory, NodeId, Op, OutOfRange, Outcome, Patch,
    PlainWrites, Position, Record, Reshape, RowCounts, Score, Selection, ShardId, SmallVersion,
    Snapshot, Thing, Traffic, Validity, Verdict, Version, WallTime, WriterTotals,
};

use crate::codec::{Decode, Decoder, Encode, Encoder, FormatError, layout};

layout!(newtype Epoch, Version, SmallVersion, WallTime, ShardId, CacheId, NodeId, LeaseId);
layout!(newtype ChangesetId, Event, Score);

// `Op` is `#[non_exhaustive]`, so the compiler will not report a new field: add it here by hand.
impl Encode for Op {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        (&self.key, &self.action).encode(to)?;
        (self.condition, self.valid_from).encode(to)?;
        (self.return_previous, self.optional).encode(to)?;
        let (origin, event) = (&self.origin, &self.event);
        layout!(@put to origin since 2);
        layout!(@put to event hint 2);
        Ok(())
    }
}

impl Decode<'_> for Op {
    fn decode(from: &mut Decoder) -> Result<Self, FormatError> {
        let mut op = Self::new(bytes::Bytes::decode(from)?, Action::decode(from)?);
        (op.condition, op.valid_from) = Decode::decode(from)?;
        (op.return_previous, op.optional) = Decode::decode(from)?;
        op.origin = layout!(@take from origin 2);
        op.event = layout!(@take from event 2);
        Ok(op)
    }
}

layout!(enum Action {
    0 Put(value, expiry),
    1 Delete,
    2 Read,
    3 Increment(by),
    4 IncrementDecimal(by),
    5 Append(tail),
    6 Expire(expiry, rule),
    7 Retract,
    8 PutCollection(kind, json, expiry) since 2,
    9 Members(kind, op) since 2,
    10 Release(hold) since 2,
    11 Patch(patch, expiry) since 2,
});
layout!(enum CollectionType { 0 Hash, 1 Set, 2 SortedSet, 3 List });
layout!(enum MemberOp {
    0 Count(range),
    1 Get(names),
    2 Rank { name, reverse },
    3 List(slice),
    4 Scan { cursor, count },
    5 Sample { seed, count },
    6 Find { element, rank, count, within },
    7 Put(pairs, rule),
    8 Increment(name, by, rule),
    9 Remove { names, returns },
    10 Take(slice),
    11 TakeSample { seed, count },
    12 RemoveRange(range),
    13 Trim(first, last),
    14 Push { elements, in_front, if_exists },
    15 SetAt(index, element),
    16 Insert { pivot, is_after, element },
    17 RemoveEqual { element, count },
});
layout!(enum Cut { 0 Start, 1 End, 2 Score { score, is_after }, 3 Name { name, is_after } });
layout!(enum MemberRange { 0 Ranks(first, last), 1 Between(start, end) });
layout!(struct Slice { range, reverse, offset, count });
layout!(struct PutRule { if_present, if_greater });
layout!(enum Addend { 0 Integer(by), 1 Decimal(by), 2 Score(by) });
layout!(struct Selected { exists, number, changed, members, positions });
layout!(struct CollectionInfo { kind, length, changes, stored });
layout!(struct Patch { kind, seen_at, changes });
layout!(struct MemberChange { member, before, after, place });
layout!(enum Expiry { 0 Never, 1 At(time), 2 After(span), 3 Keep });
layout!(struct ExpiryRule { if_expiring, if_later });
layout!(enum Condition {
    0 Always,
    1 Absent,
    2 Present,
    3 Version { version, arrived_at },
    4 Newer(version),
});
layout!(struct Outcome { verdict, record, previous, selected since 2 });
layout!(struct Committed { epoch, outcomes, changeset since 2 });
layout!(enum Verdict { 0 Written, 1 Unchanged, 2 Refused, 3 Fault(fault) });
layout!(enum Fault {
    0 NotAnInteger,
    1 NotANumber,
    2 Overflow,
    3 TooLong,
    4 NotBitemporal,
    5 Bitemporal,
    6 WrongType since 2,
    7 NotACollection since 2,
});

layout!(struct Record {
    key, value, version, arrived_at, superseded_at, source_version, expires_at, valid_from,
    retracted, omitted, origin hint 2, cause hint 2, collection since 2,
});
layout!(struct Closed { epoch, closed_at });
layout!(struct HistoryPage { records, more });
layout!(struct Position { key, valid_from });
layout!(struct Difference { position, before, after });
layout!(enum Direction { 0 Earlier, 1 Later });
layout!(struct Selection { prefix, key_contains, filters, validity, key_glob since 2 });
layout!(enum Validity { 0 Current, 1 At(time), 2 Timeline });
layout!(struct Filter { field, comparison, value });
layout!(enum Comparison {
    0 Equal,
    1 NotEqual,
    2 Less,
    3 LessOrEqual,
    4 Greater,
    5 GreaterOrEqual,
    6 Contains,
});

layout!(struct CacheSettings { layout, bitemporal, history, eviction, race_window });
layout!(struct CacheChange { layout, bitemporal, history, eviction, race_window });
layout!(enum Layout { 0 Marker, 1 Split });
layout!(enum Keep { 0 For(span), 1 Forever });
layout!(enum Eviction { 0 None, 1 Lru });
layout!(struct Snapshot { name, at, created, expires_at, caches, bytes, message hint 2 });
layout!(struct Lease { id, at, term });
layout!(enum Reshape { 0 Drain(name), 1 Remove(name), 2 Rebalance });
layout!(struct AuditEvent { time, epoch, actor, action, changeset since 2 });
layout!(struct WriterTotals { author, client, writes, deletes, plain });
layout!(struct PlainWrites { count, first, last, prefix });
layout!(struct Branch { prefix, is_key, keys, bytes, history_bytes, writes, growth });
layout!(struct RowCounts { added, changed, removed, skipped });
layout!(struct ArchiveSpace { bytes, limit });
layout!(struct Memory { latest, history, pinned, overhead, limit });
layout!(struct Traffic { reads, writes, write_p50, write_p99 });

layout!(enum Error {
    0 NotFound(thing, name),
    1 Exists(thing, name),
    2 Invalid(why),
    3 Refused { key, current },
    4 TooOld(range),
    5 TooNew(range),
    6 Unavailable(why),
    7 Unknown(why),
    8 Denied(why),
    9 OverLimit(why),
    10 Full(why),
    11 Damaged(why),
    12 CheckFailed(why) since 2,
});
layout!(enum Thing {
    0 Key, 1 Version, 2 Cache, 3 Snapshot, 4 Lease, 5 Node,
    6 Changeset since 2, 7 Stage since 2, 8 Erasure since 2, 9 Connection since 2,
});
layout!(struct OutOfRange { asked, horizon, read_time });
