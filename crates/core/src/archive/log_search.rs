//! Finds changesets in the slices.

use std::cmp::Reverse;
use std::ops::Range;

use asof_format::archive::Span;
use asof_format::shard::ChangesetPart;

use super::slice::{Result, Slice};
use crate::{By, ChangesetId};

/// Which changesets a page of the log has.
pub(crate) struct LogSearch {
    pub span: Span,
    pub ids: Range<ChangesetId>,
    by: Option<By>,
    /// At least 1.
    pub limit: usize,
}

impl LogSearch {
    pub(crate) fn new(span: Span, by: &Option<By>, before: ChangesetId, limit: u32) -> Self {
        let ids = match by {
            Some(By::Changeset(id)) => *id..before.min(ChangesetId(id.0.saturating_add(1))),
            _ => ChangesetId(0)..before,
        };
        Self { span, ids, by: by.clone(), limit: limit.max(1) as usize }
    }

    pub(crate) fn selects(&self, part: &ChangesetPart) -> bool {
        self.span.contains(part.epoch)
            && self.by.as_ref().is_none_or(|by| by.matches(Some(&part.origin)))
    }

    /// The newest that are selected, up to the limit. `slices` are oldest first.
    pub(super) fn run(&self, slices: &[&Slice]) -> Result<Vec<ChangesetPart>> {
        let mut parts = Vec::<ChangesetPart>::new();
        for slice in slices.iter().rev() {
            let first = parts.get(self.limit - 1).map_or(self.ids.start, ChangesetPart::id);
            if first >= self.ids.end || slice.summary.last_changeset < Some(first) {
                continue;
            }
            let found = slice.changesets(first..self.ids.end)?.rev();
            let found = found.filter(|part| part.as_ref().map_or(true, |part| self.selects(part)));
            parts.extend(found.take(self.limit).collect::<Result<Vec<_>>>()?);
            parts.sort_by_key(|part| Reverse(part.id()));
            parts.truncate(self.limit);
        }
        Ok(parts)
    }
}
