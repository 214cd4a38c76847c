//! The latest requests that took a node longer than a threshold. Values are never kept.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use asof_core::{Origin, SlowRequest, WallTime};
use bytes::Bytes;
use parking_lot::Mutex;

use super::Numbering;
use crate::env::Timing;

const KEY_BYTES: usize = 128;

pub struct SlowRequests {
    /// In microseconds. If it is negative, nothing is logged.
    pub threshold: AtomicI64,
    log: Mutex<(VecDeque<SlowRequest>, Numbering)>,
}

/// What a request was, and who sent it.
pub struct Described<'a> {
    pub request: &'a str,
    pub cache: &'a str,
    pub key: &'a [u8],
    pub more_keys: usize,
    pub origin: &'a Origin,
    pub address: SocketAddr,
}

impl SlowRequests {
    /// How many requests a node keeps. This and the threshold of 10 ms are Valkey's defaults.
    pub const KEPT: usize = 128;

    pub(super) fn new(ids: Numbering) -> Self {
        Self { threshold: 10_000.into(), log: Mutex::new((VecDeque::new(), ids)) }
    }

    #[inline]
    pub fn is_slow(&self, timing: &Timing) -> bool {
        let threshold = u64::try_from(self.threshold.load(Relaxed));
        threshold.is_ok_and(|micros| timing.took.as_micros() >= micros.into())
    }

    pub fn add(&self, what: &Described, timing: &Timing, now: WallTime) {
        let ((waited_for, waited), (log, ids)) = (timing.longest_wait(), &mut *self.log.lock());
        log.truncate(Self::KEPT - 1);
        log.push_front(SlowRequest {
            id: ids.next(),
            node: String::new(),
            time: now,
            took: timing.took,
            request: what.request.into(),
            cache: what.cache[..what.cache.floor_char_boundary(KEY_BYTES)].into(),
            key: Bytes::copy_from_slice(&what.key[..what.key.len().min(KEY_BYTES)]),
            more_keys: what.more_keys as u64,
            author: what.origin.author.clone(),
            client: what.origin.client.clone(),
            address: what.address.to_string(),
            waited_for: waited_for.into(),
            waited,
        });
    }

    /// How many requests have been slow since the node started.
    pub fn total(&self) -> u64 {
        self.log.lock().1.count
    }

    pub(crate) fn list(&self, node: &str, reset: bool) -> Vec<SlowRequest> {
        let log = &mut self.log.lock().0;
        let requests = if reset { std::mem::take(log) } else { log.clone() };
        requests.into_iter().map(|request| SlowRequest { node: node.into(), ..request }).collect()
    }

    pub(super) fn forget_keys(&self) {
        self.log.lock().0.iter_mut().for_each(|request| request.key = Bytes::new());
    }
}
