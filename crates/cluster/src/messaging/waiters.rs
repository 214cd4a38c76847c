//! The clients of this node that are blocked until a key has members.
//!
//! A write wakes only the one that has waited longest. When that leaves, it wakes the next.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use asof_core::{CacheId, CollectionType};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::state::Totals;

type Queue = BTreeMap<u64, Arc<Notify>>;

pub(crate) struct Waiters {
    totals: Arc<Totals>,
    /// For each key, a queue for each type.
    queues: Mutex<HashMap<(CacheId, Bytes), [Queue; 4]>>,
    next_id: AtomicU64,
}

/// A place in the queues of some keys.
pub struct Waiter {
    all: Arc<Waiters>,
    id: u64,
    keys: Vec<(CacheId, Bytes)>,
    kind: CollectionType,
    woken: Arc<Notify>,
    /// Not every write is noticed: the key may have no replica here, or come with a load.
    patience: Duration,
}

fn wake_first(queue: &Queue) {
    queue.values().take(1).for_each(|woken| woken.notify_one());
}

impl Waiters {
    pub(crate) fn new(totals: Arc<Totals>) -> Self {
        Self { totals, queues: Mutex::default(), next_id: 0.into() }
    }

    pub(crate) fn count(&self) -> usize {
        self.totals.notices.waiters.load(SeqCst)
    }

    pub(crate) fn join(
        self: &Arc<Self>,
        keys: Vec<(CacheId, Bytes)>,
        kind: CollectionType,
        patience: Duration,
    ) -> Waiter {
        let (id, woken) = (self.next_id.fetch_add(1, SeqCst), Arc::new(Notify::new()));
        let mut queues = self.queues.lock();
        for key in &keys {
            queues.entry(key.clone()).or_default()[kind as usize].insert(id, woken.clone());
        }
        self.totals.notices.waiters.fetch_add(1, SeqCst);
        Waiter { all: self.clone(), id, keys, kind, woken, patience }
    }

    pub(crate) fn wake(&self, cache: CacheId, key: &Bytes) {
        self.queues.lock().get(&(cache, key.clone())).into_iter().flatten().for_each(wake_first);
    }
}

impl Waiter {
    /// Resolves when it is time to look at the keys again.
    pub fn turn(&self) -> impl Future<Output = ()> + use<> {
        let (all, woken, patience) = (self.all.clone(), self.woken.clone(), self.patience);
        let (keys, kind, id) = (self.keys.clone(), self.kind as usize, self.id);
        let is_first = move |key| {
            all.queues.lock().get(&key).is_some_and(|it| it[kind].keys().next() == Some(&id))
        };
        async move {
            while timeout(patience, woken.notified()).await.is_err()
                && !keys.iter().cloned().any(&is_first)
            {}
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut queues = self.all.queues.lock();
        for key in &self.keys {
            let Some(of_key) = queues.get_mut(key) else { continue };
            let queue = &mut of_key[self.kind as usize];
            let was_first = queue.keys().next() == Some(&self.id);
            queue.remove(&self.id);
            if was_first {
                wake_first(queue);
            }
            if of_key.iter().all(Queue::is_empty) {
                queues.remove(key);
            }
        }
        self.all.totals.notices.waiters.fetch_sub(1, SeqCst);
    }
}
