//! Counts the writes of a span by who made them.

use asof_format::archive::Effect;
use asof_format::collection::is_row;
use bytes::Bytes;

use super::changes::{Done, visit_writes};
use super::{Answer, Query};
use crate::Epoch;
use crate::archive::{Found, Span};
use crate::rows::WriterTally;
use crate::store::Table;

/// What is left of a count, now that the horizon may have passed its start.
pub(super) fn remaining<'a>(table: &Table, span: Span, done: Done<'a>) -> (Span, Done<'a>) {
    let after = span.after.max(table.complete_after());
    (Span { after, ..span }, done.filter(|_| after == span.after))
}

pub(super) fn count(
    table: &Table,
    (span, done): (Span, Done),
    prefix: &Bytes,
    found: Option<&Found>,
) -> Answer {
    let (writers, end) = match found {
        Some(Found { writers, epoch, .. }) => {
            let end: Epoch = epoch.unwrap_or(table.archived);
            (writers.clone(), (end < span.through).then_some((end, None)))
        }
        None => {
            let mut tally = WriterTally::default();
            let end = visit_writes(table, span, done, |key, seen, _| {
                if key.starts_with(prefix) && !is_row(key) {
                    let origin = seen.origin.map(|origin| &**origin);
                    tally.count(origin, Effect::of(&seen.stamp), key, seen.stamp.arrived_at);
                }
            });
            (tally.finish(), end)
        }
    };
    let next = end.map(|(after, done)| {
        Box::new(Query::Writers { after, last: span.through, prefix: prefix.clone(), done })
    });
    Answer::Writers { writers, after: span.after, next }
}
