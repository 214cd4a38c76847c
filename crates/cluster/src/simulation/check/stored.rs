//! P5, P6, P9 and P11: once no history is kept, every replica comes to hold the latest values and what the
//! pins see, and nothing else.

use asof_core::meta::Group;
use asof_core::shard::{Answer, Query, Shard, View};
use asof_core::{CacheId, CacheRetention, Epoch, Record, ShardId, WallTime};

use crate::simulation::coverage::note_if;
use crate::simulation::ledger::Ledger;
use crate::simulation::observer::keys_of;
use crate::simulation::world::{World, require};

pub(crate) fn stored(world: &World) -> Result<(), String> {
    let ledger = world.ledger.borrow();
    for node in world.started().into_iter().map(|machine| world.node(machine)) {
        let node = node.ok_or("a node is down")?;
        let archive = &node.replicas().archive;
        let is_held = |(id, cache)| {
            node.replicas().get(id).is_some() && !ledger.meta().catalog.is_gone(cache)
        };
        require(
            archive.tables().into_iter().all(is_held),
            "P9: the slices of a table that is gone are held",
        )?;
        for (&group, placement) in &ledger.meta().roster.placements {
            let Group::Shard(id) = group else { continue };
            let (replica, is_placed) =
                (node.replicas().get(id), placement.placed.contains(&node.locator().env.id));
            require(replica.is_some() == is_placed, "P9: a copy is not where meta has placed it")?;
            let Some(replica) = replica else { continue };
            let mut shard = replica.cell.try_lock().ok_or("a shard is busy")?;
            require(shard.prepared().is_empty(), "P7: a batch is still prepared")?;
            for (cache, usage) in shard.usage().collect::<Vec<_>>() {
                let kept = ledger
                    .meta()
                    .retention
                    .caches
                    .get(&cache)
                    .ok_or("P9: a dropped cache is held")?;
                let progress = shard.archives().find(|(of, _)| *of == cache).unwrap_or_default().1;
                require(progress.archived == progress.ordered, "P11: an order is not carried out")?;
                let slices = archive.sound_slices((id, cache), progress.archived);
                require(slices.iter().all(|it| !it.is_missing()), "P11: a replica lacks a slice")?;
                let archived: u64 = slices.iter().map(|slice| slice.summary.versions).sum();
                let has_archive = progress.ordered > Epoch(0);
                check_count(&ledger, (id, cache), kept, usage.versions + archived, has_archive)?;
                note_if(archived > 0, "archive: holds a pinned version");
                if !kept.dropped {
                    check_latest(&ledger, id, cache, &mut shard)?;
                }
            }
        }
    }
    Ok(())
}

fn check_count(
    ledger: &Ledger,
    (id, cache): (ShardId, CacheId),
    kept: &CacheRetention,
    held: u64,
    has_archive: bool,
) -> Result<(), String> {
    let (mut least, mut most) = (0, 0);
    for key in keys_of(id) {
        let latest = ledger.versions(cache, &key).last().filter(|_| !kept.dropped);
        let pinned = kept.pins.iter().filter_map(|&pin| ledger.visible(cache, &key, pin));
        let mut needed: Vec<_> = pinned.chain(latest).collect();
        needed.dedup();
        // A tombstone need be kept only to hide a value.
        let values = needed.iter().filter(|version| !version.is_deleted()).count() as u64;
        least += values;
        most += if values > 0 { needed.len() as u64 } else { 0 };
        // While a pin lasts, a slice may keep a key's last tombstone, and memory its last version.
        if has_archive && !kept.pins.is_empty() {
            let tombstones = ledger.versions(cache, &key).iter().filter(|it| it.is_deleted());
            most += tombstones.count() as u64 + 1;
        }
    }
    let complaint =
        format!("P6, P9: shard {id} holds {held} versions of cache {cache}, not {least} to {most}");
    require((least..=most).contains(&held), &complaint)
}

fn check_latest(
    ledger: &Ledger,
    id: ShardId,
    cache: CacheId,
    shard: &mut Shard,
) -> Result<(), String> {
    for key in keys_of(id) {
        let is_live = |record: &&Record| !record.is_deleted();
        let latest = ledger.versions(cache, &key).last().filter(is_live);
        match shard.query(
            cache,
            &Query::Get { key, view: View::Latest(WallTime(0)), valid_at: None, live_only: true },
        ) {
            Ok(Answer::Record(record)) if record.as_ref().filter(is_live) == latest => {}
            answer => return Err(format!("P5: a replica has {answer:?} for {latest:?}")),
        }
    }
    Ok(())
}
