//! The protocol state of one connection: takes commands from the input, and puts replies in the
//! output.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use asof_cluster::{OpenConnection, Plain, timed};
use asof_core::Op;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::task::coop::consume_budget;

use super::arguments::{Arguments, Call};
use super::command::{self, Command, Control, Keyless, Kind, NotInTransaction, Other};
use super::input::{Input, Request};
use super::object::{self, Frequencies};
use super::output::Output;
use super::pipeline::Pipeline;
use super::reply::{Failure, NO_TOKEN, Reply};
use super::run::{Run, serve_values};
use super::scope::Scope;
use super::transaction::{Done, Queued, Transaction, within_budget};
use super::work::{ReplyFormat, Summary, Work};
use super::{Shared, info, keyspace, monitor, slowlog, strings, versions};
use crate::budget::Account;

/// A round ends after this many commands, or bytes of replies, so that other connections can run.
const ROUND_COMMANDS: usize = 1024;
const ROUND_BYTES: usize = 64 << 10;

const WATCHING: Failure =
    Failure::fixed("ERR a transaction stays at one moment; send UNWATCH first");

/// How a round ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Round {
    /// The input has no complete command left.
    NeedsInput,
    /// The input may have more commands.
    Busy,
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
    transaction: Transaction,
    frequencies: Option<Frequencies>,
    /// What the client is sent without asking.
    pushes: Option<BoxStream<'static, Reply>>,
    pub(super) closing: bool,
}

/// What to do for a request, once all earlier requests have been answered.
enum Step<'a> {
    /// Start a new run in the pipeline with this operation.
    Run(Op, ReplyFormat),
    /// Start one with the puts of an `MSET`.
    Puts(Vec<Op>),
    Work(Work),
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
        let service = &shared.service;
        let caller = service.security.is_open().then(|| service.admit(None, &open, "").ok());
        let session = Self {
            output: Output::new(account.hold()),
            open,
            command: None,
            taken: 0,
            frequencies: None,
            pushes: None,
            scope: caller.flatten().map(|caller| Scope::new(caller, account.clone())),
            run: Run::default(),
            pipeline: Pipeline::new(),
            transaction: Transaction::new(account.hold()),
            closing: false,
            shared,
            account,
        };
        session.publish_state();
        session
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
        self.output.unsent().len() > before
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
    fn halt_after(&self, failure: Option<&Failure>) {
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
        for _ in 0..ROUND_COMMANDS {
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
        round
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
        let command = command::take(&mut arguments)?;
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
                Ok(Work::One(op, reply_format)) => return Ok(self.join(op, reply_format)),
                Ok(Work::Many(puts, Summary::Ok)) if Pipeline::can_take(&puts) => {
                    return Ok(self.join_all(puts));
                }
                Ok(work) => return Ok(Some(Step::Work(work))),
                Err(failure) if queues => Queued::Failed(failure),
                Err(failure) => return Err(failure),
            },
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

    async fn other(&mut self, other: Other, arguments: Arguments<'_>) {
        let writes = matches!(other, Other::Control(Control::Exec)) && self.transaction.writes();
        // The other arguments may be tokens.
        let is_subject =
            |command: &Command, place| command.keys.has(place) || command.name == "keys";
        let mut subjects = (1..).zip(arguments.clone());
        let subject =
            self.command.and_then(|it| subjects.find(|(place, _)| is_subject(it, *place)));
        let (reply, timing) = timed(pin!(async {
            match other {
                Other::Keyless(aside) => self.keyless(aside, arguments).await,
                Other::NotInTransaction(alone) => self.alone(alone, arguments).await,
                Other::Control(control) => self.control(control, arguments).await,
            }
        }))
        .await;
        self.log_if_slow(&timing, (subject.map_or(&[], |(_, word)| word), 0));
        self.publish_state();
        let bears_on_writes = matches!(
            other,
            Other::Control(Control::Watch)
                | Other::NotInTransaction(
                    NotInTransaction::Select
                        | NotInTransaction::Use
                        | NotInTransaction::FlushDb
                        | NotInTransaction::FlushAll
                )
        );
        self.halt_after(reply.as_ref().err().filter(|_| writes || bears_on_writes));
        self.output.send_after(writes && reply.is_ok(), &reply.into());
    }

    fn log_if_slow(&self, timing: &asof_cluster::Timing, keys: (&[u8], usize)) {
        if let Some((scope, command)) = self.scope.as_ref().zip(self.command) {
            scope.caller.log_if_slow(timing, command.name, &scope.cache, keys);
        }
    }

    async fn keyless(
        &mut self,
        aside: Keyless,
        mut arguments: Arguments<'_>,
    ) -> Result<Reply, Failure> {
        let scope = self.scope.as_ref().ok_or(NO_TOKEN)?;
        match aside {
            Keyless::Ping if arguments.len() > 1 => Err(Failure::arity("ping")),
            Keyless::Ping if let Err(why) = self.shared.service.check_serving() => Err(why.into()),
            Keyless::Ping if arguments.len() == 0 => Ok(Reply::Status("PONG")),
            Keyless::Ping | Keyless::Echo => arguments.bytes().map(Reply::Bulk),
            Keyless::Client => self.client(arguments).await,
            Keyless::SlowLog => slowlog::slowlog(scope, arguments).await,
            Keyless::Latency => slowlog::latency(arguments),
            // Every node answers reads, whatever a client says.
            Keyless::ReadMode => Ok(Reply::OK),
            Keyless::Command => command::describe(arguments),
            Keyless::Config => info::config(&self.shared, scope, arguments).await,
            Keyless::Info => info::info(&self.shared, scope, arguments).await,
            Keyless::Unwatch => {
                self.transaction.clear();
                Ok(Reply::OK)
            }
        }
    }

    async fn alone(
        &mut self,
        alone: NotInTransaction,
        arguments: Arguments<'_>,
    ) -> Result<Reply, Failure> {
        let (watching, scope) =
            (self.transaction.is_watching(), self.scope.as_mut().ok_or(NO_TOKEN));
        match alone {
            NotInTransaction::Hello => self.hello(arguments),
            NotInTransaction::Auth => self.auth(arguments),
            NotInTransaction::Select => keyspace::select(scope?, arguments).await,
            NotInTransaction::Use => keyspace::choose(scope?, arguments).await,
            NotInTransaction::Scan => keyspace::scan(scope?, arguments).await,
            NotInTransaction::Keys => keyspace::keys(scope?, arguments).await,
            NotInTransaction::DbSize => keyspace::size(scope?).await,
            NotInTransaction::FlushDb => keyspace::flush_one(scope?, arguments).await,
            NotInTransaction::FlushAll => keyspace::flush_all(scope?, arguments).await,
            NotInTransaction::At if watching && arguments.len() > 0 => Err(WATCHING),
            NotInTransaction::At => versions::at(scope?, arguments).await,
            NotInTransaction::Get => versions::get(scope?, arguments).await,
            NotInTransaction::History => versions::history(scope?, arguments).await,
            NotInTransaction::Memory => object::memory(scope?, arguments).await,
            NotInTransaction::Object => {
                object::object(scope?, &mut self.frequencies, arguments).await
            }
            NotInTransaction::Monitor => {
                let lines = scope?.caller.monitor().await?;
                self.pushes = Some(
                    lines.map(|line| line.map(Reply::Line).map_err(Failure::from).into()).boxed(),
                );
                Ok(Reply::OK)
            }
        }
    }

    async fn control(&mut self, control: Control, keys: Arguments<'_>) -> Result<Reply, Failure> {
        let inside = |name| format!("Command '{name}' not allowed inside a transaction");
        match (control, self.transaction.is_open()) {
            (Control::Quit, _) => self.closing = true,
            (Control::Multi, false) => self.transaction.open(),
            (Control::Discard, true) => self.transaction.clear(),
            (Control::Watch, false) => {
                self.transaction.watch(self.scope.as_ref().ok_or(NO_TOKEN)?, keys).await?;
            }
            (Control::Exec, true) => return self.execute().await,
            (Control::Exec, false) => return Err(Failure::fixed("ERR EXEC without MULTI")),
            (Control::Discard, false) => return Err(Failure::fixed("ERR DISCARD without MULTI")),
            (Control::Multi | Control::Watch, true) => {
                self.transaction.mark_aborted();
                let name = if matches!(control, Control::Multi) { "multi" } else { "watch" };
                return Err(Failure::new(inside(name)));
            }
        }
        Ok(Reply::OK)
    }

    async fn execute(&mut self) -> Result<Reply, Failure> {
        let done = self.transaction.execute(self.scope.as_ref().ok_or(NO_TOKEN)?).await;
        self.transaction.clear();
        let Some(done) = done? else { return Ok(Reply::NullArray) };
        let (mut replies, mut hold) = (Vec::with_capacity(done.len()), self.account.hold());
        for one in done {
            replies.push(match one {
                Done::Reply(reply) => reply,
                Done::Keyless(aside, words) => {
                    consume_budget().await;
                    within_budget(self.keyless(aside, words.arguments()).await.into(), &mut hold)
                }
            });
        }
        Ok(Reply::Array(replies))
    }
}
