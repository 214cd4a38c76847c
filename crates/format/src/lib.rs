//! What asof stores and what its nodes send each other, by format version.
//!
//! Each type here is followed by its `layout!`, which alone decides its bytes: the order of its
//! fields, the tags of its variants, and the version that brought each. The public types that
//! appear inside them have theirs in `vocabulary`. So a type can change in memory, or for clients,
//! and no stored byte does.
//!
//! To add something, give it `since` the newest version, and send it only where that version is
//! agreed. What an older version meant but did not store is filled in by its module, such as `v1`.

mod codec;
pub mod folder;
pub mod log;
pub mod meta;
pub mod peer;
mod retention;
pub mod shard;
mod slots;
mod v1;
mod vocabulary;

pub use codec::{Decode, Decoder, Encode, Encoder, FormatError, FormatVersion, decode, encode};
pub use retention::{CacheRetention, Horizons, Retention};
pub use slots::SlotMap;

/// Reads meta's checkpoint, of any version, as the newest.
pub fn decode_meta(bytes: &[u8], version: FormatVersion) -> Result<meta::Checkpoint, FormatError> {
    let mut checkpoint = decode(bytes, version.known()?)?;
    if version == FormatVersion::V1 {
        v1::complete_meta(&mut checkpoint);
    }
    Ok(checkpoint)
}
