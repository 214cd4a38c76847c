//! The retry loop of one request: its deadline, and which errors may be retried.

use std::sync::Arc;
use std::time::Duration;

use asof_api::error_of;
use asof_types::{Error, Result};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Code, Status};

use crate::connection::Transport;
use crate::pool::{Link, Pool};

/// Timeouts are capped at this, so that a deadline cannot overflow `Instant`.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Whether a request is safe to retry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Idempotent.
    Read,
    /// Idempotent, and it resumes a stream of this cluster, so it also retries while no node is
    /// reachable.
    Resume(u64),
    /// A retry could apply it twice.
    Write,
}

impl Pool {
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.options.timeout.min(MAX_TIMEOUT)
    }

    /// Runs `request` on one node after another, until it is answered or cannot be retried.
    pub(crate) async fn call<T, F: Future<Output = Result<T, Status>>>(
        self: &Arc<Self>,
        kind: Kind,
        key: Option<&[u8]>,
        request: impl Fn(Transport) -> F,
    ) -> Result<(T, Link)> {
        let deadline = self.deadline();
        let mut pause = Duration::ZERO;
        let mut last: Option<(Link, Duration, Error)> = None;
        loop {
            let error = match self.link(key, deadline).await {
                Ok(link) => {
                    // Do not retry on the same node, or on one that is not serving, with less time
                    // left than the failed attempt took.
                    if let Some((tried, took, error)) = last.take()
                        && (tried.address() == link.address() || !link.is_serving())
                        && Instant::now() + took >= deadline
                    {
                        return Err(error);
                    }
                    let began = Instant::now();
                    match self
                        .await_reply(kind, &link, Some(deadline), request(link.transport(deadline)))
                        .await
                    {
                        Ok(answer) => return Ok((answer, link)),
                        Err(error) => last.insert((link, began.elapsed(), error)).2.clone(),
                    }
                }
                Err(error) if matches!(kind, Kind::Resume(_)) => error,
                Err(error) => return Err(error),
            };
            let passing = match error {
                Error::Unavailable(_) => true,
                Error::Unknown(_) => kind != Kind::Write,
                // This node has not yet seen an epoch that the previous node had published.
                Error::TooNew(_) => kind == Kind::Resume(self.cluster()),
                _ => false,
            };
            // A retry cut short by the deadline would replace this error with a vaguer timeout.
            let needed = pause + self.options.timeout.min(MAX_TIMEOUT) / 10;
            if !passing || Instant::now() + needed >= deadline {
                return Err(error);
            }
            sleep(pause).await;
            pause = (pause * 2).clamp(Duration::from_millis(20), Duration::from_millis(500));
        }
    }

    /// Waits for one reply from the node of `link`, and marks the node failed if it is unavailable.
    pub(crate) async fn await_reply<T>(
        &self,
        kind: Kind,
        link: &Link,
        deadline: Option<Instant>,
        answer: impl Future<Output = Result<T, Status>>,
    ) -> Result<T> {
        let node = link.address();
        let no_answer = if kind == Kind::Write { Error::Unknown } else { Error::Unavailable };
        let error = tokio::select! {
            biased;
            answer = answer => match answer {
                Ok(answer) => return Ok(answer),
                Err(status) if status.code() == Code::Unimplemented => {
                    Error::Invalid(format!("{node} does not know this request; is it an older asof?"))
                }
                Err(status) => error_of(&status).unwrap_or_else(|| {
                    no_answer(format!("the connection to {node} broke ({})", status.message()))
                }),
            },
            () = async { sleep_until(deadline.unwrap_or_else(Instant::now)).await }, if deadline.is_some() => {
                no_answer(format!("{node} did not answer within {:?}", self.options.timeout))
            }
            () = async { Box::pin(self.until_unresponsive(link)).await }, if kind != Kind::Write => {
                no_answer(format!("{node} is frozen or cut off"))
            }
        };
        if matches!(error, Error::Unavailable(_) | Error::Unknown(_)) {
            link.mark_failed();
        }
        Err(error)
    }
}
