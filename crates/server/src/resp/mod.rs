//! The Redis protocol, RESP2 and RESP3.
//!
//! Only `connection` touches the socket. It fills an `Input`, has the `session` execute a *round*
//! (a bounded number of the buffered commands), and sends the `Output`. A whole pipeline can
//! therefore take one read and one write.
//!
//! The `table` maps each name to its handler. Most commands become `work`: operations on
//! keys, plus a rule that turns their outcomes into a reply. The same work can execute alone, in a
//! `pipeline` or in a `transaction`. A `GET` or `SET` without options first tries the fast path in
//! `run`. A script, or a command whose writes depend on what it reads, is one of the `jobs`.

mod arguments;
mod attempt;
mod bit_query;
mod bits;
mod blocking;
mod client;
mod collections;
mod command;
mod config;
mod connection;
mod dispatch;
mod eval;
mod execute;
#[cfg(test)]
mod fuzz;
mod info;
mod input;
mod jobs;
mod keyspace;
mod lcs;
mod listing;
mod login;
mod lookup;
mod messages;
mod monitor;
mod object;
mod output;
mod pipeline;
mod queued;
mod reply;
mod rewrites;
mod run;
mod scope;
mod script;
mod session;
mod shape;
mod slowlog;
mod strings;
mod subscriptions;
mod table;
#[cfg(test)]
mod tests;
mod timing;
mod transaction;
mod versions;
mod work;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::net::TcpListener;

use crate::budget::ALLOWANCE;
use crate::port::Port;
use crate::service::Service;

/// The initial size of a connection's input buffer and of its output buffer. Growth beyond this is
/// charged to the budget.
const IDLE_BUFFER_BYTES: usize = ALLOWANCE / 2;

/// State shared by all Redis connections.
struct Shared {
    service: Arc<Service>,
    listen: SocketAddr,
    started: Instant,
    lanes: jobs::Lanes,
    long_scripts: eval::LongScripts,
}

pub(crate) fn serve(service: &Arc<Service>, listener: TcpListener, listen: SocketAddr) {
    let shared = Arc::new(Shared {
        service: service.clone(),
        listen,
        started: Instant::now(),
        lanes: Default::default(),
        long_scripts: eval::LongScripts::new(),
    });
    service.ports.serve(listener, Port::Redis, service.recorder.clone(), move |client| {
        connection::run(shared.clone(), client)
    });
}
