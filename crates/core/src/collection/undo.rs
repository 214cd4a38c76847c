//! Undoes some writes to a collection, member by member, and keeps every write of the others.
//!
//! Each member goes back to what it was before the last unbroken run of unwanted writes to it, unless
//! another write has changed it since.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::collection::{Change, Collection, Member};

use super::compare::{Identity, identity};

/// Give it the changes of each version, newest first.
pub struct MemberUndo {
    /// The collection as it is now.
    present: Collection,
    members: BTreeMap<Identity, Run>,
}

#[derive(Default)]
struct Run {
    /// What the member was before the unwanted writes, once there is one.
    before: Option<Option<Arc<Member>>>,
    is_broken: bool,
}

impl MemberUndo {
    pub fn new(present: Collection) -> Self {
        Self { present, members: BTreeMap::new() }
    }

    pub fn take(&mut self, changes: &[Change], is_unwanted: bool) {
        // One version can move a name to another id, and then has two changes for it.
        let added = changes.iter().filter_map(|it| Some((it.after.as_ref()?, None)));
        let replaced =
            changes.iter().filter_map(|it| Some((it.before.as_ref()?, it.before.clone())));
        for (member, before) in added.chain(replaced) {
            let run = self.members.entry(identity(self.present.kind, member)).or_default();
            run.is_broken |= !is_unwanted;
            if !run.is_broken {
                run.before = Some(before);
            }
        }
    }

    /// The collection with the writes undone, or `None` if there is nothing left to undo.
    pub fn finish(self) -> Option<Collection> {
        let is_undone = |member: &&Arc<Member>| {
            self.members
                .get(&identity(self.present.kind, member))
                .is_some_and(|run| run.before.is_some())
        };
        let kept = self.present.iter().filter(|member| !is_undone(member));
        let restored = self.members.values().filter_map(|run| run.before.as_ref()?.as_ref());
        let has_undone = self.members.values().any(|run| run.before.is_some());
        has_undone
            .then(|| Collection::new(self.present.kind, kept.chain(restored).cloned().collect()))
    }
}
