//! The protocol state of one connection: takes commands from the input, and puts replies in the
//! output.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use asof_cluster::{OpenConnection, Plain, timed};
use asof_core::{Action, Op};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;

use super::arguments::{Arguments, Call};
use super::blocking::{self, Blocked, Popped};
use super::collections::wanted::Wanted;
use super::command::{Command, Kind, Other};
use super::input::{Input, Request};
use super::jobs::Job;
use super::object::Frequencies;
use super::output::{Output, Protocol};
use super::pipeline::Pipeline;
use super::queued::{Done, Queued};
use super::reply::{Failure, NO_TOKEN, Reply};
use super::run::{Run, serve_values};
use super::scope::Scope;
use super::subscriptions::Subscriptions;
use super::transaction::Transaction;
use super::work::{ReplyFormat, Summary, Work};
use super::{Shared, lookup, monitor, strings};
use crate::budget::Account;

/// A round ends after this many commands, or bytes of replies, so that other connections can run.
const ROUND_COMMANDS: usize = 1024;
const ROUND_BYTES: usize = 64 << 10;

/// How a round ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Round {
    /// The input has no complete command left.
    NeedsInput,
    /// The input may have more commands.
    Busy,
    /// A pop is waiting for members.
    Blocked,
    /// Send the remaining output, then close the connection.
    Last,
}

pub(super) struct Session {
    pub(super) output: Output,
    pub(super) shared: Arc<Shared>,
    pub(super) open: Arc<OpenConnection>,
    /// The command that was taken last, and how many have been in this round.
    pub(super) command: Option<&'static Command>,
    taken: u64,
    pub(super) account: Arc<Account>,
    /// `None` until the client has authenticated, if the node requires that.
    pub(super) scope: Option<Scope>,
    pipeline: Pipeline,
    /// Fast-path requests. They arrived after everything in `pipeline`.
    run: Run,
    pub(super) transaction: Transaction,
    pub(super) frequencies: Option<Frequencies>,
    /// What the client is sent without asking.
    pub(super) pushes: Option<BoxStream<'static, Reply>>,
    pub(super) subscriptions: Option<Subscriptions>,
    blocked: Option<Box<Blocked>>,
    pub(super) closing: bool,
}

/// What to do for a request, once all earlier requests have been answered.
enum Step<'a> {
    /// Start a new run in the pipeline with this operation.
    Run(Op, ReplyFormat),
    /// Start one with the puts of an `MSET`.
    Puts(Vec<Op>),
    Work(Work),
    /// A script, or a command whose writes depend on what it reads.
    Job(Queued),
    Wait(Box<Wanted>),
    /// An `MGET` of these keys, which may take the fast path.
    Values(Arguments<'a>),
    Other(Other, Arguments<'a>),
    Fail(Failure),
    /// Close the connection, after sending the error if there is one.
    Close(Option<Failure>),
}

impl Session {
    pub(super) fn new(
        shared: Arc<Shared>,
        open: Arc<OpenConnection>,
        account: Arc<Account>,
    ) -> Self {
        let mut session = Self {
            output: Output::new(account.hold()),
            open,
            command: None,
            taken: 0,
            frequencies: None,
            pushes: None,
            subscriptions: None,
            blocked: None,
            scope: None,
            run: Run::default(),
            pipeline: Pipeline::new(),
            transaction: Transaction::new(account.hold()),
            closing: false,
            shared,
            account,
        };
        session.reset();
        session
    }

    /// `RESET`, which makes the connection as it was when it was opened.
    pub(super) fn reset(&mut self) -> Reply {
        let service = &self.shared.service;
        let caller = service.security.is_open().then(|| service.admit(None, &self.open, "").ok());
        self.scope = caller.flatten().map(|caller| Scope::new(caller, self.account.clone()));
        (self.pushes, self.subscriptions, self.output.protocol) = (None, None, Protocol::Resp2);
        self.transaction.clear();
        self.open.with_redis(|state| state.name.clear());
        self.publish_state();
        Reply::Status("RESET")
    }

    /// Moves what is ready to be pushed into the output, and returns whether there was anything.
    #[inline]
    pub(super) fn poll_pushes(&mut self, context: &mut Context) -> bool {
        let before = self.output.unsent().len();
        while let Some(pushes) = &mut self.pushes
            && self.output.unsent().len() < before + ROUND_BYTES
            && let Poll::Ready(push) = pushes.poll_next_unpin(context)
        {
            match push {
                Some(push) => self.output.send(&push),
                None => self.pushes = None,
            }
        }
        while let Some(subscriptions) = &self.subscriptions
            && self.output.unsent().len() < before + ROUND_BYTES
            && let Poll::Ready(push) = subscriptions.poll_next(context)
        {
            if !self.output.push(&push) {
                // A subscriber must not miss a message and stay connected.
                (self.subscriptions, self.closing) = (None, true);
            }
        }
        self.output.unsent().len() > before
    }

    /// Ready when a blocked pop should try again.
    pub(super) fn poll_turn(&mut self, context: &mut Context) -> Poll<()> {
        self.blocked.as_mut().map_or(Poll::Ready(()), |blocked| blocked.poll_turn(context))
    }

    /// Whether the stall timer applies even between commands: the client has not authenticated, or
    /// has a large transaction open.
    pub(super) fn has_pending_reply(&self) -> bool {
        self.scope.is_none() || self.transaction.is_large()
    }

    /// Whether writes are refused, because one ahead of them in the pipeline has failed.
    pub(super) fn is_halted(&self) -> bool {
        self.scope.as_ref().is_some_and(|scope| scope.is_halted.load(Relaxed))
    }

    /// Halts the session if `failure` is transient, since later writes in the pipeline may depend
    /// on the failed command.
    pub(super) fn halt_after(&self, failure: Option<&Failure>) {
        if let Some(scope) =
            self.scope.as_ref().filter(|_| failure.is_some_and(Failure::is_transient))
        {
            scope.is_halted.store(true, Relaxed);
        }
    }

    /// Accepts writes again. Any command that arrives now was sent after the client could see the
    /// failure.
    pub(super) fn resume(&self) {
        self.scope.iter().for_each(|scope| scope.is_halted.store(false, Relaxed));
    }

    pub(super) async fn round(&mut self, input: &mut Input) -> Round {
        if let Some(scope) = self.scope.as_mut().filter(|scope| scope.caller.is_revoked()) {
            match scope.caller.readmit() {
                Ok(caller) => scope.caller = caller,
                // As in Valkey, the connections of a user who has been removed are closed.
                Err(_) => return Round::Last,
            }
        }
        let before = self.command.map(std::ptr::from_ref).map(<*const _>::addr);
        let round = self.answer_some(input).await;
        self.open.count_requests(std::mem::take(&mut self.taken));
        if self.command.map(std::ptr::from_ref).map(<*const _>::addr) != before {
            self.publish_state();
        }
        if let Some(scope) = &self.scope {
            scope.caller.announce_floor().await;
        }
        round
    }

    async fn answer_some(&mut self, input: &mut Input) -> Round {
        let enough = self.output.unsent().len() + ROUND_BYTES;
        let mut round = Round::Busy;
        if let Some((blocked, scope)) = self.blocked.take().zip(self.scope.as_ref()) {
            let popped = Box::pin(blocked.resume(&self.shared, scope)).await;
            self.after_pop(popped);
        }
        for _ in 0..ROUND_COMMANDS {
            if self.blocked.is_some() {
                return Round::Blocked;
            }
            if self.output.unsent().len() >= enough || !self.output.has_room() {
                break;
            }
            if !self.run.is_empty() && (self.run.is_full() || !input.plain_may_follow()) {
                self.advance_run().await;
                continue;
            }
            let Some(request) = input.next(self.scope.is_none()) else {
                if self.run.is_empty() {
                    round = Round::NeedsInput;
                    break;
                }
                self.advance_run().await;
                continue;
            };
            if let Some(step) = self.take(request) {
                while !self.run.is_empty() {
                    self.advance_run().await;
                }
                self.run_pipeline().await;
                match step {
                    Step::Run(op, reply_format) => self.pipeline.push(op, reply_format),
                    Step::Puts(puts) => self.pipeline.push_all(puts),
                    Step::Work(work) => self.perform(work).await,
                    Step::Job(command) => Box::pin(self.run_job(command)).await,
                    Step::Wait(wanted) => Box::pin(self.wait(*wanted)).await,
                    Step::Values(keys) => self.values(keys).await,
                    Step::Other(other, arguments) => Box::pin(self.other(other, arguments)).await,
                    Step::Fail(failure) => {
                        self.halt_after(Some(&failure));
                        self.output.send(&Reply::Failure(failure));
                    }
                    Step::Close(failure) => {
                        failure.into_iter().for_each(|why| self.output.send(&Reply::Failure(why)));
                        self.closing = true;
                    }
                }
            }
            if self.closing {
                return Round::Last;
            }
            if self.pipeline.is_full() {
                self.run_pipeline().await;
            }
        }
        self.run_pipeline().await;
        if self.blocked.is_some() { Round::Blocked } else { round }
    }

    /// Answers queued fast-path requests if it can, and otherwise moves them to the pipeline.
    async fn advance_run(&mut self) {
        let Some(scope) = &self.scope else { return };
        if self.pipeline.is_empty()
            && !self.is_halted()
            && self.run.serve(scope, &mut self.output).await
        {
            return;
        }
        self.run.hand_to(&mut self.pipeline);
        if !self.run.is_empty() || self.pipeline.is_full() {
            self.run_pipeline().await;
        }
    }

    async fn run_pipeline(&mut self) {
        if let Some(scope) = self.scope.as_ref().filter(|_| !self.pipeline.is_empty()) {
            self.pipeline.run(scope, &mut self.output).await;
        }
    }

    /// Handles a request as far as is possible without waiting. Returns the step that remains, if
    /// any.
    #[inline]
    fn take<'a>(&mut self, request: Request<'a>) -> Option<Step<'a>> {
        let failure = match request {
            Request::Command(arguments) => match self.take_command(arguments) {
                Ok(step) => return step,
                Err(failure) => failure,
            },
            Request::Refused(failure) => failure,
            Request::Broken(failure) => return Some(Step::Close(failure)),
        };
        if failure == Failure::arity("exec") {
            self.transaction.clear();
            let why = failure.line().trim_start_matches("ERR ");
            let why = format!("Transaction discarded because of: {why}");
            return Some(Step::Fail(Failure::coded("EXECABORT", why)));
        }
        self.transaction.mark_aborted();
        Some(Step::Fail(failure))
    }

    #[inline]
    fn take_command<'a>(
        &mut self,
        mut arguments: Arguments<'a>,
    ) -> Result<Option<Step<'a>>, Failure> {
        let words = arguments.clone();
        let command = lookup::take(&mut arguments)?;
        (self.command, self.taken) = (Some(command), self.taken + 1);
        let &Command { name, kind, role, .. } = command;
        let Some(scope) = &self.scope else {
            let (Kind::Other(other), None) = (kind, role) else { return Err(NO_TOKEN) };
            return Ok(Some(Step::Other(other, arguments)));
        };
        scope.permit(name, role)?;
        let feed = &self.shared.service.recorder.commands;
        if feed.is_wanted() {
            feed.add(monitor::line(
                &scope.cache,
                self.open.address,
                words,
                matches!(name, "auth" | "hello"),
            ));
        }
        if self.subscriptions.is_some() {
            self.check_allowed_to_subscriber(command)?;
        }
        let queues = self.transaction.is_open();
        match (name, arguments.len()) {
            _ if queues || scope.at.is_some() => {}
            ("get", 1) | ("set", 2) => {
                let mut words = arguments.clone();
                if self.run.push(Plain { key: words.word()?, value: words.next() }) {
                    return Ok(None);
                }
            }
            ("mget", ..=Plain::LONGEST_RUN) => return Ok(Some(Step::Values(arguments))),
            _ => {}
        }
        let queued = match kind {
            Kind::Work(plan) => match plan(Call { name, arguments, now: &|| scope.now() }) {
                Ok(work) if queues => Queued::Work(work),
                Ok(Work::One(op, reply_format)) if op.action == Action::Read || !op.is_read() => {
                    return Ok(self.join(op, reply_format));
                }
                Ok(Work::Many(puts, Summary::Ok)) if Pipeline::can_take(&puts) => {
                    return Ok(self.join_all(puts));
                }
                Ok(work) => return Ok(Some(Step::Work(work))),
                Err(failure) if queues => Queued::Failed(failure),
                Err(failure) => return Err(failure),
            },
            Kind::Waits(parse) => match parse(arguments) {
                Ok(wanted) if queues => Queued::Wanted(wanted),
                Ok(wanted) => return Ok(Some(Step::Wait(wanted.into()))),
                Err(failure) if queues => Queued::Failed(failure),
                Err(failure) => return Err(failure),
            },
            Kind::Steps(_) | Kind::Eval { .. } if !queues => {
                return Ok(Some(Step::Job(Queued::Words(command, arguments.collect()))));
            }
            Kind::Steps(_) | Kind::Eval { .. } => Queued::Words(command, arguments.collect()),
            Kind::Other(Other::Listing(_) | Other::Flush(_)) if queues => {
                Queued::Words(command, arguments.collect())
            }
            Kind::Other(Other::Keyless(aside)) if queues => {
                Queued::Keyless(aside, arguments.collect())
            }
            Kind::Other(Other::NotInTransaction(_)) if queues => {
                let name = name.to_uppercase();
                return Err(Failure::new(format!("{name} cannot be part of a transaction")));
            }
            Kind::Other(other) => return Ok(Some(Step::Other(other, arguments))),
        };
        self.transaction.push(queued)?;
        self.output.send(&Reply::Status("QUEUED"));
        Ok(None)
    }

    #[inline]
    fn join(&mut self, op: Op, reply_format: ReplyFormat) -> Option<Step<'static>> {
        if !self.run.is_empty() || !self.pipeline.takes(&op, reply_format) {
            return Some(Step::Run(op, reply_format));
        }
        self.pipeline.push(op, reply_format);
        None
    }

    fn join_all(&mut self, puts: Vec<Op>) -> Option<Step<'static>> {
        if !self.run.is_empty() || !self.pipeline.takes(puts.first()?, ReplyFormat::Ok) {
            return Some(Step::Puts(puts));
        }
        self.pipeline.push_all(puts);
        None
    }

    async fn values(&mut self, keys: Arguments<'_>) {
        if let Some(scope) = &self.scope
            && !serve_values(scope, keys.clone(), &mut self.output).await
        {
            self.perform(strings::values_of(keys)).await;
        }
    }

    async fn perform(&mut self, work: Work) {
        let writes = work.writes();
        let (first, count) = (work.ops().first().map(|op| op.key.clone()), work.ops().len());
        let perform = async { self.scope.as_ref().ok_or(NO_TOKEN)?.perform(work).await };
        let (reply, timing) = timed(Box::pin(perform)).await;
        self.log_if_slow(&timing, (&first.unwrap_or_default(), count.saturating_sub(1)));
        self.halt_after(reply.as_ref().err().filter(|_| writes));
        self.output.send_after(writes && reply.is_ok(), &reply.into());
    }

    async fn run_job(&mut self, command: Queued) {
        let Some(scope) = &self.scope else { return };
        let job = Job::new(scope, vec![command]);
        let key = job.first_key();
        let run = async {
            scope.check_not_halted()?;
            match job.run(&self.shared, &[]).await?.and_then(|mut done| done.pop()) {
                Some(Done::Reply(reply)) => Ok(reply),
                _ => Ok(Reply::Null),
            }
        };
        let (reply, timing) = timed(pin!(run)).await;
        self.log_if_slow(&timing, (&key, 0));
        self.halt_after(reply.as_ref().err());
        self.output.send_after(reply.is_ok(), &reply.into());
    }

    async fn wait(&mut self, wanted: Wanted) {
        let Some(scope) = &self.scope else { return };
        let popped = blocking::begin(&self.shared, scope, wanted).await;
        self.after_pop(popped);
    }

    fn after_pop(&mut self, popped: Popped) {
        match popped {
            Popped::Blocked(blocked) => self.blocked = Some(blocked),
            Popped::Answer(reply) => {
                self.halt_after(reply.as_ref().err());
                self.output.send_after(reply.is_ok(), &reply.into());
            }
        }
    }

    pub(super) fn log_if_slow(&self, timing: &asof_cluster::Timing, keys: (&[u8], usize)) {
        if let Some((scope, command)) = self.scope.as_ref().zip(self.command) {
            scope.caller.log_if_slow(timing, command.name, &scope.cache, keys);
        }
    }
}
