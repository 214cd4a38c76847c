//! The conditions that an operation can have.

use serde::{Deserialize, Serialize};

use crate::{Epoch, SmallVersion, Version};

/// What must hold for an [`Op`](crate::Op) to be carried out.
///
/// In a bitemporal cache a condition looks at the version in force at the operation's business
/// time, except that `Absent` with a `valid_from` asks only that no value starts at just that time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    /// Nothing.
    #[default]
    Always,
    /// The key has no live value.
    Absent,
    /// The key has a live value.
    Present,
    /// The latest version, be it a tombstone, has this number, or it is [`Version::NONE`] and the
    /// key has no version.
    Version {
        /// The full version.
        version: Version,
        /// When it arrived, which tells it from the same number of a key forgotten and made again.
        arrived_at: Option<Epoch>,
    },
    /// The key has no source version, or this one is newer. It becomes the source version.
    Newer(SmallVersion),
}
