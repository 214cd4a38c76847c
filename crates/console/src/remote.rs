//! Asking the cluster without waiting for it.
//!
//! A screen never calls the client. After every message it says what it wants to know, as a
//! [`Question`], and a [`Remote`] works out whether that needs a request:
//!
//! - another question than before is asked at once, and the request it replaces is cancelled, so
//!   the newest request wins;
//! - the same question is asked again when its *stamp* has changed or it has failed, but only after
//!   a rest of several times what it took, so a costly question cannot keep a node busy.
//!
//! The last answer stays on the screen until the next is there.

use std::any::Any;
use std::time::Duration;

use asof_client::{Error, WallTime};
use asof_commands::{Failure, Progress, Result, Session};
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::model::Effect;
use crate::text::Line;

/// How many times its own length a request rests before it is repeated.
const REST: u32 = 8;
const LONG_REST: Duration = Duration::from_secs(30);
const SHORT_REST: Duration = Duration::from_millis(500);

/// Something to find out, or to have done.
pub(crate) trait Question: Clone + Send + 'static {
    type Answer: Send + 'static;

    fn ask(self, session: Session) -> impl Future<Output = Result<Self::Answer>> + Send;

    /// Whether it may walk over a whole cache. If any other is slow, the node or the link was.
    fn is_costly(&self) -> bool {
        false
    }
}

/// What a request says while it runs.
pub(crate) enum Aside {
    /// A piece of its answer.
    Lines(Vec<Line>),
    /// A remark beside the answer.
    Note(Line),
    Progress(Progress),
    Confirm(asof_commands::Question, oneshot::Sender<bool>),
}

/// A failure and what to do about it, in one sentence.
pub(crate) fn explain(failure: &Failure) -> String {
    match failure {
        // The usual advice is about flags of the command line.
        Failure::Advised { cause, advice } => format!("{cause}; {advice}"),
        Failure::Request(Error::Unknown(_)) => format!("{failure}; look before you repeat it"),
        _ => failure.to_string(),
    }
}

/// Ties a reply to its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

pub(crate) type Outcome = Result<Box<dyn Any + Send>>;

/// A [`Question`] of any type.
pub(crate) trait AnyQuestion: Any + Send {
    fn start(self: Box<Self>, session: Session) -> BoxFuture<'static, Outcome>;
}

impl<Q: Question> AnyQuestion for Q {
    fn start(self: Box<Self>, session: Session) -> BoxFuture<'static, Outcome> {
        Box::pin(async move { Ok(Box::new(self.ask(session).await?) as Box<dyn Any + Send>) })
    }
}

/// Word from a request. It is shown around, and the [`Remote`] that holds its ticket takes it.
pub(crate) struct Reply {
    pub ticket: Ticket,
    /// How the request ended.
    pub outcome: Option<Outcome>,
    /// What it says, if it has not.
    pub aside: Option<Aside>,
}

/// Collects the effects of one update.
#[derive(Default)]
pub(crate) struct Outbox {
    pub now: WallTime,
    pub effects: Vec<Effect>,
    issued: Ticket,
}

/// The last answer to a question, and the request for the next.
pub(crate) struct Remote<Q: Question> {
    asked: Option<(Q, u64)>,
    pending: Option<Ticket>,
    since: WallTime,
    rest: Duration,
    answered: Option<(Q, Q::Answer)>,
    failure: Option<Failure>,
}

impl<Q: Question> Default for Remote<Q> {
    fn default() -> Self {
        Self {
            asked: None,
            pending: None,
            since: WallTime(0),
            rest: Duration::ZERO,
            answered: None,
            failure: None,
        }
    }
}

impl<Q: Question + PartialEq> Remote<Q> {
    /// Keeps the answer to `question` fresh. A new `stamp` says that it may have changed.
    pub(crate) fn want(&mut self, question: Q, stamp: u64, out: &mut Outbox) {
        match &self.asked {
            Some((asked, old)) if *asked == question => {
                let rested = out.now < self.since || out.now.since(self.since) >= self.rest;
                if self.pending.is_none() && rested && (*old != stamp || self.failure.is_some()) {
                    self.send(question, stamp, out);
                }
            }
            _ => {
                self.failure = None;
                self.send(question, stamp, out);
            }
        }
    }

    /// Whether the answer at hand is to the question that was asked last.
    pub(crate) fn is_current(&self) -> bool {
        self.question() == self.asked() && self.answered.is_some()
    }
}

impl<Q: Question> Remote<Q> {
    /// Asks once, and never again by itself.
    pub(crate) fn ask(&mut self, question: Q, out: &mut Outbox) {
        self.failure = None;
        self.send(question, 0, out);
    }

    fn send(&mut self, question: Q, stamp: u64, out: &mut Outbox) {
        self.cancel(out);
        out.issued.0 += 1;
        out.effects.push(Effect::Ask(out.issued, Box::new(question.clone())));
        self.asked = Some((question, stamp));
        self.pending = Some(out.issued);
        self.since = out.now;
    }

    /// Gives up the request under way.
    pub(crate) fn cancel(&mut self, out: &mut Outbox) {
        if let Some(ticket) = self.pending.take() {
            out.effects.push(Effect::Cancel(ticket));
            self.asked = None;
        }
    }

    /// Takes `reply` if it answers the request under way, and says whether it did.
    pub(crate) fn accept(&mut self, reply: &mut Reply, now: WallTime) -> bool {
        let Some(outcome) = reply.outcome.take_if(|_| self.pending == Some(reply.ticket)) else {
            return false;
        };
        self.rest = match outcome {
            Ok(answer) => {
                let question = self.asked().cloned();
                let longest = if question.as_ref().is_some_and(Q::is_costly) {
                    LONG_REST
                } else {
                    SHORT_REST
                };
                self.answered = question.zip(answer.downcast().ok().map(|answer| *answer));
                self.failure = None;
                now.since(self.since).saturating_mul(REST).min(longest)
            }
            Err(failure) => {
                self.failure = Some(failure);
                SHORT_REST
            }
        };
        self.pending = None;
        self.since = now;
        true
    }

    /// Like [`Self::accept`], but hands the outcome over instead of keeping it.
    pub(crate) fn finish(&mut self, reply: &mut Reply, now: WallTime) -> Option<Result<Q::Answer>> {
        if !self.accept(reply, now) {
            return None;
        }
        let answer = self.answered.take().map(|(_, answer)| Ok(answer));
        self.failure.clone().map(Err).or(answer)
    }

    /// Takes what the request under way says in `reply`.
    pub(crate) fn aside(&self, reply: &mut Reply) -> Option<Aside> {
        reply.aside.take_if(|_| self.pending == Some(reply.ticket))
    }

    /// Forgets the answer, which would mislead beside the next question.
    pub(crate) fn clear(&mut self, out: &mut Outbox) {
        self.cancel(out);
        *self = Self::default();
    }

    pub(crate) fn answer(&self) -> Option<&Q::Answer> {
        self.answered.as_ref().map(|(_, answer)| answer)
    }

    pub(crate) fn answer_mut(&mut self) -> Option<&mut Q::Answer> {
        self.answered.as_mut().map(|(_, answer)| answer)
    }

    /// The question that was asked last.
    pub(crate) fn asked(&self) -> Option<&Q> {
        self.asked.as_ref().map(|(question, _)| question)
    }

    /// The question that [`Self::answer`] belongs to.
    pub(crate) fn question(&self) -> Option<&Q> {
        self.answered.as_ref().map(|(question, _)| question)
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

    impl Question for Echo {
        type Answer = u8;

        async fn ask(self, _: Session) -> Result<u8> {
            Ok(self.0)
        }

        fn is_costly(&self) -> bool {
            true
        }
    }

    fn reply(ticket: u64, answer: u8) -> Reply {
        Reply { ticket: Ticket(ticket), outcome: Some(Ok(Box::new(answer))), aside: None }
    }

    #[test]
    fn the_newest_request_wins() {
        let (mut remote, mut out) = (Remote::default(), Outbox::default());
        remote.want(Echo(1), 0, &mut out);
        remote.want(Echo(2), 0, &mut out);
        assert!(matches!(out.effects[1], Effect::Cancel(Ticket(1))));
        assert!(remote.accept(&mut reply(2, 2), out.now));
        assert!(!remote.accept(&mut reply(1, 1), out.now));
        assert_eq!(remote.answer(), Some(&2));
    }

    #[test]
    fn a_slow_question_is_repeated_only_for_a_new_stamp_and_after_a_rest() {
        let (mut remote, mut out) = (Remote::default(), Outbox::default());
        remote.want(Echo(1), 0, &mut out);
        remote.accept(&mut reply(1, 1), WallTime(1_000));
        for (now, stamp, requests) in [(8_999, 1, 1), (9_000, 0, 1), (9_000, 1, 2), (99_000, 2, 2)]
        {
            out.now = WallTime(now);
            remote.want(Echo(1), stamp, &mut out);
            assert_eq!(out.effects.len(), requests, "at {now}");
        }
    }
}
