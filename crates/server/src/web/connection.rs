//! One HTTP connection. Tracks its requests and unsent responses, and closes it when it is idle
//! or holds memory that other clients need.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use asof_cluster::OpenConnection;
use asof_core::Error;
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::budget::{ALLOWANCE, Account, GRACE, Reservation};
use crate::port::{self, Ports};

/// An authenticated client may be idle for this many times the stall timeout.
const IDLE_FACTOR: u32 = 10;
/// How long a client that has been told to disconnect may stay inactive before it is dropped.
const CLOSE_GRACE: Duration = Duration::from_secs(1);
/// The size limit of a request's head: enough for two percent-encoded 8 KiB keys in the URL.
const HEAD_BYTES: usize = 60 << 10;

pub(super) struct Connection {
    pub(super) open: Arc<OpenConnection>,
    pub(super) account: Arc<Account>,
    pub(super) refusal: Option<Error>,
    state: Mutex<State>,
}

struct State {
    /// Makes a stopping node wait for this connection. `None` for a peer, whose calls never end.
    in_use: Option<TaskTrackerToken>,
    authenticated: bool,
    /// Requests that have no response yet.
    busy: usize,
    /// Responses whose bodies are not finished.
    replying: usize,
    /// Bytes of responses that are not yet written to the socket.
    unsent: usize,
    active_at: Instant,
    /// When `unsent` went over the allowance, or the client last read a large chunk if that is
    /// later.
    backlog_since: Option<Instant>,
}

pub(super) async fn serve<F: Future<Output = Response> + Send + 'static>(
    port::Connection { io, open, account, refusal, in_use }: port::Connection,
    ports: Arc<Ports>,
    answer: impl Fn(Arc<Connection>, Request<Incoming>) -> F,
) {
    let (in_use, active_at) = (Some(in_use), Instant::now());
    let state = State {
        in_use,
        authenticated: false,
        busy: 0,
        replying: 0,
        unsent: 0,
        active_at,
        backlog_since: None,
    };
    let connection = Arc::new(Connection { open, account, refusal, state: Mutex::new(state) });
    let stall = ports.budget.stall_timeout;

    let closed = ports.stopped.child_token();
    let _ends_the_requests = closed.clone().drop_guard();
    let mut builder = Builder::new(RequestExecutor(closed));
    builder.http1().max_buf_size(HEAD_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .max_concurrent_streams(1024)
        .max_header_list_size(HEAD_BYTES as u32)
        .initial_stream_window_size(2 << 20)
        .initial_connection_window_size(64 << 20)
        .keep_alive_interval(Duration::from_secs(60))
        .keep_alive_timeout(Duration::from_secs(60));
    let service = hyper::service::service_fn(|request| {
        answer(connection.clone(), request).map(Ok::<_, Infallible>)
    });
    let mut serving = pin!(builder.serve_connection(TokioIo::new(io), service));

    let idle_timeout = if connection.refusal.is_some() { GRACE } else { stall };
    loop {
        tokio::select! {
            _ = serving.as_mut() => return,
            () = ports.stopping.cancelled() => break,
            () = sleep(idle_timeout / 2) => if connection.is_idle(idle_timeout) { break },
            () = connection.starves_others() => return,
        }
    }
    serving.as_mut().graceful_shutdown();
    connection.state.lock().active_at = Instant::now();
    loop {
        tokio::select! {
            _ = serving.as_mut() => return,
            () = sleep(CLOSE_GRACE / 4) => if connection.is_quiet(CLOSE_GRACE) { return },
        }
    }
}

/// Spawns a connection's request tasks, and cancels them when the connection closes.
#[derive(Clone)]
struct RequestExecutor(CancellationToken);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for RequestExecutor {
    fn execute(&self, request: F) {
        tokio::spawn(self.0.clone().run_until_cancelled_owned(request));
    }
}

impl Connection {
    fn is_quiet(&self, span: Duration) -> bool {
        let state = self.state.lock();
        state.in_use.is_some() && state.busy == 0 && state.active_at.elapsed() >= span
    }

    /// Whether to close the connection as idle. A watch with nothing to send is not idle, but one
    /// whose client has stopped reading is.
    fn is_idle(&self, idle_timeout: Duration) -> bool {
        let state = self.state.lock();
        let (watching, authenticated) =
            (state.replying > 0 && state.unsent == 0, state.authenticated);
        let over_limit = self.refusal.is_some() && state.in_use.is_some();
        drop(state);
        over_limit
            || (!watching
                && self.is_quiet(idle_timeout * if authenticated { IDLE_FACTOR } else { 1 }))
    }

    /// Resolves when another request is refused memory while this client has had a backlog of
    /// unread replies for at least `GRACE`.
    async fn starves_others(&self) {
        loop {
            self.account.budget.wanted().await;
            if self.state.lock().backlog_since.is_some_and(|since| since.elapsed() >= GRACE) {
                return;
            }
            // Limits how often this task wakes when refusals are frequent.
            sleep(GRACE / 10).await;
        }
    }

    pub(super) fn mark_authenticated(&self) {
        self.state.lock().authenticated = true;
    }

    pub(super) fn mark_as_peer(&self) {
        self.state.lock().in_use = None;
    }

    /// Marks a request as under way until the guard is dropped.
    pub(super) fn busy(self: &Arc<Self>) -> BusyGuard {
        self.state.lock().busy += 1;
        BusyGuard(self.clone())
    }

    /// Charges each chunk of a response to the budget until it has been written. The first chunk
    /// reuses the request's hold, so there is always room to acknowledge a write.
    pub(super) fn meter(self: &Arc<Self>, response: Response, request: Reservation) -> Response {
        self.state.lock().replying += 1;
        response.map(|body| {
            Body::new(MeteredBody { body, connection: self.clone(), request: Some(request) })
        })
    }

    /// Resizes `hold` to cover a chunk of a response, and keeps it until that chunk has been
    /// written.
    pub(super) fn charge(
        self: &Arc<Self>,
        bytes: Bytes,
        mut hold: Reservation,
    ) -> Result<Bytes, Error> {
        // The chunk is already in memory, so refuse it only if the budget is nearly exhausted.
        // Requiring room for its full size could starve a large chunk forever.
        if bytes.len() > hold.bytes() + ALLOWANCE {
            hold.grow(ALLOWANCE + 1)?;
        }
        hold.set(bytes.len());
        let mut state = self.state.lock();
        state.unsent += bytes.len();
        if state.unsent > ALLOWANCE {
            state.backlog_since.get_or_insert_with(Instant::now);
        }
        Ok(Bytes::from_owner(UnsentChunk { bytes, connection: self.clone(), _hold: hold }))
    }
}

pub(super) struct BusyGuard(Arc<Connection>);

impl Drop for BusyGuard {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.busy -= 1;
        state.active_at = Instant::now();
    }
}

struct MeteredBody {
    body: Body,
    connection: Arc<Connection>,
    request: Option<Reservation>,
}

impl MeteredBody {
    fn charge(&mut self, bytes: Bytes) -> Result<Bytes, Error> {
        self.connection
            .charge(bytes, self.request.take().unwrap_or_else(|| self.connection.account.hold()))
    }
}

impl hyper::body::Body for MeteredBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        Poll::Ready(frame.map(|frame| match frame?.into_data() {
            Ok(bytes) => self.charge(bytes).map(Frame::data).map_err(axum::Error::new),
            Err(trailers) => Ok(trailers),
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for MeteredBody {
    fn drop(&mut self) {
        self.connection.state.lock().replying -= 1;
    }
}

/// A chunk of a response. hyper drops it once all of it has been written.
struct UnsentChunk {
    bytes: Bytes,
    connection: Arc<Connection>,
    _hold: Reservation,
}

impl AsRef<[u8]> for UnsentChunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for UnsentChunk {
    fn drop(&mut self) {
        let mut state = self.connection.state.lock();
        state.unsent -= self.bytes.len();
        state.active_at = Instant::now();
        if state.unsent <= ALLOWANCE {
            state.backlog_since = None;
        } else if self.bytes.len() > ALLOWANCE {
            state.backlog_since = Some(state.active_at);
        }
    }
}
