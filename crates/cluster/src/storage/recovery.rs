//! Opens the log's database, and verifies that it holds every acknowledged write.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::path::Path;

use asof_core::meta::Group;
use asof_format::log::{Entry, GroupState, LogCounts, LogId, end};

use super::errors::invalid;
use super::records::{Key, decode};
use crate::env::{Database, Disk, Slice};

/// One group's log, as recovered at startup.
#[derive(Clone, Debug, Default)]
pub(crate) struct Recovered {
    pub(crate) state: GroupState,
    pub(crate) last: Option<LogId>,
    /// The approximate size in memory, in bytes, of each entry that is not purged.
    pub(crate) entry_sizes: VecDeque<u32>,
}

impl Recovered {
    /// Whether there is a replica of the group here, not just the state left by a removed one.
    pub(crate) fn has_log(&self) -> bool {
        self.last.or(self.state.purged).is_some()
    }
}

#[derive(Default)]
pub(super) struct Inventory {
    pub(super) groups: BTreeMap<Group, Recovered>,
    pub(super) counts: LogCounts,
    /// Purged entries that are not deleted yet.
    pub(super) garbage: VecDeque<(Group, Range<u64>)>,
}

/// Opens a database that must contain every batch up to number `synced`.
pub(super) fn recover(
    disk: &dyn Disk,
    path: &Path,
    synced: u64,
) -> io::Result<(Box<dyn Database>, Inventory)> {
    let mut inventory = Inventory::default();
    let database = disk.recover_database(path, &mut |records| {
        inventory = Inventory::of(records, synced)?;
        Ok(())
    })?;
    Ok((database, inventory))
}

impl Inventory {
    /// Checks the records of a log, which come in the order of their keys.
    pub(super) fn of(
        records: impl Iterator<Item = io::Result<(Slice, Slice)>>,
        synced: u64,
    ) -> io::Result<Self> {
        let mut inventory = Self::default();
        let mut entries = 0;
        for record in records {
            let (key, value) = record?;
            let unreadable = |error| invalid(format!("a record cannot be read: {error}"));
            match Key::decode(&key).ok_or_else(|| invalid("it has a record of an unknown kind"))? {
                Key::Counts => inventory.counts = decode(&value).map_err(unreadable)?,
                Key::State(group) => {
                    let state = decode(&value).map_err(unreadable)?;
                    inventory.groups.entry(group).or_default().state = state;
                }
                Key::Entry(group, index) => {
                    let found = inventory.groups.entry(group).or_default();
                    if index < end(found.state.purged) {
                        inventory.note_garbage(group, index);
                        continue;
                    }
                    let entry: Entry = decode(&value).map_err(unreadable)?;
                    let expected = end(found.last.or(found.state.purged));
                    if (index, entry.id.index) != (expected, expected) {
                        return Err(invalid(format!("entry {expected} of {group} is missing")));
                    }
                    found.last = Some(entry.id);
                    found.entry_sizes.push_back(entry.size_bytes() as u32);
                    entries += 1;
                }
            }
        }
        let LogCounts { batches, entries: expected } = inventory.counts;
        if batches < synced {
            return Err(invalid(format!("it ends at write {batches}, but {synced} were synced")));
        }
        if entries != expected {
            return Err(invalid(format!("it has {entries} entries, but {expected} were written")));
        }
        Ok(inventory)
    }

    fn note_garbage(&mut self, group: Group, index: u64) {
        match self.garbage.back_mut() {
            Some((last, run)) if *last == group && run.end == index => run.end += 1,
            _ => self.garbage.push_back((group, index..index + 1)),
        }
    }
}
