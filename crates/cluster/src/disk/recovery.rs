//! Opens the log's database, and proves that it has all that was ever acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::fs;
use std::io;
use std::ops::Range;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use asof_core::meta::Group;
use fjall::config::FilterPolicy;
use fjall::{Database, Keyspace, KeyspaceCreateOptions};

use super::damaged;
use super::records::{Key, Tally};
use crate::raft::stored::{Entry, GroupState, LogId, end};

/// One group's log as it was found.
#[derive(Clone, Debug, Default)]
pub(crate) struct Recovered {
    pub(crate) state: GroupState,
    pub(crate) last: Option<LogId>,
    /// The weight of each entry that is not purged.
    pub(crate) weights: VecDeque<u32>,
}

impl Recovered {
    /// Whether there is a copy of the group here, and not only the memory of one.
    pub(crate) fn has_log(&self) -> bool {
        self.last.or(self.state.purged).is_some()
    }
}

#[derive(Default)]
pub(super) struct Survey {
    pub(super) groups: BTreeMap<Group, Recovered>,
    pub(super) tally: Tally,
    /// Purged entries that are not deleted yet.
    pub(super) garbage: VecDeque<(Group, Range<u64>)>,
}

pub(super) struct Store {
    pub(super) database: Database,
    pub(super) log: Keyspace,
}

impl Store {
    pub(super) fn open(path: &Path) -> fjall::Result<Self> {
        // A log is written once and hardly ever read, so it gets little memory and no filters.
        let database = Database::builder(path).cache_size(1 << 20).worker_threads(1).open()?;
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(4 << 20)
                .filter_policy(FilterPolicy::disabled())
        };
        let log = database.keyspace("log", options)?;
        Ok(Self { database, log })
    }

    /// Opens a database that must reach at least to batch `synced`.
    pub(super) fn recover(path: &Path, synced: u64) -> io::Result<(Self, Survey)> {
        let journals = journals(path).map_err(|error| damaged(path, error))?;
        // fjall cuts a journal off where it finds damage, which would destroy what lies behind.
        let kept = |journal: &PathBuf| journal.with_extension("unverified");
        let copied: Vec<_> = journals.iter().filter(|j| fs::copy(j, kept(j)).is_ok()).collect();

        let attempt = || {
            let store = Self::open(path).map_err(|error| format!("{error:?}"))?;
            let survey = Survey::of(store.log.iter().map(fjall::Guard::into_inner), synced)?;
            Ok((store, survey))
        };
        let recovered = catch_unwind(attempt).unwrap_or_else(|_| Err("it cannot be parsed".into()));
        recovered.inspect(|_| journals.iter().for_each(|j| _ = fs::remove_file(kept(j)))).map_err(
            |why: String| {
                copied.into_iter().for_each(|journal| _ = fs::rename(kept(journal), journal));
                let names: Vec<_> = journals.iter().map(|j| j.display().to_string()).collect();
                damaged(path, format!("{why} (its journal is {})", names.join(" and ")))
            },
        )
    }
}

impl Survey {
    /// Checks the records of a log, which come in the order of their keys.
    pub(super) fn of(
        records: impl Iterator<Item = fjall::Result<fjall::KvPair>>,
        synced: u64,
    ) -> Result<Self, String> {
        let mut survey = Self::default();
        let mut entries = 0;
        for record in records {
            let (key, value) = record.map_err(|error| format!("{error:?}"))?;
            let unreadable = |error| format!("a record cannot be read: {error}");
            match Key::decode(&key).ok_or("it has a record of an unknown kind")? {
                Key::Tally => survey.tally = postcard::from_bytes(&value).map_err(unreadable)?,
                Key::State(group) => {
                    let state = postcard::from_bytes(&value).map_err(unreadable)?;
                    survey.groups.entry(group).or_default().state = state;
                }
                Key::Entry(group, index) => {
                    let found = survey.groups.entry(group).or_default();
                    if index < end(found.state.purged) {
                        survey.note_garbage(group, index);
                        continue;
                    }
                    let entry: Entry = postcard::from_bytes(&value).map_err(unreadable)?;
                    let expected = end(found.last.or(found.state.purged));
                    if (index, entry.id.index) != (expected, expected) {
                        return Err(format!("entry {expected} of {group} is missing"));
                    }
                    found.last = Some(entry.id);
                    found.weights.push_back(entry.weight() as u32);
                    entries += 1;
                }
            }
        }
        let Tally { batches, entries: expected } = survey.tally;
        if batches < synced {
            return Err(format!("it ends at write {batches}, but {synced} were synced"));
        }
        if entries != expected {
            return Err(format!("it has {entries} entries, but {expected} were written"));
        }
        Ok(survey)
    }

    fn note_garbage(&mut self, group: Group, index: u64) {
        match self.garbage.back_mut() {
            Some((last, run)) if *last == group && run.end == index => run.end += 1,
            _ => self.garbage.push_back((group, index..index + 1)),
        }
    }
}

fn journals(path: &Path) -> io::Result<Vec<PathBuf>> {
    let files = fs::read_dir(path)?.map(|file| Ok(file?.path()));
    let mut files = files.collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "jnl"));
    Ok(files)
}
