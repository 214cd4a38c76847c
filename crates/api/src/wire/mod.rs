//! Conversions between the vocabulary and its protobuf messages.
//!
//! Most messages have the same fields as their type, so `message!` lists the names once and derives
//! both directions. It names every field of the type, so a new one cannot be forgotten.

mod admin;
mod authorship;
mod inspection;
mod read;
mod stage;
#[cfg(test)]
mod tests;
mod write;

use std::time::Duration;

use asof_types::{
    ChangesetId, Epoch, Error, LeaseId, Result, ShardId, SmallVersion, Version, WallTime,
};
use bytes::Bytes;
use prost_types::Timestamp;

/// A type that travels as `W`.
pub trait Wire<W>: Sized {
    /// Its form on the wire. A request's `cache` is left empty.
    fn into_wire(self) -> W;
    /// Reads it back. Whatever makes no sense is [`Error::Invalid`].
    fn from_wire(wire: W) -> Result<Self>;
}

/// Converts field by field. `text` lists the bytes that travel as a pair of fields.
macro_rules! message {
    ($own:ident <=> $wire:ty { $($field:ident),* } $(text { $($text:ident / $raw:ident),* })?) => {
        impl $crate::Wire<$wire> for $own {
            fn into_wire(self) -> $wire {
                let mut wire = <$wire>::default();
                $(wire.$field = self.$field.into_wire();)*
                $($((wire.$text, wire.$raw) = $crate::wire::split(self.$text);)*)?
                wire
            }

            fn from_wire(wire: $wire) -> asof_types::Result<Self> {
                Ok(Self {
                    $($field: $crate::Wire::from_wire(wire.$field)?,)*
                    $($($text: $crate::wire::join(wire.$text, wire.$raw)?,)*)?
                })
            }
        }
    };
}

/// For a message that is always there in the vocabulary: if it is absent, it reads as an empty one.
macro_rules! always_there {
    ($($own:ty => $wire:ty),* $(,)?) => {$(
        impl $crate::Wire<Option<$wire>> for $own {
            fn into_wire(self) -> Option<$wire> {
                Some($crate::Wire::<$wire>::into_wire(self))
            }

            fn from_wire(wire: Option<$wire>) -> asof_types::Result<Self> {
                $crate::Wire::<$wire>::from_wire(wire.unwrap_or_default())
            }
        }
    )*};
}

/// Converts between two enums whose variants have the same names.
macro_rules! variants {
    ($own:ident <=> $wire:ty { $($variant:ident),* }) => {
        impl $crate::Wire<i32> for $own {
            fn into_wire(self) -> i32 {
                match self { $(Self::$variant => <$wire>::$variant.into(),)* }
            }

            fn from_wire(wire: i32) -> asof_types::Result<Self> {
                match <$wire>::try_from(wire) {
                    $(Ok(<$wire>::$variant) => Ok(Self::$variant),)*
                    Err(_) => Err($crate::wire::invalid(&format!("{wire} is no {}", stringify!($own)))),
                }
            }
        }
    };
}

pub(crate) use {always_there, message, variants};

macro_rules! plain {
    ($($own:ty),*) => {$(
        impl Wire<$own> for $own {
            fn into_wire(self) -> Self {
                self
            }

            fn from_wire(wire: Self) -> Result<Self> {
                Ok(wire)
            }
        }
    )*};
}

macro_rules! numbers {
    ($($own:ident => $wire:ty),*) => {$(
        impl Wire<$wire> for $own {
            fn into_wire(self) -> $wire {
                self.0.into()
            }

            fn from_wire(wire: $wire) -> Result<Self> {
                let too_large = |_| invalid(&format!("{wire} is too large for a {}", stringify!($own)));
                wire.try_into().map(Self).map_err(too_large)
            }
        }
    )*};
}

plain!(bool, u32, u64, i64, String, Bytes);
numbers!(ChangesetId => u64);
numbers!(Epoch => u64, Version => u64, LeaseId => u64, ShardId => u32, SmallVersion => u32);
always_there!(WallTime => Timestamp, Duration => prost_types::Duration);

impl<W, T: Wire<W>> Wire<Option<W>> for Option<T> {
    fn into_wire(self) -> Option<W> {
        self.map(T::into_wire)
    }

    fn from_wire(wire: Option<W>) -> Result<Self> {
        wire.map(T::from_wire).transpose()
    }
}

impl<W, T: Wire<W>> Wire<Vec<W>> for Vec<T> {
    fn into_wire(self) -> Vec<W> {
        self.into_iter().map(T::into_wire).collect()
    }

    fn from_wire(wire: Vec<W>) -> Result<Self> {
        wire.into_iter().map(T::from_wire).collect()
    }
}

impl Wire<Timestamp> for WallTime {
    fn into_wire(self) -> Timestamp {
        let nanos = self.0.rem_euclid(1000) as i32 * 1_000_000;
        Timestamp { seconds: self.0.div_euclid(1000), nanos }
    }

    fn from_wire(wire: Timestamp) -> Result<Self> {
        let millis = i128::from(wire.seconds) * 1000 + i128::from(wire.nanos.div_euclid(1_000_000));
        millis.try_into().map(Self).map_err(|_| invalid("a time is out of range"))
    }
}

impl Wire<prost_types::Duration> for Duration {
    fn into_wire(self) -> prost_types::Duration {
        let seconds = self.as_secs().try_into().unwrap_or(i64::MAX);
        prost_types::Duration { seconds, nanos: self.subsec_nanos() as i32 }
    }

    fn from_wire(wire: prost_types::Duration) -> Result<Self> {
        match (u64::try_from(wire.seconds), u32::try_from(wire.nanos)) {
            (Ok(seconds), Ok(nanos)) => Ok(Self::new(seconds, nanos)),
            _ => Err(invalid("a duration cannot be negative")),
        }
    }
}

/// The pair of fields for some bytes: text if they are that, and raw otherwise.
pub(crate) fn split(bytes: Bytes) -> (String, Bytes) {
    match str::from_utf8(&bytes) {
        Ok(text) => (text.to_owned(), Bytes::new()),
        Err(_) => (String::new(), bytes),
    }
}

pub(crate) fn join(text: String, raw: Bytes) -> Result<Bytes> {
    match (text.is_empty(), raw.is_empty()) {
        (true, _) => Ok(raw),
        (false, true) => Ok(text.into()),
        (false, false) => Err(invalid("give a field as text or as its _bytes twin, not as both")),
    }
}

pub(crate) fn invalid(why: &str) -> Error {
    Error::Invalid(why.to_owned())
}
