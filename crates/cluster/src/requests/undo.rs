//! Keeps a cache's newest load undoable, even if the cache has to give up its history.
//!
//! While the load runs, a lease holds the history from its start. Afterwards meta keeps only the
//! two epochs that `revert` compares.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asof_core::meta::{Command, Hold, Meta};
use asof_core::{CacheId, Epoch, Error, Eviction, Keep, Lease, Result};
use asof_format::peer::Report;

use super::moments::Moments;
use super::status::StatusReporter;
use crate::env::size;
use crate::memory::with_slack;

/// Makes sure that loads can be undone.
pub struct Undos {
    pub(crate) moments: Arc<Moments>,
    pub(crate) status: Arc<StatusReporter>,
}

impl Undos {
    /// Holds a cache's history for a load of so many bytes, or refuses one that has no room.
    pub async fn prepare(&self, name: &str, bytes: u64, owner: &str) -> Result<Lease> {
        let Moments { env, meta } = &*self.moments;
        env.life.check_serving()?;
        env.check_upgraded("undos that outlast history")?;
        let cache = meta.live_cache(name).await?;
        let settings = meta.read().catalog.cache(cache).map(|it| it.settings).unwrap_or_default();
        // What a cache evicts becomes history, which it must be free to give up.
        if settings.history == Keep::For(Duration::ZERO) || settings.eviction == Eviction::Lru {
            return Ok(self.moments.no_lease());
        }
        if bytes > 0 {
            for (&node, report) in &self.status.survey().await.0 {
                let meta = meta.read();
                let (room, needed) = room_for(&meta, report, cache, bytes);
                if needed > room && report.archive.limit == 0 {
                    let (node, needed, room) = (meta.roster.name(node), size(needed), size(room));
                    return Err(Error::Full(format!(
                        "{node} has no room for this load beside what would undo it: that takes \
                         {needed} of its max_memory, and {room} are left"
                    )));
                }
            }
        }
        let hold = Hold { after: meta.read().timeline.read_time(), cache: Some(cache) };
        self.moments.take(Command::Hold { hold, term: env.options.lease }, owner).await
    }

    /// Keeps the last epoch before a load and the last of it readable, in place of an older load's.
    pub async fn keep(&self, name: &str, before: Epoch, after: Epoch) -> Result<()> {
        let Moments { env, meta } = &*self.moments;
        env.life.check_serving()?;
        env.check_upgraded("undos that outlast history")?;
        let cache = meta.live_cache(name).await?;
        meta.commit("", Command::KeepUndo { cache, before, after }).await.map(drop)
    }
}

/// The memory that a node without an archive can find for a load, and what its part of that takes.
/// No cache is to pay for the load with history, unless it holds more than the load does.
fn room_for(meta: &Meta, report: &Report, loaded: CacheId, bytes: u64) -> (u64, u64) {
    let part = bytes / u64::from(meta.roster.shards().max(1)) * report.shards.len() as u64;
    let (mut histories, mut free) = (BTreeMap::<_, u64>::new(), 0);
    for (id, usage) in report.shards.iter().flat_map(|shard| &shard.usage) {
        let Some(settings) = meta.catalog.cache(*id).map(|cache| cache.settings) else { continue };
        if settings.history != Keep::Forever {
            *histories.entry(*id).or_default() += usage.history;
        }
        free += if settings.eviction == Eviction::Lru { usage.latest } else { 0 };
        free += if *id == loaded && meta.catalog.pins_undo(loaded) { usage.pinned } else { 0 };
    }
    let spare =
        |(id, held): (CacheId, u64)| if id == loaded { held } else { held.saturating_sub(part) };
    let free = with_slack(free + histories.into_iter().map(spare).sum::<u64>());
    (
        (report.memory.limit + free).saturating_sub(report.memory.used()),
        with_slack(part.min(1 << 60)),
    )
}
