//! Turns batches into joint writes (`replica::joint`), where this node is the only member of their
//! shards.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::Vacant;
use std::sync::Arc;

use asof_core::batch::BatchResult;
use asof_core::meta::Meta;
use asof_core::shard::{Ops, Reply, can_fail};
use asof_core::{Action, Committed, Error, Op};
use smallvec::SmallVec;

use crate::replica::JointWriter;
use crate::routing::{ShardClient, Shards};

/// A batch, and where its operations go.
pub(super) struct Placed {
    pub(super) ops: Arc<Ops>,
    /// Its distinct shards, in order.
    pub(super) shards: Shards,
    /// For each operation, the index of its shard among those.
    places: SmallVec<[u8; 16]>,
    /// Whether it is small and cannot be refused, so it may share a round or be a joint write.
    pub(super) cannot_be_refused: bool,
}

impl Placed {
    pub(super) fn new(ops: Arc<Ops>, meta: &Meta, is_small: bool) -> Self {
        let each: Shards = ops.ops.iter().map(|op| meta.slots.shard_of(&op.key)).collect();
        let mut shards = Shards::new();
        for shard in &each {
            if let Err(place) = shards.binary_search(shard) {
                shards.insert(place, *shard);
            }
        }
        let places = each.iter().map(|shard| shards.partition_point(|it| it < shard) as u8);
        let bitemporal = meta.catalog.cache(ops.cache).map(|cache| cache.settings.bitemporal);
        let can_stop_it = |op: &Op| !op.optional && bitemporal.is_none_or(|is| can_fail(op, is));
        let cannot_be_refused = is_small && !ops.ops.iter().any(can_stop_it);
        Self { places: places.collect(), ops, shards, cannot_be_refused }
    }

    /// Whether it uses nothing of a batch's allowance, so that it can share a command with others.
    fn is_blind(&self) -> bool {
        let is_blind = |op: &Op| matches!(op.action, Action::Put(..) | Action::Delete);
        !self.ops.return_outcomes && self.ops.ops.iter().all(is_blind)
    }
}

pub(super) struct JointBatches {
    pub(super) shards: Arc<ShardClient>,
    pub(super) writer: JointWriter,
}

impl JointBatches {
    /// Writes as many batches as it can, from the first on, and returns their results. The others need
    /// two-phase commit.
    pub(super) async fn write(&self, batches: &[&Placed]) -> Vec<BatchResult> {
        if self.shards.locator.env.options.data_dir.is_some() {
            return self.write_logged(batches).await.unwrap_or_default();
        }
        let mut results = Vec::new();
        for batch in batches {
            let Some(result) = self.write_directly(batch).await else { break };
            results.push(result);
        }
        results
    }

    /// Writes a batch to shards that need no log. Returns `None` if nothing was written.
    pub(super) async fn write_directly(&self, batch: &Placed) -> Option<BatchResult> {
        let (local, mut replicas) = (&self.shards.local, SmallVec::<[_; 8]>::new());
        batch.cannot_be_refused.then_some(())?;
        for &shard in &batch.shards {
            replicas.push(local.replicas.get(shard).filter(|replica| replica.cell.is_direct())?);
        }
        let _room = match local.admission.admit(*batch.shards.first()?, &batch.ops).await {
            Ok(room) => room,
            Err(error) => return Some(BatchResult::Failed(error)),
        };
        let committed = self.writer.write_directly(&replicas, &batch.ops, &batch.places).await;
        committed.map(BatchResult::Committed)
    }

    async fn write_logged(&self, batches: &[&Placed]) -> Option<Vec<BatchResult>> {
        let (local, mut replicas) = (&self.shards.local, BTreeMap::new());
        for batch in batches {
            batch.cannot_be_refused.then_some(())?;
            for &shard in &batch.shards {
                if let Vacant(entry) = replicas.entry(shard) {
                    entry.insert(local.replicas.get(shard).filter(|replica| replica.is_sole())?);
                }
            }
        }
        let shards: Shards = replicas.keys().copied().collect();
        let mut parts: Vec<_> = replicas.into_values().map(|it| (it, Vec::<Ops>::new())).collect();
        let places_of = |batch: &Placed| -> SmallVec<[usize; 16]> {
            batch.shards.iter().map(|shard| shards.partition_point(|it| it < shard)).collect()
        };
        // Whether the last command of each part is for blind writes.
        let mut is_open = vec![false; parts.len()];
        for batch in batches {
            let (places, is_blind) = (places_of(batch), batch.is_blind());
            for &place in &places {
                if !(std::mem::replace(&mut is_open[place], is_blind) && is_blind) {
                    parts[place].1.push(Ops { ops: Vec::new(), ..*batch.ops });
                }
            }
            for (op, &place) in batch.ops.ops.iter().zip(&batch.places) {
                parts[places[usize::from(place)]].1.last_mut()?.ops.push(op.clone());
            }
        }
        let mut reservations = Vec::new();
        for batch in batches {
            match local.admission.admit(*batch.shards.first()?, &batch.ops).await {
                Ok(reservation) => reservations.extend(reservation),
                Err(error) => return Some(vec![BatchResult::Failed(error); batches.len()]),
            }
        }

        let Ok(replies) = self.writer.write_logged(parts).await? else {
            let why = "the node did not confirm the batch; `asof status` may say why";
            return Some(vec![BatchResult::Failed(Error::Unknown(why.into())); batches.len()]);
        };
        // Each shard's outcomes come in the order in which its operations were taken above.
        let done = |reply| match reply {
            Reply::Done { write_time, outcomes } => (write_time, outcomes),
            _ => unreachable!("a shard has refused a write that it had accepted"),
        };
        let (mut epoch, mut outcomes) = (Default::default(), Vec::with_capacity(shards.len()));
        for replies in replies {
            let each: Vec<_> = replies.into_iter().map(done).collect();
            epoch = each.first()?.0;
            outcomes.push(each.into_iter().flat_map(|(_, outcomes)| outcomes));
        }
        let own = |batch: &&Placed| {
            let mut own = Vec::new();
            if batch.ops.return_outcomes {
                let places = places_of(batch);
                own.reserve_exact(batch.places.len());
                own.extend(
                    batch.places.iter().filter_map(|&at| outcomes[places[usize::from(at)]].next()),
                );
            }
            BatchResult::Committed(Committed { epoch, outcomes: own, changeset: None })
        };
        Some(batches.iter().map(own).collect())
    }
}
