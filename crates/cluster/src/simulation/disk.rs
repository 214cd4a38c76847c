//! A disk in memory that keeps only what it has promised to keep.
//!
//! In a power cut, each unsynced write to a file and each unsynced change to a folder is kept or
//! lost by itself, so a later one can outlast an earlier. The database keeps some prefix of its
//! unsynced commits, as fjall does. When only the process dies nothing is lost, and nothing synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::coverage::{note, note_if};
use super::executor::Process;
use crate::env::{Batch, Database, Disk, File, FolderLock, RawKey, Records, Slice, SortedFiles};

const SECTOR: usize = 512;

/// A value, with what a power cut would leave of it.
#[derive(Clone, Default)]
struct Volatile<T, Change> {
    current: T,
    synced: T,
    unsynced: Vec<Change>,
}

trait Apply<T> {
    fn apply(&self, to: &mut T);
}

impl<T: Clone, Change: Apply<T>> Volatile<T, Change> {
    fn change(&mut self, change: Change) {
        change.apply(&mut self.current);
        self.unsynced.push(change);
    }

    fn sync(&mut self, mut covers: impl FnMut(&Change) -> bool) {
        let covered = self.unsynced.extract_if(.., |change| covers(change));
        covered.for_each(|change| change.apply(&mut self.synced));
    }

    /// Says whether anything was lost.
    fn lose_power(&mut self, survives: impl FnMut(&Change) -> bool) -> bool {
        self.sync(survives);
        self.current = self.synced.clone();
        !std::mem::take(&mut self.unsynced).is_empty()
    }
}

/// Each path, with the number of its file.
type Names = BTreeMap<PathBuf, usize>;

/// A file is made (`to`), removed (`from`), or renamed within its folder (both).
#[derive(Clone, Default)]
struct Naming {
    from: Option<PathBuf>,
    to: Option<(PathBuf, usize)>,
}

impl Naming {
    fn folder(&self) -> Option<&Path> {
        self.from.as_ref().or(self.to.as_ref().map(|(path, _)| path))?.parent()
    }
}

impl Apply<Names> for Naming {
    fn apply(&self, names: &mut Names) {
        self.from.as_ref().map(|from| names.remove(from));
        names.extend(self.to.clone());
    }
}

/// Bytes at an offset. A sector is written whole or not at all.
type Sector = (usize, Vec<u8>);

impl Apply<Vec<u8>> for Sector {
    fn apply(&self, file: &mut Vec<u8>) {
        let (offset, bytes) = self;
        file.resize(file.len().max(offset + bytes.len()), 0);
        file[*offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

type Table = BTreeMap<RawKey, Slice>;

impl Apply<Table> for Batch {
    fn apply(&self, table: &mut Table) {
        for (key, value) in self {
            match value {
                Some(value) => table.insert(*key, value.clone()),
                None => table.remove(key),
            };
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Space {
    #[default]
    Plenty,
    /// Writes succeed, but less than `min_free_disk` is free.
    Low,
    Full,
}

impl Space {
    pub(super) const MIN_FREE: u64 = 64 << 20;
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Crash {
    Kill,
    PowerCut,
}

/// A crash that is to come in the middle of the node's work on the disk.
#[derive(Clone, Copy)]
pub(super) struct CrashPoint {
    pub(super) crash: Crash,
    /// How many more steps succeed.
    pub(super) steps: u32,
    /// Whether commits to the database count as steps. They are far more common than the others.
    pub(super) counts_commits: bool,
}

#[derive(Clone, Default)]
pub(super) struct Drive {
    names: Volatile<Names, Naming>,
    files: Vec<Volatile<Vec<u8>, Sector>>,
    database: Volatile<Table, Batch>,
    pub(super) space: Space,
    pub(super) crash_point: Option<CrashPoint>,
}

impl Drive {
    pub(super) fn lose_power(&mut self) {
        note_if(self.names.lose_power(|_| fastrand::bool()), "disk: lost a change to a folder");
        for file in &mut self.files {
            note_if(file.lose_power(|_| fastrand::bool()), "disk: lost a write to a file");
        }
        let mut kept = 0..fastrand::usize(..=self.database.unsynced.len());
        note_if(self.database.lose_power(|_| kept.next().is_some()), "disk: lost a commit");

        let names = self.names.current.clone();
        let has_folder = |path: &Path| path.parent().is_some_and(|up| names.contains_key(up));
        self.names.current.retain(|path, _| path.iter().count() == 1 || has_folder(path));
        self.names.synced = self.names.current.clone();
    }

    /// Changes a byte of a slice, or removes it. Says whether there was one.
    pub(super) fn damage_a_slice(&mut self) -> bool {
        let slices = self
            .names
            .current
            .iter()
            .filter(|(path, _)| path.extension().is_some_and(|end| end == "slice"));
        let Some((path, &number)) = fastrand::choice(slices.collect::<Vec<_>>()) else {
            return false;
        };
        let file = &mut self.files[number];
        match fastrand::choice(0..file.current.len()).filter(|_| fastrand::bool()) {
            Some(place) => file.change((place, vec![!file.current[place]])),
            None => self.names.change(Naming { from: Some(path.clone()), to: None }),
        }
        true
    }

    /// Whether a file or a record of the database has these bytes.
    pub(super) fn holds(&self, text: &[u8]) -> bool {
        let files = self.names.current.values().map(|&number| &self.files[number].current[..]);
        let mut all = files.chain(self.database.current.values().map(|record| &record[..]));
        all.any(|bytes| bytes.windows(text.len()).any(|window| window == text))
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.current.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn check_room(&self) -> io::Result<()> {
        note_if(self.space == Space::Full, "disk: refused a write");
        if self.space == Space::Full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn create(&mut self, path: &Path) -> io::Result<usize> {
        self.check_room()?;
        let number = self.files.len();
        self.files.push(Volatile::default());
        self.names.change(Naming { from: None, to: Some((path.into(), number)) });
        Ok(number)
    }

    fn find_or_create(&mut self, path: &Path) -> io::Result<usize> {
        self.find(path).or_else(|_| self.create(path))
    }
}

/// A drive as one process uses it. Once that has died, everything fails and nothing changes.
#[derive(Clone)]
pub(super) struct Mount {
    pub(super) drive: Arc<Mutex<Drive>>,
    pub(super) process: Arc<Process>,
}

fn dead() -> io::Error {
    io::Error::other("the process is dead")
}

impl Mount {
    fn drive(&self) -> io::Result<MutexGuard<'_, Drive>> {
        if self.process.is_dead() { Err(dead()) } else { Ok(self.drive.lock()) }
    }

    /// Begins a change or a sync, unless the fuse blows first.
    fn step(&self, is_commit: bool) -> io::Result<MutexGuard<'_, Drive>> {
        let mut drive = self.drive()?;
        let Some(crash_point) = drive
            .crash_point
            .as_mut()
            .filter(|crash_point| crash_point.counts_commits || !is_commit)
        else {
            return Ok(drive);
        };
        if let Some(left) = crash_point.steps.checked_sub(1) {
            crash_point.steps = left;
            return Ok(drive);
        }
        note("fault: crash between two steps on the disk");
        self.process.kill();
        if drive.crash_point.take().is_some_and(|crash_point| crash_point.crash == Crash::PowerCut)
        {
            drive.lose_power();
        }
        Err(dead())
    }

    fn open(&self, number: usize) -> Box<dyn File> {
        Box::new(OpenFile { mount: self.clone(), number, offset: 0 })
    }
}

impl Disk for Mount {
    fn claim(&self, folder: &Path, _: &[&str]) -> io::Result<FolderLock> {
        self.step(false)?.find_or_create(folder)?;
        self.sync_folder(Path::new(""))?;
        Ok(Box::new(()))
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.step(false)?.find_or_create(folder).map(drop)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let names = &self.drive()?.names.current;
        Ok(names.keys().filter(|path| path.parent() == Some(folder)).cloned().collect())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.step(false)?.names.sync(|naming| naming.folder() == Some(folder));
        Ok(())
    }

    fn free_bytes(&self, _: &Path) -> u64 {
        match self.drive.lock().space {
            Space::Plenty => u64::MAX,
            Space::Low => Space::MIN_FREE / 2,
            Space::Full => 0,
        }
    }

    fn read(&self, path: &Path) -> io::Result<Box<dyn Read>> {
        let drive = self.drive()?;
        let bytes = drive.files[drive.find(path)?].current.clone();
        note_if(path.extension().is_some_and(|end| end == "checkpoint"), "checkpoint: loaded");
        Ok(Box::new(io::Cursor::new(bytes)))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(self.open(self.step(false)?.create(path)?))
    }

    fn overwrite(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(self.open(self.drive()?.find(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut drive = self.step(false)?;
        let to = Some((to.into(), drive.find(from)?));
        drive.names.change(Naming { from: Some(from.into()), to });
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut drive = self.step(false)?;
        drive.find(path)?;
        drive.names.change(Naming { from: Some(path.into()), to: None });
        Ok(())
    }

    fn sorted_files(&self, _: u64) -> Box<dyn SortedFiles> {
        Box::new(self.clone())
    }

    /// Like fjall, it syncs what it finds.
    fn open_database(&self, path: &Path) -> io::Result<Box<dyn Database>> {
        let mut drive = self.step(false)?;
        if drive.find(path).is_err() {
            drive.create(path)?;
            drive.database = Volatile::default();
        }
        drive.database.sync(|_| true);
        Ok(Box::new(OpenDatabase { mount: self.clone(), has_failed: false.into() }))
    }

    fn copy_database(&self, _: &Path, _: &dyn Database) -> io::Result<()> {
        self.step(false).map(drop)
    }

    fn replace_database(&self, _: &Path) -> io::Result<()> {
        self.step(false).map(drop)
    }

    fn recover_database(
        &self,
        path: &Path,
        check: &mut dyn FnMut(Records) -> io::Result<()>,
    ) -> io::Result<Box<dyn Database>> {
        self.drive()?.find(path)?;
        let database = self.open_database(path)?;
        check(database.range([0; _]..[u8::MAX; _])).map(|()| database)
    }
}

struct OpenFile {
    mount: Mount,
    number: usize,
    offset: usize,
}

impl Write for OpenFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut drive = self.mount.step(false)?;
        drive.check_room()?;
        for sector in bytes.chunks(SECTOR) {
            drive.files[self.number].change((self.offset, sector.into()));
            self.offset += sector.len();
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl File for OpenFile {
    fn write_at_start(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut drive = self.mount.step(true)?;
        let file = &mut drive.files[self.number];
        // Of all the writes to one place, a power cut leaves one, so a few stand for them all.
        if file.unsynced.len() > 4 {
            file.unsynced.remove(fastrand::usize(..4));
        }
        file.change((0, bytes.into()));
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.mount.step(false)?.files[self.number].sync(|_| true);
        Ok(())
    }
}

struct OpenDatabase {
    mount: Mount,
    has_failed: Mutex<bool>,
}

impl Database for OpenDatabase {
    fn commit(&self, batch: &Batch, sync: bool) -> io::Result<()> {
        let (mut drive, mut has_failed) = (self.mount.step(true)?, self.has_failed.lock());
        if *has_failed {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let room = drive.check_room();
        // A commit that fails may have been written all the same.
        if room.is_ok() || fastrand::bool() {
            drive.database.change(batch.clone());
        }
        room.inspect_err(|_| *has_failed = true)?;
        drop(drive);
        if sync {
            self.mount.step(true)?.database.sync(|_| true);
        }
        Ok(())
    }

    fn range(&self, keys: Range<RawKey>) -> Records<'_> {
        let drive = self.mount.drive.lock();
        let found = drive.database.current.range(keys);
        let records = found.map(|(key, value)| Ok((Slice::from(&key[..]), value.clone())));
        Box::new(records.collect::<Vec<_>>().into_iter())
    }
}
