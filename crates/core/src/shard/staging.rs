//! Adds rows to a staged load.

use asof_format::collection::{Collection, Head, Member};
use asof_format::shard::{Raw, RowEffect, StagedRow};
use bytes::Bytes;

use super::rules::{KeyState, unsupported_op};
use super::write::Writer;
use super::{Ops, Reply};
use crate::store::{Form, Kind, Stamp};
use crate::{
    Action, Cause, Condition, Expiry, Fault, LeaseId, Op, Outcome, Verdict, Version,
    collection_json, limits,
};

impl Writer<'_> {
    pub(super) fn stage_rows(mut self, id: LeaseId, chunk: u64, Ops { ops, .. }: &Ops) -> Reply {
        let stages = &self.table.stages;
        let Some(stage) = stages.waiting(id).filter(|_| stages.prepared != Some(id)) else {
            return Reply::NoStage;
        };
        if chunk <= stage.chunk {
            return Reply::Ack;
        }
        let bitemporal = self.table.is_bitemporal();
        let packed = Vec::from_iter(ops.iter().map(packed));
        let faults = ops
            .iter()
            .zip(&packed)
            .map(|(op, it)| unsupported_op(op, bitemporal).or(it.as_ref().err().copied()));
        if let Some((index, fault)) = (0..).zip(faults).find_map(|(at, it)| Some((at, it?))) {
            let outcome = Outcome::new(Verdict::Fault(fault), None);
            return Reply::Rejected { index, outcome: outcome.into() };
        }
        ops.iter().for_each(|op| self.table.fold_key(&op.key));
        if self.recalled.is_none() && ops.iter().any(|op| self.table.must_recall(&op.key)) {
            return Reply::NotRecalled;
        }
        ops.iter()
            .zip(packed.into_iter().flatten())
            .for_each(|(op, it)| self.stage_row(id, op, it));
        self.table.with_stage(id, |stage, _| stage.chunk = chunk);
        Reply::Ack
    }

    fn stage_row(&mut self, id: LeaseId, op: &Op, packed: Option<Bytes>) {
        let (now, yields) = (self.clock.now, op.condition != Condition::Always);
        if yields {
            self.delete_if(&op.key, Cause::Expired, |old| old.expired_by(now));
        }
        let (_, state) = self.key_state(op, None);
        let (mut packed, mut holds) = (packed, state.holds(op));
        let (kind, value, expiry) = match &op.action {
            Action::Put(value, expiry) => (Kind::Value, &value[..], *expiry),
            Action::PutCollection(.., expiry) => {
                (Kind::Value, packed.as_deref().unwrap_or_default(), *expiry)
            }
            Action::Patch(.., expiry) => {
                let patched = self.patched(op, &state);
                holds &= patched.is_some();
                packed = patched.flatten();
                let kept = state.current.and_then(|current| current.stamp.expires_at);
                let expiry = state.resolve(*expiry, kept).map_or(Expiry::Never, Expiry::At);
                match &packed {
                    Some(packed) => (Kind::Value, &packed[..], expiry),
                    None => (Kind::Tombstone, &[][..], Expiry::Never),
                }
            }
            Action::Delete => (Kind::Tombstone, &[][..], Expiry::Never),
            Action::Retract => (Kind::Retraction, &[][..], Expiry::Never),
            _ => return,
        };
        let stamp = Stamp {
            kind,
            version: Version(state.last.0 + 1),
            expires_at: state.resolve(expiry, None),
            source: state.current.and_then(|current| current.stamp.source),
            valid_from: op.valid_from,
            form: if packed.is_some() { Form::Collection } else { Form::String },
            ..Stamp::default()
        };
        let (key, value, ignores_expiry) = (Raw(&op.key), Raw(value), expiry == Expiry::Keep);
        let row =
            StagedRow { key, stamp, effect: RowEffect::Nothing, yields, ignores_expiry, value };
        self.table.with_stage(id, |stage, table| match holds {
            true => stage.set(table, row),
            false => stage.spare(&op.key, op.valid_from),
        });
    }

    /// The value that a load keeps of a collection after the patch `op`, if any member is left. `None`
    /// if the patch does not apply, or leaves too much.
    fn patched(&self, op: &Op, state: &KeyState) -> Option<Option<Bytes>> {
        let value = state.live().unwrap_or_default();
        let members = |head: &Head| self.table.members(&op.key, head, value);
        let (mut allowance, mut effects) = Default::default();
        let draft =
            state.decide_on_collection(op, members, (&mut allowance, true), &mut effects).ok()?;
        let Some(head) = draft.seen().head() else { return Some(None) };
        let packed = effects
            .members()
            .filter(|it| it.bytes() <= limits::BATCH_BYTES as u64)?
            .pack(head.next_id);
        (packed.len() <= limits::BATCH_BYTES).then_some(Some(packed))
    }
}

/// The value that a load keeps of the collection which `op` writes, if it writes one.
fn packed(op: &Op) -> Result<Option<Bytes>, Fault> {
    let Action::PutCollection(kind, json, _) = &op.action else { return Ok(None) };
    let pairs = collection_json::parse(*kind, json).map_err(|_| Fault::NotACollection)?;
    let members = (0..).zip(&pairs).map(|(id, (name, value))| Member::new(id, name, value));
    let members = Collection::new(*kind, members.collect());
    let value = members.pack(pairs.len() as i64);
    let fits = members.iter().all(|member| member.row().len() <= limits::VALUE_BYTES);
    if fits && value.len() <= limits::BATCH_BYTES { Ok(Some(value)) } else { Err(Fault::TooLong) }
}
