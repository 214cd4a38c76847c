//! Compares two versions of a collection.

use std::collections::BTreeMap;

use asof_format::collection::{Change, Collection, Member, MemberId};
use bytes::Bytes;

use crate::CollectionType;

/// A member's name or, in a list, its id.
pub type Identity = (Bytes, MemberId);

pub fn identity(kind: CollectionType, member: &Member) -> Identity {
    (member.pair().0, if kind == CollectionType::List { member.id } else { 0 })
}

/// The members that differ, in the order of their identities. A side that is `None` has none.
pub fn changes_between(before: Option<&Collection>, after: Option<&Collection>) -> Vec<Change> {
    let mut all = BTreeMap::new();
    for (collection, is_after) in [(before, false), (after, true)] {
        for (kind, member) in
            collection.iter().flat_map(|it| it.iter().map(|member| (it.kind, member)))
        {
            let none = Change { id: member.id, before: None, after: None };
            let change = all.entry(identity(kind, member)).or_insert(none);
            *if is_after { &mut change.after } else { &mut change.before } = Some(member.clone());
        }
    }
    all.into_values().filter(Change::alters_a_row).collect()
}
