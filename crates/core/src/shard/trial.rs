//! Tries operations on a copy of one key, by the rules that a shard applies them by.

use std::borrow::Cow;

use asof_format::collection::Collection;
use asof_format::shard::Latest;

use super::collection_rules::{Allowance, MemberEffects};
use super::rules::{Clock, KeyState};
use crate::store::{Value, VersionRef};
use crate::{CacheSettings, Epoch, Op, Outcome, Record, Verdict, Version, WallTime};

/// A key as a transaction sees it. A clone costs little, however large the value is.
#[derive(Clone)]
pub struct Trial(pub Option<Latest>);

impl Trial {
    /// The version numbers in the outcome need not be those that a shard would give.
    pub fn apply(
        &mut self,
        op: &Op,
        (settings, now): (&CacheSettings, WallTime),
        allowance: &mut Allowance,
    ) -> Outcome {
        let current = self.0.as_ref().map(|Latest { stamp, value, .. }| VersionRef {
            stamp: *stamp,
            value: Value::Shared(value),
            origin: None,
        });
        let state = KeyState {
            current,
            last: current.map_or(Version::NONE, |current| current.stamp.version),
            row: settings.bitemporal.then_some(now),
            race_window: settings.race_window,
            clock: Clock { now, epoch: Epoch(0), closed_at: now },
        };
        let (members, mut effects) = (self.members(), MemberEffects::default());
        let decision = if state.concerns_collection(op) {
            let stored = |head: &crate::collection::Head| {
                members.map_or_else(
                    || Cow::Owned(Collection::new(head.kind, Vec::new())),
                    Cow::Borrowed,
                )
            };
            // What it reads goes to no other node, so only the results of writes are limited.
            let mut unlimited = Allowance { returned: usize::MAX, ..*allowance };
            let allowance = if op.is_read() { &mut unlimited } else { &mut *allowance };
            state.decide_on_collection(op, stored, (allowance, true), &mut effects)
        } else {
            state.decide(op, allowance.rewritten)
        };
        let record = |seen: &VersionRef| -> Record {
            seen.record(op.key.clone(), seen.stamp.is_collection().then_some(0))
        };
        let mut outcome =
            Outcome { selected: effects.selected.take(), ..Outcome::new(Verdict::Written, None) };
        let draft = match decision {
            Ok(draft) => draft,
            Err(verdict) => {
                return Outcome { verdict, record: current.as_ref().map(record), ..outcome };
            }
        };
        allowance.rewritten = allowance.rewritten.saturating_sub(draft.copied());
        outcome.record = Some(record(&draft.seen()));
        outcome.previous =
            current.as_ref().filter(|_| op.return_previous).map(record).map(Box::new);
        let members =
            effects.members().or(members.cloned()).filter(|_| draft.stamp.is_collection());
        let is_live = draft.stamp.is_value() && !draft.stamp.expired_by(now);
        self.0 = is_live.then(|| Latest {
            stamp: draft.stamp,
            value: draft.value.into_owned(),
            members,
        });
        outcome
    }

    pub fn members(&self) -> Option<&Collection> {
        self.0.as_ref()?.members.as_ref()
    }
}
