//! Runs a pop outside a transaction, where it may block.
//!
//! A blocked client takes nothing until it is woken, so one that disconnects meanwhile loses no element.

use std::sync::Arc;
use std::task::{Context, Poll};

use asof_cluster::Waiter;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::Shared;
use super::collections::pops::Pop;
use super::jobs::Job;
use super::queued::{Done, Queued};
use super::reply::{Answer, Failure, Reply};
use super::scope::Scope;

pub(super) struct Blocked {
    pop: Pop,
    waiter: Waiter,
    deadline: Option<Instant>,
    /// Resolves when it is time to try again.
    turn: Option<BoxFuture<'static, ()>>,
}

pub(super) enum Popped {
    Answer(Answer),
    Blocked(Box<Blocked>),
}

async fn try_pop(
    shared: &Arc<Shared>,
    scope: &Scope,
    pop: &Pop,
    has_waited: bool,
) -> Result<Option<Reply>, Failure> {
    scope.check_not_halted()?;
    while let Some(place) = pop.first_ready(scope, has_waited).await? {
        let reply = if pop.destination.is_none() {
            pop.take_from(scope, place, has_waited).await?
        } else {
            match Job::new(scope, vec![Queued::Pop(pop.clone())])
                .run(shared, &[])
                .await?
                .and_then(|mut it| it.pop())
            {
                Some(Done::Reply(Reply::Null)) => None,
                Some(Done::Reply(reply)) => Some(reply),
                _ => None,
            }
        };
        if reply.is_some() {
            return Ok(reply);
        }
    }
    Ok(None)
}

pub(super) async fn pop(shared: &Arc<Shared>, scope: &Scope, pop: Pop) -> Popped {
    let timeout = match (try_pop(shared, scope, &pop, false).await.transpose(), pop.timeout) {
        (Some(answer), _) => return Popped::Answer(answer),
        (None, None) => return Popped::Answer(Ok(pop.nothing())),
        (None, Some(timeout)) => timeout,
    };
    let deadline = Instant::now().checked_add(timeout).filter(|_| !timeout.is_zero());
    match scope.caller.wait_for(&scope.cache, &pop.keys, pop.kind).await {
        // A push may have come before it joined the queue.
        Ok(waiter) => {
            Box::new(Blocked { pop, waiter, deadline, turn: None }).resume(shared, scope).await
        }
        Err(error) => Popped::Answer(Err(error.into())),
    }
}

impl Blocked {
    /// It stays blocked while its shard has no leader.
    pub(super) async fn resume(mut self: Box<Self>, shared: &Arc<Shared>, scope: &Scope) -> Popped {
        if let Err(denied) = scope.permit("blpop", Some(asof_core::Role::Write)) {
            return Popped::Answer(Err(denied));
        }
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        match try_pop(shared, scope, &self.pop, true).await.transpose() {
            Some(Err(failure)) if !is_late && failure.line().starts_with("TRYAGAIN") => {}
            Some(answer) => return Popped::Answer(answer),
            None if is_late => return Popped::Answer(Ok(Reply::NullArray)),
            None => {}
        }
        let turn = self.waiter.turn();
        self.turn = Some(match self.deadline {
            Some(deadline) => timeout_at(deadline, turn).map(drop).boxed(),
            None => turn.boxed(),
        });
        Popped::Blocked(self)
    }

    pub(super) fn poll_turn(&mut self, context: &mut Context) -> Poll<()> {
        self.turn.take_if(|turn| turn.poll_unpin(context).is_ready());
        if self.turn.is_some() { Poll::Pending } else { Poll::Ready(()) }
    }
}
