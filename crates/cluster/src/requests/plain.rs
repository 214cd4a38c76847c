//! The non-blocking fast path for gets of the latest value and unconditional puts.
//!
//! Where this node is a shard's only member, it answers from the caller's own buffers, with no
//! allocation. A *run* is a few consecutive requests. It holds the locks of all its shards, so it
//! is atomic. Everything else goes through [`Reader::get`] and
//! [`Writer::write`](super::Writer::write).

use std::sync::Arc;

use asof_core::shard::Shard;
use asof_core::{ShardId, SlotMap};
use parking_lot::RwLockReadGuard;
use tokio::time::Instant;

use super::read::Reader;
use super::write::Requester;
use crate::replica::Replica;
use crate::state::ShardGuard;

/// A run ends after reading a larger value, so that its caller can apply backpressure.
const LARGE_BYTES: usize = 4 << 10;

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
    /// The most requests in one run. Their keys are prefetched into the CPU cache together.
    pub const RUN: usize = Shard::WARMED;
}

/// The distinct shards of a run, and for each request the index of its shard among them.
struct RunShards {
    shards: [ShardId; Plain::RUN],
    count: usize,
    places: [usize; Plain::RUN],
}

impl RunShards {
    fn of(slots: &SlotMap, run: &[Plain]) -> Self {
        let mut run_shards = Self { shards: Default::default(), count: 0, places: [0; Plain::RUN] };
        for (place, plain) in run_shards.places.iter_mut().zip(run) {
            let shard = slots.shard_of(plain.key);
            run_shards.shards[run_shards.count] = shard;
            *place = run_shards.shards.iter().position(|&known| known == shard).unwrap_or_default();
            run_shards.count += usize::from(*place == run_shards.count);
        }
        run_shards
    }
}

type Slot<'a> = RwLockReadGuard<'a, Option<Arc<Replica>>>;

impl Reader {
    /// Serves requests in order, and stops before the first that would have to wait or would fail.
    /// Returns how many it served.
    pub fn try_plain(
        &self,
        cache: &str,
        run: &[Plain],
        who: &Requester,
        mut answer: impl FnMut(Served),
    ) -> usize {
        let (local, meta) = (&self.shards.local, self.meta.read());
        let (Ok(()), Ok(cache)) = (self.env.life.check_serving(), meta.catalog.live(cache)) else {
            return 0;
        };
        let run = &run[..run.len().min(Plain::RUN)];
        let puts = run.iter().filter_map(|plain| Some(plain.key.len() + plain.value?.len()));
        let may_put =
            self.env.options.data_dir.is_none() && local.admission.has_room_for(cache, puts);
        let run = &run[..run.iter().take_while(|plain| may_put || plain.value.is_none()).count()];

        let RunShards { shards, count, places } = RunShards::of(&meta.slots, run);
        drop(meta);
        let mut slots: [Option<Slot>; Plain::RUN] = Default::default();
        for (slot, &shard) in slots.iter_mut().zip(&shards[..count]) {
            *slot = local.replicas.borrow(shard);
        }
        let mut locked: [Option<(&Replica, ShardGuard)>; Plain::RUN] = Default::default();
        for (locked, slot) in locked.iter_mut().zip(&slots[..count]) {
            let replica = slot.as_ref().and_then(|slot| slot.as_deref());
            *locked = replica.and_then(|replica| Some((replica, replica.try_lock_alone()?)));
        }
        if run.len() > 1 {
            let keys = run.iter().zip(places).map(|(plain, place)| (&locked[place], plain.key));
            Shard::warm(cache, keys.filter_map(|(locked, key)| Some((&*locked.as_ref()?.1, key))));
        }

        let (proposer, now) = (&local.replicas.proposer, self.env.now());
        let began = proposer.meter.is_due_for_timing().then(Instant::now);
        let (floor, mut reads, mut writes) = (proposer.floor().get(), 0, 0);
        let origin = who.origin_in(&self.env);
        for (&Plain { key, value }, place) in run.iter().zip(places) {
            let Some((replica, shard)) = &mut locked[place] else { break };
            if let Some(value) = value {
                if !replica.cell.is_direct() || !shard.put(cache, (key, value), origin, now, floor)
                {
                    break;
                }
                writes += 1;
                answer(Served::Written);
            } else {
                let Ok(value) = shard.value(cache, key, now) else { break };
                reads += 1;
                answer(Served::Value(value));
                if value.is_some_and(|value| value.len() > LARGE_BYTES) {
                    break;
                }
            }
        }
        proposer.meter.read(reads);
        proposer.meter.wrote(writes, began);
        reads + writes
    }
}
