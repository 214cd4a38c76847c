//! A running node: builds its parts, starts and stops them, and answers its peers.

#[cfg(test)]
mod fuzz;
mod handle;
mod joining;
mod parts;
mod peer_calls;
mod peer_service;
mod start;
#[cfg(test)]
mod tests;

pub use handle::Node;
#[cfg(test)]
pub(crate) use start::this_machine;
