//! Moves bytes between a socket and its session.
//!
//! Reading continues while writing is blocked, because many clients send a whole pipeline before
//! they read any reply. The stall timer runs only while the server is waiting for the client: to
//! finish a command, to authenticate, to end a large transaction, or to read its replies.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::task::yield_now;
use tokio::time::timeout;

use super::input::Input;
use super::reply::{Failure, Reply};
use super::session::{Round, Session};
use super::{IDLE_BUFFER_BYTES, Shared};
use crate::budget::{Budget, GRACE};
use crate::port::{Connection, Io};

pub(super) async fn run(shared: Arc<Shared>, connection: Connection) {
    let Connection { io, open, account, refusal, in_use } = connection;
    let address = open.address;
    // Each connection polls its own child token, so connections do not contend for one lock.
    let stopping = shared.service.ports.stopping.child_token();
    let mut stopping = pin!(stopping.cancelled());
    let mut wire = Wire {
        io,
        input: Input::new(account.hold()),
        session: Session::new(shared.clone(), open, account.clone()),
        round: Round::NeedsInput,
        ended: false,
        flooded: false,
        unflushed: false,
        budget: &account.budget,
        stall_timer: None,
        moved: 0,
        behind_failure: 0,
    };
    if let Some(error) = refusal {
        let failure = Failure::new(format_args!("max number of clients reached: {error}"));
        wire.session.output.send(&Reply::Failure(failure));
        wire.round = Round::Last;
    }
    loop {
        match poll_fn(|context| wire.poll(context, stopping.as_mut())).await {
            Ok(()) if wire.round == Round::Last => break,
            Ok(()) => {}
            Err(error) => return tracing::debug!("dropping the Redis client {address}: {error}"),
        }
        if wire.round == Round::Busy || std::mem::take(&mut wire.flooded) {
            yield_now().await;
        }
        wire.round = wire.session.round(&mut wire.input).await;
    }
    let mut io = wire.io;
    drop((wire.input, wire.session, in_use));
    // Closing a socket with unread input resets the connection, and the last replies can be lost.
    let linger = async {
        io.shutdown().await?;
        tokio::io::copy(&mut io, &mut tokio::io::sink()).await
    };
    _ = timeout(GRACE, linger).await;
}

struct Wire<'a> {
    io: Box<dyn Io>,
    input: Input,
    session: Session,
    /// How the last round ended.
    round: Round,
    /// Whether the client has closed its sending side.
    ended: bool,
    /// Whether the last read filled the buffer. The next read would then probably not block, so the
    /// task must yield to let other connections run.
    flooded: bool,
    /// Whether the TLS layer may still have written bytes in its buffer.
    unflushed: bool,
    budget: &'a Budget,
    stall_timer: Option<BoxFuture<'a, ()>>,
    /// Bytes sent or received since the stall timer started. The timer restarts only
    /// after `IDLE_BUFFER_BYTES` bytes, so a client cannot hold it off with a few bytes at a time.
    moved: usize,
    /// Bytes received since a failed write halted the session.
    behind_failure: usize,
}

impl Wire<'_> {
    /// Ready when the session has a round to run or, after the last round, when all output is sent.
    fn poll(
        &mut self,
        context: &mut Context,
        stopping: Pin<&mut impl Future<Output = ()>>,
    ) -> Poll<io::Result<()>> {
        if self.round == Round::NeedsInput
            && self.session.is_halted()
            && self.poll_rest_of_pipeline(context)?
        {
            return Poll::Ready(Ok(()));
        }
        let mut blocked = self.poll_send(context)?.is_pending();
        while !blocked && self.round != Round::Last && self.session.poll_pushes(context) {
            blocked = self.poll_send(context)?.is_pending();
        }
        let has_begun = !self.input.is_idle() && self.round != Round::Blocked;
        let owes = blocked || has_begun || self.session.has_pending_reply();
        if !owes || self.moved >= IDLE_BUFFER_BYTES {
            (self.stall_timer, self.moved) = (None, 0);
        }
        if self.round == Round::Blocked {
            while let Poll::Ready(true) = self.poll_receive(context)? {}
        }
        let drained = self.session.closing
            || self.ended && matches!(self.round, Round::NeedsInput | Round::Blocked);
        if self.round != Round::Last && (drained || stopping.poll(context).is_ready()) {
            self.round = Round::Last;
        }
        let ready = match self.round {
            Round::Last => !blocked,
            Round::NeedsInput => self.poll_receive(context)?.is_ready(),
            Round::Blocked => self.session.poll_turn(context).is_ready(),
            Round::Busy if !blocked || self.session.output.has_room() => true,
            Round::Busy => {
                while let Poll::Ready(true) = self.poll_receive(context)? {}
                false
            }
        };
        if ready {
            return Poll::Ready(Ok(()));
        }
        if !owes {
            return Poll::Pending;
        }
        let stall_timer = self.stall_timer.get_or_insert_with(|| self.budget.stalled().boxed());
        stall_timer.poll_unpin(context).map(|()| Err(ErrorKind::TimedOut.into()))
    }

    /// After a write fails, reads the rest of the pipeline before the failure is sent, so that the
    /// later writes are refused too. Returns whether anything was read.
    ///
    /// If the pipeline is long, part of it may still be in transit. Closing the connection is then
    /// the only way to keep that part from being applied.
    fn poll_rest_of_pipeline(&mut self, context: &mut Context) -> io::Result<bool> {
        let before = self.moved;
        if let Poll::Ready(true) = self.poll_receive(context)? {
            self.behind_failure += self.moved - before;
            return Ok(true);
        }
        if self.behind_failure >= IDLE_BUFFER_BYTES {
            self.round = Round::Last;
        } else if self.input.is_idle() {
            self.behind_failure = 0;
            self.session.resume();
        }
        Ok(false)
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let output = &mut self.session.output;
        while !output.unsent().is_empty() {
            let sent = ready!(Pin::new(&mut self.io).poll_write(context, output.unsent()))?;
            if sent == 0 {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            output.advance(sent);
            self.moved += sent;
            self.unflushed = true;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.io).poll_flush(context))?;
            self.unflushed = false;
            if !self.session.has_pending_reply() {
                self.stall_timer = None;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Reads once, and returns whether any bytes arrived. Returns `false` at the end of the stream,
    /// or if the buffer is full and cannot grow.
    fn poll_receive(&mut self, context: &mut Context) -> Poll<io::Result<bool>> {
        let Some(space) = self.input.space().filter(|_| !self.ended) else {
            return Poll::Ready(Ok(false));
        };
        let received = ready!(pin!(self.io.read_buf(space)).poll(context))?;
        self.flooded = space.len() == space.capacity();
        self.moved += received;
        self.ended = received == 0;
        Poll::Ready(Ok(!self.ended))
    }
}
