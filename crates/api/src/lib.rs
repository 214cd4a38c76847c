//! The gRPC protocol of asof, and how the vocabulary of `asof-types` is written on the wire.
//!
//! `proto/asof.proto` is the interface for every language. The code in `generated` is made from it
//! by tonic-prost-build, and committed so that building needs no protobuf compiler.

pub mod calendar;
mod error;
pub mod json;
pub mod moment;
pub mod span;
mod wire;

pub use asof_unpack as unpack;
pub use error::{error_of, status_of, status_with};
pub use wire::Wire;

/// The public service.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    include!("generated/asof.v1.rs");

    /// The encoded descriptors of this package, for reflection.
    pub const DESCRIPTORS: &[u8] = include_bytes!("generated/asof.v1.binpb");
}

/// The internal service between nodes.
#[doc(hidden)]
pub mod peer {
    include!("generated/asof.peer.v1.rs");
}

/// The metadata, or HTTP header, that carries the floor both ways.
pub const FLOOR: &str = "asof-floor";

/// The metadata, or HTTP header, with the name that a client gives itself.
pub const CLIENT: &str = "asof-client";

/// Set in a reply if the request was not tried because its floor cannot be this cluster's.
pub const FLOOR_REFUSED: &str = "asof-floor-refused";

/// The longest request in an exchange.
pub const EXCHANGE_BYTES: usize = 16 << 10;

/// The longest request: a full batch, with room for what surrounds each key and value.
pub const REQUEST_BYTES: usize =
    asof_types::limits::BATCH_BYTES + asof_types::limits::BATCH_OPS * 128;
