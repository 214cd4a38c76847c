//! P10: finds one order of all calls, in which each happens at one instant on all its keys.
//!
//! A call comes after the writer of each version that it saw or replaced, before the writer of the
//! version that followed, and after every call that was answered before it was sent. There is an order
//! exactly if those rules make no circle.

use std::collections::BTreeMap;

use super::calls::{Key, Trace, events};
use crate::simulation::history::{Call, Response};
use crate::simulation::ledger::Ledger;

/// Its first points are the calls. The others are instants, and versions whose writer is not known.
struct Graph {
    /// For each point, those that must come before it.
    before: Vec<Vec<usize>>,
}

impl Graph {
    fn add_point(&mut self) -> usize {
        self.before.push(Vec::new());
        self.before.len() - 1
    }

    fn order(&mut self, first: usize, second: usize) {
        if first != second {
            self.before[second].push(first);
        }
    }

    /// The points of a circle, if there is one.
    fn circle(&self) -> Option<Vec<usize>> {
        let mut is_cleared = vec![false; self.before.len()];
        for start in 0..self.before.len() {
            let mut path = vec![start];
            while let Some(&point) = path.last() {
                match self.before[point].iter().find(|&&earlier| !is_cleared[earlier]) {
                    Some(earlier) => match path.iter().position(|on_path| on_path == earlier) {
                        Some(place) => return Some(path.split_off(place)),
                        None => path.push(*earlier),
                    },
                    None => {
                        is_cleared[point] = true;
                        path.pop();
                    }
                }
            }
        }
        None
    }
}

pub(super) fn find(
    calls: &[Call],
    traces: &[Trace],
    writers: &BTreeMap<(Key, usize), usize>,
    ledger: &Ledger,
) {
    let mut graph = Graph { before: vec![Vec::new(); calls.len()] };
    let mut now = graph.add_point();
    for (is_answer, call) in events(calls) {
        if !is_answer {
            graph.order(now, call);
        } else if !matches!(calls[call].response, Response::Unknown) {
            let next = graph.add_point();
            graph.order(std::mem::replace(&mut now, next), next);
            graph.order(call, next);
        }
    }

    let mut points = writers.clone();
    for (key, versions) in &ledger.versions {
        for place in 1..=versions.len() {
            let point = *points.entry((key.clone(), place)).or_insert_with(|| graph.add_point());
            points.get(&(key.clone(), place - 1)).inspect(|&&last| graph.order(last, point));
        }
    }
    for (call, trace) in traces.iter().enumerate() {
        for (key, first, last) in &trace.observed {
            points.get(&(key.clone(), *first)).inspect(|&&writer| graph.order(writer, call));
            points.get(&(key.clone(), last + 1)).inspect(|&&writer| graph.order(call, writer));
        }
    }
    if let Some(circle) = graph.circle() {
        let calls: Vec<_> = circle.into_iter().rev().filter_map(|point| calls.get(point)).collect();
        panic!(
            "P10: each of these calls must come before the next, and the last before the first: {calls:#?}"
        );
    }
}
