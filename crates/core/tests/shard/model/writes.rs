//! Operations, tried on a copy of the whole model.

use asof_core::shard::{Ops, Reply};
use asof_core::{
    Action, Cause, Condition, Epoch, Expiry, Fault, Op, Outcome, Record, Verdict, Version, WallTime,
};
use bytes::Bytes;

use super::{Model, Row, expired};

impl Model {
    /// The reply to `ops`, and what they would write.
    pub(super) fn attempt(&mut self, ops: &Ops, now: WallTime) -> (Reply, Vec<Row>) {
        if self.cache.dropped {
            return (Reply::NoCache, Vec::new());
        }
        if ops.ops.iter().any(|op| self.is_locked(&op.key)) {
            return (Reply::Locked, Vec::new());
        }
        let (mut copy, mut writes, mut outcomes) = (self.clone(), Vec::<Row>::new(), Vec::new());
        for (index, op) in ops.ops.iter().enumerate() {
            let before = copy.versions();
            copy.delete_if(&op.key, Cause::Expired, |old| expired(old, now));
            if writes.iter().all(|row| row.record.key != op.key) {
                self.delete_if(&op.key, Cause::Expired, |old| expired(old, now));
            } else if copy.versions() > before {
                writes.extend(copy.keys[&op.key].last().cloned());
            }
            let current = copy.current(op).map(|row| row.record.clone());
            outcomes.push(match copy.decide(op, now) {
                Ok(row) => {
                    copy.store(row.clone(), self.write_time);
                    writes.push(row.clone());
                    let previous = current.filter(|_| op.return_previous).map(|old| {
                        let stored = copy.keys[&op.key].iter().map(|row| &row.record);
                        Box::new(stored.rev().find(|r| r.version == old.version).unwrap().clone())
                    });
                    Outcome {
                        verdict: Verdict::Written,
                        record: Some(row.record),
                        previous,
                        selected: None,
                    }
                }
                Err(verdict) if verdict == Verdict::Unchanged || op.optional => {
                    Outcome { verdict, record: current, previous: None, selected: None }
                }
                Err(verdict) => {
                    let record = self.current(op).map(|row| row.record.clone());
                    let outcome =
                        Box::new(Outcome { verdict, record, previous: None, selected: None });
                    return (Reply::Rejected { index: index as u32, outcome }, Vec::new());
                }
            });
        }
        outcomes.retain(|_| ops.return_outcomes);
        (Reply::Done { write_time: self.write_time, outcomes }, writes)
    }

    pub(super) fn delete_if(&mut self, key: &Bytes, cause: Cause, test: impl Fn(&Record) -> bool) {
        let Some(mut row) = self.keys.get(key).and_then(|rows| rows.last().cloned()) else {
            return;
        };
        let may = !self.is_locked(key) && !self.cache.dropped && !self.cache.settings.bitemporal;
        if may && !row.record.is_deleted() && test(&row.record) {
            row.record.version.0 += 1;
            (row.record.value, row.record.expires_at) = (None, None);
            (row.record.origin, row.record.cause) = (None, Some(cause));
            self.store(row, self.write_time);
        }
    }

    fn current(&self, op: &Op) -> Option<&Row> {
        self.in_force(&op.key, Epoch(u64::MAX), op.valid_from.unwrap_or(self.closed_at))
    }

    fn holds(&self, op: &Op, now: WallTime) -> bool {
        let Some(Row { record, source_set_at, .. }) = self.current(op) else {
            return !matches!(
                op.condition,
                Condition::Present | Condition::Version { version: Version(1..), .. }
            );
        };
        let other_row = op.valid_from.is_some() && op.valid_from != record.valid_from;
        match op.condition {
            Condition::Always => true,
            Condition::Absent => record.is_deleted() || other_row,
            Condition::Present => !record.is_deleted(),
            Condition::Version { version: Version(0), .. } => other_row,
            Condition::Version { version, arrived_at } => {
                (version, arrived_at.unwrap_or(record.arrived_at))
                    == (record.version, record.arrived_at)
            }
            Condition::Newer(new) => record.source_version.is_none_or(|old| {
                let distance = (i32::from(new.0) - i32::from(old.0)).rem_euclid(65_536);
                let stale = now.since(source_set_at.unwrap()) >= self.cache.settings.race_window;
                let deletes = op.action == Action::Delete;
                (1..32_768).contains(&distance)
                    || (deletes && stale)
                    || (!deletes && distance == 0 && record.is_deleted())
            }),
        }
    }

    fn decide(&self, op: &Op, now: WallTime) -> Result<Row, Verdict> {
        let bitemporal = self.cache.settings.bitemporal;
        let current = self.current(op);
        let old = current.map(|row| row.record.clone()).unwrap_or_default();
        let expiry = match op.action {
            Action::Put(_, Expiry::Never) | Action::Expire(Expiry::Never, _) => None,
            Action::Put(_, Expiry::At(at)) | Action::Expire(Expiry::At(at), _) => Some(at),
            Action::Put(_, Expiry::After(span)) => Some(now.plus(span)),
            _ => old.expires_at,
        };
        let source = if let Condition::Newer(source) = op.condition { Some(source) } else { None };
        if !bitemporal && (op.valid_from.is_some() || op.action == Action::Retract) {
            return Err(Verdict::Fault(Fault::NotBitemporal));
        }
        if bitemporal && (expiry.is_some() || source.is_some()) {
            return Err(Verdict::Fault(Fault::Bitemporal));
        }
        if !self.holds(op, now) {
            return Err(Verdict::Refused);
        }
        let valid_from = bitemporal.then(|| op.valid_from.unwrap_or(self.closed_at));
        let text = old.value.as_ref().map(|value| String::from_utf8_lossy(value).into_owned());
        let value = match &op.action {
            Action::Put(value, _) => Some(value.clone()),
            Action::Delete if text.is_some() || source.is_some() || op.valid_from.is_some() => None,
            Action::Retract if old.valid_from == valid_from => None,
            Action::Append(tail) => {
                Some([text.unwrap_or_default().as_bytes(), tail].concat().into())
            }
            Action::Increment(by) => {
                let text = text.unwrap_or("0".into());
                let number = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
                Some((number.ok_or(Verdict::Fault(Fault::NotAnInteger))? + by).to_string().into())
            }
            Action::Expire(..) if text.is_some() && expiry.or(old.expires_at).is_some() => {
                old.value.clone().filter(|_| expiry.is_none_or(|at| at > now))
            }
            _ => return Err(Verdict::Unchanged),
        };
        let record = Record {
            key: op.key.clone(),
            version: Version(self.latest(&op.key).map_or(0, |latest| latest.version.0) + 1),
            arrived_at: self.write_time,
            source_version: source.or(old.source_version),
            expires_at: expiry.filter(|_| value.is_some()),
            retracted: op.action == Action::Retract,
            origin: op.origin.clone(),
            cause: (value.is_none() && op.origin.is_some()).then_some(Cause::Deleted),
            value,
            valid_from,
            ..Record::default()
        };
        let source_set_at = source.map(|_| now).or(current.and_then(|row| row.source_set_at));
        Ok(Row { record, source_set_at })
    }
}
