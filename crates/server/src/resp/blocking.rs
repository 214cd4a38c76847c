//! Runs a command that can block, outside a transaction.
//!
//! A blocked client takes nothing until it is woken, so one that disconnects meanwhile loses no element.

use std::sync::Arc;
use std::task::{Context, Poll};

use asof_cluster::Waiter;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::Shared;
use super::collections::wanted::Wanted;
use super::jobs::Job;
use super::queued::{Done, Queued};
use super::reply::{Answer, Failure, Reply};
use super::scope::Scope;

pub(super) struct Blocked {
    wanted: Wanted,
    waiter: Waiter,
    deadline: Option<Instant>,
    /// Resolves when it is time to try again.
    turn: Option<BoxFuture<'static, ()>>,
}

pub(super) enum Popped {
    Answer(Answer),
    Blocked(Box<Blocked>),
}

/// `None` if there is nothing yet.
async fn try_once(
    shared: &Arc<Shared>,
    scope: &Scope,
    wanted: &Wanted,
    has_waited: bool,
) -> Result<Option<Reply>, Failure> {
    let in_transaction = async || {
        let done = Job::new(scope, vec![Queued::Wanted(wanted.clone())]).run(shared, &[]).await?;
        Ok(match done.and_then(|mut done| done.pop()) {
            Some(Done::Reply(reply)) if !matches!(reply, Reply::Null | Reply::NullArray) => {
                Some(reply)
            }
            _ => None,
        })
    };
    let Wanted::Pop(pop) = wanted else { return in_transaction().await };
    scope.check_not_halted()?;
    while let Some(place) = pop.first_ready(scope, has_waited).await? {
        let reply = match wanted.destination() {
            None => pop.take_from(scope, place, has_waited).await?,
            Some(_) => in_transaction().await?,
        };
        if reply.is_some() {
            return Ok(reply);
        }
    }
    Ok(None)
}

pub(super) async fn begin(shared: &Arc<Shared>, scope: &Scope, wanted: Wanted) -> Popped {
    let timeout =
        match (try_once(shared, scope, &wanted, false).await.transpose(), wanted.timeout()) {
            (Some(answer), _) => return Popped::Answer(answer),
            (None, None) => return Popped::Answer(Ok(wanted.nothing())),
            (None, Some(timeout)) => timeout,
        };
    let deadline = Instant::now().checked_add(timeout).filter(|_| !timeout.is_zero());
    let (keys, kind, _) = wanted.source();
    match scope.caller.wait_for(&scope.cache, keys, kind).await {
        // A push may have come before it joined the queue.
        Ok(waiter) => {
            Box::new(Blocked { wanted, waiter, deadline, turn: None }).resume(shared, scope).await
        }
        Err(error) => Popped::Answer(Err(error.into())),
    }
}

impl Blocked {
    /// It stays blocked while its shard has no leader.
    pub(super) async fn resume(mut self: Box<Self>, shared: &Arc<Shared>, scope: &Scope) -> Popped {
        if let Err(denied) = scope.permit("blpop", Some(self.wanted.source().2)) {
            return Popped::Answer(Err(denied));
        }
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        match try_once(shared, scope, &self.wanted, true).await.transpose() {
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
