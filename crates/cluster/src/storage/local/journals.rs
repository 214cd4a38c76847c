//! Opens a fjall database whose journal may be torn, and destroys nothing if it is damaged.

use std::fs::{self, File};
use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use super::database::{Fjall, io_error};
use crate::env::Records;
use crate::storage::errors::{damaged, invalid, is_damage, unreadable, with_path};

/// If this fails, the journals are left as they were found.
pub(super) fn recover(
    path: &Path,
    check: &mut dyn FnMut(Records) -> io::Result<()>,
) -> io::Result<Fjall> {
    let journals = journals(path).map_err(|error| unreadable(path, error))?;
    // fjall truncates a journal at the first damage, destroying what follows, so copy it first.
    let copy_of = |journal: &PathBuf| journal.with_extension("unverified");
    let remove_copies =
        || journals.iter().for_each(|journal| _ = fs::remove_file(copy_of(journal)));
    for journal in &journals {
        if let Err(error) = fs::copy(journal, copy_of(journal)) {
            remove_copies();
            let why = format!("it cannot be copied, as it must be before it is checked: {error}");
            return Err(with_path(journal, io::Error::new(error.kind(), why)));
        }
    }

    let attempt = || {
        let database = match (Fjall::open(path), journals.last()) {
            (Err(fjall::Error::JournalRecovery(_)), Some(newest)) => {
                cut_before_first_bad_batch(newest)?;
                Fjall::open(path)
            }
            (opened, _) => opened,
        };
        let database = database.map_err(io_error)?;
        check(database.all())?;
        Ok(database)
    };
    let recovered = catch_unwind(AssertUnwindSafe(attempt))
        .unwrap_or_else(|_| Err(invalid("it cannot be parsed")));
    recovered.inspect(|_| remove_copies()).map_err(|error| {
        journals.iter().for_each(|journal| _ = fs::rename(copy_of(journal), journal));
        let names: Vec<_> = journals.iter().map(|j| j.display().to_string()).collect();
        match is_damage(&error) {
            true => damaged(path, format!("{error} (its journal is {})", names.join(" and "))),
            false => with_path(path, error),
        }
    })
}

/// A power cut can leave a hole in data that was not yet fsynced. fjall drops a truncated batch,
/// but fails on one with a hole, and does not say where it is. So this bisects, in a scratch
/// database, for the longest prefix of the journal that fjall accepts, and truncates to it. The
/// caller must check that no fsynced batch was lost.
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

/// The journals of a database, oldest first.
fn journals(path: &Path) -> io::Result<Vec<PathBuf>> {
    let files = fs::read_dir(path)?.map(|file| Ok(file?.path()));
    let mut files = files.collect::<io::Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "jnl"));
    files.sort_by_key(|file| (file.as_os_str().len(), file.clone()));
    Ok(files)
}
