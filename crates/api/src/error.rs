//! An [`Error`] as a gRPC status: a code for any client, and the error itself in the details.

use asof_types::{Error, OutOfRange, Record, Result, Thing};
use bytes::Bytes;
use prost::Message;
use prost_types::Any;
use tonic::{Code, Status};

use crate::v1::error::{Kind, Named};
use crate::wire::{invalid, join, message, split, variants};
use crate::{Wire, v1};

const TYPE_URL: &str = "type.googleapis.com/asof.v1.Error";

// Many clients take no more than 8 KiB of metadata, and escaping triples a message.
const MESSAGE_BYTES: usize = 1 << 10;
const TEXT_BYTES: usize = 2 << 10;
const KEY_OR_VALUE_BYTES: usize = 512;

/// `google.rpc.Status`, the envelope in which tools expect details.
#[derive(Clone, PartialEq, Message)]
struct Details {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(string, tag = "2")]
    message: String,
    #[prost(message, repeated, tag = "3")]
    details: Vec<Any>,
}

/// The status that tells of `error`. What is too long for metadata is cut.
pub fn status_of(error: Error) -> Status {
    status_with(
        match error {
            Error::NotFound(..) => Code::NotFound,
            Error::Exists(..) => Code::AlreadyExists,
            Error::Invalid(_) => Code::InvalidArgument,
            Error::Refused { .. } | Error::CheckFailed(_) => Code::FailedPrecondition,
            Error::TooOld(_) | Error::TooNew(_) => Code::OutOfRange,
            Error::Unavailable(_) => Code::Unavailable,
            Error::Unknown(_) => Code::Unknown,
            Error::Denied(_) => Code::PermissionDenied,
            Error::OverLimit(_) | Error::Full(_) => Code::ResourceExhausted,
            Error::Damaged(_) => Code::DataLoss,
        },
        error,
    )
}

/// Like [`status_of`], with a code of the caller's choice.
pub fn status_with(code: Code, error: Error) -> Status {
    let error = shortened(error);
    let message = cut(error.to_string(), MESSAGE_BYTES);
    let wire: v1::Error = error.into_wire();
    let details = vec![Any { type_url: TYPE_URL.into(), value: wire.encode_to_vec() }];
    let envelope = Details { code: code.into(), message: message.clone(), details };
    Status::with_details(code, message, envelope.encode_to_vec().into())
}

/// The error that a node put in `status`. There is none if the call broke down on its way.
pub fn error_of(status: &Status) -> Option<Error> {
    let envelope = Details::decode(status.details()).ok()?;
    let detail = envelope.details.iter().find(|detail| detail.type_url == TYPE_URL)?;
    Error::from_wire(v1::Error::decode(detail.value.as_slice()).ok()?).ok()
}

fn cut(mut text: String, limit: usize) -> String {
    if text.len() > limit {
        text.truncate(text.floor_char_boundary(limit));
        text.push('…');
    }
    text
}

fn shortened(mut error: Error) -> Error {
    match &mut error {
        Error::NotFound(_, text)
        | Error::Exists(_, text)
        | Error::Invalid(text)
        | Error::TooOld(OutOfRange { asked: text, .. })
        | Error::TooNew(OutOfRange { asked: text, .. })
        | Error::Unavailable(text)
        | Error::Unknown(text)
        | Error::Denied(text)
        | Error::OverLimit(text)
        | Error::Full(text)
        | Error::CheckFailed(text)
        | Error::Damaged(text) => *text = cut(std::mem::take(text), TEXT_BYTES),
        Error::Refused { key, current } => {
            key.truncate(KEY_OR_VALUE_BYTES);
            if let Some(record) = current {
                record.key.truncate(KEY_OR_VALUE_BYTES);
                if let Some(value) = &mut record.value {
                    record.omitted += value.len().saturating_sub(KEY_OR_VALUE_BYTES) as u32;
                    value.truncate(KEY_OR_VALUE_BYTES);
                }
            }
        }
    }
    error
}

impl v1::Refusal {
    /// The message for [`Error::Refused`].
    pub fn new(key: Bytes, current: Option<Box<Record>>) -> Self {
        let (key, key_bytes) = split(key);
        Self { key, key_bytes, current: current.into_wire() }
    }

    /// The [`Error::Refused`] that it tells of.
    pub fn into_error(self) -> Result<Error> {
        let key = join(self.key, self.key_bytes)?;
        Ok(Error::Refused { key, current: Wire::from_wire(self.current)? })
    }
}

message!(OutOfRange <=> v1::error::OutOfRange { asked, horizon, read_time });
variants!(Thing <=> v1::error::named::Thing {
    Key, Version, Cache, Snapshot, Lease, Node, Changeset, Stage, Erasure, Connection
});

impl Wire<v1::Error> for Error {
    fn into_wire(self) -> v1::Error {
        let named = |thing: Thing, name| Named { thing: thing.into_wire(), name };
        let kind = match self {
            Self::NotFound(thing, name) => Kind::NotFound(named(thing, name)),
            Self::Exists(thing, name) => Kind::Exists(named(thing, name)),
            Self::Invalid(why) => Kind::Invalid(why),
            Self::Refused { key, current } => Kind::Refused(v1::Refusal::new(key, current)),
            Self::TooOld(range) => Kind::TooOld(range.into_wire()),
            Self::TooNew(range) => Kind::TooNew(range.into_wire()),
            Self::Unavailable(why) => Kind::Unavailable(why),
            Self::Unknown(why) => Kind::Unknown(why),
            Self::Denied(why) => Kind::Denied(why),
            Self::OverLimit(why) => Kind::OverLimit(why),
            Self::Full(why) => Kind::Full(why),
            Self::Damaged(why) => Kind::Damaged(why),
            Self::CheckFailed(why) => Kind::CheckFailed(why),
        };
        v1::Error { kind: Some(kind) }
    }

    fn from_wire(wire: v1::Error) -> Result<Self> {
        Ok(match wire.kind.ok_or_else(|| invalid("an error of an unknown kind"))? {
            Kind::NotFound(named) => Self::NotFound(Wire::from_wire(named.thing)?, named.name),
            Kind::Exists(named) => Self::Exists(Wire::from_wire(named.thing)?, named.name),
            Kind::Invalid(why) => Self::Invalid(why),
            Kind::Refused(refusal) => refusal.into_error()?,
            Kind::TooOld(range) => Self::TooOld(Wire::from_wire(range)?),
            Kind::TooNew(range) => Self::TooNew(Wire::from_wire(range)?),
            Kind::Unavailable(why) => Self::Unavailable(why),
            Kind::Unknown(why) => Self::Unknown(why),
            Kind::Denied(why) => Self::Denied(why),
            Kind::OverLimit(why) => Self::OverLimit(why),
            Kind::Full(why) => Self::Full(why),
            Kind::Damaged(why) => Self::Damaged(why),
            Kind::CheckFailed(why) => Self::CheckFailed(why),
        })
    }
}
