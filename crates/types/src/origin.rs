//! Who wrote a version, and why.

use serde::{Deserialize, Serialize};

use crate::{ChangesetId, WallTime};

/// Who wrote a version. The node that takes a write fills this in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// The name of the token. On a node without tokens, the same as `client`.
    pub author: String,
    /// The name that the caller gave itself, or else its host.
    pub client: String,
    /// The changeset that the write belongs to. An application's plain writes have none.
    pub changeset: Option<Changeset>,
}

/// Writes that were made together for one purpose, and can be undone together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Changeset {
    /// Its number, which no other in the cluster has.
    pub id: ChangesetId,
    /// What made it.
    pub kind: ChangesetKind,
    /// What was done, such as `import prices.csv`. It may be empty.
    pub subject: String,
    /// Why, in the author's words.
    pub message: Option<String>,
    /// When it was made.
    pub time: WallTime,
}

/// What made a [`Changeset`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ChangesetKind {
    /// A single write with a message.
    #[default]
    Write,
    /// A batch.
    Batch,
    /// An edit in the console.
    Edit,
    /// `import`
    Import,
    /// `revert`
    Revert,
    /// `restore`
    Restore,
    /// `FLUSHDB` or `FLUSHALL`
    Flush,
    /// `del --prefix`
    Delete,
    /// `snapshot load`
    Load,
    /// `cache purge`
    Purge,
}

/// Why a key has a tombstone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    /// Somebody asked for it.
    Deleted,
    /// Its time was over.
    Expired,
    /// Its cache needed the memory.
    Evicted,
}

/// Selects the writes of one writer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum By {
    /// The author or the client has this name. A token's name selects only that author, since any
    /// client can call itself so.
    Name(String),
    /// The author has this name.
    Author(String),
    /// They belong to this changeset.
    Changeset(ChangesetId),
}

impl Origin {
    /// The author of a tombstone that nobody asked for: an expiry or an eviction.
    pub const CLUSTER: &str = "(cluster)";

    /// The id of its changeset.
    pub fn changeset_id(&self) -> Option<ChangesetId> {
        self.changeset.as_ref().map(|changeset| changeset.id)
    }

    /// The message of its changeset.
    pub fn message(&self) -> Option<&str> {
        self.changeset.as_ref()?.message.as_deref()
    }

    /// The bytes of its texts.
    pub fn size(&self) -> usize {
        let subject = self.changeset.as_ref().map_or(0, |changeset| changeset.subject.len());
        self.author.len() + self.client.len() + subject + self.message().map_or(0, str::len)
    }
}

impl ChangesetKind {
    /// The kind as it is printed.
    pub fn name(self) -> &'static str {
        match self {
            Self::Write => "write",
            Self::Batch => "batch",
            Self::Edit => "edit",
            Self::Import => "import",
            Self::Revert => "revert",
            Self::Restore => "restore",
            Self::Flush => "flush",
            Self::Delete => "delete",
            Self::Load => "load",
            Self::Purge => "purge",
        }
    }
}

impl Cause {
    /// The cause as it is printed.
    pub fn name(self) -> &'static str {
        match self {
            Self::Deleted => "deleted",
            Self::Expired => "expired",
            Self::Evicted => "evicted",
        }
    }
}

impl By {
    /// Whether a write from `origin` is selected. One of unknown origin never is.
    pub fn matches(&self, origin: Option<&Origin>) -> bool {
        origin.is_some_and(|origin| match self {
            Self::Name(name) => origin.author == *name || origin.client == *name,
            Self::Author(name) => origin.author == *name,
            Self::Changeset(id) => origin.changeset_id() == Some(*id),
        })
    }
}
