//! What one operation does to a key that holds a collection, or is to hold one.

use std::borrow::Cow;

use asof_format::collection::{Change, Collection, Head, Spread};
use bytes::Bytes;

use super::rules::{Draft, KeyState};
use crate::collection::Edit;
use crate::member_op::Selected;
use crate::store::{Form, Kind, Stamp};
use crate::{Action, Fault, Op, Patch, Verdict, collection_json, limits};

/// What is left of the limits on one batch in one shard. A small batch can return or copy one large
/// value many times.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub(super) returned: usize,
    pub(super) rewritten: usize,
}

impl Default for Allowance {
    fn default() -> Self {
        Self { returned: limits::BATCH_BYTES, rewritten: limits::REWRITTEN_BYTES }
    }
}

/// What an operation on a collection has found and changed, besides its version.
#[derive(Default)]
pub(super) struct MemberEffects {
    pub selected: Option<Box<Selected>>,
    /// The collection before, and its changes, if those are wanted.
    pub edited: Option<(Collection, Vec<Change>)>,
}

impl MemberEffects {
    /// The members afterwards, if they have changed.
    pub(super) fn members(&mut self) -> Option<Collection> {
        let (mut members, changes) = self.edited.take()?;
        changes.iter().for_each(|change| members.apply(change));
        Some(members)
    }
}

impl KeyState<'_> {
    #[inline(always)]
    pub(super) fn concerns_collection(&self, op: &Op) -> bool {
        op.action.is_on_collection()
            || self.current.is_some_and(|current| current.stamp.form != Form::String)
    }

    /// [`KeyState::decide`], where that concerns a collection. `members` gives those of the key.
    #[cold]
    pub(super) fn decide_on_collection<'o, 'm>(
        &self,
        op: &'o Op,
        members: impl FnOnce(&Head) -> Cow<'m, Collection>,
        (allowance, keeps_members): (&mut Allowance, bool),
        effects: &mut MemberEffects,
    ) -> Result<Draft<'o>, Verdict> {
        self.check(op)?;
        let head = self.current.and_then(|current| current.head());
        let mut expires_at = self.current.and_then(|current| current.stamp.expires_at);
        let is_of = |kind| head.is_some_and(|head| head.kind == kind);
        let kind = match op.action {
            Action::Members(kind, _) if is_of(kind) || self.live().is_none() => kind,
            _ if op.return_previous && head.is_some() && !op.is_read() => {
                return Err(Verdict::Fault(Fault::WrongType));
            }
            Action::PutCollection(kind, ..) => kind,
            Action::Patch(Patch { kind, seen_at, .. }, _)
                if is_of(kind) && head.is_some_and(|head| head.made_at <= seen_at) =>
            {
                kind
            }
            Action::Patch(..) => return Err(Verdict::Refused),
            Action::Expire(..) => {
                return self.decide(op, allowance.rewritten).map(|it| unchanged_members(it, head));
            }
            Action::Put(..)
            | Action::Delete
            | Action::Read
            | Action::Retract
            | Action::Release(_) => {
                return self.decide(op, allowance.rewritten);
            }
            _ => return Err(Verdict::Fault(Fault::WrongType)),
        };
        let head = head.filter(|_| is_of(kind));
        let before =
            head.as_ref().map_or_else(|| Cow::Owned(Collection::new(kind, Vec::new())), members);
        let mut edit = Edit::new(&before, head);
        if let Action::Members(_, op) = &op.action {
            let selected = edit.run(op, allowance.returned).map_err(Verdict::Fault)?;
            allowance.returned = allowance.returned.saturating_sub(selected.size());
            effects.selected = Some(selected.into());
        } else if let Action::PutCollection(_, json, expiry) = &op.action {
            let wanted = collection_json::parse(kind, json);
            edit.replace_all(&wanted.map_err(|_| Verdict::Fault(Fault::NotACollection))?);
            expires_at = self.resolve(*expiry, expires_at);
        } else if let Action::Patch(patch, expiry) = &op.action {
            edit.patch(&patch.changes)?;
            expires_at = self.resolve(*expiry, expires_at);
        }
        if !edit.writes() {
            return Err(Verdict::Unchanged);
        }
        let tombstone = self.next_stamp(op, Kind::Tombstone, None);
        let (stamp, value) = match edit.value(tombstone.arrived_at, tombstone.version) {
            None => (tombstone, Bytes::new()),
            Some(value)
                if value.len() > allowance.rewritten.min(limits::BATCH_BYTES)
                    || !edit.has_short_members() =>
            {
                return Err(Verdict::Fault(Fault::TooLong));
            }
            Some(value) => (
                Stamp { kind: Kind::Value, form: Form::Collection, expires_at, ..tombstone },
                value,
            ),
        };
        if keeps_members {
            let changes = edit.into_changes();
            effects.edited = Some((before.into_owned(), changes));
        }
        Ok(Draft { stamp, value: Cow::Owned(value), origin: Cow::Borrowed(&op.origin) })
    }
}

/// Turns the draft that gives a value another expiry into that of a collection.
fn unchanged_members(mut draft: Draft<'_>, head: Option<Head>) -> Draft<'_> {
    if let Some(head) = head.filter(|_| draft.stamp.is_value()) {
        draft.stamp.form = Form::Collection;
        if let Some(spread) = head.spread {
            let spread = Some(Spread { replaced: 0, is_draft: false, ..spread });
            draft.value = Cow::Owned(Head { spread, ..head }.with_steps([].into_iter()));
        }
    }
    draft
}
