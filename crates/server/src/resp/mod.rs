//! The Redis protocol, RESP2 and RESP3.
//!
//! Only `connection` sees a socket. It fills an `Input`, lets the `session` run a round of the
//! commands in it, and sends the `Output`: one read and one write for a whole pipeline. The table in
//! `command` says what each name means. Most become `work`, which is operations on keys with a way
//! to word their outcomes, so the same command can run alone, in a `pipeline` or in a `transaction`.
//! A plain `GET` or `SET` first tries a shorter way, in a `run`.

mod arguments;
mod command;
mod connection;
mod cursors;
#[cfg(test)]
mod fuzz;
mod glob;
mod greeting;
mod info;
mod input;
mod keyspace;
mod output;
mod pipeline;
mod reply;
mod run;
mod scope;
mod session;
mod strings;
#[cfg(test)]
mod tests;
mod transaction;
mod versions;
mod work;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::net::TcpListener;

use self::cursors::Cursors;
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
    cursors: Mutex<Cursors>,
}

pub(crate) fn serve(service: &Arc<Service>, listener: TcpListener, listen: SocketAddr) {
    let shared = Arc::new(Shared {
        service: service.clone(),
        listen,
        started: Instant::now(),
        connections: AtomicI64::new(0),
        cursors: Mutex::new(Cursors::new()),
    });
    service.ports.serve(listener, &[], move |client| connection::run(shared.clone(), client));
}
