//! Tells the node's recorder what a caller does: which keys it asks for, and what is slow.

use asof_cluster::{Described, Plain, Timing};
use asof_core::{Op, Record, Result, Role};
use bytes::Bytes;

use super::caller::Caller;

impl Caller {
    #[inline]
    fn count(&self, cache: &str, key: &[u8], is_write: bool) {
        self.service.recorder.hot_keys.count(cache, key, is_write, &self.requester().origin);
    }

    /// Counts operations that are about to be sent, unless they will be refused.
    #[inline]
    pub(super) fn count_ops(&self, cache: &str, ops: &[Op], within_limits: &Result<()>) {
        if within_limits.is_ok()
            && self.identity.role() >= Role::Write
            && self.identity.may_use(cache)
        {
            ops.iter().for_each(|op| self.count(cache, &op.key, !op.is_read()));
        }
    }

    pub(super) fn count_reads<'a>(
        &self,
        cache: &str,
        reads: impl IntoIterator<Item = (&'a Bytes, &'a Option<Record>)>,
    ) {
        let mut counts = [0; 2];
        for (key, record) in reads {
            self.count(cache, key, false);
            counts[usize::from(record.as_ref().is_none_or(Record::is_deleted))] += 1;
        }
        self.identity.connection.count_reads(counts[0], counts[1]);
    }

    pub(super) fn count_read(&self, cache: &str, key: &[u8], is_hit: bool) {
        self.count(cache, key, false);
        self.identity.connection.count_reads(is_hit.into(), (!is_hit).into());
    }

    #[inline]
    pub(super) fn count_plain(&self, cache: &str, served: &[Plain], [hits, misses]: [u64; 2]) {
        served.iter().for_each(|plain| self.count(cache, plain.key, plain.value.is_some()));
        if hits + misses > 0 {
            self.identity.connection.count_reads(hits, misses);
        }
    }

    /// The first key of some operations, in case they turn out slow.
    #[inline]
    pub(super) fn key_to_log<'a>(&self, ops: impl IntoIterator<Item = &'a Op>) -> Bytes {
        let first = ops.into_iter().next().filter(|_| !self.identity.connection.is_redis);
        first.map(|op| op.key.clone()).unwrap_or_default()
    }

    /// `keys` is the request's first key, and how many more it has.
    #[inline]
    pub(crate) fn log_if_slow(
        &self,
        timing: &Timing,
        request: &str,
        cache: &str,
        (key, more_keys): (&[u8], usize),
    ) {
        let log = &self.service.recorder.slow_requests;
        if log.is_slow(timing) {
            let (origin, address) = (&*self.requester().origin, self.identity.connection.address);
            log.add(
                &Described { request, cache, key, more_keys, origin, address },
                timing,
                self.now(),
            );
        }
    }
}
