//! Sends requests to the cluster without blocking the console.
//!
//! A screen never calls the client. After every message it states the [`Request`] whose response it
//! needs, and a [`RemoteData`] decides whether to send it:
//!
//! - A request that differs from the last one is sent at once, and the last one is cancelled.
//! - The same request is sent again if it failed, or if its *generation* has changed. A generation
//!   is a number that the caller changes whenever the response may have changed. The repeat waits
//!   several times as long as the last attempt took, so that a costly request cannot keep a node
//!   busy.
//!
//! The last response stays on the screen until the next one arrives.

use std::any::Any;
use std::time::Duration;

use asof_client::{Error, WallTime};
use asof_commands::{Failure, Progress, Result, Session};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::text::StyledLine;

/// A request is repeated only after this many times its own duration.
const BACKOFF_FACTOR: u32 = 8;
const MAX_COSTLY_BACKOFF: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// A read or a write that runs against the cluster.
pub(crate) trait Request: Clone + Send + 'static {
    type Response: Send + 'static;

    fn send(self, session: Session) -> impl Future<Output = Result<Self::Response>> + Send;

    /// Whether it may scan a whole cache, and so gets a long backoff. When any other request is
    /// slow, the cause is the node or the network.
    fn is_costly(&self) -> bool {
        false
    }
}

/// What a request reports while it is still running.
pub(crate) enum RequestEvent {
    /// Part of its output.
    Lines(Vec<StyledLine>),
    /// A note that is not part of the output.
    Note(StyledLine),
    Progress(Progress),
    Confirm(asof_commands::Question, oneshot::Sender<bool>),
}

/// A failure and what to do about it, in one sentence.
pub(crate) fn explain(failure: &Failure) -> String {
    match failure {
        // The default advice names shell flags, so only specific advice is shown.
        Failure::Advised { cause, advice } => format!("{cause}; {advice}"),
        Failure::Request(Error::Unknown(_)) => format!("{failure}; look before you repeat it"),
        _ => failure.to_string(),
    }
}

/// Matches a reply to its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RequestId(u64);

pub(crate) type Outcome = Result<Box<dyn Any + Send>>;

/// A [`Request`] of any type.
pub(crate) trait AnyRequest: Any + Send {
    fn start(self: Box<Self>, session: Session) -> BoxFuture<'static, Outcome>;
}

impl<R: Request> AnyRequest for R {
    fn start(self: Box<Self>, session: Session) -> BoxFuture<'static, Outcome> {
        Box::pin(async move { Ok(Box::new(self.send(session).await?) as Box<dyn Any + Send>) })
    }
}

/// A message from a request. Every component is offered it, and the [`RemoteData`] that is waiting
/// for its id takes it.
pub(crate) struct Reply {
    pub request_id: RequestId,
    /// The result, if the request has ended.
    pub outcome: Option<Outcome>,
    /// An event, if the request is still running.
    pub event: Option<RequestEvent>,
}

/// I/O that the runtime carries out for the model.
pub(crate) enum Effect {
    Send(RequestId, Box<dyn AnyRequest>),
    Cancel(RequestId),
    Copy(Bytes),
    /// Open this value in the user's editor.
    Edit(Bytes),
    /// Keep this line of the `:` prompt for later runs.
    Remember(String),
    /// Connect to the saved context of this name.
    SwitchContext(String),
    Suspend,
    Quit,
}

/// Collects the effects of one update.
#[derive(Default)]
pub(crate) struct Outbox {
    pub now: WallTime,
    pub effects: Vec<Effect>,
    last_id: RequestId,
}

/// The last response to a request, and the state of the next attempt.
pub(crate) struct RemoteData<R: Request> {
    last_sent: Option<(R, u64)>,
    pending: Option<RequestId>,
    since: WallTime,
    backoff: Duration,
    answered: Option<(R, R::Response)>,
    failure: Option<Failure>,
}

impl<R: Request> Default for RemoteData<R> {
    fn default() -> Self {
        Self {
            last_sent: None,
            pending: None,
            since: WallTime(0),
            backoff: Duration::ZERO,
            answered: None,
            failure: None,
        }
    }
}

impl<R: Request + PartialEq> RemoteData<R> {
    /// Keeps the response to `request` fresh. A new `generation` means that it may have changed.
    pub(crate) fn keep_fresh(&mut self, request: R, generation: u64, out: &mut Outbox) {
        match &self.last_sent {
            Some((last_sent, old)) if *last_sent == request => {
                let is_due = out.now < self.since || out.now.since(self.since) >= self.backoff;
                if self.pending.is_none()
                    && is_due
                    && (*old != generation || self.failure.is_some())
                {
                    self.send(request, generation, out);
                }
            }
            _ => {
                self.failure = None;
                self.send(request, generation, out);
            }
        }
    }

    /// Whether the stored response belongs to the last request sent.
    pub(crate) fn is_current(&self) -> bool {
        self.answered_request() == self.last_request() && self.answered.is_some()
    }
}

impl<R: Request> RemoteData<R> {
    /// Sends `request` now, and does not repeat it.
    pub(crate) fn send_once(&mut self, request: R, out: &mut Outbox) {
        self.failure = None;
        self.send(request, 0, out);
    }

    fn send(&mut self, request: R, generation: u64, out: &mut Outbox) {
        self.cancel(out);
        out.last_id.0 += 1;
        out.effects.push(Effect::Send(out.last_id, Box::new(request.clone())));
        self.last_sent = Some((request, generation));
        self.pending = Some(out.last_id);
        self.since = out.now;
    }

    /// Cancels the pending request.
    pub(crate) fn cancel(&mut self, out: &mut Outbox) {
        if let Some(request_id) = self.pending.take() {
            out.effects.push(Effect::Cancel(request_id));
            self.last_sent = None;
        }
    }

    /// Stores `reply` if it ends the pending request, and returns whether it did.
    pub(crate) fn accept(&mut self, reply: &mut Reply, now: WallTime) -> bool {
        let Some(outcome) = reply.outcome.take_if(|_| self.pending == Some(reply.request_id))
        else {
            return false;
        };
        self.backoff = match outcome {
            Ok(response) => {
                let request = self.last_request().cloned();
                let longest = if request.as_ref().is_some_and(R::is_costly) {
                    MAX_COSTLY_BACKOFF
                } else {
                    MAX_BACKOFF
                };
                self.answered = request.zip(response.downcast().ok().map(|response| *response));
                self.failure = None;
                now.since(self.since).saturating_mul(BACKOFF_FACTOR).min(longest)
            }
            Err(failure) => {
                self.failure = Some(failure);
                MAX_BACKOFF
            }
        };
        self.pending = None;
        self.since = now;
        true
    }

    /// Like [`Self::accept`], but returns the result instead of storing it.
    pub(crate) fn finish(
        &mut self,
        reply: &mut Reply,
        now: WallTime,
    ) -> Option<Result<R::Response>> {
        if !self.accept(reply, now) {
            return None;
        }
        let response = self.answered.take().map(|(_, response)| Ok(response));
        self.failure.clone().map(Err).or(response)
    }

    /// Rewrites the stored request in an equivalent form, so that the new form is not sent again.
    pub(crate) fn restate(&mut self, change: impl Fn(&mut R)) {
        let sent = self.last_sent.iter_mut().map(|(request, _)| request);
        sent.chain(self.answered.iter_mut().map(|(request, _)| request)).for_each(change);
    }

    /// Takes the event in `reply`, if it is from the pending request.
    pub(crate) fn event(&self, reply: &mut Reply) -> Option<RequestEvent> {
        reply.event.take_if(|_| self.pending == Some(reply.request_id))
    }

    /// Cancels the pending request and drops the stored response.
    pub(crate) fn clear(&mut self, out: &mut Outbox) {
        self.cancel(out);
        *self = Self::default();
    }

    pub(crate) fn response(&self) -> Option<&R::Response> {
        self.answered.as_ref().map(|(_, response)| response)
    }

    pub(crate) fn response_mut(&mut self) -> Option<&mut R::Response> {
        self.answered.as_mut().map(|(_, response)| response)
    }

    /// The last request sent.
    pub(crate) fn last_request(&self) -> Option<&R> {
        self.last_sent.as_ref().map(|(request, _)| request)
    }

    /// The request that [`Self::response`] belongs to.
    pub(crate) fn answered_request(&self) -> Option<&R> {
        self.answered.as_ref().map(|(request, _)| request)
    }

    pub(crate) fn failure(&self) -> Option<String> {
        self.failure.as_ref().map(explain)
    }

    pub(crate) fn is_pending(&self) -> bool {
        self.pending.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, PartialEq)]
    struct Echo(u8);

    impl Request for Echo {
        type Response = u8;

        async fn send(self, _: Session) -> Result<u8> {
            Ok(self.0)
        }

        fn is_costly(&self) -> bool {
            true
        }
    }

    fn reply(request_id: u64, response: u8) -> Reply {
        Reply {
            request_id: RequestId(request_id),
            outcome: Some(Ok(Box::new(response))),
            event: None,
        }
    }

    #[test]
    fn the_newest_request_wins() {
        let (mut remote, mut out) = (RemoteData::default(), Outbox::default());
        remote.keep_fresh(Echo(1), 0, &mut out);
        remote.keep_fresh(Echo(2), 0, &mut out);
        assert!(matches!(out.effects[1], Effect::Cancel(RequestId(1))));
        assert!(remote.accept(&mut reply(2, 2), out.now));
        assert!(!remote.accept(&mut reply(1, 1), out.now));
        assert_eq!(remote.response(), Some(&2));
    }

    #[test]
    fn a_slow_question_is_repeated_only_for_a_new_stamp_and_after_a_rest() {
        let (mut remote, mut out) = (RemoteData::default(), Outbox::default());
        remote.keep_fresh(Echo(1), 0, &mut out);
        remote.accept(&mut reply(1, 1), WallTime(1_000));
        for (now, generation, requests) in
            [(8_999, 1, 1), (9_000, 0, 1), (9_000, 1, 2), (99_000, 2, 2)]
        {
            out.now = WallTime(now);
            remote.keep_fresh(Echo(1), generation, &mut out);
            assert_eq!(out.effects.len(), requests, "at {now}");
        }
    }
}
