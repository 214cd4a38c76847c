//! The Redis protocol, RESP2 and RESP3.
//!
//! Only `connection` sees a socket. It fills an `Input`, lets the `session` run a round of the
//! commands in it, and sends the `Output`: one read and one write for a whole pipeline. The table in
//! `command` says what each name means. Most become `work`, which is operations on keys with a way
//! to word their outcomes, so the same command can run alone, in a `pipeline` or in a `transaction`.
//! A plain `GET` or `SET` first tries a shorter way, in a `run`.

mod arguments;
mod client;
mod command;
mod connection;
#[cfg(test)]
mod fuzz;
mod glob;
mod info;
mod input;
mod keyspace;
mod login;
mod output;
mod pipeline;
mod reply;
mod run;
mod scope;
mod session;
mod strings;
#[cfg(test)]
mod tests;
mod timing;
mod transaction;
mod versions;
mod work;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Instant;

use tokio::net::TcpListener;

use crate::budget::ALLOWANCE;
use crate::service::Service;

/// The size of each of a connection's two buffers, unless the budget has granted more.
const RESTING: usize = ALLOWANCE / 2;

/// What the connections of the port share.
struct Shared {
    service: Arc<Service>,
    listen: SocketAddr,
    started: Instant,
    /// How many connections there have been.
    connections: AtomicI64,
}

pub(crate) fn serve(service: &Arc<Service>, listener: TcpListener, listen: SocketAddr) {
    let shared = Arc::new(Shared {
        service: service.clone(),
        listen,
        started: Instant::now(),
        connections: AtomicI64::new(0),
    });
    service.ports.serve(listener, &[], move |client| connection::run(shared.clone(), client));
}
