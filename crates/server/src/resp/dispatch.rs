//! Runs the commands that are no operations on keys.

use std::pin::pin;

use asof_cluster::timed;
use futures_util::StreamExt;
use tokio::task::coop::consume_budget;

use super::arguments::{Arguments, Words};
use super::command::{Command, Control, Keyless, Kind, NotInTransaction, Other};
use super::output::Protocol;
use super::queued::Done;
use super::reply::{Failure, NO_TOKEN, Reply};
use super::session::Session;
use super::subscriptions::Subscriptions;
use super::transaction::within_budget;
use super::{config, eval, info, keyspace, lookup, messages, object, slowlog, versions};

const WATCHING: Failure =
    Failure::fixed("ERR a transaction stays at one moment; send UNWATCH first");

impl Session {
    /// In RESP2 a subscriber could not tell most replies from messages.
    pub(super) fn check_allowed_to_subscriber(&self, command: &Command) -> Result<(), Failure> {
        match command.kind {
            _ if self.output.protocol == Protocol::Resp3 => Ok(()),
            Kind::Other(
                Other::NotInTransaction(
                    NotInTransaction::Subscribe(_) | NotInTransaction::Unsubscribe(_),
                )
                | Other::Keyless(Keyless::Ping)
                | Other::Control(Control::Reset | Control::Quit),
            ) => Ok(()),
            _ => Err(Failure::new(format!(
                "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
                command.name
            ))),
        }
    }

    pub(super) async fn other(&mut self, other: Other, arguments: Arguments<'_>) {
        let writes = matches!(other, Other::Control(Control::Exec)) && self.transaction.writes();
        // The other arguments may be tokens.
        let is_subject =
            |command: &Command, place| command.keys.surely_has(place) || command.name == "keys";
        let mut subjects = (1..).zip(arguments.clone());
        let subject =
            self.command.and_then(|it| subjects.find(|(place, _)| is_subject(it, *place)));
        let (reply, timing) = timed(pin!(async {
            match other {
                Other::Keyless(aside) => self.keyless(aside, arguments).await,
                Other::Listing(listing) => {
                    listing.alone(self.scope.as_ref().ok_or(NO_TOKEN)?, arguments).await
                }
                Other::Flush(false) => {
                    keyspace::flush_one(self.scope.as_ref().ok_or(NO_TOKEN)?, arguments).await
                }
                Other::Flush(true) => {
                    keyspace::flush_all(self.scope.as_ref().ok_or(NO_TOKEN)?, arguments, false)
                        .await
                }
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
                | Other::NotInTransaction(NotInTransaction::Select | NotInTransaction::Use)
                | Other::Flush(_)
        );
        self.halt_after(reply.as_ref().err().filter(|_| writes || bears_on_writes));
        self.output.send_after(writes && reply.is_ok(), &reply.into());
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
            Keyless::Ping
                if self.subscriptions.is_some() && self.output.protocol == Protocol::Resp2 =>
            {
                Ok(Reply::Array(vec![
                    Reply::bulk("pong"),
                    Reply::bulk(arguments.next().unwrap_or_default()),
                ]))
            }
            Keyless::Ping if arguments.len() == 0 => Ok(Reply::Status("PONG")),
            Keyless::Ping | Keyless::Echo => arguments.bytes().map(Reply::Bulk),
            Keyless::Client => self.client(arguments).await,
            Keyless::SlowLog => slowlog::slowlog(scope, arguments).await,
            Keyless::Latency => slowlog::latency(arguments),
            // Every node answers reads, whatever a client says.
            Keyless::ReadMode => Ok(Reply::OK),
            Keyless::Command => lookup::describe(arguments),
            Keyless::Config => config::config(&self.shared, scope, arguments).await,
            Keyless::Time => Ok(info::time()),
            Keyless::Role => Ok(Reply::Array(vec![
                Reply::bulk("master"),
                Reply::Integer(0),
                Reply::Array(Vec::new()),
            ])),
            Keyless::Wait => info::wait(scope, arguments, false).await,
            Keyless::WaitForDisk => info::wait(scope, arguments, true).await,
            Keyless::Memory => object::memory(scope, arguments).await,
            Keyless::Object => object::object(scope, &mut self.frequencies, arguments).await,
            Keyless::Publish(topic) => messages::publish(scope, topic, arguments).await,
            Keyless::PubSub => messages::inspect(scope, arguments).await,
            Keyless::Script => eval::script(&self.shared, scope, arguments).await,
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
            NotInTransaction::At if watching && arguments.len() > 0 => Err(WATCHING),
            NotInTransaction::At => versions::at(scope?, arguments).await,
            NotInTransaction::Get => versions::get(scope?, arguments).await,
            NotInTransaction::History => versions::history(scope?, arguments).await,
            NotInTransaction::Subscribe(topic) | NotInTransaction::Unsubscribe(topic) => {
                let scope = scope?;
                let subscriptions =
                    self.subscriptions.get_or_insert_with(|| Subscriptions::new(scope));
                let answer = match alone {
                    NotInTransaction::Subscribe(_) => subscriptions.subscribe(topic, arguments),
                    _ => Ok(subscriptions.unsubscribe(topic, arguments)),
                };
                self.subscriptions.take_if(|subscriptions| subscriptions.counts() == [0; 3]);
                answer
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
            (Control::Reset, _) => return Ok(self.reset()),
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
        let done =
            self.transaction.execute(&self.shared, self.scope.as_ref().ok_or(NO_TOKEN)?).await;
        self.transaction.clear();
        let Some(done) = done? else { return Ok(Reply::NullArray) };
        let (mut replies, mut hold) = (Vec::with_capacity(done.len()), self.account.hold());
        for one in done {
            replies.push(match one {
                Done::Reply(reply) => reply,
                Done::FlushOthers => {
                    let scope = self.scope.as_ref().ok_or(NO_TOKEN)?;
                    keyspace::flush_all(scope, Words::default().arguments(), true).await.into()
                }
                Done::Keyless(aside, words) => {
                    consume_budget().await;
                    within_budget(self.keyless(aside, words.arguments()).await.into(), &mut hold)
                }
            });
        }
        Ok(Reply::Array(replies))
    }
}
