//! Staged loads, held against a twin that gets the same rows as one batch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use asof_core::shard::{Answer, BatchId, Command, Obstacle, Query, Reply, View, WholeChange};
use asof_core::{
    Action, CacheSettings, Changeset, ChangesetId, ChangesetKind, Closed, Condition, Direction,
    Epoch, Expiry, FormatVersion, LeaseId, Op, Origin, Position, Record, RowCounts, Selection,
    ShardId, Validity, WallTime,
};
use bytes::Bytes;
use fastrand::Rng;

use crate::rig::{CACHE, Rig, bytes, load, ops, put, scan};

const STAGE: LeaseId = LeaseId(9);

fn origin() -> Arc<Origin> {
    let (id, kind, time) = (ChangesetId(1), ChangesetKind::Import, WallTime(1));
    let changeset = Changeset { id, kind, subject: "a load".into(), message: None, time };
    Arc::new(Origin { changeset: Some(changeset), ..Origin::default() })
}

impl Rig {
    pub(crate) fn open_stage(&mut self, holds: Option<&str>) {
        self.retain(|cache| _ = cache.stages.insert(STAGE, holds.map(bytes)));
    }

    pub(crate) fn stage(&mut self, chunk: u64, rows: impl IntoIterator<Item = Op>) -> Reply {
        self.apply(Command::Stage { stage: STAGE, chunk, ops: ops(rows) })
    }

    fn lock(&mut self, batch: u128) -> Reply {
        let change = WholeChange { cache: CACHE, stage: Some(STAGE), origin: Some(origin()) };
        self.apply(Command::LockCache { batch: BatchId(batch), home: ShardId(0), change })
    }

    pub(crate) fn publish(&mut self) -> RowCounts {
        let Reply::CacheLocked { write_time, counts } = self.lock(77) else { panic!() };
        self.apply(Command::Commit { batch: BatchId(77), epoch: write_time });
        counts
    }

    fn restart(&mut self) {
        self.shard = load(self.shard.freeze(FormatVersion::NEWEST), 3);
    }

    fn fold(&mut self, rows: u32) {
        self.apply(Command::Fold { cache: CACHE, rows });
    }

    /// What each row holds, as it is or as it would be after the load.
    fn contents(&mut self, at: Closed, validity: Validity, staged: Option<LeaseId>) -> Contents {
        let mut query = scan(View::At(at), Selection { validity, ..Selection::default() });
        if let Query::Scan { staged: load, .. } = &mut query {
            *load = staged;
        }
        let Ok(Answer::Rows { rows, .. }) = self.ask(query) else { panic!() };
        rows.into_iter().map(|row| (Position::from(&row), row.value)).collect()
    }
}

/// A value, or `None` for the tombstone of a business time.
type Contents = BTreeMap<Position, Option<Bytes>>;

struct Run {
    random: Rng,
    bitemporal: bool,
    staged: Rig,
    twin: Rig,
}

impl Run {
    fn any_write(&mut self) -> Op {
        let keys = if self.bitemporal { 200 } else { 600 };
        let key = format!("{}{}", self.random.choice(['a', 'b']).unwrap(), self.random.u32(..keys));
        let action = match self.random.u8(..8) {
            0 if self.bitemporal => Action::Retract,
            0 | 1 => Action::Delete,
            _ => Action::Put(self.random.u8(..3).to_string().into(), Expiry::Never),
        };
        Op::new(key, action).valid_from(self.bitemporal.then(|| WallTime(self.random.i64(0..3))))
    }

    /// Writes to both, and now and then archives or restarts. Returns the rows that got a version.
    fn disturb(&mut self, writes: usize) -> BTreeSet<Position> {
        let mut written = BTreeSet::new();
        for _ in 0..writes {
            let op = self.any_write();
            let outcome = self.staged.outcome(op.clone());
            assert_eq!(outcome, self.twin.outcome(op));
            if outcome.verdict == asof_core::Verdict::Written {
                written.extend(outcome.record.as_ref().map(Position::from));
            }
        }
        match self.random.u8(..4) {
            0 => _ = (self.staged.archive(), self.twin.tick()),
            1 => self.staged.restart(),
            _ => {}
        }
        written
    }

    fn tick(&mut self) -> Closed {
        self.twin.tick();
        self.staged.tick()
    }

    fn assert_same(&mut self, query: Query) {
        let sorted = |answer| match answer {
            Ok(Answer::Changes { mut rows, next }) => {
                rows.sort_by_key(|row: &Record| (row.key.clone(), row.version));
                Ok(Answer::Changes { rows, next })
            }
            other => other,
        };
        let (answer, expected) =
            (sorted(self.staged.ask(query.clone())), sorted(self.twin.ask(query.clone())));
        let may_wait =
            self.bitemporal || matches!(query, Query::Changes { .. } | Query::History { .. });
        let waits = matches!(answer, Err(Obstacle::Folding | Obstacle::Unsettled));
        assert!(
            answer == expected || waits && may_wait && self.staged.shard.folding().is_some(),
            "{query:?}"
        );
    }

    fn compare(&mut self, before: Closed, published: Closed) {
        let (now, key, prefix) = (self.tick(), self.any_write().key, Bytes::new());
        let selection = Selection { validity: Validity::Timeline, ..Selection::default() };
        let (reverse, after, staged, value_limit) = (self.random.bool(), None, None, None);
        let (view, last) =
            (View::At(self.random.choice([before, published, now]).unwrap()), now.epoch);
        for query in [
            Query::Scan {
                view,
                selection,
                after: None,
                reverse,
                limit: 97,
                value_limit,
                with_deleted: true,
                staged,
            },
            Query::Diff {
                from: before,
                to: now,
                prefix: prefix.clone(),
                by_version: true,
                after,
                staged,
            },
            Query::Digest { at: now, name: "c".into(), after: None },
            Query::Get { key: key.clone(), view, valid_at: None, live_only: false },
            Query::Get {
                key: key.clone(),
                view: View::Latest(now.closed_at),
                valid_at: None,
                live_only: true,
            },
            Query::History { key, now: now.closed_at, before: None, limit: 99, value_limit },
            Query::Changes { epoch: published.epoch, prefix, value_limit, after: None },
            Query::Activity { first: before.epoch, last, width: 1 },
            Query::Step { from: before.epoch, direction: Direction::Later, last },
            Query::Log { after: Epoch(0), last, by: None, before: ChangesetId(9), limit: 9 },
        ] {
            self.assert_same(query);
        }
        assert!(self.bitemporal || self.staged.usage().keys == self.twin.usage().keys);
    }

    /// Stages rows between other writes. Returns what the load is to leave in each row that it names
    /// or holds, and how many of its rows have given way.
    fn stage(&mut self, holds: bool, yields: bool) -> (BTreeMap<Position, Action>, u64) {
        let (opened, mut wanted) = (self.tick(), BTreeMap::new());
        let held = self.twin.contents(opened, Validity::Timeline, None);
        self.staged.open_stage(holds.then_some("a"));
        let (mut written, mut skipped) = (BTreeSet::new(), 0);
        for chunk in 1..=3 {
            let rows: Vec<_> = (0..500).map(|_| self.any_write()).collect();
            let at = self.tick();
            let present = self.twin.contents(at, Validity::Timeline, None);
            let mut staged = Vec::new();
            for op in rows {
                let position = Position { key: op.key.clone(), valid_from: op.valid_from };
                let guard = if present.contains_key(&position) {
                    Condition::Present
                } else {
                    Condition::Absent
                };
                wanted.insert(position, op.action.clone());
                staged.push(if yields { op.when(guard) } else { op });
            }
            assert_eq!(self.staged.stage(chunk, staged), Reply::Ack);
            assert_eq!(self.staged.stage(chunk, [put("repeated", "chunk")]), Reply::Ack);
            for position in self.disturb(150) {
                skipped += u64::from(yields && wanted.remove(&position).is_some());
                written.insert(position);
            }
        }
        for position in written.into_iter().filter(|it| holds && it.key.starts_with(b"a")) {
            let action = match held.get(&position) {
                Some(Some(value)) => Action::Put(value.clone(), Expiry::Never),
                None if self.bitemporal => Action::Retract,
                _ => Action::Delete,
            };
            wanted.entry(position).or_insert(action);
        }
        (wanted, skipped)
    }
}

#[test]
fn a_published_load_reads_as_one_batch_would_however_far_it_is_folded() {
    for seed in 0..10 {
        let (bitemporal, holds, yields) = (seed % 5 >= 3, matches!(seed % 5, 1 | 4), seed % 5 == 2);
        let rig = || Rig::new(CacheSettings { bitemporal, ..CacheSettings::default() });
        let mut run = Run { random: Rng::with_seed(seed), bitemporal, staged: rig(), twin: rig() };
        (0..4).for_each(|_| _ = run.disturb(300));
        let (wanted, skipped) = run.stage(holds, yields);

        let before = run.tick();
        let views = [Validity::Timeline, Validity::Current];
        let previews = views.map(|validity| run.staged.contents(before, validity, Some(STAGE)));
        let present = run.twin.contents(before, Validity::Timeline, None);
        assert_eq!(
            run.staged.contents(before, Validity::Timeline, None),
            present,
            "it shows early"
        );
        let changes =
            |(position, action): &(Position, Action)| match (action, present.get(position)) {
                (Action::Put(value, _), old) => old != Some(&Some(value.clone())),
                (Action::Delete, old) if bitemporal => old != Some(&None),
                (_, old) => old.is_some(),
            };
        let batch = wanted.into_iter().filter(changes).map(|(position, action)| {
            let mut op = Op::new(position.key, action).valid_from(position.valid_from);
            op.origin = Some(origin());
            op
        });
        let (batch, counts): (Vec<_>, _) = (batch.collect(), run.staged.publish());
        assert_eq!((counts.writes(), counts.skipped), (batch.len() as u64, skipped), "seed {seed}");
        run.twin.write_all(batch);
        let published = run.tick();
        assert_eq!(previews, views.map(|validity| run.twin.contents(published, validity, None)));

        assert!(run.staged.shard.folding().is_some());
        while run.staged.shard.folding().is_some() {
            run.compare(before, published);
            run.disturb(20);
            run.staged.fold(200);
        }
        run.compare(before, published);
        assert_eq!(run.staged.shard.prepared_bytes(), 0);
    }
}

#[test]
fn rows_that_equal_the_table_take_no_memory_until_their_keys_are_written() {
    let mut rig = Rig::new(CacheSettings::default());
    let rows = || (0..1000).map(|n| put(&format!("k{n}"), &"v".repeat(500)));
    rig.write_all(rows());
    rig.open_stage(Some(""));
    rig.stage(1, rows());
    assert_eq!(rig.shard.prepared_bytes(), 0);

    rig.write_all([put("k1", "edited"), put("new", "key"), Op::delete("k2")]);
    assert_eq!(rig.publish(), RowCounts { added: 1, changed: 1, removed: 1, skipped: 0 });
    assert_eq!((rig.value("k1"), rig.value("new")), (Ok(Some("v".repeat(500).into())), Ok(None)));
    assert_eq!((rig.lock(78), rig.stage(2, rows())), (Reply::NoStage, Reply::NoStage));
}

#[test]
fn an_equal_value_keeps_its_expiry_and_one_that_has_expired_comes_back_without() {
    let mut rig = Rig::new(CacheSettings::default());
    let with = |key, expiry| Op::new(key, Action::Put("v".into(), expiry));
    let [soon, late] = [500, 1 << 30].map(|after| WallTime(rig.now.0 + after));
    rig.write_all([with("lasts", Expiry::At(late)), with("lapses", Expiry::At(soon))]);
    rig.open_stage(Some(""));
    rig.stage(1, ["lasts", "lapses"].map(|key| with(key, Expiry::Keep)));
    rig.tick();
    rig.shard.expired(rig.now).into_iter().for_each(|expire| _ = rig.apply(expire));

    assert_eq!(rig.publish(), RowCounts { added: 1, ..RowCounts::default() });
    let rows = rig.rows(View::Latest(rig.now), Selection::default());
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row.expires_at)), [None, Some(late)]);
}

#[test]
fn a_load_that_is_dropped_while_it_is_prepared_stays_until_its_batch_is_settled() {
    for commits in [false, true] {
        let mut rig = Rig::new(CacheSettings::default());
        rig.open_stage(None);
        rig.stage(1, [put("k", "v")]);
        let Reply::CacheLocked { write_time, .. } = rig.lock(1) else { panic!() };
        rig.retain(|cache| cache.stages.clear());
        rig.restart();
        rig.apply(Command::finish(BatchId(1), commits.then_some(write_time)));
        assert_eq!((rig.value("k").unwrap().is_some(), rig.shard.prepared_bytes()), (commits, 0));
        assert_eq!(rig.ask(Query::Stage(STAGE)), Ok(Answer::Stage(None)));
    }
}

#[test]
fn a_load_is_folded_whole_after_the_horizon_has_passed_it() {
    let mut rig = Rig::new(CacheSettings::default());
    let rows = |value| (0..2000).map(move |n| put(&format!("k{n}"), value));
    rig.write_all(rows("old"));
    rig.open_stage(None);
    rig.stage(1, rows("new"));
    rig.publish();
    while rig.shard.folding().is_some() {
        rig.age();
        rig.archive();
        rig.fold(300);
    }
    rig.swept_or_not(|rig| {
        let rows = rig.rows(View::Latest(rig.now), Selection::default());
        assert_eq!(rows.iter().filter(|row| row.value == Some(bytes("new"))).count(), 2000);
    });
    assert_eq!(rig.usage().versions, 2000);
}
