//! A page of a table's log of changesets, from memory and from the archive together.

use std::collections::BTreeMap;

use super::walk::Budget;
use super::{Answer, ChangesetPart};
use crate::archive::{Found, LogSearch};
use crate::store::Table;

/// Whether part of the page may be in the archive.
pub(super) fn reaches_archive(table: &Table, search: &LogSearch) -> bool {
    let kept_from = table.changesets.kept_from();
    search.ids.start < kept_from
        && search.span.after.max(table.complete_after()) < search.span.through.min(table.archived)
}

pub(super) fn page(table: &Table, search: &LogSearch, found: Option<&Found>) -> Answer {
    let (complete_after, kept_from) = (table.complete_after(), table.changesets.kept_from());
    let (mut parts, mut budget, mut next) = (BTreeMap::new(), Budget::default(), None);
    for part in table.changesets.back(search.ids.clone()) {
        if search.selects(part) && (part.epoch > complete_after || part.id() >= kept_from) {
            parts.insert(part.id(), part);
        }
        if parts.len() >= search.limit || budget.step() {
            next = Some(part.id());
            break;
        }
    }
    let archived = found.map_or(&[][..], |found| &found.changesets);
    let next = next.max(archived.get(search.limit - 1).map(ChangesetPart::id));
    let archived = archived.iter().filter(|part| part.epoch > complete_after);
    parts.extend(archived.map(|part| (part.id(), part)));
    let next = next.max(parts.keys().nth_back(search.limit - 1).copied());
    let parts = parts.into_values().rev().take_while(|part| Some(part.id()) >= next);
    Answer::Log { parts: parts.cloned().collect(), next, complete_after, kept_from }
}
