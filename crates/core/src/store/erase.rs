//! Removes keys from a table with all their versions, whatever the keep rule says.

use std::sync::Arc;

use asof_format::shard::KeySet;

use super::{KeyId, Table};

impl Table {
    /// Erases keys from memory, and hides them in the slices that were written before.
    pub(crate) fn erase(&mut self, keys: &Arc<KeySet>, number: u64) {
        let ids: Vec<_> = match &**keys {
            KeySet::Listed(listed) => listed.iter().filter_map(|key| self.keys.find(key)).collect(),
            KeySet::Prefix(prefix) => {
                let rest = self.keys.walk(|key| key < &prefix[..], false);
                rest.take_while(|&id| self.keys.get(id).starts_with(prefix)).collect()
            }
        };
        ids.into_iter().for_each(|id| self.erase_key(id));
        self.stages.erase(keys);
        self.erasures.last = number;
        self.erasures.pending.push((number, keys.clone()));
    }

    fn erase_key(&mut self, id: KeyId) {
        let is_live = match &self.timeline {
            Some(timeline) => timeline.last_rows.get(id).is_some_and(|last| last.is_value),
            None => self.latest(id).is_some_and(|latest| latest.stamp.is_value()),
        };
        self.counts.live_keys = self.counts.live_keys.saturating_sub(is_live.into());
        for position in 0..self.histories.len(id) {
            self.changes.uncount(self.at(id, position).stamp.arrived_at);
            // The entry stays in its segment until the horizon has passed it.
            self.arena.wipe(self.histories.get(id, position));
        }
        self.keys.wipe(id);
        self.remove_key(id);
    }
}
