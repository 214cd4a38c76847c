//! Accepts connections for any protocol: limits their number, handles TLS, and closes them at
//! shutdown.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use asof_cluster::{OpenConnection, Recorder};
use asof_core::Error;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::budget::{Account, Budget, GRACE};
use crate::error::StartError;
use crate::metered::Metered;
use crate::security::Security;

/// How many connections over the limit are still accepted, in order to send a client the error or
/// to let a peer in.
const SPARE: usize = 64;
/// How long a connection stays open after the client's machine stops responding.
const DEAD_AFTER: Duration = Duration::from_secs(300);
/// How many keepalive probes must go unanswered within that time.
const PROBES: u32 = 6;
const PROBE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A connection, ready for its protocol.
pub(crate) struct Connection {
    pub(crate) io: Box<dyn Io>,
    /// Its entry in the list of clients.
    pub(crate) open: Arc<OpenConnection>,
    pub(crate) account: Arc<Account>,
    /// Set if the node has too many connections. The handler should send this error and close soon.
    pub(crate) refusal: Option<Error>,
    /// Shutdown waits, up to a limit, for this to be dropped.
    pub(crate) in_use: TaskTrackerToken,
}

/// What a port speaks.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Port {
    /// gRPC and HTTP.
    Web,
    Redis,
}

/// What the ports of a node share.
pub(crate) struct Ports {
    security: Arc<Security>,
    pub(crate) limit: usize,
    slots: Arc<Semaphore>,
    spare: Arc<Semaphore>,
    pub(crate) budget: Arc<Budget>,
    /// Cancelled when shutdown begins. No new connections are accepted, and open ones finish their
    /// requests and close.
    pub(crate) stopping: CancellationToken,
    /// Cancelled when shutdown ends. Any connection that is still open is dropped.
    pub(crate) stopped: CancellationToken,
    in_use: TaskTracker,
    tasks: TaskTracker,
}

/// Listens on `address`. An error message suggests `flag` for choosing another address.
pub(crate) fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, StartError> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let listener = socket.and_then(|socket| {
        socket.set_reuseaddr(true)?;
        detect_dead_clients(&socket)?;
        socket.bind(address)?;
        socket.listen(4096)
    });
    listener.map_err(|error| {
        let why =
            format!("cannot listen on {address}: {error}; choose another address with {flag}");
        match error.kind() {
            ErrorKind::AddrInUse => StartError::CannotListen(format!(
                "the port of {address} is in use, perhaps by another node; stop that, or choose \
                 another with {flag}"
            )),
            // A privileged port, or an address that no socket can have.
            ErrorKind::PermissionDenied | ErrorKind::InvalidInput => StartError::Refused(why),
            _ => StartError::CannotListen(why),
        }
    })
}

/// Has the kernel close a connection whose other end has not answered for [`DEAD_AFTER`]. Accepted
/// connections inherit these options from their listener.
fn detect_dead_clients(listener: &TcpSocket) -> io::Result<()> {
    let keepalive = TcpKeepalive::new()
        .with_time(DEAD_AFTER - PROBE_INTERVAL * PROBES)
        .with_interval(PROBE_INTERVAL)
        .with_retries(PROBES);
    let socket = SockRef::from(listener);
    // TCP sends no keepalive probes while data is unacknowledged, so that case needs its own
    // timeout.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(DEAD_AFTER))?;
    socket.set_tcp_keepalive(&keepalive)
}

impl Ports {
    pub(crate) fn new(security: Arc<Security>, limit: usize, budget: Arc<Budget>) -> Arc<Self> {
        let stopped = CancellationToken::new();
        Arc::new(Self {
            security,
            limit,
            slots: Arc::new(Semaphore::new(limit)),
            spare: Arc::new(Semaphore::new(SPARE)),
            budget,
            stopping: stopped.child_token(),
            stopped,
            in_use: TaskTracker::new(),
            tasks: TaskTracker::new(),
        })
    }

    pub(crate) fn connections(&self) -> usize {
        self.limit - self.slots.available_permits()
    }

    /// Runs `handle` in a separate task for each connection.
    pub(crate) fn serve<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        listener: TcpListener,
        port: Port,
        recorder: Arc<Recorder>,
        handle: impl Fn(Connection) -> F + Clone + Send + 'static,
    ) {
        let protocols = match port {
            Port::Web => vec![b"h2".into(), b"http/1.1".into()],
            Port::Redis => Vec::new(),
        };
        let security = self.security.clone();
        let tls = move || {
            let mut tls = security.server_tls()?;
            tls.alpn_protocols.clone_from(&protocols);
            Some(TlsAcceptor::from(Arc::new(tls)))
        };
        let ports = self.clone();
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(async move {
            loop {
                match listener.accept().await {
                    Ok(accepted) => ports.admit(accepted, (port, &recorder), tls(), handle.clone()),
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        tracing::warn!("cannot take a connection: {error}");
                        sleep(Duration::from_millis(500)).await;
                    }
                }
            }
        }));
    }

    fn admit<F: Future<Output = ()> + Send + 'static>(
        &self,
        (socket, address): (TcpStream, SocketAddr),
        (port, recorder): (Port, &Recorder),
        tls: Option<TlsAcceptor>,
        handle: impl FnOnce(Connection) -> F + Send + 'static,
    ) {
        let slot = self.slots.clone().try_acquire_owned();
        let refusal = slot.is_err().then(|| {
            Error::OverLimit(format!("the node has {} connections, which is its limit", self.limit))
        });
        let Ok(slot) = slot.or_else(|_| self.spare.clone().try_acquire_owned()) else { return };
        let handshake = if refusal.is_some() { GRACE } else { self.budget.stall_timeout };
        let (account, in_use) = (Account::new(self.budget.clone()), self.in_use.token());
        let stopping = self.stopping.clone();
        let closing = self.stopped.child_token();
        let registration = recorder.connections.open(address, port == Port::Redis, closing.clone());
        self.tasks.spawn(closing.run_until_cancelled_owned(async move {
            let open = registration.connection.clone();
            let _held = (slot, registration);
            socket.set_nodelay(true).ok();
            let tcp = Metered { socket, connection: open.clone() };
            let io: Box<dyn Io> = match tls {
                None => Box::new(tcp),
                Some(tls) => {
                    match stopping.run_until_cancelled(timeout(handshake, tls.accept(tcp))).await {
                        Some(Ok(Ok(stream))) => Box::new(stream),
                        Some(Ok(Err(error))) => {
                            return tracing::debug!("TLS with {address} failed: {error}");
                        }
                        _ => return,
                    }
                }
            };
            handle(Connection { io, open, account, refusal, in_use }).await;
        }));
    }

    /// Stops taking connections, and waits up to `limit` for clients to finish.
    pub(crate) async fn drain(&self, limit: Duration) {
        self.stopping.cancel();
        self.in_use.close();
        if timeout(limit, self.in_use.wait()).await.is_err() {
            tracing::warn!("stopping while {} connections are still busy", self.in_use.len());
        }
    }

    /// Drops every connection, and returns once the ports are free.
    pub(crate) async fn close(&self) {
        self.stopped.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_kernel_drops_a_silent_client_after_five_minutes() {
        let listener = bind(([127, 0, 0, 1], 0).into(), "--listen").unwrap();
        let _client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (accepted, _) = listener.accept().await.unwrap();
        let socket = SockRef::from(&accepted);
        let probing =
            socket.tcp_keepalive_interval().unwrap() * socket.tcp_keepalive_retries().unwrap();
        assert!(socket.keepalive().unwrap());
        assert_eq!((socket.tcp_keepalive_time().unwrap() + probing).as_secs(), 300);
        assert_eq!(socket.tcp_user_timeout().unwrap(), Some(Duration::from_secs(300)));
    }
}
