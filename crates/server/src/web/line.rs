//! One HTTP connection: what it is doing, what it has left unread, and when to hang up on it.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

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

use crate::budget::{ALLOWANCE, Account, GRACE, Hold};
use crate::port::{Connection, Ports};

/// A client that has been admitted may idle this many times as long as one may stall.
const IDLE_FACTOR: u32 = 10;
/// How long a client that was told to go away may do nothing before it is dropped.
const FAREWELL: Duration = Duration::from_secs(1);
/// Room for a key of 8 KiB in a URL, twice and escaped.
const HEAD_BYTES: usize = 60 << 10;

pub(super) struct Line {
    pub(super) address: SocketAddr,
    pub(super) account: Arc<Account>,
    pub(super) refusal: Option<Error>,
    state: Mutex<State>,
}

struct State {
    /// Gone if the other end is a peer, whose calls last as long as both nodes do.
    in_use: Option<TaskTrackerToken>,
    trusted: bool,
    /// Requests that have no response yet.
    busy: usize,
    /// Responses that have more to come.
    replying: usize,
    /// Bytes of responses that the client has not taken.
    unsent: usize,
    active_at: Instant,
    /// Since when `unsent` has been large, with no large piece of it taken.
    clogged_at: Option<Instant>,
}

pub(super) async fn serve<F: Future<Output = Response> + Send + 'static>(
    Connection { io, address, account, refusal, in_use }: Connection,
    ports: Arc<Ports>,
    answer: impl Fn(Arc<Line>, Request<Incoming>) -> F,
) {
    let (in_use, active_at) = (Some(in_use), Instant::now());
    let state = State {
        in_use,
        trusted: false,
        busy: 0,
        replying: 0,
        unsent: 0,
        active_at,
        clogged_at: None,
    };
    let line = Arc::new(Line { address, account, refusal, state: Mutex::new(state) });
    let stall = ports.budget.stall_timeout;

    let hung_up = ports.stopped.child_token();
    let _ends_the_requests = hung_up.clone().drop_guard();
    let mut builder = Builder::new(Tasks(hung_up));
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
        answer(line.clone(), request).map(Ok::<_, Infallible>)
    });
    let mut connection = pin!(builder.serve_connection(TokioIo::new(io), service));

    let patience = if line.refusal.is_some() { GRACE } else { stall };
    loop {
        tokio::select! {
            _ = connection.as_mut() => return,
            () = ports.stopping.cancelled() => break,
            () = sleep(patience / 2) => if line.is_idle(patience) { break },
            () = line.crowds_others() => return,
        }
    }
    connection.as_mut().graceful_shutdown();
    line.state.lock().active_at = Instant::now();
    loop {
        tokio::select! {
            _ = connection.as_mut() => return,
            () = sleep(FAREWELL / 4) => if line.is_quiet(FAREWELL) { return },
        }
    }
}

/// Runs the requests of a connection, and ends them with it.
#[derive(Clone)]
struct Tasks(CancellationToken);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, request: F) {
        tokio::spawn(self.0.clone().run_until_cancelled_owned(request));
    }
}

impl Line {
    fn is_quiet(&self, span: Duration) -> bool {
        let state = self.state.lock();
        state.in_use.is_some() && state.busy == 0 && state.active_at.elapsed() >= span
    }

    /// A watch that has nothing to tell is not idle, but one that is not being read is.
    fn is_idle(&self, patience: Duration) -> bool {
        let state = self.state.lock();
        let (watching, trusted) = (state.replying > 0 && state.unsent == 0, state.trusted);
        let crowded_out = self.refusal.is_some() && state.in_use.is_some();
        drop(state);
        crowded_out
            || (!watching && self.is_quiet(patience * if trusted { IDLE_FACTOR } else { 1 }))
    }

    /// Resolves when others are refused the memory that this client's unread replies take.
    async fn crowds_others(&self) {
        loop {
            self.account.budget.wanted().await;
            if self.state.lock().clogged_at.is_some_and(|since| since.elapsed() >= GRACE) {
                return;
            }
            // However often others are refused, this wakes only now and then.
            sleep(GRACE / 10).await;
        }
    }

    pub(super) fn trust(&self) {
        self.state.lock().trusted = true;
    }

    pub(super) fn carry_peer(&self) {
        self.state.lock().in_use = None;
    }

    /// Marks a request as under way until the guard is dropped.
    pub(super) fn busy(self: &Arc<Self>) -> Busy {
        self.state.lock().busy += 1;
        Busy(self.clone())
    }

    /// Charges each piece of a response to the budget until it has been written out. The first piece
    /// takes over `request`, so there is always room to confirm a write.
    pub(super) fn meter(self: &Arc<Self>, response: Response, request: Hold) -> Response {
        self.state.lock().replying += 1;
        response.map(|body| Body::new(Metered { body, line: self.clone(), request: Some(request) }))
    }

    /// Turns `hold` into one on a piece of a response, which lasts until that has been written out.
    pub(super) fn charge(self: &Arc<Self>, bytes: Bytes, mut hold: Hold) -> Result<Bytes, Error> {
        // The piece exists already, so any room will do, and no piece is too large ever to be sent.
        if bytes.len() > hold.bytes() + ALLOWANCE {
            hold.grow(ALLOWANCE + 1)?;
        }
        hold.set(bytes.len());
        let mut state = self.state.lock();
        state.unsent += bytes.len();
        if state.unsent > ALLOWANCE {
            state.clogged_at.get_or_insert_with(Instant::now);
        }
        Ok(Bytes::from_owner(Unsent { bytes, line: self.clone(), _hold: hold }))
    }
}

pub(super) struct Busy(Arc<Line>);

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.busy -= 1;
        state.active_at = Instant::now();
    }
}

struct Metered {
    body: Body,
    line: Arc<Line>,
    request: Option<Hold>,
}

impl Metered {
    fn charge(&mut self, bytes: Bytes) -> Result<Bytes, Error> {
        self.line.charge(bytes, self.request.take().unwrap_or_else(|| self.line.account.hold()))
    }
}

impl hyper::body::Body for Metered {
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

impl Drop for Metered {
    fn drop(&mut self) {
        self.line.state.lock().replying -= 1;
    }
}

/// A piece of a response. hyper drops it once it has all been written.
struct Unsent {
    bytes: Bytes,
    line: Arc<Line>,
    _hold: Hold,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        let mut state = self.line.state.lock();
        state.unsent -= self.bytes.len();
        state.active_at = Instant::now();
        if state.unsent <= ALLOWANCE {
            state.clogged_at = None;
        } else if self.bytes.len() > ALLOWANCE {
            state.clogged_at = Some(state.active_at);
        }
    }
}
