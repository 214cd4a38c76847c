//! This machine's disk: its file system, with fjall for the database and its tables for slices.

#![expect(clippy::disallowed_methods, reason = "this is the one place that touches real files")]

mod database;
mod journals;
mod ownership;
mod replacement;
mod tables;

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use self::database::{Fjall, io_error};
pub(crate) use self::ownership::check_owner;
use crate::env::{Database, Disk, File, FolderLock, Records, SortedFiles};

pub(crate) struct LocalDisk;

impl Disk for LocalDisk {
    fn claim(&self, folder: &Path, own_names: &[&str]) -> io::Result<FolderLock> {
        Ok(Box::new(ownership::claim(folder, own_names)?))
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir_all(folder)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        fs::read_dir(folder)?.map(|file| Ok(file?.path())).collect()
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        fs::File::open(folder)?.sync_all()
    }

    fn free_bytes(&self, path: &Path) -> u64 {
        let disk = rustix::fs::statvfs(path);
        disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    fn read(&self, path: &Path) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(fs::File::open(path)?))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::create(path)?))
    }

    fn overwrite(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::options().write(true).open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn open_database(&self, path: &Path) -> io::Result<Box<dyn Database>> {
        Ok(Box::new(Fjall::open(path).map_err(io_error)?))
    }

    fn recover_database(
        &self,
        path: &Path,
        check: &mut dyn FnMut(Records) -> io::Result<()>,
    ) -> io::Result<Box<dyn Database>> {
        replacement::settle(path)?;
        Ok(Box::new(journals::recover(path, check)?))
    }

    fn copy_database(&self, path: &Path, database: &dyn Database) -> io::Result<()> {
        replacement::copy(path, database)
    }

    fn replace_database(&self, path: &Path) -> io::Result<()> {
        replacement::replace(path)
    }

    fn sorted_files(&self, cache_bytes: u64) -> Box<dyn SortedFiles> {
        Box::new(tables::Tables::new(cache_bytes))
    }
}

impl File for fs::File {
    fn write_at_start(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, 0)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}
