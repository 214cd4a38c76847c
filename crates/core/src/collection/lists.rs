//! The operations that change a list.
//!
//! The ids of its elements ascend, with gaps. So an element can be put between two others, or taken
//! from between them, and no other has to move. A push never takes the id of an element that has gone, so
//! that one can be put back in its place.

use std::ops::Range;

use asof_format::collection::{Member, MemberId};
use bytes::Bytes;

use super::edit::Edit;
use super::reads::number;
use crate::Fault;
use crate::collection_json::Pair;
use crate::member_op::{MemberOp, Selected};

/// The gap that a push leaves.
const STRIDE: MemberId = 1 << 12;
/// Where a gap is used up, as many elements move as it takes to leave gaps of this size.
const LEAST_NEW_GAP: MemberId = 16;

impl Edit<'_> {
    pub(super) fn run_on_list(&mut self, op: &MemberOp) -> Result<Selected, Fault> {
        let (list, length) = (self.before, self.before.len());
        Ok(match op {
            MemberOp::Push { if_exists: true, .. } | MemberOp::Insert { .. } if length == 0 => {
                number(0)
            }
            MemberOp::Push { elements, in_front: true, .. } => {
                self.splice(0..0, elements.iter().rev().map(|element| &element[..]).collect());
                number(length + elements.len())
            }
            MemberOp::Push { elements, .. } => {
                self.splice(length..length, elements.iter().map(|element| &element[..]).collect());
                number(length + elements.len())
            }
            MemberOp::SetAt(index, element) => {
                let rank = usize::try_from(if *index < 0 { index + length as i64 } else { *index });
                let old = rank.ok().filter(|&rank| rank < length).map(|rank| list.at(rank));
                old.inspect(|old| {
                    self.set(old.id, Some(old), Some(Member::new(old.id, &[], element)))
                });
                self.is_forced = old.is_some();
                number(old.is_some().into())
            }
            MemberOp::Insert { pivot, is_after, element } => {
                let Some(rank) = list.iter().position(|member| member.value() == pivot) else {
                    return Ok(Selected { number: -1, ..Selected::default() });
                };
                let rank = rank + usize::from(*is_after);
                self.splice(rank..rank, vec![element]);
                number(length + 1)
            }
            MemberOp::RemoveEqual { element, count } => {
                let ranks =
                    (0..length).map(|place| if *count < 0 { length - 1 - place } else { place });
                let equal =
                    ranks.map(|rank| list.at(rank)).filter(|member| member.value() == element);
                let most = if *count == 0 { length } else { count.unsigned_abs() as usize };
                number(equal.take(most).map(|member| self.remove(member)).count())
            }
            _ => return Err(Fault::WrongType),
        })
    }

    /// Keeps the longest start and end that are as wanted, and replaces what lies between.
    pub(super) fn replace_elements(&mut self, wanted: &[Pair]) {
        let is_equal = |(member, (_, element)): &(&std::sync::Arc<Member>, &(Bytes, Bytes))| {
            member.value() == element
        };
        let start = self.before.iter().zip(wanted).take_while(is_equal).count();
        let rest = self.before.iter().skip(start).rev().zip(wanted[start..].iter().rev());
        let end = rest.take_while(is_equal).count();
        let between = wanted[start..wanted.len() - end].iter().map(|(_, element)| &element[..]);
        self.splice(start..self.before.len() - end, between.collect());
    }

    /// Puts elements in the place of those with some ranks.
    fn splice<'e>(&mut self, Range { start, mut end }: Range<usize>, mut elements: Vec<&'e [u8]>)
    where
        Self: 'e,
    {
        let (list, mut least_gap) = (self.before, 1);
        let lower = start.checked_sub(1).map(|rank| list.at(rank).id);
        let (first, gap) = loop {
            let count = elements.len() as MemberId;
            match (lower, (end < list.len()).then(|| list.at(end).id)) {
                (lower, None) => {
                    let first =
                        lower.map_or(0, |lower| lower.wrapping_add(STRIDE)).max(self.next_id);
                    self.next_id = first.wrapping_add(count * STRIDE);
                    break (first, STRIDE);
                }
                (None, Some(upper)) => {
                    let end = upper.min(STRIDE.wrapping_sub(self.next_id));
                    let first = end.wrapping_sub(count * STRIDE);
                    self.next_id = STRIDE.wrapping_sub(first);
                    break (first, STRIDE);
                }
                (Some(lower), Some(upper)) => match upper.wrapping_sub(lower) / (count + 1) {
                    gap if gap >= least_gap => break (lower.wrapping_add(gap), gap),
                    _ => least_gap = LEAST_NEW_GAP,
                },
            }
            let moved = end..list.len().min(end + elements.len().max(1));
            end = moved.end;
            elements.extend(moved.map(|rank| list.at(rank).value()));
        };
        (start..end).for_each(|rank| self.remove(list.at(rank)));
        for (place, element) in (0..).zip(elements) {
            let id = first.wrapping_add(gap.wrapping_mul(place));
            self.set(id, None, Some(Member::new(id, &[], element)));
        }
    }
}
