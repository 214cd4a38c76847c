//! Keeps track of which members have rewritten their files after an erasure.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_format::meta::Erasure;

use super::Meta;
use crate::{NodeId, ShardId};

impl Meta {
    /// The number of the last erasure.
    pub fn last_erasure(&self) -> u64 {
        self.erasures.all.len() as u64
    }

    /// The members that have not confirmed the erasure with this number.
    pub fn yet_to_erase(&self, number: u64) -> impl Iterator<Item = NodeId> {
        let owing = self.erasures.owed.iter().filter(move |(_, first)| **first <= number);
        owing.map(|(&id, _)| id).filter(|id| self.roster.members.contains_key(id))
    }

    /// Every member must confirm, since its log may still hold a shard that has moved away.
    pub(super) fn note_erased(&mut self, erasure: &Arc<Erasure>, shards: &BTreeMap<ShardId, u64>) {
        self.erasures.all.push(erasure.clone());
        let number = self.last_erasure();
        for &id in self.roster.members.keys() {
            self.erasures.owed.entry(id).or_insert(number);
        }
        for (&shard, &own) in shards {
            let last = self.erasures.shards.entry(shard).or_default();
            *last = own.max(*last);
        }
    }

    pub(super) fn note_scrubbed(&mut self, id: NodeId, number: u64) {
        let (last, owed) = (self.last_erasure(), &mut self.erasures.owed);
        owed.entry(id).and_modify(|first| *first = number.saturating_add(1).max(*first));
        owed.retain(|id, first| *first <= last && self.roster.members.contains_key(id));
        if owed.is_empty() {
            self.erasures.shards.clear();
        }
    }
}
