//! What one operation does to one key: its condition first, then its action. Nothing is stored here.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::rows::{increment, increment_decimal};
use crate::store::{Form, Kind, Source, Stamp, Value, VersionRef};
use crate::{
    Action, Cause, Condition, Epoch, Expiry, ExpiryRule, Fault, Op, Origin, Relation, SmallVersion,
    Verdict, Version, WallTime, limits,
};

/// The times at which an operation runs.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    pub now: WallTime,
    pub epoch: Epoch,
    pub closed_at: WallTime,
}

/// A version to be written.
#[derive(Clone)]
pub(super) struct Draft<'a> {
    pub stamp: Stamp,
    pub value: Cow<'a, Bytes>,
    pub origin: Cow<'a, Option<Arc<Origin>>>,
}

impl Draft<'_> {
    #[inline]
    pub(super) fn seen(&self) -> VersionRef<'_> {
        let origin = Option::as_ref(&self.origin);
        VersionRef { stamp: self.stamp, value: Value::Shared(&self.value), origin }
    }

    /// The length of its value if that was computed from a stored one, or zero if the request
    /// supplied it.
    #[inline]
    pub(super) fn copied(&self) -> usize {
        if let Cow::Owned(value) = &self.value { value.len() } else { 0 }
    }

    pub(super) fn into_owned(self) -> Draft<'static> {
        Draft::owned(self.stamp, self.value.into_owned(), self.origin.into_owned())
    }

    pub(super) fn owned(stamp: Stamp, value: Bytes, origin: Option<Arc<Origin>>) -> Draft<'static> {
        Draft { stamp, value: Cow::Owned(value), origin: Cow::Owned(origin) }
    }

    /// The tombstone that expiry or eviction puts after `old`. It keeps the source version.
    pub(super) fn removal(old: &Stamp, epoch: Epoch, cause: Option<Cause>) -> Self {
        let stamp = Stamp {
            kind: Kind::Tombstone,
            version: Version(old.version.0 + 1),
            arrived_at: epoch,
            expires_at: None,
            cause,
            form: Form::String,
            ..*old
        };
        Self { stamp, value: Cow::default(), origin: Cow::default() }
    }
}

/// The state of a key just before an operation.
pub(super) struct KeyState<'a> {
    /// The version in force, which has not expired.
    pub current: Option<VersionRef<'a>>,
    /// The highest version number that the key has used.
    pub last: Version,
    /// The operation's business time, if the cache is bitemporal.
    pub row: Option<WallTime>,
    pub race_window: Duration,
    pub clock: Clock,
}

impl KeyState<'_> {
    /// The version that `op` writes, or why it writes none. It may copy at most `room` bytes of a
    /// stored value.
    #[inline(always)]
    pub(super) fn decide<'o>(&self, op: &'o Op, room: usize) -> Result<Draft<'o>, Verdict> {
        self.check(op)?;
        let live = self.live();
        let expiry = self.current.and_then(|current| current.stamp.expires_at);
        let changed = |value: Result<Bytes, Fault>| match value {
            Ok(value) => Ok((Kind::Value, Cow::Owned(value), expiry)),
            Err(fault) => Err(Verdict::Fault(fault)),
        };
        let without_value = |kind| (kind, Cow::default(), None);
        let is_newer = matches!(op.condition, Condition::Newer(_));
        let (kind, value, expires_at) = match &op.action {
            Action::Put(value, new) => {
                (Kind::Value, Cow::Borrowed(value), self.resolve(*new, expiry))
            }
            Action::Delete if live.is_some() || is_newer || op.valid_from.is_some() => {
                without_value(Kind::Tombstone)
            }
            Action::Retract if self.is_own_row() => without_value(Kind::Retraction),
            Action::Delete | Action::Retract | Action::Read | Action::Release(_) => {
                return Err(Verdict::Unchanged);
            }
            Action::PutCollection(..) | Action::Patch(..) | Action::Members(..) => {
                return Err(Verdict::Fault(Fault::WrongType));
            }
            Action::Increment(by) => changed(increment(live, *by))?,
            Action::IncrementDecimal(by) => changed(increment_decimal(live, by))?,
            Action::Append(_) | Action::Expire(..) if live.is_some_and(|v| v.len() > room) => {
                return Err(Verdict::Fault(Fault::TooLong));
            }
            Action::Append(tail) => changed(append(live.unwrap_or_default(), tail))?,
            Action::Expire(new, rule) => {
                let new = self.resolve(*new, expiry);
                match self.current.filter(|_| live.is_some() && replaces(*rule, expiry, new)) {
                    None => return Err(Verdict::Unchanged),
                    Some(_) if new.is_some_and(|at| at <= self.clock.now) => {
                        without_value(Kind::Tombstone)
                    }
                    Some(VersionRef { value, .. }) => {
                        (Kind::Value, Cow::Owned(value.first(value.bytes().len())), new)
                    }
                }
            }
        };
        Ok(Draft {
            stamp: self.next_stamp(op, kind, expires_at),
            value,
            origin: Cow::Borrowed(&op.origin),
        })
    }

    /// The stamp of the version that `op` writes.
    #[inline(always)]
    pub(super) fn next_stamp(&self, op: &Op, kind: Kind, expires_at: Option<WallTime>) -> Stamp {
        let source = match op.condition {
            Condition::Newer(version) => Some(Source { version, set_at: self.clock.now }),
            _ => self.current.and_then(|current| current.stamp.source),
        };
        let (version, arrived_at) = (Version(self.last.0 + 1), self.clock.epoch);
        let (valid_from, cause, form) = (self.row, None, Form::String);
        Stamp { kind, version, arrived_at, expires_at, source, valid_from, cause, form }
    }

    /// Fails if the cache cannot take `op`, or its condition does not hold.
    #[inline(always)]
    pub(super) fn check(&self, op: &Op) -> Result<(), Verdict> {
        if let Some(fault) = unsupported_op(op, self.row.is_some()) {
            return Err(Verdict::Fault(fault));
        }
        if self.holds(op) { Ok(()) } else { Err(Verdict::Refused) }
    }

    /// Whether the version in force starts exactly at the operation's business time.
    pub(super) fn is_own_row(&self) -> bool {
        self.current.is_some_and(|current| current.stamp.valid_from == self.row)
    }

    #[inline]
    pub(super) fn live(&self) -> Option<&[u8]> {
        self.current.as_ref().and_then(VersionRef::live)
    }

    #[inline]
    pub(super) fn holds(&self, op: &Op) -> bool {
        let row_is_free = || op.valid_from.is_some() && !self.is_own_row();
        match op.condition {
            Condition::Always => true,
            Condition::Absent => self.live().is_none() || row_is_free(),
            Condition::Present => self.live().is_some(),
            Condition::Version { version: Version::NONE, .. } => {
                self.current.is_none() || row_is_free()
            }
            Condition::Version { version, arrived_at } => self.current.is_some_and(|current| {
                current.stamp.version == version
                    && arrived_at.is_none_or(|epoch| epoch == current.stamp.arrived_at)
            }),
            Condition::Newer(version) => self.is_newer(version, op.action == Action::Delete),
        }
    }

    fn is_newer(&self, version: SmallVersion, invalidates: bool) -> bool {
        let Some(source) = self.current.and_then(|current| current.stamp.source) else {
            return true;
        };
        match version.relation_to(source.version) {
            Relation::Newer => true,
            _ if invalidates => self.clock.now.since(source.set_at) >= self.race_window,
            Relation::Equal => self.live().is_none(),
            Relation::Ambiguous | Relation::Older => false,
        }
    }

    #[inline]
    pub(super) fn resolve(&self, expiry: Expiry, present: Option<WallTime>) -> Option<WallTime> {
        match expiry {
            Expiry::Never => None,
            Expiry::At(time) => Some(time),
            Expiry::After(span) => Some(self.clock.now.plus(span)),
            Expiry::Keep => present,
        }
    }
}

/// Whether `op` could be refused or could fault, judged without looking at the key.
pub fn can_fail(op: &Op, bitemporal: bool) -> bool {
    let computes =
        !matches!(op.action, Action::Put(..) | Action::Delete | Action::Read | Action::Retract);
    computes
        || op.return_previous
        || op.condition != Condition::Always
        || unsupported_op(op, bitemporal).is_some()
}

/// Whether `op` depends only on the row at its own business time, so that earlier rows need not be
/// read.
pub(super) fn is_row_local(op: &Op) -> bool {
    op.valid_from.is_some()
        && matches!(op.action, Action::Put(_, Expiry::Never) | Action::Delete)
        && matches!(op.condition, Condition::Always | Condition::Absent)
        && !op.return_previous
}

/// The fault, if `op` uses a feature that this kind of cache lacks.
#[inline]
pub(super) fn unsupported_op(op: &Op, bitemporal: bool) -> Option<Fault> {
    if !bitemporal {
        let needs_business_time = op.valid_from.is_some() || matches!(op.action, Action::Retract);
        return needs_business_time.then_some(Fault::NotBitemporal);
    }
    let is_unsupported = match op.action {
        Action::Put(_, expiry) | Action::Expire(expiry, _) => {
            matches!(expiry, Expiry::At(_) | Expiry::After(_))
        }
        Action::PutCollection(..) | Action::Patch(..) => true,
        Action::Members(_, ref op) => op.can_grow(),
        _ => false,
    };
    (is_unsupported || matches!(op.condition, Condition::Newer(_))).then_some(Fault::Bitemporal)
}

fn replaces(rule: ExpiryRule, old: Option<WallTime>, new: Option<WallTime>) -> bool {
    let rank = |expiry: Option<WallTime>| (expiry.is_none(), expiry);
    let in_order = |later| if later { rank(new) > rank(old) } else { rank(new) < rank(old) };
    old.or(new).is_some()
        && rule.if_expiring.is_none_or(|expiring| expiring == old.is_some())
        && rule.if_later.is_none_or(in_order)
}

fn append(value: &[u8], tail: &[u8]) -> Result<Bytes, Fault> {
    limits::check_value(value.len() + tail.len()).map_err(|_| Fault::TooLong)?;
    Ok([value, tail].concat().into())
}
