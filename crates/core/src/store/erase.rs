//! Removes keys from a table with all their versions, whatever the keep rule says.

use std::collections::BTreeSet;
use std::sync::Arc;

use asof_format::shard::KeySet;

use super::{Form, KeyId, Table};
use crate::limits;

impl Table {
    /// Erases keys from memory, and hides them in the slices that were written before.
    pub(crate) fn erase(&mut self, keys: &Arc<KeySet>, number: u64) {
        let starting = |prefix: Vec<u8>| {
            let rest = self.keys.walk(|key| key < &prefix[..], false);
            Vec::from_iter(rest.take_while(|&id| self.keys.get(id).starts_with(&prefix)))
        };
        let rows_under = |prefix: &[u8]| starting([limits::RESERVED_PREFIX, prefix].concat());
        let mut ids: Vec<_> = match &**keys {
            KeySet::Listed(listed) => listed
                .iter()
                .flat_map(|key| rows_under(key).into_iter().chain(self.keys.find(key)))
                .collect(),
            KeySet::Prefix(prefix) => [rows_under(prefix), starting(prefix.to_vec())].concat(),
        };
        let mut seen = BTreeSet::new();
        ids.retain(|&id| keys.contains(self.keys.get(id)) && seen.insert(id));
        ids.into_iter().for_each(|id| self.erase_key(id));
        self.stages.erase(keys);
        self.erasures.last = number;
        self.erasures.pending.push((number, keys.clone()));
    }

    fn erase_key(&mut self, id: KeyId) {
        let is_live = match &self.timeline {
            Some(timeline) => timeline.last_rows.get(id).is_some_and(|last| last.is_value),
            None => self
                .latest(id)
                .is_some_and(|it| it.stamp.is_value() && it.stamp.form != Form::Member),
        };
        self.reindex(id, self.indexed(id), Default::default());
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
