//! Everything that touches openraft. Its types stay in this module, and are never stored or sent.

mod convert;
mod elections;
mod group;
mod log;
mod machine;
mod membership;
mod network;
mod peer_calls;
mod read_index;
mod runtime;
mod types;

#[cfg(test)]
pub(crate) use convert::Convert;
pub(crate) use elections::Role;
pub(crate) use group::RaftGroup;
pub(crate) use machine::{Checkpoint, State};
pub(crate) use membership::Followers;
pub(crate) use read_index::confirmed_lead;
pub(crate) use types::Output;
#[cfg(test)]
pub(crate) use types::Types;
