//! What can be asked of a key, under which conditions, and what comes of it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::member_op::{MemberOp, Selected};
use crate::{
    ChangesetId, ChangesetKind, CollectionType, Condition, Epoch, Error, Event, MemberChange,
    Origin, Patch, Record, Result, WallTime, limits,
};

/// One operation on one key.
///
/// ```
/// # use asof_types::{Condition, Op};
/// let create_once = Op::put("greeting", "hello").when(Condition::Absent);
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Op {
    /// The key.
    pub key: Bytes,
    /// What to do.
    pub action: Action,
    /// What must hold for it to be done.
    pub condition: Condition,
    /// In a bitemporal cache, the business time; by default the shard's last closing time.
    pub valid_from: Option<WallTime>,
    /// Whether [`Outcome::previous`] is wanted.
    pub return_previous: bool,
    /// In a batch, whether the rest goes ahead when this operation is refused or faults.
    pub optional: bool,
    /// Who asks. The node sets this, and a client does not send it.
    #[doc(hidden)]
    #[serde(skip)]
    pub origin: Option<Arc<Origin>>,
    /// What keyspace notifications call it, if not what its action suggests. The node sets this too.
    #[doc(hidden)]
    #[serde(skip)]
    pub event: Option<Event>,
}

/// What an [`Op`] does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Writes a value.
    Put(Bytes, Expiry),
    /// Writes a tombstone. With no live value it writes nothing, except under [`Condition::Newer`]
    /// or with a business time of its own.
    Delete,
    /// Writes nothing, and returns the latest version, be it a tombstone.
    Read,
    /// Adds to a value that is a 64-bit integer in decimal, or missing. Keeps the expiry.
    Increment(i64),
    /// Adds a decimal number, given as text, to a value that is one, or missing. Keeps the expiry.
    IncrementDecimal(String),
    /// Adds bytes to the end of the value. Keeps the expiry.
    Append(Bytes),
    /// Writes the live value again with another expiry; a time that has passed deletes it.
    Expire(Expiry, ExpiryRule),
    /// In a bitemporal cache, withdraws the version with exactly this business time.
    Retract,
    /// Writes a collection, given as its JSON. If the key has one of this type, only the members
    /// that differ are written.
    PutCollection(CollectionType, Bytes, Expiry),
    /// Changes those members of a collection that are as their change has them `before`. It is refused
    /// if none is, if the key has no such collection, or if a place that a list needs is taken.
    Patch(Patch, Expiry),
    /// Only the Redis protocol has these.
    #[doc(hidden)]
    Members(CollectionType, Box<MemberOp>),
    /// As the first operation in a shard: ends the prepared batch with this id, which holds locks for
    /// these operations. Only a node sends it.
    #[doc(hidden)]
    Release([u64; 2]),
}

impl Action {
    /// Writes a string, or a collection of this type.
    pub fn put(kind: Option<CollectionType>, value: Bytes, expiry: Expiry) -> Self {
        match kind {
            None => Self::Put(value, expiry),
            Some(kind) => Self::PutCollection(kind, value, expiry),
        }
    }

    /// Whether it writes a collection, or works on its members.
    #[inline]
    pub fn is_on_collection(&self) -> bool {
        matches!(self, Self::PutCollection(..) | Self::Patch(..) | Self::Members(..))
    }
}

/// When a value expires.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// Never.
    #[default]
    Never,
    /// At this wall time.
    At(WallTime),
    /// This long after the shard's leader takes the write.
    After(Duration),
    /// When the value that it replaces would have.
    Keep,
}

/// Which present expiries [`Action::Expire`] replaces. No expiry counts as the latest of all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpiryRule {
    /// Only if the value has (`true`) or lacks (`false`) an expiry.
    pub if_expiring: Option<bool>,
    /// Only if the new expiry is later (`true`) or earlier (`false`) than the present one.
    pub if_later: Option<bool>,
}

impl Op {
    /// An unconditional operation.
    pub fn new(key: impl Into<Bytes>, action: Action) -> Self {
        Self {
            key: key.into(),
            action,
            condition: Condition::Always,
            valid_from: None,
            return_previous: false,
            optional: false,
            origin: None,
            event: None,
        }
    }

    /// Whether it only reads.
    pub fn is_read(&self) -> bool {
        match &self.action {
            Action::Members(_, op) => op.is_read(),
            action => matches!(action, Action::Read),
        }
    }

    /// Writes a value that does not expire.
    pub fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::new(key, Action::Put(value.into(), Expiry::Never))
    }

    /// Deletes a key.
    pub fn delete(key: impl Into<Bytes>) -> Self {
        Self::new(key, Action::Delete)
    }

    /// Sets the condition.
    #[must_use]
    pub fn when(self, condition: Condition) -> Self {
        Self { condition, ..self }
    }

    /// Sets the business time.
    #[must_use]
    pub fn valid_from(self, valid_from: Option<WallTime>) -> Self {
        Self { valid_from, ..self }
    }

    /// Asks for the version that the write replaces.
    #[must_use]
    pub fn returning_previous(self) -> Self {
        Self { return_previous: true, ..self }
    }

    /// Lets the rest of a batch go ahead if this operation does not.
    #[must_use]
    pub fn optional(self) -> Self {
        Self { optional: true, ..self }
    }

    /// The bytes of key and value, as the limit on a batch counts them.
    pub fn size(&self) -> usize {
        self.key.len() + self.operand_size()
    }

    /// Refuses an operation whose key or value is too long.
    pub fn check_limits(&self) -> Result<()> {
        limits::check_key(self.key.len())?;
        if self.key.starts_with(limits::RESERVED_PREFIX) && !self.is_read() {
            let prefix = limits::RESERVED_PREFIX.escape_ascii();
            return Err(Error::Invalid(format!("keys that start with {prefix} are reserved")));
        }
        match self.action {
            Action::PutCollection(..) | Action::Patch(..) => {
                limits::check_collection(self.operand_size())
            }
            _ => limits::check_value(self.operand_size()),
        }
    }

    fn operand_size(&self) -> usize {
        match &self.action {
            Action::Put(value, _) | Action::Append(value) | Action::PutCollection(_, value, _) => {
                value.len()
            }
            Action::Patch(patch, _) => patch.changes.iter().map(MemberChange::size).sum(),
            Action::Members(_, op) => op.size(),
            Action::IncrementDecimal(number) => number.len(),
            _ => 0,
        }
    }
}

/// What came of an [`Op`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// Whether a version was written, and if not, why.
    pub verdict: Verdict,
    /// The version written; or else the current one, which may be a tombstone.
    pub record: Option<Record>,
    /// The version that the write replaced, if that was asked for.
    pub previous: Option<Box<Record>>,
    /// The result of an operation on members, which has no `record`.
    #[doc(hidden)]
    pub selected: Option<Box<Selected>>,
}

/// Whether an [`Op`] wrote a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It did.
    Written,
    /// There was nothing to write: a read, a delete of what is missing, an expiry left alone.
    Unchanged,
    /// The condition did not hold.
    Refused,
    /// The action does not fit the value or the cache.
    Fault(Fault),
}

/// Why an action could not be carried out. Every replica finds the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Fault {
    /// An increment met something else than an integer.
    #[error("the value is not a 64-bit integer")]
    NotAnInteger,
    /// A decimal increment met something else than a number.
    #[error("the value is not a number")]
    NotANumber,
    /// An increment left the range of its type.
    #[error("the increment would overflow")]
    Overflow,
    /// An append or a change of members would pass the limit on values, or a batch that on
    /// rewriting or returning them.
    #[error(
        "the write is past the limit of 16 MiB, or its batch would rewrite over 256 MiB or take out over 64 MiB"
    )]
    TooLong,
    /// A business time was given in a cache that has none.
    #[error("this cache has no business time; make one that has with `cache create --bitemporal`")]
    NotBitemporal,
    /// An expiry, a source version or a collection was given in a bitemporal cache.
    #[error("a bitemporal cache has no expiry, no if-newer and no collections")]
    Bitemporal,
    /// The action needs a string and met a collection, or needs a collection of another type.
    #[error("the key holds a value of another type")]
    WrongType,
    /// The value of [`Action::PutCollection`], or a change in [`Action::Patch`], is malformed.
    #[error("the value is not the JSON of a collection of that type")]
    NotACollection,
}

impl Outcome {
    /// One with no `previous`.
    pub fn new(verdict: Verdict, record: Option<Record>) -> Self {
        Self { verdict, record, previous: None, selected: None }
    }

    /// Turns a refusal or a fault of the operation on `key` into its error.
    pub fn accepted(self, key: &Bytes) -> Result<Self> {
        match self.verdict {
            Verdict::Written | Verdict::Unchanged => Ok(self),
            Verdict::Refused => {
                Err(Error::Refused { key: key.clone(), current: self.record.map(Box::new) })
            }
            Verdict::Fault(fault @ Fault::TooLong) => Err(Error::OverLimit(fault.to_string())),
            Verdict::Fault(fault) => Err(Error::Invalid(fault.to_string())),
        }
    }
}

/// Operations on one cache that are applied whole or not at all, in order, in one epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch {
    /// The operations. Each sees what the ones before it did.
    pub ops: Vec<Op>,
    /// Whether [`Committed::outcomes`] is wanted.
    pub return_outcomes: bool,
    /// What to call this batch in the audit log, such as `import prices.csv`. Without it, the
    /// batch is not logged there.
    pub note: Option<String>,
    /// Makes the batch a changeset of this kind. One with a note or a message is a changeset anyway.
    pub kind: Option<ChangesetKind>,
    /// Why it is applied, in at most 1 KiB.
    pub message: Option<String>,
}

impl Batch {
    /// The kind of its changeset, if it is one.
    pub fn changeset_kind(&self) -> Option<ChangesetKind> {
        let is_described = self.note.is_some() || self.message.is_some();
        self.kind.or(is_described.then_some(ChangesetKind::Batch))
    }

    /// Refuses a batch that is past a limit.
    pub fn check_limits(&self) -> Result<()> {
        limits::check_message(self.message.as_deref())?;
        limits::check_batch(self.ops.len(), self.ops.iter().map(Op::size).sum())?;
        self.ops.iter().try_for_each(Op::check_limits)
    }
}

/// A [`Batch`] that was applied.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Committed {
    /// The epoch that holds all its writes.
    pub epoch: Epoch,
    /// One for each operation, in their order, if they were asked for. A shard returns at most
    /// 64 MiB of values for one batch, and several nodes may return no more than 192 MiB in all. A
    /// value that does not fit is left empty, with its length in [`Record::omitted`], and can be
    /// read by its version.
    pub outcomes: Vec<Outcome>,
    /// The id of its changeset, if it is one. A changeset that wrote nothing is in no log.
    pub changeset: Option<ChangesetId>,
}
