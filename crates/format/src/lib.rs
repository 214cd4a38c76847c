//! What asof stores and what its nodes send each other, by format version.
//!
//! Each type here is followed by its `layout!`, which alone defines its encoding: the order of its
//! fields, the tags of its variants, and the version that introduced each. The layouts of the
//! public types that appear inside them are in `vocabulary`. So a type can change in memory, or for
//! clients, without changing any stored byte.
//!
//! To add a field or variant, mark it `since` the newest version, and send it only where that
//! version has been negotiated. Values that an older version left implicit are filled in by its
//! migration module, such as `v1`.

pub mod archive;
pub mod backup;
mod codec;
pub mod collection;
pub mod folder;
pub mod log;
pub mod meta;
mod origin;
pub mod peer;
mod retention;
pub mod shard;
mod slots;
mod v1;
mod vocabulary;

pub use codec::{Decode, Decoder, Encode, Encoder, FormatError, FormatVersion, decode, encode};
pub use retention::{CacheRetention, Horizons, Retention};
pub use slots::SlotMap;

/// Decodes meta's checkpoint from any version, and migrates it to the newest.
pub fn decode_meta(bytes: &[u8], version: FormatVersion) -> Result<meta::Checkpoint, FormatError> {
    let mut checkpoint = decode(bytes, version.known()?)?;
    if version == FormatVersion::V1 {
        v1::complete_meta(&mut checkpoint);
    }
    Ok(checkpoint)
}
