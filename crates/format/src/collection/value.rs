//! The value of a collection's version: a head, and then a list of steps.
//!
//! | Value | Its steps |
//! |---|---|
//! | Packed | One for each member |
//! | Spread, as a batch has drafted it | One for each row to write or remove |
//! | Spread, as it is stored | One without a row for each member that this version has changed |

use std::sync::Arc;

use asof_types::{CollectionType, Epoch};
use bytes::Bytes;

use super::members::{Collection, Member, MemberId};
use super::row_key::Generation;
use crate::codec::{Decode, Decoder, Encode, Encoder, FormatError, FormatVersion, layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub kind: CollectionType,
    pub length: u64,
    /// The bytes of all names and values.
    pub bytes: u64,
    /// The id for the next new member. In a list, no element that was pushed is this far from 0.
    pub next_id: MemberId,
    /// The epoch in which the key got this collection.
    pub made_at: Epoch,
    pub spread: Option<Spread>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    pub generation: Generation,
    /// The bytes of the members that this version has replaced or removed.
    pub replaced: u64,
    /// Whether its rows are yet to be written.
    pub is_draft: bool,
}

layout!(struct Head { kind, length, bytes, next_id, made_at, spread });
layout!(struct Spread { generation, replaced, is_draft });

#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub id: MemberId,
    /// The member's row. In a draft, `None` removes it.
    pub row: Option<&'a [u8]>,
    /// False for a member that only moves from a packed value into a row.
    pub is_change: bool,
}

impl Head {
    /// `None` if the value is malformed.
    pub fn of(value: &[u8]) -> Option<Self> {
        Self::decode(&mut Decoder::new(FormatVersion::NEWEST, value)).ok()
    }

    pub fn generation(&self) -> Option<Generation> {
        self.spread.map(|spread| spread.generation)
    }

    /// The steps of a value, as far as they are well formed.
    pub fn steps(value: &[u8]) -> impl Iterator<Item = Step<'_>> {
        let (mut from, mut id) = (Decoder::new(FormatVersion::NEWEST, value), 0_i64);
        let is_sound = Self::decode(&mut from).is_ok();
        std::iter::from_fn(move || {
            let (distance, tag) = <(i64, usize)>::decode(&mut from).ok().filter(|_| is_sound)?;
            let length = (tag / 2).checked_sub(1);
            let row =
                length.map(|length| from.rest.split_off(..length).ok_or(())).transpose().ok()?;
            id = id.wrapping_add(distance);
            Some(Step { id, row, is_change: tag % 2 == 1 })
        })
    }

    pub fn with_steps<'a>(&self, steps: impl Iterator<Item = Step<'a>>) -> Bytes {
        let (mut to, mut last) = (Encoder::new(FormatVersion::NEWEST), 0);
        let write = || -> Result<(), FormatError> {
            self.encode(&mut to)?;
            for Step { id, row, is_change } in steps {
                let tag = 2 * row.map_or(0, |row| row.len() + 1) + usize::from(is_change);
                (id.wrapping_sub(std::mem::replace(&mut last, id)), tag).encode(&mut to)?;
                to.bytes.extend_from_slice(row.unwrap_or_default());
            }
            Ok(())
        };
        // Encoding numbers cannot fail.
        _ = { write }();
        to.bytes.into()
    }
}

impl<'a> Step<'a> {
    pub fn of(member: &'a Member, is_change: bool) -> Self {
        Self { id: member.id, row: Some(member.row()), is_change }
    }
}

impl Collection {
    /// Its packed value.
    pub fn pack(&self, next_id: MemberId) -> Bytes {
        let (length, bytes) = (self.len() as u64, self.bytes());
        let head =
            Head { kind: self.kind, length, bytes, next_id, made_at: Epoch(0), spread: None };
        head.with_steps(self.iter().map(|member| Step::of(member, true)))
    }

    /// The members of a packed value.
    pub fn unpack(kind: CollectionType, value: &Bytes) -> Self {
        Self::new(kind, Member::all_in(value).collect())
    }
}

impl Member {
    /// The members of a packed value, in their order.
    pub fn all_in(value: &Bytes) -> impl Iterator<Item = Arc<Self>> {
        Head::steps(value).filter_map(|step| Self::from_row(step.id, value.slice_ref(step.row?)))
    }
}
