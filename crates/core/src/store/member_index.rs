//! The live members of a table's spread collections.
//!
//! The rows are what is stored. This index is derived from them as they are appended, and so is the same
//! after a checkpoint has been loaded.

use std::collections::BTreeSet;

use asof_format::collection::{Change, Collection, Generation, Member, RowKey};
use bytes::Bytes;
use foldhash::fast::FixedState;
use hashbrown::HashMap;

use super::entry::INLINE_BYTES;

/// The memory of a member in the index, besides its bytes.
const MEMBER_BYTES: usize = 136;
/// The same for a whole collection, besides its key.
const COLLECTION_BYTES: usize = 320;

pub(crate) struct MemberIndex {
    by_owner: HashMap<Vec<u8>, Vec<(Generation, Collection)>, FixedState>,
    /// Those that have live rows, but whose key has no head of their generation.
    pub(super) orphans: BTreeSet<(Bytes, Generation)>,
    pub(super) members: u64,
    pub(super) bytes: usize,
}

fn member_bytes(member: &Member) -> usize {
    // A large value is shared with the arena.
    MEMBER_BYTES + Some(member.row().len()).filter(|&bytes| bytes <= INLINE_BYTES).unwrap_or(0)
}

impl MemberIndex {
    pub(super) fn new(seed: u64) -> Self {
        let by_owner = HashMap::with_hasher(FixedState::with_seed(seed));
        Self { by_owner, orphans: BTreeSet::new(), members: 0, bytes: 0 }
    }

    pub(super) fn get(&self, owner: &[u8], generation: Generation) -> Option<&Collection> {
        self.by_owner.get(owner)?.iter().find(|(own, _)| *own == generation).map(|(_, it)| it)
    }

    /// `is_live` says whether the key's head has the row's generation.
    pub(super) fn apply(
        &mut self,
        RowKey { owner, generation, .. }: RowKey,
        change: &Change,
        is_live: bool,
    ) {
        let name = || (Bytes::copy_from_slice(owner), generation);
        if self.get(owner, generation).is_none() {
            let empty = Collection::new(generation.kind(), Vec::new());
            self.by_owner.entry_ref(owner).or_default().push((generation, empty));
            self.bytes += COLLECTION_BYTES + owner.len();
            self.orphans.extend((!is_live).then(name));
        }
        let Some(all) = self.by_owner.get_mut(owner) else { return };
        all.iter_mut().filter(|(own, _)| *own == generation).for_each(|(_, it)| it.apply(change));
        let [old, new] =
            [&change.before, &change.after].map(|side| side.as_deref().map(member_bytes));
        self.bytes = (self.bytes + new.unwrap_or(0)).saturating_sub(old.unwrap_or(0));
        self.members =
            (self.members + u64::from(new.is_some())).saturating_sub(old.is_some().into());
        if all.extract_if(.., |(_, it)| it.is_empty()).count() > 0 {
            self.bytes = self.bytes.saturating_sub(COLLECTION_BYTES + owner.len());
            self.orphans.remove(&name());
            if all.is_empty() {
                self.by_owner.remove(owner);
            }
        }
    }

    pub(super) fn clear(&mut self) {
        *self =
            Self { by_owner: HashMap::with_hasher(self.by_owner.hasher().clone()), ..Self::new(0) };
    }
}
