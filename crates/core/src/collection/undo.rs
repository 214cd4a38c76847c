//! Undoes some writes to a collection, member by member, and keeps every write of the others.
//!
//! Each member goes back to what it was before the last unbroken run of unwanted writes to it, unless
//! another write has changed it since.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::collection::{Change, Member};

use super::compare::{Identity, identity};
use crate::CollectionType;

/// Give it the changes of each version, newest first.
pub struct MemberUndo {
    kind: CollectionType,
    members: BTreeMap<Identity, Run>,
}

struct Run {
    present: Option<Arc<Member>>,
    /// What the member was before the unwanted writes, once there is one.
    before: Option<Option<Arc<Member>>>,
    is_broken: bool,
}

impl MemberUndo {
    pub fn new(kind: CollectionType) -> Self {
        Self { kind, members: BTreeMap::new() }
    }

    pub fn take(&mut self, changes: &[Change], is_unwanted: bool) {
        // One version can move a name to another id, and then has two changes for it.
        let added = changes.iter().filter_map(|it| Some((it.after.as_ref()?, true)));
        let replaced = changes.iter().filter_map(|it| Some((it.before.as_ref()?, false)));
        for (member, is_added) in added.chain(replaced) {
            let run = self.members.entry(identity(self.kind, member)).or_insert_with(|| Run {
                present: is_added.then(|| member.clone()),
                before: None,
                is_broken: false,
            });
            run.is_broken |= !is_unwanted;
            if !run.is_broken {
                run.before = Some((!is_added).then(|| member.clone()));
            }
        }
    }

    /// What the unwanted writes have done that still stands, or `None` if others have replaced it all.
    pub fn finish(self) -> Option<Vec<Change>> {
        let change = |Run { present, before, .. }| {
            let (before, after): (Option<Arc<Member>>, _) = (before?, present);
            let id = before.as_ref().or(after.as_ref()).map_or(0, |member| member.id);
            Some(Change { id, before, after })
        };
        let mut changes = Vec::from_iter(self.members.into_values().filter_map(change));
        let stands = !changes.is_empty();
        changes.retain(Change::alters_a_row);
        stands.then_some(changes)
    }
}
