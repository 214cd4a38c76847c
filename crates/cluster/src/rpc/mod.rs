//! Links to the other nodes, and typed calls over them. It knows nothing of Raft.

mod frames;
mod grpc;
mod identity;
mod link;
mod peers;

pub(crate) use frames::{MESSAGE_BYTES, Message, coalesced};
pub(crate) use grpc::Grpc;
pub(crate) use identity::{PeerIdentity, agree, write_agreed};
pub(crate) use link::{Caller, Link, Undelivered};
pub(crate) use peers::{Contact, Lane, PING_INTERVAL, Peers, REDIAL_DELAY};
