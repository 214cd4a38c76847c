//! tonic-prost-build.

/// The internal service between nodes.
#[doc(hidden)]
pub mod peer {
    include!("generated/asof.peer.v1.rs");
}
