//! Opens the log's database, and proves that it has all that was ever acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use asof_core::meta::Group;
use asof_format::log::{Entry, GroupState, LogCounts, LogId, end};

use super::database::{Database, io_error};
use super::files::{damaged, is_damage, naming, unreadable};
use super::records::{Key, decode};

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
pub(super) struct Inventory {
    pub(super) groups: BTreeMap<Group, Recovered>,
    pub(super) counts: LogCounts,
    /// Purged entries that are not deleted yet.
    pub(super) garbage: VecDeque<(Group, Range<u64>)>,
}

/// Opens a database that must reach at least to batch `synced`. If it fails, the journals are left
/// as they were found.
pub(super) fn recover(path: &Path, synced: u64) -> io::Result<(Database, Inventory)> {
    let journals = journals(path).map_err(|error| unreadable(path, error))?;
    // fjall cuts a journal off where it finds damage, which would destroy what lies behind.
    let copy_of = |journal: &PathBuf| journal.with_extension("unverified");
    let remove_copies =
        || journals.iter().for_each(|journal| _ = fs::remove_file(copy_of(journal)));
    for journal in &journals {
        if let Err(error) = fs::copy(journal, copy_of(journal)) {
            remove_copies();
            let why = format!("it cannot be copied, as it must be before it is checked: {error}");
            return Err(naming(journal, io::Error::new(error.kind(), why)));
        }
    }

    let attempt = || {
        let database = match (Database::open(path), journals.last()) {
            (Err(fjall::Error::JournalRecovery(_)), Some(newest)) => {
                cut_before_first_bad_batch(newest)?;
                Database::open(path)
            }
            (opened, _) => opened,
        };
        let database = database.map_err(io_error)?;
        let inventory = Inventory::of(database.log.iter().map(fjall::Guard::into_inner), synced)?;
        Ok((database, inventory))
    };
    let recovered = catch_unwind(attempt).unwrap_or_else(|_| Err(invalid("it cannot be parsed")));
    recovered.inspect(|_| remove_copies()).map_err(|error| {
        journals.iter().for_each(|journal| _ = fs::rename(copy_of(journal), journal));
        let names: Vec<_> = journals.iter().map(|j| j.display().to_string()).collect();
        match is_damage(&error) {
            true => damaged(path, format!("{error} (its journal is {})", names.join(" and "))),
            false => naming(path, error),
        }
    })
}

/// A power cut can leave a hole in what was not yet synced. fjall drops a batch that is cut short,
/// but refuses one with a hole, and does not say where that is. So this finds the longest start of
/// the journal that fjall accepts, in a scratch database. Whether anything synced has gone with the
/// rest is for the caller to check.
fn cut_before_first_bad_batch(journal: &Path) -> io::Result<()> {
    let scratch = journal.with_extension("scratch");
    let accepts = |length| {
        _ = fs::remove_dir_all(&scratch);
        drop(fjall::Database::builder(&scratch).open().map_err(io_error)?);
        let mut start = File::open(journal)?.take(length);
        io::copy(&mut start, &mut File::create(scratch.join("0.jnl"))?)?;
        match fjall::Database::builder(&scratch).open() {
            Err(fjall::Error::JournalRecovery(_)) => Ok(false),
            opened => opened.map(|_| true).map_err(io_error),
        }
    };
    let search = || {
        let (mut accepted, mut refused) = (0, fs::metadata(journal)?.len() + 1);
        while accepted + 1 < refused {
            let middle = accepted.midpoint(refused);
            *(if accepts(middle)? { &mut accepted } else { &mut refused }) = middle;
        }
        File::options().write(true).open(journal)?.set_len(accepted)
    };
    let cut = search();
    _ = fs::remove_dir_all(&scratch);
    cut
}

fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.into())
}

impl Inventory {
    /// Checks the records of a log, which come in the order of their keys.
    pub(super) fn of(
        records: impl Iterator<Item = fjall::Result<fjall::KvPair>>,
        synced: u64,
    ) -> io::Result<Self> {
        let mut inventory = Self::default();
        let mut entries = 0;
        for record in records {
            let (key, value) = record.map_err(io_error)?;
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
                    found.weights.push_back(entry.weight() as u32);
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

/// The journals of a database, oldest first.
fn journals(path: &Path) -> io::Result<Vec<PathBuf>> {
    let files = fs::read_dir(path)?.map(|file| Ok(file?.path()));
    let mut files = files.collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "jnl"));
    files.sort_by_key(|file| (file.as_os_str().len(), file.clone()));
    Ok(files)
}
