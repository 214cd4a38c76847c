//! A stand-in for a backup place, and scenarios of saving a shard and restoring it.

use std::sync::Arc;

use asof_core::backup::{complete_before, plan};
use asof_core::shard::{Answer, Command, Entry, KeyedVersion, Reply, RestoreProgress, Shard, View};
use asof_core::{
    CacheRetention, CacheSettings, Closed, Epoch, FormatVersion, Retention, Selection, ShardId,
    Validity, Version, WallTime,
};
use asof_format::meta::Chain;
use fastrand::Rng;

use crate::archive::Slices;
use crate::rig::{CACHE, Rig, each_layout_with, load, put, scan, whole};

#[derive(Default)]
pub(crate) struct Backup {
    pub chain: Option<Chain>,
    chunks: Vec<(Epoch, Vec<KeyedVersion>)>,
}

fn apply(shard: &mut Shard, command: Command) -> Reply {
    shard.apply(&Entry { commands: vec![command], ..Entry::default() }).remove(0)
}

impl Backup {
    /// Adds what is new up to `at`.
    pub(crate) fn save(&mut self, shard: &mut Shard, slices: &Slices, at: Epoch) {
        let mut kept = shard.retention().caches[&CACHE].clone();
        kept.pins.retain(|&pin| pin <= at);
        let id = self.chain.as_ref().map_or(0, |chain| chain.id + 1);
        let (chain, queries) = plan(self.chain.as_ref(), &kept, at, id);
        if chain.id == id {
            self.chunks.clear();
        }
        self.chain = Some(chain);
        for query in queries {
            let mut page = Some(Box::new(query));
            while let Some(query) = page {
                let Ok(Answer::Versions { versions, next }) = slices.query(shard, &query) else {
                    panic!("{query:?} has no answer");
                };
                // Small chunks let the archive be ordered in many places.
                let chunks = versions.chunks(if versions.len() < 100 { 3 } else { usize::MAX });
                self.chunks.extend(chunks.map(|it| (complete_before(&query, it), it.to_vec())));
                page = next;
            }
        }
    }

    /// A new shard with all of it, which has archived, restarted and got chunks twice on the way.
    pub(crate) fn restore(
        &self,
        kept: &CacheRetention,
        at: Closed,
        random: &mut Rng,
    ) -> (Shard, Slices) {
        let (mut shard, mut slices) = (Shard::new(ShardId(0), 3), Slices::default());
        let retention = |index, restoring: bool| {
            let cache =
                CacheRetention { restoring, dropped: kept.dropped && !restoring, ..kept.clone() };
            Arc::new(Retention { index, caches: [(CACHE, cache)].into() })
        };
        let advance = |retention| Command::Advance { closed: at, read_time: at.epoch, retention };
        apply(&mut shard, advance(retention(1, true)));
        let archives = random.bool();
        for (chunk, (complete, versions)) in (1..).zip(&self.chunks) {
            let (progress, versions) =
                (RestoreProgress { chunk, complete: *complete }, Arc::new(versions.clone()));
            for _ in 0..random.u8(1..=2) {
                let restore =
                    Command::Restore { cache: CACHE, progress, versions: versions.clone() };
                assert_eq!(apply(&mut shard, restore), Reply::Ack, "{versions:?}");
                match random.u8(..8) {
                    0 => shard = load(shard.freeze(FormatVersion::NEWEST), chunk),
                    1 if archives => {
                        apply(&mut shard, Command::Archive { cache: CACHE, through: at.epoch });
                        slices.catch_up(&mut shard);
                    }
                    _ => {}
                }
            }
        }
        apply(&mut shard, advance(retention(2, false)));
        while shard.sweep() {}
        (shard, slices)
    }
}

#[test]
fn a_key_with_more_rows_than_a_page_holds_is_saved_in_the_order_of_its_versions() {
    each_layout_with(
        CacheSettings { bitemporal: true, ..CacheSettings::default() },
        |mut rig: Rig| {
            let value = "v".repeat(4000);
            for key in ["a", "b"] {
                rig.write_all(
                    (0..700).rev().map(|row| put(key, &value).valid_from(Some(WallTime(row)))),
                );
            }
            let (at, mut backup) = (rig.age(), Backup::default());
            backup.save(&mut rig.shard, &rig.slices, at.epoch);
            assert!(backup.chunks.len() > 4, "{} pages", backup.chunks.len());

            let (mut shard, slices) =
                backup.restore(&rig.retention.caches[&CACHE], at, &mut Rng::with_seed(1));
            let all = scan(
                View::At(at),
                Selection { validity: Validity::Timeline, ..Selection::default() },
            );
            let restored = whole(&mut shard, &slices, all.clone());
            assert!(matches!(&restored, Ok(Answer::Rows { rows, .. }) if rows.len() == 1400));
            assert!(restored == whole(&mut rig.shard, &rig.slices, all));
        },
    );
}

#[test]
fn only_a_table_that_is_being_restored_takes_versions_and_only_in_their_order() {
    let mut rig = Rig::new(CacheSettings::default());
    rig.write_all([put("k", "1"), put("k", "2")]);
    let (at, mut backup) = (rig.tick(), Backup::default());
    backup.save(&mut rig.shard, &rig.slices, at.epoch);
    let restore = |chunk, change: fn(&mut KeyedVersion)| {
        let mut version = backup.chunks[0].1[1].clone();
        version.stamp.version = Version(3);
        change(&mut version);
        let progress = RestoreProgress { chunk, complete: Epoch(0) };
        Command::Restore { cache: CACHE, progress, versions: Arc::new(vec![version]) }
    };
    assert_eq!(rig.apply(restore(1, |_| {})), Reply::NoCache);

    rig.retain(|cache| cache.restoring = true);
    assert_eq!(rig.apply(Command::Write(crate::rig::ops([put("k", "3")]))), Reply::NoCache);
    let flaws: [fn(&mut KeyedVersion); 3] = [
        |it| it.stamp.version = Version(2),
        |it| it.stamp.arrived_at = Epoch(99),
        |it| it.stamp.valid_from = Some(WallTime(0)),
    ];
    for flaw in flaws {
        assert!(matches!(rig.apply(restore(1, flaw)), Reply::Malformed(_)));
    }
    assert_eq!(rig.apply(restore(1, |_| {})), Reply::Ack);
    assert_eq!(rig.history("k").len(), 3);
}
