//! A durable node's folder.
//!
//! ```text
//! node.json      who the node is, and the version of everything below
//! lock           held while a node runs here
//! log/           the Raft logs of all groups, in one fjall database
//! log.synced     how far that database is known to reach
//! checkpoints/   a file for each group, which stands for the start of its log
//! ```

mod checkpoint;
#[cfg(test)]
mod fuzz;
mod journal;
mod records;
mod recovery;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asof_core::NodeId;
use asof_core::meta::Group;
use serde::{Deserialize, Serialize};

pub(crate) use checkpoint::{CheckpointFile, Draft};
pub(crate) use journal::{Change, Journal, Ticket, Urgency};
pub(crate) use recovery::Recovered;

/// The version of the folder's layout and of the log's records.
const FORMAT: u32 = 1;
const IDENTITY: &str = "node.json";
const LOCK: &str = "lock";
const CHECKPOINTS: &str = "checkpoints";

/// Who a node is. A folder keeps one identity for life.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    format: u32,
    pub(crate) node: NodeId,
    pub(crate) stage: Stage,
}

/// How far a node has come in becoming a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    /// It has an id, which a cluster may already have admitted.
    Joining,
    /// It is making a cluster.
    Founding(Admission),
    Member(Admission),
}

/// What a node is told when a cluster takes it in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Admission {
    pub(crate) cluster: u64,
    pub(crate) name: String,
    pub(crate) shards: u16,
    /// A meta that has applied this many entries and lacks the node has removed it.
    pub(crate) joined_at: u64,
}

impl Identity {
    pub(crate) fn new(node: NodeId, stage: Stage) -> Self {
        Self { format: FORMAT, node, stage }
    }
}

/// An open folder.
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) journal: Arc<Journal>,
    lock: File,
}

/// What a folder held when it was opened.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) identity: Option<Identity>,
    pub(crate) groups: BTreeMap<Group, Recovered>,
}

impl Folder {
    /// Locks the folder, making it if need be, and checks its log.
    pub(crate) fn open(path: &Path) -> io::Result<(Self, Contents)> {
        fs::create_dir_all(path).map_err(|error| naming(path, error))?;
        let lock = File::create(path.join(LOCK)).map_err(|error| naming(path, error))?;
        if let Err(error) = lock.try_lock() {
            return Err(io::Error::other(match error {
                fs::TryLockError::WouldBlock => format!(
                    "another node is running on {}; stop it, or give this one a folder of its own",
                    path.display()
                ),
                fs::TryLockError::Error(error) => naming(path, error).to_string(),
            }));
        }
        let identity = read_identity(&path.join(IDENTITY))?;
        let (journal, groups) = match identity {
            Some(_) => Journal::open(path)?,
            None => (Journal::create(path)?, BTreeMap::new()),
        };
        checkpoint::prepare(&path.join(CHECKPOINTS))?;
        Ok((Self { path: path.into(), journal, lock }, Contents { identity, groups }))
    }

    pub(crate) fn save(&self, identity: &Identity) -> io::Result<()> {
        let (path, draft) = (self.path.join(IDENTITY), self.path.join("node.json.new"));
        let write = || {
            let mut file = File::create(&draft)?;
            serde_json::to_writer_pretty(&mut file, identity)?;
            file.write_all(b"\n")?;
            file.sync_all()?;
            rename_durably(&draft, &path)
        };
        write().map_err(|error| naming(&path, error))
    }

    pub(crate) fn checkpoint(&self, group: Group) -> CheckpointFile {
        CheckpointFile::new(&self.path.join(CHECKPOINTS), group)
    }

    /// Writes out what is queued, and lets another node have the folder.
    pub(crate) fn close(&self) {
        self.journal.close();
        _ = self.lock.unlock();
    }
}

fn read_identity(path: &Path) -> io::Result<Option<Identity>> {
    #[derive(Deserialize)]
    struct Format {
        format: u32,
    }

    let text = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(|error| naming(path, error))?,
    };
    let Format { format } = serde_json::from_slice(&text).map_err(|error| damaged(path, error))?;
    if format != FORMAT {
        return Err(newer(path, format));
    }
    serde_json::from_slice(&text).map_err(|error| damaged(path, error))
}

/// The bytes that this user can still write on the disk of `path`.
pub(crate) fn free_bytes(path: &Path) -> u64 {
    rustix::fs::statvfs(path).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    File::open(to.parent().unwrap_or(to))?.sync_all()
}

fn naming(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

fn damaged(path: &Path, why: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!(
        "{} is damaged: {why}. The node will not start with less than it acknowledged. If it has \
         peers, move its folder away and start it again with --join; if not, load a backup into a \
         new folder",
        path.display()
    ))
}

fn newer(path: &Path, format: u32) -> io::Error {
    let path = path.display();
    io::Error::other(format!("{path} has format {format}, which needs a newer release of asof"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_start_that_was_interrupted_can_be_made_again() {
        let folder = tempfile::tempdir().unwrap();
        drop(Folder::open(folder.path()).unwrap());
        assert!(Folder::open(folder.path()).unwrap().1.identity.is_none());
    }
}
