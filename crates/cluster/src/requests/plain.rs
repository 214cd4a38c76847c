//! The fast path for gets of the latest value and unconditional puts.
//!
//! It answers from the caller's own buffers. A *run* is a few consecutive requests, and is atomic. Where
//! this node is the only member of the shards, a run holds all their locks and never waits. Where there
//! are other members, a run of gets waits for one `ReadIndex` round. Everything else goes through
//! [`Reader::get`] and [`Writer::write`](super::Writer::write).

use asof_core::shard::Shard;
use asof_core::{CacheId, SlotMap};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::read::Reader;
use super::write::Requester;
use crate::replica::Replica;
use crate::routing::Shards;
use crate::state::ShardGuard;

/// A run ends after reading a larger value, so that its caller can apply backpressure.
const LARGE_BYTES: usize = 4 << 10;

/// A list that needs no allocation for a run of the usual length.
type Few<T> = SmallVec<[T; Plain::RUN]>;

/// A get of a key's latest value, or a put with no condition and no expiry.
#[derive(Clone, Copy, Default)]
pub struct Plain<'a> {
    /// The key.
    pub key: &'a [u8],
    /// What to put, or `None` to get.
    pub value: Option<&'a [u8]>,
}

/// The result of a [`Plain`] request.
pub enum Served<'a> {
    /// The live value, if there is one.
    Value(Option<&'a [u8]>),
    /// A version was written.
    Written,
}

impl Plain<'_> {
    /// The usual length of a run. So many keys are prefetched into the CPU cache together.
    pub const RUN: usize = Shard::WARMED;
    /// The most requests in one run.
    pub const LONGEST_RUN: usize = 256;
}

struct Run<'a> {
    cache: CacheId,
    requests: &'a [Plain<'a>],
    /// Its distinct shards, and for each request the index of its shard among them.
    shards: Shards,
    places: Few<u8>,
}

impl<'a> Run<'a> {
    #[inline]
    fn new(cache: CacheId, requests: &'a [Plain], slots: &SlotMap) -> Self {
        let requests = &requests[..requests.len().min(Plain::LONGEST_RUN)];
        let mut run = Self { cache, requests, shards: Shards::new(), places: Few::new() };
        for plain in requests {
            let shard = slots.shard_of(plain.key);
            let place = run.shards.iter().position(|&known| known == shard).unwrap_or_else(|| {
                run.shards.push(shard);
                run.shards.len() - 1
            });
            run.places.push(place as u8);
        }
        run
    }
}

impl Reader {
    /// Serves requests in order, and stops before the first that would have to wait or would fail.
    /// Returns how many it served.
    pub fn try_plain(
        &self,
        cache: &str,
        requests: &[Plain],
        who: &Requester,
        mut answer: impl FnMut(Served),
    ) -> usize {
        let (local, meta) = (&self.shards.local, self.meta.read());
        let (Ok(()), Ok(cache)) = (self.env.life.check_serving(), meta.catalog.live(cache)) else {
            return 0;
        };
        let puts = requests.iter().filter_map(|plain| Some(plain.key.len() + plain.value?.len()));
        let may_put =
            self.env.options.data_dir.is_none() && local.admission.has_room_for(cache, puts);
        let fit = requests.iter().take_while(|plain| may_put || plain.value.is_none()).count();
        let run = Run::new(cache, &requests[..fit], &meta.slots);
        drop(meta);

        let (proposer, origin) = (&local.replicas.proposer, who.origin_in(&self.env));
        let (mut stamp, mut reads, mut writes) = (None, 0, 0);
        self.visit(&run, Replica::is_sole, |Plain { key, value }, replica, shard| {
            // The floor must be read with all the shards locked.
            let &mut (now, floor, _) = stamp.get_or_insert_with(|| {
                let began = proposer.meter.is_due_for_timing().then(Instant::now);
                (self.env.now(), proposer.floor().get(), began)
            });
            if let Some(value) = value {
                (replica.cell.is_direct() && shard.put(cache, (key, value), origin, now, floor))
                    .then_some(())?;
                writes += 1;
                answer(Served::Written);
                return Some(());
            }
            let value = shard.value(cache, key, now).ok()?;
            reads += 1;
            answer(Served::Value(value));
            is_small(value).then_some(())
        });
        proposer.meter.read(reads);
        proposer.meter.wrote(writes, stamp.and_then(|(_, _, began)| began));
        reads + writes
    }

    /// Serves the gets at the start of `requests` from this node's replicas, as [`Self::try_plain`] does,
    /// after those have caught up with their leaders.
    ///
    /// Each key is also read before that. If it has not changed, it had this value when the leaders were
    /// asked, which makes the run atomic. A single key needs no such check.
    pub async fn get_plain(
        &self,
        cache: &str,
        requests: &[Plain<'_>],
        mut answer: impl FnMut(Served),
    ) -> usize {
        let local = &self.shards.local;
        let gets = &requests[..requests.iter().take_while(|plain| plain.value.is_none()).count()];
        let run = {
            let meta = self.meta.read();
            match (self.env.life.check_serving(), meta.catalog.live(cache)) {
                (Ok(()), Ok(cache)) if !gets.is_empty() => Run::new(cache, gets, &meta.slots),
                _ => return 0,
            }
        };
        let is_copy_here = |&shard| {
            local.replicas.get(shard).is_some_and(|replica| !replica.is_sole())
                && local.may_use_read_index(shard, run.cache)
        };
        if !run.shards.iter().all(is_copy_here) {
            return 0;
        }

        let (mut before, now) = (Few::new(), self.env.now());
        if gets.len() > 1 {
            self.visit(
                &run,
                |_| true,
                |plain, _, shard| {
                    shard.latest(run.cache, plain.key, now).map(|(_, seen)| before.push(seen)).ok()
                },
            );
        }
        let Some(now) = local.read_index.confirm(run.shards.clone()).await else { return 0 };
        let mut reads = 0;
        self.visit(
            &run,
            |_| true,
            |plain, _, shard| {
                let (value, seen) = shard.latest(run.cache, plain.key, now).ok()?;
                let is_unchanged =
                    before.get(reads).is_some_and(|first| first.is_confirmed_by(seen));
                (is_unchanged || reads == 0).then_some(())?;
                reads += 1;
                answer(Served::Value(value));
                (is_unchanged && is_small(value)).then_some(())
            },
        );
        local.replicas.proposer.meter.read(reads);
        reads
    }

    /// Locks the shards of a run whose replicas are `fit`, and calls `each` with its requests in order,
    /// until that returns `None` or a request's shard is not locked.
    #[inline]
    fn visit(
        &self,
        run: &Run,
        fit: impl Fn(&Replica) -> bool,
        mut each: impl FnMut(Plain, &Replica, &mut ShardGuard) -> Option<()>,
    ) -> Option<()> {
        let (mut slots, replicas) = (Few::new(), &self.shards.local.replicas);
        for &shard in &run.shards {
            slots.push(replicas.borrow(shard)?);
        }
        let mut locked = Few::new();
        for slot in &slots {
            let replica = slot.as_deref().filter(|replica| fit(replica));
            locked.push(replica.and_then(|replica| Some((replica, replica.try_lock()?))));
        }
        let locked = &mut locked[..];
        for (requests, places) in run.requests.chunks(Plain::RUN).zip(run.places.chunks(Plain::RUN))
        {
            let requests = requests.iter().zip(places.iter().map(|&place| usize::from(place)));
            if requests.len() > 1 {
                let keys = requests
                    .clone()
                    .filter_map(|(plain, place)| Some((&*locked[place].as_ref()?.1, plain.key)));
                Shard::warm(run.cache, keys);
            }
            for (&plain, place) in requests {
                let (replica, shard) = locked[place].as_mut()?;
                each(plain, replica, shard)?;
            }
        }
        Some(())
    }
}

fn is_small(value: Option<&[u8]>) -> bool {
    value.is_none_or(|value| value.len() <= LARGE_BYTES)
}
