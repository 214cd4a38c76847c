//! Request deadlines: how long a request may wait before it fails with the reason.

use std::time::Duration;

use tokio::time::Instant;

/// The longest wait for a leader, a lock, a tick or free memory, unless the caller's deadline is
/// earlier.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(6);

tokio::task_local! {
    static DEADLINE: Instant;
}

/// Runs a request whose waits end by `deadline`, so that it fails with a reason instead of hanging.
pub async fn with_deadline<F: Future>(deadline: Instant, request: F) -> F::Output {
    DEADLINE.scope(deadline, request).await
}

/// The deadline for a wait that starts now.
pub(crate) fn give_up_at() -> Instant {
    let latest = Instant::now() + REQUEST_TIMEOUT;
    DEADLINE.try_with(|&deadline| deadline.min(latest)).unwrap_or(latest)
}
