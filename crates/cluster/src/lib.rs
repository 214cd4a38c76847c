//! The Raft groups, log and checkpoints that run the state machines of asof.
//!
//! A [`Node`] holds a replica of meta and of some shards, takes any request, and routes it. The
//! modules are layers, from `env` at the bottom to `node` at the top; `docs/architecture.md` lists
//! them. Each part is handed the few others that it uses.

mod consensus;
mod control;
mod env;
mod inspection;
mod memory;
mod messaging;
mod node;
mod replica;
mod requests;
mod routing;
mod rpc;
#[cfg(test)]
mod simulation;
mod state;
mod storage;

pub use asof_format::peer::{Audience, Message, Topic};
pub use env::{Dialer, Options, PeerTls, Signer, StartError, Timing, timed, with_deadline};
pub use inspection::{
    ClientTotals, CommandFeed, Connections, Described, HotKeys, OpenConnection, Recorder,
    Registration, SlowRequests,
};
pub use messaging::{Delivery, Subscriber, Waiter};
pub use node::{Node, Recovery, Salvage};
pub use requests::{
    Admin, Commit, Cursors, Eraser, Flusher, Inspector, KeyCount, Messenger, Moments, Overview,
    Pages, Plain, Reader, Rejected, Requester, Restorer, Scripts, Served, Stager, StatusReporter,
    Transaction, Undos, Watched, Writer,
};
