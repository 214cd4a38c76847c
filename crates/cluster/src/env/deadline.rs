//! How long a request goes on waiting before it says why it cannot be carried out.

use std::time::Duration;

use tokio::time::Instant;

/// The wait for a leader, a lock, a tick or room, unless the caller has less time.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(6);

tokio::task_local! {
    static DEADLINE: Instant;
}

/// Runs a request that should give up waiting by `deadline`, and say why.
pub async fn with_deadline<F: Future>(deadline: Instant, request: F) -> F::Output {
    DEADLINE.scope(deadline, request).await
}

/// When a wait that starts now should end.
pub(crate) fn give_up_at() -> Instant {
    let patience = Instant::now() + REQUEST_TIMEOUT;
    DEADLINE.try_with(|&deadline| deadline.min(patience)).unwrap_or(patience)
}
