//! The operations that change members.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::edit::Edit;
use super::reads::{listing, number, ranks, select, slice};
use super::sample;
use crate::collection_json::Pair;
use crate::member_op::{Addend, MemberOp, MemberRange, PutRule, Selected};
use crate::rows::{increment, increment_decimal};
use crate::{CollectionType, Fault, Score};

/// Whether a rule lets a member go from `old` to `new`.
fn allows(rule: PutRule, old: Option<&[u8]>, new: &[u8]) -> bool {
    let in_order = |greater: bool, old| match Score::parse(new).cmp(&Score::parse(old)) {
        order if greater => order.is_gt(),
        order => order.is_lt(),
    };
    rule.if_present.is_none_or(|present| present == old.is_some())
        && rule.if_greater.zip(old).is_none_or(|(greater, old)| in_order(greater, old))
}

fn sum(old: Option<&[u8]>, addend: &Addend) -> Result<Bytes, Fault> {
    match addend {
        Addend::Integer(by) => increment(old, *by),
        Addend::Decimal(by) => increment_decimal(old, by),
        Addend::Score(by) => {
            let old = old.and_then(Score::parse).map_or(0.0, Score::get);
            Score::new(old + by.get()).map(Score::text).ok_or(Fault::NotANumber)
        }
    }
}

impl Edit<'_> {
    /// Carries out any operation. Its result may list members of up to `room` bytes.
    pub(crate) fn run(&mut self, op: &MemberOp, room: usize) -> Result<Selected, Fault> {
        let (before, is_list) = (self.before, self.before.kind == CollectionType::List);
        let selected = match op {
            _ if op.is_read() => return select(before, op, room),
            MemberOp::Put(pairs, rule) if !is_list => self.put_all(pairs, *rule),
            MemberOp::Increment(name, addend, rule) if !is_list => {
                let old = self.get(name).map(|member| member.value());
                let is_wanted = rule.if_present.is_none_or(|present| present == old.is_some());
                let new = is_wanted.then(|| sum(old, addend)).transpose()?;
                let new = new.filter(|new| allows(*rule, old, new));
                new.iter().for_each(|new| self.put(name, new));
                self.is_forced = before.kind == CollectionType::Hash;
                Selected {
                    members: vec![new.map(|new| (Bytes::new(), new))],
                    ..Selected::default()
                }
            }
            MemberOp::Remove { names, returns } => {
                let mut removed = Vec::with_capacity(names.len());
                for name in names {
                    removed.push(self.get(name).cloned().inspect(|member| self.remove(member)));
                }
                let listed = removed.iter().filter(|_| *returns).map(Option::as_ref);
                Selected {
                    number: removed.iter().flatten().count() as i64,
                    ..listing(listed, room)?
                }
            }
            MemberOp::Take(wanted) => listing(
                slice(before, wanted).inspect(|member| self.remove(member)).map(Some),
                room,
            )?,
            &MemberOp::TakeSample { seed, count } => {
                let drawn = sample::distinct(seed, before.len()).take(count as usize);
                listing(
                    drawn.map(|rank| before.at(rank)).inspect(|it| self.remove(it)).map(Some),
                    room,
                )?
            }
            MemberOp::RemoveRange(range) => {
                number(ranks(before, range, false).map(|rank| self.remove(before.at(rank))).count())
            }
            &MemberOp::Trim(first, last) => {
                let kept = ranks(before, &MemberRange::Ranks(first, last), false);
                let removed = (0..kept.start).chain(kept.end..before.len());
                number(removed.map(|rank| self.remove(before.at(rank))).count())
            }
            _ if is_list => self.run_on_list(op)?,
            _ => return Err(Fault::WrongType),
        };
        Ok(Selected { exists: !before.is_empty(), ..selected })
    }

    fn put_all(&mut self, pairs: &[Pair], rule: PutRule) -> Selected {
        let mut selected = Selected::default();
        for (name, value) in pairs {
            let old = self.get(name).map(|member| member.value());
            if allows(rule, old, value) {
                selected.number += i64::from(old.is_none());
                selected.changed += i64::from(old.is_some_and(|old| old != value));
                self.is_forced = self.before.kind == CollectionType::Hash;
                self.put(name, value);
            }
        }
        selected
    }

    /// Makes the collection have just these members, with as few changes as it can find.
    pub(crate) fn replace_all(&mut self, wanted: &[Pair]) {
        self.is_forced = true;
        if self.before.kind == CollectionType::List {
            return self.replace_elements(wanted);
        }
        let (before, names) =
            (self.before, BTreeSet::from_iter(wanted.iter().map(|(name, _)| &name[..])));
        before.iter().filter(|it| !names.contains(it.name())).for_each(|it| self.remove(it));
        wanted.iter().for_each(|(name, value)| self.put(name, value));
    }
}
