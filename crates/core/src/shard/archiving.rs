//! A shard's side of archiving, and the look-up that a write needs once keys have left memory.
//!
//! `Archive` in the log orders a cache's history up to an epoch into the archive. Each replica then
//! writes a slice in its own time, and reports that with [`Shard::note_archived`].
//!
//! From that command on, a key that was deleted by that epoch counts as gone from memory, even on a
//! replica that still has it. What a write to it follows is then taken only from its entry's
//! [`Recalled`], so every replica decides alike.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Command, Recalled, Shard};
use crate::archive::{ArchiveError, Flush, KeepRule, Search, Slice, SliceId, Span, Wanted};
use crate::store::Lookup;
use crate::{CacheId, Epoch};

/// How far one cache of a shard is archived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ArchiveProgress {
    /// The epoch that the log has ordered.
    pub ordered: Epoch,
    /// The epoch that this replica has reached.
    pub archived: Epoch,
}

/// A look-up of deleted keys in one cache, which has been made in memory but not in the archive.
pub struct Recall {
    /// What memory has to say. It stands alone if the archive is lost.
    pub in_memory: Recalled,
    search: Option<Search>,
}

impl Recall {
    /// How far the slices must reach.
    pub fn archived(&self) -> Epoch {
        self.search.as_ref().map_or(Epoch(0), Search::archived)
    }

    /// Whether [`Recall::finish`] will read a slice.
    pub fn reads(&self, slices: &[Arc<Slice>]) -> bool {
        self.search.is_some() && slices.iter().any(|slice| slice.has_deleted_keys())
    }

    pub fn finish(&self, slices: &[Arc<Slice>]) -> Result<Recalled, ArchiveError> {
        let mut recalled = self.in_memory.clone();
        if let Some(search) = self.search.as_ref().filter(|_| self.reads(slices)) {
            recalled.tombstones.append(&mut search.run(slices)?.tombstones);
        }
        Ok(recalled)
    }
}

impl Shard {
    /// The caches that have an archive, or have been ordered to.
    pub fn archives(&self) -> impl Iterator<Item = (CacheId, ArchiveProgress)> {
        let ordered = self.tables.iter().filter(|(_, table)| table.archive_to > Epoch(0));
        ordered.map(|(&cache, table)| {
            (cache, ArchiveProgress { ordered: table.archive_to, archived: table.archived })
        })
    }

    pub fn keep_rule(&self, cache: CacheId) -> Option<KeepRule> {
        self.tables.get(&cache).map(KeepRule::of)
    }

    /// Takes a copy-on-write copy of the history in a span, to be written on another thread. It is
    /// `None` unless all of the span is ordered into the archive, and none of it has left memory.
    pub fn flush(&self, cache: CacheId, span: Span) -> Option<Flush> {
        let table = self.tables.get(&cache)?;
        let is_due = table.archived <= span.after && span.through <= table.archive_to;
        is_due.then(|| Flush::new(SliceId { shard: self.id, cache, span }, table))
    }

    /// Lets the sweep free a cache's history up to `through`, which this replica's slices now hold.
    pub fn note_archived(&mut self, cache: CacheId, through: Epoch) {
        self.tables.get_mut(&cache).into_iter().for_each(|table| table.note_archived(through));
    }

    /// The look-ups that an entry with these commands must carry.
    pub fn recall(&self, commands: &[Command]) -> Vec<Recall> {
        let mut caches = BTreeMap::new();
        for command in commands {
            let (Command::Write(ops) | Command::Prepare { ops, .. } | Command::Stage { ops, .. }) =
                command
            else {
                continue;
            };
            let table = self.tables.get(&ops.cache).filter(|table| table.has_archived_keys());
            let Some(table) = table else { continue };
            let (_, tombstones, keys) =
                caches.entry(ops.cache).or_insert((table, BTreeMap::new(), Vec::new()));
            for key in ops.ops.iter().map(|op| &op.key) {
                match table.lookup(key).0 {
                    Lookup::Known(_) => {}
                    Lookup::Archived(id) if table.is_resident(id) => {
                        tombstones.extend(
                            table.latest(id).map(|latest| (key.clone(), latest.tombstone())),
                        );
                    }
                    _ => keys.push(key.clone()),
                }
            }
        }
        let recalls = caches.into_iter().map(|(cache, (table, tombstones, keys))| Recall {
            in_memory: Recalled { cache, archive_to: table.archive_to, tombstones },
            search: (!keys.is_empty())
                .then(|| Search { rule: KeepRule::of(table), wanted: Wanted::Tombstones(keys) }),
        });
        recalls.collect()
    }
}
