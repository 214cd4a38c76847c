//! The Raft groups, log and checkpoints that run the state machines of asof.
//!
//! A [`Node`] holds a replica of meta and of some shards, takes any request, and routes it. Each
//! module imports only those above it, and each part is handed the few others that it uses.
//!
//! | Module | Job |
//! |---|---|
//! | `env` | the node's options, identity, wall clock and phase; deadlines |
//! | `storage` | the data folder: the log and the checkpoints |
//! | `rpc` | links to the other nodes, and typed calls over them |
//! | `state` | the state machines behind their locks, and the floor |
//! | `consensus` | everything that touches openraft |
//! | `replica` | the running groups: packing writes into entries, and who leads what |
//! | `memory` | what counts against `max_memory`, and which writes are let in |
//! | `routing` | takes a command or a query to the node that can carry it out |
//! | `requests` | reads, writes, batches, scans and administration |
//! | `control` | the background loops: clock, placement, memory, checkpoints |
//! | `node` | builds all these, starts and stops them, and answers peers |

mod consensus;
mod control;
mod env;
mod memory;
mod node;
mod replica;
mod requests;
mod routing;
mod rpc;
#[cfg(test)]
mod simulation;
mod state;
mod storage;

pub use env::{Dialer, Options, Signer, StartError, with_deadline};
pub use node::Node;
pub use requests::{
    Admin, Cursors, Flusher, KeyCount, Moments, Overview, Pages, Plain, Reader, Rejected, Served,
    StatusReporter, Watched, Writer,
};
