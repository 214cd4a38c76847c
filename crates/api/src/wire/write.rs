//! Records, operations and their outcomes.

use std::sync::Arc;

use asof_types::{
    Action, Batch, CollectionInfo, CollectionType, Committed, Condition, Error, Expiry, ExpiryRule,
    Fault, MemberChange, Op, Origin, Outcome, Patch, Record, Result, Verdict, Version,
};

use super::{Wire, always_there, invalid, join, message, split, variants};
use crate::v1::{self, expiry, op, outcome};

message!(Batch <=> v1::BatchRequest { ops, return_outcomes, note, kind, message });
message!(Committed <=> v1::BatchResponse { epoch, outcomes, changeset });
always_there!(Op => v1::Op, Condition => v1::Condition, Expiry => v1::Expiry);

variants!(CollectionType <=> v1::CollectionType { Hash, Set, SortedSet, List });
message!(MemberChange <=> v1::collection::Change { member, before, after, place });

impl Wire<v1::Outcome> for Outcome {
    fn into_wire(self) -> v1::Outcome {
        let (record, previous) = (self.record.into_wire(), self.previous.into_wire());
        v1::Outcome { verdict: self.verdict.into_wire(), record, previous }
    }

    fn from_wire(wire: v1::Outcome) -> Result<Self> {
        let outcome = Self::new(Wire::from_wire(wire.verdict)?, Wire::from_wire(wire.record)?);
        Ok(Self { previous: Wire::from_wire(wire.previous)?, ..outcome })
    }
}

impl Wire<v1::Collection> for Box<CollectionInfo> {
    fn into_wire(self) -> v1::Collection {
        let CollectionInfo { kind, length, changes, .. } = *self;
        let (has_changes, changes) = (changes.is_some(), changes.unwrap_or_default().into_wire());
        v1::Collection { r#type: kind.into_wire(), length, has_changes, changes }
    }

    fn from_wire(wire: v1::Collection) -> Result<Self> {
        let changes = Wire::from_wire(wire.has_changes.then_some(wire.changes))?;
        let (kind, stored) = (Wire::from_wire(wire.r#type)?, Default::default());
        Ok(Box::new(CollectionInfo { kind, length: wire.length, changes, stored }))
    }
}

impl Wire<v1::Record> for Record {
    fn into_wire(self) -> v1::Record {
        let (deleted, author) = (self.is_deleted(), self.author().map(str::to_owned));
        let client = self.origin.as_ref().map(|origin| origin.client.clone());
        let changeset = self.changeset().cloned().into_wire();
        let (key, key_bytes) = split(self.key);
        let (value, value_bytes) = split(self.value.unwrap_or_default());
        v1::Record {
            key,
            key_bytes,
            value,
            value_bytes,
            deleted,
            version: self.version.into_wire(),
            arrived_at: self.arrived_at.into_wire(),
            superseded_at: self.superseded_at.into_wire(),
            source_version: self.source_version.into_wire(),
            expires_at: self.expires_at.into_wire(),
            valid_from: self.valid_from.into_wire(),
            retracted: self.retracted,
            omitted: self.omitted,
            author,
            client,
            changeset,
            cause: self.cause.into_wire(),
            collection: self.collection.into_wire(),
        }
    }

    fn from_wire(wire: v1::Record) -> Result<Self> {
        let changeset = Wire::from_wire(wire.changeset)?;
        let origin = wire.author.zip(wire.client);
        Ok(Self {
            key: join(wire.key, wire.key_bytes)?,
            value: (!wire.deleted).then_some(join(wire.value, wire.value_bytes)?),
            version: Wire::from_wire(wire.version)?,
            arrived_at: Wire::from_wire(wire.arrived_at)?,
            superseded_at: Wire::from_wire(wire.superseded_at)?,
            source_version: Wire::from_wire(wire.source_version)?,
            expires_at: Wire::from_wire(wire.expires_at)?,
            valid_from: Wire::from_wire(wire.valid_from)?,
            retracted: wire.retracted,
            omitted: wire.omitted,
            origin: origin.map(|(author, client)| Arc::new(Origin { author, client, changeset })),
            cause: Wire::from_wire(wire.cause)?,
            collection: Wire::from_wire(wire.collection)?,
        })
    }
}

impl Wire<v1::Record> for Box<Record> {
    fn into_wire(self) -> v1::Record {
        (*self).into_wire()
    }

    fn from_wire(wire: v1::Record) -> Result<Self> {
        Record::from_wire(wire).map(Box::new)
    }
}

impl Wire<v1::Condition> for Condition {
    fn into_wire(self) -> v1::Condition {
        let mut wire = v1::Condition::default();
        match self {
            Self::Always => {}
            Self::Absent => wire.if_absent = true,
            Self::Present => wire.if_present = true,
            Self::Version { version, arrived_at } => {
                wire.if_version = Some(version.0);
                wire.if_arrived = arrived_at.into_wire();
            }
            Self::Newer(source) => wire.if_newer = Some(source.0.into()),
        }
        wire
    }

    fn from_wire(wire: v1::Condition) -> Result<Self> {
        let arrived_at = Wire::from_wire(wire.if_arrived)?;
        match (wire.if_absent, wire.if_present, wire.if_version, wire.if_newer) {
            (false, false, Some(n), None) => Ok(Self::Version { version: Version(n), arrived_at }),
            (_, _, None, _) if wire.if_arrived.is_some() => {
                Err(invalid("if_arrived goes with if_version"))
            }
            (false, false, None, None) => Ok(Self::Always),
            (true, false, None, None) => Ok(Self::Absent),
            (false, true, None, None) => Ok(Self::Present),
            (false, false, None, Some(source)) => Ok(Self::Newer(Version(source).small())),
            _ => Err(invalid("an operation takes one condition at most")),
        }
    }
}

impl Wire<v1::Expiry> for Expiry {
    fn into_wire(self) -> v1::Expiry {
        let kind = match self {
            Self::Never => None,
            Self::At(time) => Some(expiry::Kind::At(time.into_wire())),
            Self::After(span) => Some(expiry::Kind::After(span.into_wire())),
            Self::Keep => Some(expiry::Kind::Keep(true)),
        };
        v1::Expiry { kind }
    }

    fn from_wire(wire: v1::Expiry) -> Result<Self> {
        Ok(match wire.kind {
            None | Some(expiry::Kind::Keep(false)) => Self::Never,
            Some(expiry::Kind::At(time)) => Self::At(Wire::from_wire(time)?),
            Some(expiry::Kind::After(span)) => Self::After(Wire::from_wire(span)?),
            Some(expiry::Kind::Keep(true)) => Self::Keep,
        })
    }
}

// Values go out in their raw field, which saves checking and copying them.
impl Wire<op::Action> for Action {
    fn into_wire(self) -> op::Action {
        let value = String::new();
        match self {
            Self::Put(value_bytes, expiry) => op::Action::Put(op::Put {
                value,
                value_bytes,
                expiry: expiry.into_wire(),
                r#type: None,
            }),
            Self::PutCollection(kind, value_bytes, expiry) => {
                let (expiry, r#type) = (expiry.into_wire(), Some(kind.into_wire()));
                op::Action::Put(op::Put { value, value_bytes, expiry, r#type })
            }
            Self::Patch(Patch { kind, seen_at, changes }, expiry) => op::Action::Patch(op::Patch {
                seen_at: seen_at.into_wire(),
                r#type: kind.into_wire(),
                changes: changes.into_wire(),
                expiry: expiry.into_wire(),
            }),
            Self::Delete => op::Action::Delete(v1::Empty {}),
            // The last two never leave a cluster.
            Self::Read | Self::Members(..) | Self::Release(_) => op::Action::Read(v1::Empty {}),
            Self::Increment(step) => op::Action::Increment(step),
            Self::IncrementDecimal(step) => op::Action::IncrementDecimal(step),
            Self::Append(value_bytes) => op::Action::Append(op::Append { value, value_bytes }),
            Self::Expire(expiry, ExpiryRule { if_expiring, if_later }) => {
                op::Action::Expire(op::Expire { expiry: expiry.into_wire(), if_expiring, if_later })
            }
            Self::Retract => op::Action::Retract(v1::Empty {}),
        }
    }

    fn from_wire(wire: op::Action) -> Result<Self> {
        Ok(match wire {
            op::Action::Put(put) => Self::put(
                Wire::from_wire(put.r#type)?,
                join(put.value, put.value_bytes)?,
                Wire::from_wire(put.expiry)?,
            ),
            op::Action::Patch(op::Patch { r#type, seen_at, changes, expiry }) => {
                let (kind, changes) = (Wire::from_wire(r#type)?, Wire::from_wire(changes)?);
                Self::Patch(
                    Patch { kind, seen_at: Wire::from_wire(seen_at)?, changes },
                    Wire::from_wire(expiry)?,
                )
            }
            op::Action::Delete(_) => Self::Delete,
            op::Action::Read(_) => Self::Read,
            op::Action::Increment(step) => Self::Increment(step),
            op::Action::IncrementDecimal(step) => Self::IncrementDecimal(step),
            op::Action::Append(append) => Self::Append(join(append.value, append.value_bytes)?),
            op::Action::Expire(op::Expire { expiry, if_expiring, if_later }) => {
                Self::Expire(Wire::from_wire(expiry)?, ExpiryRule { if_expiring, if_later })
            }
            op::Action::Retract(_) => Self::Retract,
        })
    }
}

impl Wire<v1::Op> for Op {
    fn into_wire(self) -> v1::Op {
        v1::Op {
            key: String::new(),
            key_bytes: self.key,
            action: Some(self.action.into_wire()),
            condition: self.condition.into_wire(),
            valid_from: self.valid_from.into_wire(),
            return_previous: self.return_previous,
            optional: self.optional,
        }
    }

    fn from_wire(wire: v1::Op) -> Result<Self> {
        let action = wire.action.ok_or_else(|| invalid("an operation needs an action"))?;
        let mut op = Self::new(join(wire.key, wire.key_bytes)?, Wire::from_wire(action)?);
        op.condition = Wire::from_wire(wire.condition)?;
        op.valid_from = Wire::from_wire(wire.valid_from)?;
        op.return_previous = wire.return_previous;
        op.optional = wire.optional;
        Ok(op)
    }
}

impl From<v1::PutRequest> for v1::WriteRequest {
    fn from(put: v1::PutRequest) -> Self {
        let v1::PutRequest {
            cache,
            key,
            key_bytes,
            value,
            value_bytes,
            condition,
            ttl,
            valid_from,
            message,
        } = put;
        let expiry = Some(v1::Expiry { kind: ttl.map(expiry::Kind::After) });
        let action = Some(op::Action::Put(op::Put { value, value_bytes, expiry, r#type: None }));
        let op = v1::Op { key, key_bytes, action, condition, valid_from, ..Default::default() };
        Self { cache, op: Some(op), message }
    }
}

impl From<v1::DeleteRequest> for v1::WriteRequest {
    fn from(
        v1::DeleteRequest { cache, key, key_bytes, condition, valid_from, message }: v1::DeleteRequest,
    ) -> Self {
        let action = Some(op::Action::Delete(v1::Empty {}));
        let op = v1::Op { key, key_bytes, action, condition, valid_from, ..Default::default() };
        Self { cache, op: Some(op), message }
    }
}

impl Wire<i32> for Verdict {
    fn into_wire(self) -> i32 {
        use outcome::Verdict as V;
        i32::from(match self {
            Self::Written => V::Written,
            Self::Unchanged => V::Unchanged,
            Self::Refused => V::Refused,
            Self::Fault(Fault::NotAnInteger) => V::NotAnInteger,
            Self::Fault(Fault::NotANumber) => V::NotANumber,
            Self::Fault(Fault::Overflow) => V::Overflow,
            Self::Fault(Fault::TooLong) => V::TooLong,
            Self::Fault(Fault::NotBitemporal) => V::NotBitemporal,
            Self::Fault(Fault::Bitemporal) => V::Bitemporal,
            Self::Fault(Fault::WrongType) => V::WrongType,
            Self::Fault(Fault::NotACollection) => V::NotACollection,
        })
    }

    fn from_wire(wire: i32) -> Result<Self> {
        use outcome::Verdict as V;
        Ok(match V::try_from(wire) {
            Ok(V::Written) => Self::Written,
            Ok(V::Unchanged) => Self::Unchanged,
            Ok(V::Refused) => Self::Refused,
            Ok(V::NotAnInteger) => Self::Fault(Fault::NotAnInteger),
            Ok(V::NotANumber) => Self::Fault(Fault::NotANumber),
            Ok(V::Overflow) => Self::Fault(Fault::Overflow),
            Ok(V::TooLong) => Self::Fault(Fault::TooLong),
            Ok(V::NotBitemporal) => Self::Fault(Fault::NotBitemporal),
            Ok(V::Bitemporal) => Self::Fault(Fault::Bitemporal),
            Ok(V::WrongType) => Self::Fault(Fault::WrongType),
            Ok(V::NotACollection) => Self::Fault(Fault::NotACollection),
            Ok(V::Unspecified) | Err(_) => {
                return Err(Error::Unknown(format!("this client does not know verdict {wire}")));
            }
        })
    }
}
