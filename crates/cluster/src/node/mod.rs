//! A running node: builds its parts, starts and stops them, and answers its peers.

#[cfg(test)]
mod fuzz;
mod handle;
mod joining;
mod parts;
mod peer_calls;
mod peer_service;
mod recovery;
mod start;
#[cfg(test)]
mod tests;

pub use handle::Node;
pub use recovery::{Recovery, Salvage};
#[cfg(test)]
pub(crate) use start::this_machine;
