//! Finds out what a request spends its time waiting for.
//!
//! A wait is wrapped in [`waiting`], which leaves its reason in a thread-local whenever it is not
//! ready. [`timed`] looks there after each poll of the request. It reads the clock only when the
//! reason changes, so the usual request, which waits once for the log, pays nothing more.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    /// Its own work, and whatever has no reason of its own.
    Work,
    Log,
    Peer,
    Leader,
    Lock,
    Shard,
    Batch,
    Tick,
    Memory,
    Archive,
}

/// In the order of [`Wait`].
const NAMES: [&str; 10] = [
    "the processor",
    "the log",
    "another node",
    "a leader",
    "a locked key",
    "a busy shard",
    "a commit across shards",
    "the clock",
    "free memory",
    "the archive",
];

thread_local! {
    static REASON: Cell<Wait> = const { Cell::new(Wait::Work) };
}

/// Names the reason for a wait. Where waits are nested, the outermost one counts.
#[inline]
pub(crate) fn waiting<F: Future + Unpin>(
    reason: Wait,
    mut wait: F,
) -> impl Future<Output = F::Output> {
    poll_fn(move |context| {
        let polled = Pin::new(&mut wait).poll(context);
        if polled.is_pending() {
            REASON.set(reason);
        }
        polled
    })
}

/// How long a request took, and where the time went.
pub struct Timing {
    pub took: Duration,
    /// The microseconds spent on each [`Wait`] but the last.
    spent: [u32; NAMES.len()],
    last: Wait,
}

impl Timing {
    /// What it waited for longest, and for how long.
    pub(crate) fn longest_wait(&self) -> (&'static str, Duration) {
        let mut spent = self.spent.map(|micros| Duration::from_micros(micros.into()));
        spent[self.last as usize] += self.took.saturating_sub(spent.iter().sum());
        NAMES.into_iter().zip(spent).max_by_key(|(_, spent)| *spent).unwrap_or_default()
    }
}

/// Runs a request, and times its waits.
#[inline]
pub fn timed<F: Future + Unpin>(mut request: F) -> impl Future<Output = (F::Output, Timing)> {
    let began = Instant::now();
    let (mut spent, mut current, mut since) = ([0_u32; NAMES.len()], None::<Wait>, began);
    poll_fn(move |context| {
        REASON.set(Wait::Work);
        let polled = Pin::new(&mut request).poll(context);
        if polled.is_pending()
            && let Some(ended) = current.replace(REASON.get()).filter(|&was| was != REASON.get())
        {
            let now = Instant::now();
            let micros = (now - since).as_micros().try_into().unwrap_or(u32::MAX);
            (spent[ended as usize], since) = (spent[ended as usize].saturating_add(micros), now);
        }
        let last = current.unwrap_or(Wait::Work);
        polled.map(|output| (output, Timing { took: began.elapsed(), spent, last }))
    })
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_waits_for_one_reason_are_added_up() {
        let request = pin!(async {
            for (reason, millis) in [(Wait::Lock, 30), (Wait::Log, 50), (Wait::Lock, 30)] {
                waiting(reason, pin!(sleep(Duration::from_millis(millis)))).await;
            }
        });
        let ((), timing) = timed(request).await;
        assert_eq!(timing.longest_wait(), ("a locked key", Duration::from_millis(60)));
    }
}
