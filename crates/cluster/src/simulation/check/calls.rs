//! Finds what each call did, and checks it against what the call was told.
//!
//! The ledger claims an order for each key's versions. A call is given its *place* in that order: 0
//! before the first version, and n at the nth. The claim stands if every answer is the version at its
//! place, and no call has an earlier place than one that was answered before it was sent. That is
//! linearizability, without a search.

use std::collections::BTreeMap;

use asof_core::{Action, CacheId, Condition, Epoch, Op, Record, Verdict};
use bytes::Bytes;

use crate::simulation::coverage::note;
use crate::simulation::history::{Call, Chain, Observed, Response};
use crate::simulation::ledger::Ledger;

pub(super) type Key = (CacheId, Bytes);

#[derive(Default)]
pub(super) struct Trace {
    /// For each key that it was shown, the first and the last place that fit.
    pub(super) observed: Vec<(Key, usize, usize)>,
    /// The places of the versions that it wrote, known to it or not.
    pub(super) wrote: Vec<(Key, usize)>,
    /// The epoch of those versions.
    epoch: Option<Epoch>,
    /// The highest epoch of anything that it was shown.
    saw: Epoch,
}

/// The sending and the answer of each call, in order, as `(is_answer, index of the call)`.
pub(super) fn events(calls: &[Call]) -> impl Iterator<Item = (bool, usize)> {
    let of_call = |(index, call): (usize, &Call)| {
        [(call.sent, (false, index)), (call.answered, (true, index))]
    };
    calls.iter().enumerate().flat_map(of_call).collect::<BTreeMap<_, _>>().into_values()
}

pub(super) fn trace_all(calls: &[Call], ledger: &Ledger) -> Vec<Trace> {
    let mut traces: Vec<_> = calls.iter().map(|_| Trace::default()).collect();
    // The highest place of each key that any call was shown, and the same for each chain's epoch.
    let (mut known, mut floors) =
        (BTreeMap::<Key, usize>::new(), BTreeMap::<Chain, (Epoch, usize)>::new());
    for (is_answer, index) in events(calls) {
        let (call, trace) = (&calls[index], &mut traces[index]);
        if is_answer {
            for (key, place, _) in &trace.observed {
                let known = known.entry(key.clone()).or_default();
                *known = (*known).max(*place);
            }
            for &chain in &call.chains {
                let floor = floors.entry(chain).or_default();
                *floor = (*floor).max((trace.saw, index));
            }
            continue;
        }
        *trace = Trace::of(call, ledger, &known);
        if let Some(&(floor, cause)) =
            call.chains.iter().filter_map(|chain| floors.get(chain)).max()
        {
            let (is_in_order, cause) =
                (trace.epoch.is_none_or(|epoch| epoch >= floor), &calls[cause]);
            assert!(
                is_in_order,
                "P3: a snapshot holds {call:#?} without what was shown to {cause:#?}"
            );
        }
        note(match (&call.response, trace.epoch) {
            (Response::Done(..), _) => "call: done",
            (Response::Refused(..), _) => "call: refused",
            (Response::NotApplied, _) => "call: failed",
            (Response::Unknown, Some(_)) => "call: outcome unknown, and applied",
            (Response::Unknown, None) => "call: outcome unknown, and no put applied",
        });
    }
    traces
}

fn fits(observed: &Observed, version: Option<&Record>) -> bool {
    match observed {
        Observed::Record(record) => version == Some(record),
        Observed::Value(value) => {
            version.is_some_and(|version| version.value.as_ref() == Some(value))
        }
        Observed::Absent => version.is_none_or(Record::is_deleted),
    }
}

impl Trace {
    fn of(call: &Call, ledger: &Ledger, known: &BTreeMap<Key, usize>) -> Self {
        let (mut trace, mut is_any_put_lost) = (Self::default(), false);
        for (index, op) in call.ops.iter().enumerate() {
            let key = (ledger.caches[call.cache], op.key.clone());
            let (versions, known) =
                (ledger.versions(key.0, &key.1), known.get(&key).copied().unwrap_or(0));
            let at = |place: usize| place.checked_sub(1).map(|index| &versions[index]);
            let response = match &call.response {
                Response::Done(_, all) => Some((all[index].0, &all[index].1)),
                Response::Refused(refused, observed) if *refused == index => {
                    Some((Verdict::Refused, observed))
                }
                _ => None,
            };

            let mut wrote = None;
            if let Some((verdict, observed)) = response {
                let mut places =
                    (known..=versions.len()).filter(|&place| fits(observed, at(place)));
                let Some(place) = places.next() else {
                    panic!("P4, P5: {call:#?} fits nowhere from place {known} on in {versions:#?}");
                };
                trace.observed.push((key.clone(), place, places.next_back().unwrap_or(place)));
                trace.saw = trace.saw.max(at(place).map_or(Epoch(0), |version| version.arrived_at));
                if verdict == Verdict::Written {
                    wrote = Some(place);
                } else {
                    let seen = at(place).filter(|_| !matches!(observed, Observed::Absent));
                    check_unwritten(call, op, verdict, seen, versions.get(place));
                }
            }
            if let Action::Put(value, _) = &op.action {
                let found =
                    versions.iter().position(|version| version.value.as_ref() == Some(value));
                let found = found.map(|index| index + 1);
                assert!(
                    response.is_none() || found == wrote,
                    "P4: {op:?} is at {found:?}, for {call:#?}"
                );
                let may_be_passed_over = op.optional && op.condition != Condition::Always;
                is_any_put_lost |= found.is_none() && !may_be_passed_over;
                wrote = found;
            }
            if let Some(place) = wrote {
                assert!(place > known, "P4: {call:#?} took effect before it was sent");
                assert!(holds(op, at(place - 1)), "P4: {op:?} was applied to {:?}", at(place - 1));
                let epoch = versions[place - 1].arrived_at;
                assert_eq!(
                    *trace.epoch.get_or_insert(epoch),
                    epoch,
                    "P7: {call:#?} is in two epochs"
                );
                trace.wrote.push((key, place));
            }
        }
        let is_as_told = match call.response {
            Response::Done(epoch, _) => {
                epoch.zip(trace.epoch).is_none_or(|(response, landed)| response == landed)
            }
            Response::Refused(..) | Response::NotApplied => trace.wrote.is_empty(),
            Response::Unknown => trace.wrote.is_empty() || !is_any_put_lost,
        };
        assert!(is_as_told, "P5, P7: {call:#?} wrote {:?}", trace.wrote);
        trace
    }
}

/// Checks an operation that wrote nothing, and saw the version `seen`, which `next` replaced.
fn check_unwritten(
    call: &Call,
    op: &Op,
    verdict: Verdict,
    seen: Option<&Record>,
    next: Option<&Record>,
) {
    let is_live = seen.is_some_and(|seen| !seen.is_deleted());
    let is_right = match verdict {
        Verdict::Refused => !holds(op, seen),
        Verdict::Unchanged => holds(op, seen) && (op.action == Action::Read || !is_live),
        Verdict::Written | Verdict::Fault(_) => false,
    };
    assert!(is_right, "P4: {op:?} was {verdict:?} on {seen:?}");
    let expiry = seen.and_then(|seen| seen.expires_at);
    assert!(expiry.is_none_or(|at| at > call.not_before), "P4: {call:#?} saw an expired value");
    if let (Response::Done(Some(epoch), _), Some(seen)) = (&call.response, seen) {
        let stood = seen.arrived_at <= *epoch && next.is_none_or(|next| next.arrived_at >= *epoch);
        assert!(stood, "P7: {call:#?} read what did not stand in its epoch");
    }
}

fn holds(op: &Op, current: Option<&Record>) -> bool {
    let is_live = current.is_some_and(|record| !record.is_deleted());
    match op.condition {
        Condition::Always => true,
        Condition::Absent => !is_live,
        Condition::Present => is_live,
        version => current.is_some_and(|record| record.unchanged() == version),
    }
}
