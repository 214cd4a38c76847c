//! Links to the other nodes, and typed calls over them. It knows nothing of Raft.

mod frames;
mod identity;
mod link;
mod peers;

pub(crate) use frames::{MESSAGE_BYTES, Message};
pub(crate) use identity::{PeerIdentity, agree, write_agreed};
pub(crate) use link::{Caller, Link, NoLink, Undelivered};
pub(crate) use peers::{Contact, Lane, PING_EVERY, Peers, REDIAL};
