//! Limits the memory used by requests and replies in flight.
//!
//! Bytes are charged as they arrive, not when a length is declared, so a client must actually send
//! as much data as it ties up. Nothing waits for room, because a waiting request uses memory too.
//! When the budget is exhausted, large transfers are refused and stalled clients that hold memory
//! are disconnected. Each connection keeps a small allowance, so ordinary requests still work.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use asof_core::{Error, Result};
use tokio::sync::Notify;
use tokio::time::sleep;

/// What a connection may hold even when the budget is spent.
pub(crate) const ALLOWANCE: usize = 32 << 10;

/// How long a client may stall while others need the memory that it holds.
pub(crate) const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct Budget {
    limit: usize,
    held: AtomicUsize,
    refused: Notify,
    /// How long a client may stall otherwise.
    pub(crate) stall_timeout: Duration,
}

impl Budget {
    /// An eighth of `max_memory`, but enough for the longest request, and 1 GiB at most.
    pub(crate) fn new(max_memory: u64, stall_timeout: Duration) -> Arc<Self> {
        let limit = (max_memory / 8).clamp(96 << 20, 1 << 30) as usize;
        Arc::new(Self { limit, held: AtomicUsize::new(0), refused: Notify::new(), stall_timeout })
    }

    pub(crate) fn held(&self) -> usize {
        self.held.load(Ordering::Relaxed)
    }

    /// Resolves the next time that a request for memory is refused.
    pub(crate) async fn wanted(&self) {
        self.refused.notified().await;
    }

    /// The stall timer. Resolves after `stall_timeout`, or sooner if memory runs out after
    /// [`GRACE`] has passed.
    pub(crate) async fn stalled(&self) {
        let short = async {
            sleep(GRACE).await;
            self.wanted().await;
        };
        tokio::select! {
            () = sleep(self.stall_timeout) => {}
            () = short => {}
        }
    }
}

/// One connection's share of the budget.
pub(crate) struct Account {
    pub(crate) budget: Arc<Budget>,
    held: AtomicUsize,
}

impl Account {
    pub(crate) fn new(budget: Arc<Budget>) -> Arc<Self> {
        Arc::new(Self { budget, held: AtomicUsize::new(0) })
    }

    /// Creates a hold of zero bytes.
    pub(crate) fn hold(self: &Arc<Self>) -> Reservation {
        Reservation { account: self.clone(), bytes: 0 }
    }
}

/// Bytes that are charged until this is dropped.
pub(crate) struct Reservation {
    account: Arc<Account>,
    bytes: usize,
}

impl Reservation {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds to the hold if there is room.
    pub(crate) fn grow(&mut self, more: usize) -> Result<()> {
        let Account { budget, held } = &*self.account;
        if budget.held() + more > budget.limit && held.load(Ordering::Relaxed) + more > ALLOWANCE {
            budget.refused.notify_waiters();
            let why = "the node's buffers are full of other requests and replies; try again";
            return Err(Error::Unavailable(why.into()));
        }
        self.set(self.bytes + more);
        Ok(())
    }

    /// Sets the size of the hold, even if that exceeds the budget.
    pub(crate) fn set(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(self.bytes);
        self.account.held.fetch_add(change, Ordering::Relaxed);
        self.account.budget.held.fetch_add(change, Ordering::Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spent_budget_refuses_large_transfers_but_not_small_ones() {
        let budget = Budget::new(0, GRACE);
        let mut greedy = Account::new(budget.clone()).hold();
        greedy.grow(asof_api::REQUEST_BYTES).unwrap();
        greedy.grow(budget.limit - greedy.bytes()).unwrap();
        assert!(greedy.grow(1).is_err());

        let mut modest = Account::new(budget.clone()).hold();
        modest.grow(ALLOWANCE).unwrap();
        assert!(modest.grow(1).is_err());
        drop(greedy);
        modest.grow(1 << 20).unwrap();
        assert_eq!(budget.held(), ALLOWANCE + (1 << 20));
    }
}
