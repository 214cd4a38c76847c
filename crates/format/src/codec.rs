//! Turns values into bytes and back, in a given format version.
//!
//! Numbers and text are encoded by postcard. As in postcard, a struct is its fields in order, an
//! enum is a tag and then its fields, and a list is its length and then its items. Serde cannot
//! omit a field for an older reader, which is why [`layout!`] replaces its derive.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use asof_types::Origin;
use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};

/// The version of a data folder, its log and checkpoints, and the messages between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FormatVersion(pub u32);

impl FormatVersion {
    /// Release 0.1.0.
    pub const V1: Self = Self(1);
    pub const V2: Self = Self(2);
    /// The newest that this release reads and writes.
    pub const NEWEST: Self = Self::V2;

    /// Refuses a version that this release does not know.
    pub fn known(self) -> Result<Self, FormatError> {
        let is_known = (Self::V1..=Self::NEWEST).contains(&self);
        is_known.then_some(self).ok_or(FormatError::UnknownVersion(self))
    }
}

impl Default for FormatVersion {
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for FormatVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error(transparent)]
    Postcard(#[from] postcard::Error),
    #[error("{0} has no variant {1}")]
    UnknownTag(&'static str, u32),
    #[error("it has format {0}, which needs a newer release of asof")]
    UnknownVersion(FormatVersion),
    #[error("format {1} has no {0}; finish the upgrade first")]
    Inexpressible(&'static str, FormatVersion),
    #[error("{0}")]
    Invalid(&'static str),
}

impl From<FormatError> for std::io::Error {
    fn from(error: FormatError) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, error)
    }
}

pub struct Encoder {
    pub version: FormatVersion,
    pub bytes: Vec<u8>,
    /// The origins that have been written in full, to which later ones can refer.
    pub(crate) origins: Vec<Arc<Origin>>,
}

pub struct Decoder<'a> {
    pub version: FormatVersion,
    /// What has not been read yet.
    pub rest: &'a [u8],
    pub(crate) origins: Vec<Arc<Origin>>,
}

impl<'a> Decoder<'a> {
    /// Reads what one [`Encoder`] wrote, from its start.
    pub fn new(version: FormatVersion, rest: &'a [u8]) -> Self {
        Self { version, rest, origins: Vec::new() }
    }
}

pub trait Encode {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError>;
}

pub trait Decode<'a>: Sized {
    fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError>;
}

pub fn encode(value: &impl Encode, version: FormatVersion) -> Result<Vec<u8>, FormatError> {
    let mut encoder = Encoder::new(version);
    value.encode(&mut encoder).map(|()| encoder.bytes)
}

pub fn decode<'a, T: Decode<'a>>(rest: &'a [u8], version: FormatVersion) -> Result<T, FormatError> {
    T::decode(&mut Decoder::new(version, rest))
}

impl Encoder {
    pub fn new(version: FormatVersion) -> Self {
        Self { version, bytes: Vec::new(), origins: Vec::new() }
    }

    /// Starts afresh, and keeps the buffer.
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.origins.clear();
    }

    /// Fails if the target version is older than `since`, the version that introduced `what`.
    pub(crate) fn require(&self, since: u32, what: &'static str) -> Result<(), FormatError> {
        (self.version.0 >= since)
            .then_some(())
            .ok_or(FormatError::Inexpressible(what, self.version))
    }
}

/// Defines a type's encoding. It must list every field and variant, so a new one does not compile
/// until it is added to the layout.
///
/// A field marked `since 2` is omitted from version 1, where encoding fails unless it has its
/// default value. One marked `hint 2` is omitted whatever its value. Both decode from version 1 as
/// their default.
macro_rules! layout {
    (struct $name:ty { $($field:ident $($rule:ident $since:literal)?),* $(,)? }) => {
        impl<'a> $crate::Encode for $name {
            #[inline]
            fn encode(&self, _to: &mut $crate::Encoder) -> Result<(), $crate::FormatError> {
                let Self { $($field),* } = self;
                $($crate::codec::layout!(@put _to $field $($rule $since)?);)*
                Ok(())
            }
        }

        impl<'a> $crate::Decode<'a> for $name {
            #[inline]
            fn decode(_from: &mut $crate::Decoder<'a>) -> Result<Self, $crate::FormatError> {
                Ok(Self { $($field: $crate::codec::layout!(@take _from $field $($since)?)),* })
            }
        }
    };
    (enum $name:ty { $(
        $tag:literal $variant:ident $(($($item:ident),*))?
            $({ $($field:ident $($rule:ident $from:literal)?),* })? $(since $since:literal)?
    ),* $(,)? }) => {
        impl<'a> $crate::Encode for $name {
            #[inline]
            fn encode(&self, to: &mut $crate::Encoder) -> Result<(), $crate::FormatError> {
                match self {$(
                    Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        $(to.require($since, stringify!($variant))?;)?
                        <u32 as $crate::Encode>::encode(&$tag, to)?;
                        $($($crate::Encode::encode($item, to)?;)*)?
                        $($($crate::codec::layout!(@put to $field $($rule $from)?);)*)?
                    }
                )*}
                Ok(())
            }
        }

        impl<'a> $crate::Decode<'a> for $name {
            #[inline]
            fn decode(from: &mut $crate::Decoder<'a>) -> Result<Self, $crate::FormatError> {
                Ok(match <u32 as $crate::Decode>::decode(from)? {
                    $($tag $(if from.version.0 >= $since)? => Self::$variant
                        $(($($crate::codec::layout!(@take from $item)),*))?
                        $({ $($field: $crate::codec::layout!(@take from $field $($from)?)),* })?,
                    )*
                    tag => return Err($crate::FormatError::UnknownTag(stringify!($name), tag)),
                })
            }
        }
    };
    (newtype $($name:ty),*) => {$(
        impl $crate::Encode for $name {
            #[inline]
            fn encode(&self, to: &mut $crate::Encoder) -> Result<(), $crate::FormatError> {
                $crate::Encode::encode(&self.0, to)
            }
        }

        impl<'a> $crate::Decode<'a> for $name {
            #[inline]
            fn decode(from: &mut $crate::Decoder<'a>) -> Result<Self, $crate::FormatError> {
                $crate::Decode::decode(from).map(Self)
            }
        }
    )*};
    (@put $to:ident $field:ident) => {
        $crate::Encode::encode($field, $to)?
    };
    (@put $to:ident $field:ident since $since:literal) => {
        if $to.version.0 >= $since || !$crate::codec::is_default($field) {
            $to.require($since, stringify!($field))?;
            $crate::Encode::encode($field, $to)?;
        }
    };
    (@put $to:ident $field:ident hint $since:literal) => {
        if $to.version.0 >= $since {
            $crate::Encode::encode($field, $to)?;
        }
    };
    (@take $from:ident $field:ident) => {
        $crate::Decode::decode($from)?
    };
    (@take $from:ident $field:ident $since:literal) => {
        if $from.version.0 >= $since { $crate::Decode::decode($from)? } else { Default::default() }
    };
}
pub(crate) use layout;

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

macro_rules! in_postcard {
    ($($name:ty),*) => {$(
        impl<'a> Encode for $name {
            #[inline]
            fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
                postcard::to_io(self, &mut to.bytes)?;
                Ok(())
            }
        }

        impl<'a> Decode<'a> for $name {
            #[inline]
            fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError> {
                let value;
                (value, from.rest) = postcard::take_from_bytes(from.rest)?;
                Ok(value)
            }
        }
    )*};
}

in_postcard!(bool, u8, u16, u32, u64, u128, usize, i64, String, Bytes, Raw<'a>);
in_postcard!(Duration, [Duration; 3], [u64; 2], [u64; 4], FormatVersion);

/// A byte slice that is decoded without a copy and encoded in one write. By default, serde would
/// encode a slice byte by byte.
#[derive(Clone, Copy, Deserialize)]
pub struct Raw<'a>(pub &'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// A list grows as its items are decoded, so a corrupt length cannot cause a large allocation.
macro_rules! list {
    ($($name:ty: $item:ty where $($part:ident $(: $bound:ident)?),*;)*) => {$(
        impl<$($part: Encode),*> Encode for $name {
            fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
                self.len().encode(to)?;
                self.iter().try_for_each(|item| item.encode(to))
            }
        }

        impl<'a, $($part: Decode<'a> $(+ $bound)?),*> Decode<'a> for $name {
            fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError> {
                (0..usize::decode(from)?).map(|_| <$item>::decode(from)).collect()
            }
        }
    )*};
}

list! {
    VecDeque<T>: T where T;
    BTreeSet<T>: T where T: Ord;
    BTreeMap<K, V>: (K, V) where K: Ord, V;
}

impl<T: Encode> Encode for Vec<T> {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        self.len().encode(to)?;
        self.iter().try_for_each(|item| item.encode(to))
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Vec<T> {
    /// Short lists, by far the most common, are allocated with their exact capacity.
    fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError> {
        let length = usize::decode(from)?;
        let mut items = Self::with_capacity(length.min(256));
        for _ in 0..length {
            items.push(T::decode(from)?);
        }
        Ok(items)
    }
}

macro_rules! pointer {
    ($($name:ident),*) => {$(
        impl<T: Encode> Encode for $name<T> {
            fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
                T::encode(self, to)
            }
        }

        impl<'a, T: Decode<'a>> Decode<'a> for $name<T> {
            fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError> {
                T::decode(from).map(Self::new)
            }
        }
    )*};
}

pointer!(Box, Arc);

impl<T: Encode> Encode for &T {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        T::encode(self, to)
    }
}

impl<A: Encode, B: Encode> Encode for (A, B) {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        self.0.encode(to)?;
        self.1.encode(to)
    }
}

impl<'a, A: Decode<'a>, B: Decode<'a>> Decode<'a> for (A, B) {
    fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError> {
        Ok((A::decode(from)?, B::decode(from)?))
    }
}

impl<T: Encode> Encode for Option<T> {
    #[inline]
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        self.is_some().encode(to)?;
        self.iter().try_for_each(|value| value.encode(to))
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Option<T> {
    #[inline]
    fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError> {
        bool::decode(from)?.then(|| T::decode(from)).transpose()
    }
}

impl<T: Encode, E: Encode> Encode for Result<T, E> {
    fn encode(&self, to: &mut Encoder) -> Result<(), FormatError> {
        match self {
            Ok(value) => (false, value).encode(to),
            Err(error) => (true, error).encode(to),
        }
    }
}

impl<'a, T: Decode<'a>, E: Decode<'a>> Decode<'a> for Result<T, E> {
    fn decode(from: &mut Decoder<'a>) -> Result<Self, FormatError> {
        Ok(if bool::decode(from)? { Err(E::decode(from)?) } else { Ok(T::decode(from)?) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: FormatVersion = FormatVersion::V1;
    const V2: FormatVersion = FormatVersion::V2;

    #[derive(Debug, Default, PartialEq)]
    struct Grown {
        old: u32,
        needed: u32,
        nice: u32,
    }
    layout!(struct Grown { old, needed since 2, nice hint 2 });

    #[derive(Debug, PartialEq)]
    enum Choice {
        Old(u32),
        New { text: String },
    }
    layout!(enum Choice { 0 Old(number), 1 New { text } since 2 });

    #[test]
    fn an_older_version_leaves_out_a_hint_and_refuses_to_lose_anything_else() {
        let hinted = Grown { old: 7, needed: 0, nice: 9 };
        assert_eq!(encode(&hinted, V1).unwrap(), [7]);
        assert_eq!(decode(&[7], V1), Ok(Grown { old: 7, ..Grown::default() }));
        assert_eq!(decode(&encode(&hinted, V2).unwrap(), V2), Ok(hinted));

        let error = encode(&Grown { needed: 1, ..Grown::default() }, V1).unwrap_err();
        assert_eq!(error.to_string(), "format 1 has no needed; finish the upgrade first");
    }

    #[test]
    fn a_new_variant_is_neither_written_nor_read_in_an_older_version() {
        let new = Choice::New { text: "a".into() };
        assert_eq!(encode(&new, V1), Err(FormatError::Inexpressible("New", V1)));
        assert_eq!(encode(&new, V2).unwrap(), [1, 1, b'a']);
        assert_eq!(decode::<Choice>(&[1, 1, b'a'], V1), Err(FormatError::UnknownTag("Choice", 1)));
        assert_eq!(decode(&[0, 5], V1), Ok(Choice::Old(5)));
    }
}
