//! The Raft groups, log and checkpoints that run the state machines of asof.
//!
//! A [`Node`] holds a replica of meta and of some shards, takes any request, and routes it.
//!
//! | Module | Job |
//! |---|---|
//! | `node` | starting and stopping, and each kind of request |
//! | `duties` | what a node does unasked: the clock, moving copies, bounding memory and the log |
//! | `replica`, `cell` | one shard on this node: packing writes into entries, answering reads |
//! | `rounds`, `steps` | when the shards propose, and when scans and sweeps go on |
//! | `raft` | everything that touches openraft |
//! | `peer` | the links between nodes |
//! | `disk` | the data folder |

mod cell;
mod deadline;
mod disk;
mod duties;
mod node;
mod options;
mod peer;
mod raft;
mod replica;
mod rounds;
mod steps;
mod traffic;

pub use deadline::with_deadline;
pub use node::{Node, Pages, Plain, Rejected, Served};
pub use options::{Dialer, Options, Signer, StartError};
