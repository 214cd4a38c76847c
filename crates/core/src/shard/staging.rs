//! Adds rows to a staged load.

use asof_format::shard::{Raw, RowEffect, StagedRow};

use super::rules::unsupported_op;
use super::write::Writer;
use super::{Ops, Reply};
use crate::store::{Kind, Stamp};
use crate::{Action, Cause, Condition, Expiry, LeaseId, Op, Outcome, Verdict, Version};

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
        let faults = ops.iter().map(|op| unsupported_op(op, bitemporal));
        if let Some((index, fault)) = (0..).zip(faults).find_map(|(at, it)| Some((at, it?))) {
            let outcome = Outcome { verdict: Verdict::Fault(fault), record: None, previous: None };
            return Reply::Rejected { index, outcome: outcome.into() };
        }
        ops.iter().for_each(|op| self.table.fold_key(&op.key));
        if self.recalled.is_none() && ops.iter().any(|op| self.table.must_recall(&op.key)) {
            return Reply::NotRecalled;
        }
        ops.iter().for_each(|op| self.stage_row(id, op));
        self.table.with_stage(id, |stage, _| stage.chunk = chunk);
        Reply::Ack
    }

    fn stage_row(&mut self, id: LeaseId, op: &Op) {
        let (now, yields) = (self.clock.now, op.condition != Condition::Always);
        if yields {
            self.delete_if(&op.key, Cause::Expired, |old| old.expired_by(now));
        }
        let (_, state) = self.key_state(op, None);
        let (kind, value, expiry) = match &op.action {
            Action::Put(value, expiry) => (Kind::Value, &value[..], *expiry),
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
            ..Stamp::default()
        };
        let (key, value, ignores_expiry) = (Raw(&op.key), Raw(value), expiry == Expiry::Keep);
        let row =
            StagedRow { key, stamp, effect: RowEffect::Nothing, yields, ignores_expiry, value };
        let holds = state.holds(op);
        self.table.with_stage(id, |stage, table| match holds {
            true => stage.set(table, row),
            false => stage.spare(&op.key, op.valid_from),
        });
    }
}
