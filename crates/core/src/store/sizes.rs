//! Lists the size of each version of a key, for adding up the key tree.

use super::{KeyId, Stamp, Table};
use crate::{Epoch, Version};

/// A version in memory, without its value.
pub(crate) struct SizedVersion {
    pub stamp: Stamp,
    pub value_bytes: u64,
    pub superseded_at: Option<Epoch>,
    /// If it is superseded and kept, the bytes of its value that the next version does not share.
    pub history_bytes: Option<u64>,
}

impl Table {
    /// The versions of a key after `after`, oldest first. Those that await the sweep are among them.
    #[inline]
    pub(crate) fn sizes(&self, id: KeyId, after: Version) -> impl Iterator<Item = SizedVersion> {
        let first =
            if after == Version::NONE { 0 } else { self.count_while(id, |it| it.version <= after) };
        (first..self.histories.len(id)).map(move |position| {
            let entry = self.at(id, position);
            let (stamp, value) = (entry.stamp, entry.value.bytes());
            let next = self.successor(id, position, &stamp).map(|next| self.at(id, next));
            let is_history = next.is_some_and(|next| {
                !std::ptr::eq(next.value.bytes(), value)
                    && (next.stamp.arrived_at > self.in_memory_after()
                        || self.keep_reason(id, position, &stamp).is_some())
            });
            let superseded_at = next.map(|next| next.stamp.arrived_at);
            let head = entry.head();
            let value_bytes = head.map_or(value.len() as u64, |head| head.bytes);
            let same_rows = || {
                next?
                    .head()?
                    .spread
                    .filter(|it| Some(it.generation) == head.and_then(|it| it.generation()))
            };
            let history_bytes =
                is_history.then(|| same_rows().map_or(value_bytes, |next| next.replaced));
            SizedVersion { stamp, value_bytes, superseded_at, history_bytes }
        })
    }
}
