//! Random logs, applied to the model and to replicas that differ in all that must not matter:
//! layout, hash seed, when they sweep, how they take a put, whether they came from a checkpoint, and
//! when and how they write, merge and thin their slices.

use std::sync::Arc;
use std::time::Duration;

use asof_core::shard::{Answer, BatchId, Command, Entry, Ops, Query, Reply, Shard, View};
use asof_core::{
    Action, By, CacheRetention, CacheSettings, Changeset, ChangesetId, Closed, Condition,
    Direction, Epoch, Expiry, ExpiryRule, FormatVersion, HistoryPage, Horizons, Layout, Op, Origin,
    Position, Record, Retention, Selection, ShardId, SmallVersion, Validity, Version, WallTime,
};
use bytes::Bytes;
use fastrand::Rng;

use crate::archive::Slices;
use crate::backup::Backup;
use crate::model::Model;
use crate::rig::{CACHE, load, ops, put, whole};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Habit {
    NeverSweeps,
    AlwaysSweeps,
    SometimesSweeps,
    SweepsAndRestarts,
}

struct Run {
    random: Rng,
    model: Model,
    replicas: Vec<(Layout, Habit, Shard)>,
    /// Each replica's archive.
    slices: [Slices; 4],
    /// One step in this many orders history into the archive. With zero, none does.
    archives: u32,
    now: WallTime,
    closings: Vec<WallTime>,
    read_time: Epoch,
    index: u64,
    /// The index of the last retention in which more than the horizon changed.
    base: u64,
    cache: CacheRetention,
    /// The batches that were prepared, and at what write-time.
    batches: Vec<(BatchId, Epoch)>,
    keys: u32,
    changesets: u64,
    backup: Backup,
}

/// The keys that will expire some day, sorted.
fn expiring_keys(shard: &Shard) -> Vec<Bytes> {
    let Some(Command::Expire { mut keys, .. }) = shard.expired(WallTime(i64::MAX)).pop() else {
        return Vec::new();
    };
    keys.sort();
    keys
}

fn forget_old_tombstones(answer: &mut Answer, horizon: Epoch) {
    let is_old = |record: &mut Record| record.is_deleted() && record.arrived_at <= horizon;
    match answer {
        Answer::Record(record) => _ = record.take_if(is_old),
        Answer::Rows { rows: records, .. } | Answer::History(HistoryPage { records, .. }) => {
            records.retain_mut(|record| !is_old(record));
        }
        Answer::Differences { rows, .. } => rows.retain_mut(|row| {
            _ = (row.before.take_if(is_old), row.after.take_if(is_old));
            row.before.is_some() || row.after.is_some()
        }),
        _ => {}
    }
}

/// Applies an entry with `Shard::put`, if it is of that kind and the shard agrees.
fn put_directly(shard: &mut Shard, Entry { now, floor, commands, .. }: &Entry) -> bool {
    if let [Command::Write(Ops { cache, ops, .. })] = &commands[..]
        && let [op @ Op { condition: Condition::Always, valid_from: None, .. }] = &ops[..]
        && let Action::Put(value, Expiry::Never) = &op.action
    {
        return shard.put(*cache, (&op.key, value), op.origin.as_ref(), *now, *floor);
    }
    false
}

impl Run {
    fn new(seed: u64, bitemporal: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let habits = [
            Habit::NeverSweeps,
            Habit::AlwaysSweeps,
            Habit::SometimesSweeps,
            Habit::SweepsAndRestarts,
        ];
        let layouts = [Layout::Marker, Layout::Split].into_iter().cycle().skip(seed as usize % 2);
        let replica = |(layout, habit)| (layout, habit, Shard::new(ShardId(0), random.u64(..)));
        let settings =
            CacheSettings { bitemporal, race_window: Duration::from_secs(3), ..Default::default() };
        let (created, horizon) = (Epoch(1), Epoch(1));
        let mut run = Self {
            replicas: layouts.zip(habits).map(replica).collect(),
            slices: Default::default(),
            archives: [0, 6, 20, 60][seed as usize / 2 % 4],
            model: Model::default(),
            now: WallTime(1_000_000),
            closings: vec![WallTime(0)],
            read_time: Epoch(0),
            index: 1,
            base: 1,
            cache: CacheRetention { settings, created, horizon, ..Default::default() },
            batches: Vec::new(),
            keys: [1, 3, 8, 30][random.usize(..4)],
            changesets: 0,
            backup: Backup::default(),
            random,
        };
        run.apply(Command::Retain(run.retention(Layout::Marker)));
        run
    }

    fn one_in(&mut self, n: u32) -> bool {
        self.random.u32(..n) == 0
    }

    fn retention(&self, layout: Layout) -> Arc<Retention> {
        let mut cache = self.cache.clone();
        cache.settings.layout = layout;
        Arc::new(Retention { index: self.index, caches: [(CACHE, cache)].into() })
    }

    fn apply(&mut self, command: Command) -> Reply {
        let floor = Epoch(self.closings.len() as u64 + u64::from(self.one_in(40)));
        let (commands, leader) = (vec![command], self.random.usize(..self.replicas.len()));
        let recalled = self.slices[leader].recall(&self.replicas[leader].2, &commands);
        let mut entry = Entry { now: self.now, floor, commands, recalled, records_causes: true };
        let mut expected = self.model.apply(&entry);
        let mut expiring = Vec::new();
        for index in 0..self.replicas.len() {
            let (layout, habit, _) = self.replicas[index];
            if let Command::Retain(retention) | Command::Advance { retention, .. } =
                &mut entry.commands[0]
            {
                *retention = self.retention(layout);
            }
            let (sweeps, restarts) = (self.one_in(8), self.one_in(40));
            let takes_the_short_way = self.one_in(2);
            let archives = habit == Habit::AlwaysSweeps || self.one_in(12);
            let shard = &mut self.replicas[index].2;
            if !(takes_the_short_way && put_directly(shard, &entry)) {
                assert_eq!(shard.apply(&entry), expected, "{habit:?} applies {entry:?}");
            }
            assert_eq!(
                (shard.write_time(), shard.closed()),
                (self.model.write_time, self.model.closed())
            );
            // Until a replica has archived, a pin keeps it from forgetting what the others may.
            if archives || self.model.depends_on_archive() {
                self.slices[index].catch_up(shard);
            }
            match habit {
                Habit::AlwaysSweeps => while shard.sweep() {},
                Habit::SometimesSweeps | Habit::SweepsAndRestarts if sweeps => _ = shard.sweep(),
                Habit::SweepsAndRestarts if restarts => {
                    *shard = load(shard.freeze(FormatVersion::NEWEST), self.index)
                }
                _ => {}
            }
            expiring.push(expiring_keys(shard));
            assert_eq!(expiring[index], expiring[0], "{habit:?}");
            let usage = shard.usage().next().unwrap().1;
            assert_eq!(usage.keys, self.model.live_keys(), "{habit:?}");
            // A retraction is freed only when the horizon passes the write that follows it.
            if habit == Habit::AlwaysSweeps && !self.cache.settings.bitemporal && self.archives == 0
            {
                assert_eq!(usage.versions, self.model.versions(), "after {entry:?}");
            }
        }
        expected.remove(0)
    }

    fn key(&mut self) -> Bytes {
        let number = self.random.u32(..self.keys);
        ["", "a", "ab", "b"][number as usize % 4].repeat(1 + number as usize / 4).into()
    }

    fn time(&mut self) -> WallTime {
        WallTime(self.now.0 + self.random.i64(-500..4000))
    }

    fn business_time(&mut self) -> WallTime {
        let closing = self.closings[self.closings.len() - 1];
        [WallTime(-5), WallTime(0), WallTime(7), closing, WallTime(i64::MAX)]
            [self.random.usize(..5)]
    }

    fn op(&mut self) -> Op {
        let (key, bitemporal) = (self.key(), self.cache.settings.bitemporal);
        let rare = |run: &mut Self, fits: bool| run.one_in(if fits { 3 } else { 60 });
        let expiry = match self.random.u32(..3) {
            _ if !rare(self, !bitemporal) => Expiry::Never,
            0 => Expiry::Keep,
            _ => Expiry::At(self.time()),
        };
        let action = match self.random.u32(..20) {
            _ if rare(self, bitemporal) => Action::Retract,
            0..5 => Action::Delete,
            5 => Action::Read,
            6 => Action::Increment(self.random.i64(-3..4)),
            7 => Action::Append("0".into()),
            8 => Action::Expire(expiry, ExpiryRule::default()),
            9..12 => Action::Put(vec![b'x'; self.random.usize(900..1100)].into(), expiry),
            _ => Action::Put(self.random.u32(..3).to_string().into(), expiry),
        };
        let latest = self.model.latest(&key).cloned().unwrap_or_default();
        let source = [0, 1, 2, 32_768, 32_769, 65_535][self.random.usize(..6)];
        let condition = match self.random.u32(..20) {
            0 => Condition::Absent,
            1 => Condition::Present,
            2 => latest.unchanged(),
            3 => Condition::Version { version: Version(self.random.u64(..3)), arrived_at: None },
            4..12 if rare(self, !bitemporal) => Condition::Newer(SmallVersion(source)),
            _ => Condition::Always,
        };
        let dated = if bitemporal { !self.one_in(20) } else { self.one_in(60) };
        let mut op =
            Op::new(key, action).when(condition).valid_from(dated.then(|| self.business_time()));
        (op.optional, op.return_previous) = (self.random.bool(), self.random.bool());
        op
    }

    fn ops(&mut self) -> Ops {
        let count = if self.random.bool() { 1 } else { self.random.usize(..6) };
        let mut all = ops((0..count).map(|_| self.op()));
        let origin = self.origin();
        all.ops.iter_mut().for_each(|op| op.origin.clone_from(&origin));
        Ops { return_outcomes: !self.one_in(4), ..all }
    }

    fn name(&mut self) -> String {
        self.random.choice(["ana", "bo", "cy"]).unwrap().into()
    }

    fn origin(&mut self) -> Option<Arc<Origin>> {
        self.changesets += 1;
        let changeset = Changeset { id: ChangesetId(self.changesets), ..Changeset::default() };
        let (author, client, changeset) =
            (self.name(), self.name(), (!self.one_in(5)).then_some(changeset));
        (!self.one_in(10)).then(|| Arc::new(Origin { author, client, changeset }))
    }

    fn tick(&mut self) {
        self.now.0 += self.random.i64(-200..1500);
        self.closings.push(self.now.max(self.closings[self.closings.len() - 1]));
        let closed = self.closed(Epoch(self.closings.len() as u64 - 1));
        let (read_time, retention) = (self.read_time, self.retention(Layout::Marker));
        let raised = [(self.cache.horizon, vec![CACHE])].into();
        let horizons = Arc::new(Horizons { base: self.base, index: self.index, raised });
        if self.one_in(3)
            || self.apply(Command::AdvanceHorizons { closed, read_time, horizons }) == Reply::Behind
        {
            self.apply(Command::Advance { closed, read_time, retention });
        }
        self.read_time = closed.epoch.min(self.model.closed());
    }

    fn closed(&self, epoch: Epoch) -> Closed {
        Closed {
            epoch,
            closed_at: self.closings.get(epoch.0 as usize).copied().unwrap_or(self.now),
        }
    }

    fn change_retention(&mut self) {
        let before = self.cache.clone();
        let (cache, random) = (&mut self.cache, &mut self.random);
        let readable = Epoch(random.u64(cache.horizon.0..=self.read_time.max(cache.horizon).0));
        match random.u32(..100) {
            0 if self.closings.len() > 25 => cache.dropped = true,
            1..5 => cache.settings.race_window = Duration::from_secs(random.u64(..8)),
            5..30 if !cache.pins.is_empty() => {
                _ = cache.pins.remove(random.usize(..cache.pins.len()))
            }
            _ if cache.dropped || readable > self.read_time => {}
            30..55 if !cache.pins.contains(&readable) => {
                cache.pins.push(readable);
                cache.pins.sort();
            }
            _ => cache.horizon = readable,
        }
        self.index += 1;
        if self.cache != (CacheRetention { horizon: self.cache.horizon, ..before }) {
            self.base = self.index;
        }
        if self.random.bool() {
            self.apply(Command::Retain(self.retention(Layout::Marker)));
        }
    }

    /// Has one replica thin its slices, merge some, or fetch one again from another replica.
    fn rearrange_slices(&mut self) {
        let [own, peer] = [(); 2].map(|()| self.random.usize(..self.replicas.len()));
        self.slices[peer].catch_up(&mut self.replicas[peer].2);
        let (peer, shard) = (self.slices[peer].clone(), &self.replicas[own].2);
        let (slices, random) = (&mut self.slices[own], &mut self.random);
        let Some(last) = random.choice(0..slices.0.len()) else { return };
        match random.u32(..3) {
            0 => slices.compact(shard),
            1 => slices.rewrite(shard, random.usize(..=last)..last + 1),
            _ => slices.replace_from(last, &peer),
        }
    }

    /// Adds to the backup from any replica, up to the epoch that they have closed.
    fn back_up(&mut self) {
        let place = self.random.usize(..self.replicas.len());
        let shard = &mut self.replicas[place].2;
        if shard.closed() >= self.cache.horizon {
            self.backup.save(shard, &self.slices[place], shard.closed());
        }
    }

    /// Once nothing is open, a shard that is restored answers as the others do.
    fn check_restore(&mut self) {
        self.back_up();
        let at = self.closed(self.model.closed());
        let (mut shard, slices) = self.backup.restore(&self.cache, at, &mut self.random);
        for _ in 0..200 {
            let query = self.query();
            let [mut restored, mut expected] = [
                whole(&mut shard, &slices, query.clone()),
                whole(&mut self.replicas[0].2, &self.slices[0], query.clone()),
            ];
            // A backup does not have the changesets that the horizon has passed.
            for answer in [&mut restored, &mut expected] {
                if let Ok(Answer::Log { parts, complete_after, kept_from, .. }) = answer {
                    parts.retain(|part| part.epoch > *complete_after);
                    *kept_from = ChangesetId(0);
                }
            }
            // How long a pin delays the forgetting of a deleted key depends on what is archived.
            if self.cache.pins.first().is_some_and(|&pin| pin < self.cache.horizon) {
                [&mut restored, &mut expected].into_iter().flatten().for_each(|answer| {
                    forget_old_tombstones(answer, self.cache.horizon);
                });
            }
            assert_eq!(restored, expected, "after a restore: {query:?}");
        }
    }

    fn step(&mut self) {
        if self.one_in(60) {
            self.back_up();
        }
        if self.archives > 0 && self.one_in(self.archives) {
            let through = self.moment().epoch;
            self.apply(Command::Archive { cache: CACHE, through });
        }
        if self.one_in(10) {
            self.rearrange_slices();
        }
        let command = match self.random.u32(..100) {
            0..14 => return self.tick(),
            14..30 => return self.change_retention(),
            30..36 => {
                let (batch, ops) = (BatchId(self.random.u128(..20)), self.ops());
                let reply = self.apply(Command::Prepare { batch, home: ShardId(0), ops });
                if let Reply::Done { write_time, .. } = reply {
                    self.batches.push((batch, write_time));
                }
                return;
            }
            36..48 if !self.batches.is_empty() => {
                let (batch, epoch) =
                    self.batches.swap_remove(self.random.usize(..self.batches.len()));
                let epoch = Epoch(epoch.0 + self.random.u64(..2));
                match self.random.u32(..4) {
                    0 => Command::Abort { batch },
                    1 => Command::Decide { batch, epoch },
                    _ => Command::Commit { batch, epoch },
                }
            }
            48..51 => match self.replicas[0].2.expired(self.now).pop() {
                Some(command) => command,
                None => Command::Expire { cache: CACHE, keys: vec![self.key()] },
            },
            51..53 => {
                let key = self.key();
                let version = self.model.latest(&key).map_or(1, |latest| latest.version.0);
                let keys = vec![(key, Version(version - self.random.u64(..2)))];
                Command::Evict { cache: CACHE, keys }
            }
            53 => return self.flush(),
            _ => Command::Write(self.ops()),
        };
        self.apply(command);
    }

    /// A flush that has to wait is given up, as a coordinator does in the end.
    fn flush(&mut self) {
        let batch = BatchId(self.random.u128(20..25));
        let change =
            asof_core::shard::WholeChange { cache: CACHE, stage: None, origin: self.origin() };
        match self.apply(Command::LockCache { batch, home: ShardId(0), change }) {
            Reply::CacheLocked { write_time, .. } => self.batches.push((batch, write_time)),
            Reply::Draining => _ = self.apply(Command::Abort { batch }),
            _ => {}
        }
    }

    fn moment(&mut self) -> Closed {
        let around = self.cache.horizon.previous().0..=self.read_time.max(self.cache.horizon).0 + 1;
        let pin = self.random.choice(&self.cache.pins).copied().filter(|_| self.random.bool());
        let epoch = pin.unwrap_or(Epoch(self.random.u64(around)));
        self.closed(epoch)
    }

    fn query(&mut self) -> Query {
        let (key, at, now) = (self.key(), self.moment(), self.time());
        let view = if self.one_in(3) { View::Latest(now) } else { View::At(at) };
        let prefix = if self.one_in(3) { self.key() } else { Bytes::new() };
        let latest = self.model.latest(&key).map_or(1, |latest| latest.version.0);
        let version = Version(latest.saturating_sub(self.random.u64(..8)));
        let valid_from = self.random.bool().then(|| self.business_time());
        let after = self.one_in(3).then(|| Position { key: key.clone(), valid_from });
        let validity = match valid_from {
            _ if self.one_in(3) => Validity::Timeline,
            time => time.map_or(Validity::Current, Validity::At),
        };
        let (limit, value_limit, coin) = (self.random.u32(1..5), None, self.random.bool());
        let (last, width) = (self.moment().epoch, limit.into());
        match self.random.u32(..15) {
            0 | 1 => Query::Get { key, view, valid_at: valid_from, live_only: coin },
            2 => Query::Version { key, version },
            3 | 4 => {
                Query::History { key, now, before: coin.then_some(version), limit, value_limit }
            }
            5 | 6 => {
                let selection = Selection { prefix, validity, ..Selection::default() };
                let with_deleted = self.random.bool();
                Query::Scan {
                    view,
                    selection,
                    after,
                    reverse: coin,
                    limit,
                    value_limit,
                    with_deleted,
                    staged: None,
                }
            }
            7 | 8 => Query::Diff {
                from: at,
                to: self.moment(),
                prefix,
                by_version: coin,
                after,
                staged: None,
            },
            9 => Query::Changes { epoch: at.epoch, prefix, value_limit, after: None },
            10 if coin => Query::Activity { first: at.epoch, last, width },
            10 => {
                let direction =
                    if self.random.bool() { Direction::Earlier } else { Direction::Later };
                Query::Step { from: at.epoch, direction, last }
            }
            11 => Query::Digest { at, name: "cache".into(), after: None },
            12 => {
                let id = ChangesetId(self.random.u64(..self.changesets + 2));
                let by = [None, Some(By::Name(self.name())), Some(By::Changeset(id))];
                let (by, after) =
                    (self.random.choice(by).flatten(), if coin { at.epoch } else { Epoch(0) });
                let before = if self.one_in(3) { id } else { ChangesetId(u64::MAX) };
                Query::Log { after, last, by, before, limit: limit * 8 }
            }
            13 => Query::Writers { after: at.epoch, last, prefix, done: None },
            _ => Query::Held { pins: self.cache.pins.clone(), after: None },
        }
    }

    fn check(&mut self) {
        let query = self.query();
        let expected = whole(&mut self.replicas[0].2, &self.slices[0], query.clone());
        if !matches!(query, Query::Digest { .. } | Query::Held { .. }) {
            let mut answer = expected.clone();
            // Replicas must agree on the order of an epoch's writes, but it is defined only by key.
            if let Ok(Answer::Changes { rows, .. }) = &mut answer {
                rows.sort_by_key(|row| row.key.clone());
            }
            assert_eq!(answer, self.model.query(&query), "{query:?}");
        }
        for ((layout, habit, shard), slices) in self.replicas.iter_mut().zip(&self.slices) {
            assert_eq!(
                whole(shard, slices, query.clone()),
                expected,
                "{layout:?}, {habit:?}: {query:?}"
            );
            if let Query::Get { key, view: View::Latest(now), valid_at: None, .. } = &query {
                let value = shard.value(CACHE, key, *now).map(|v| v.map(Bytes::copy_from_slice));
                let Ok(Answer::Record(record)) = &expected else {
                    assert_eq!(value.err(), expected.as_ref().err().copied());
                    continue;
                };
                assert_eq!(value, Ok(record.clone().and_then(|record| record.value)));
            }
        }
    }

    /// Brings one key to just below the wrap. The model is spared the versions in between.
    fn approach_the_wrap(&mut self) {
        const VERSIONS: u64 = 65_530;
        let write = Ops { return_outcomes: false, ..ops((0..VERSIONS).map(|_| put("", "0"))) };
        let commands = vec![Command::Write(write)];
        let entry = Entry { now: self.now, floor: Epoch(1), commands, ..Entry::default() };
        self.replicas.iter_mut().for_each(|(_, _, shard)| _ = shard.apply(&entry));
        self.model.apply(&Entry { commands: vec![Command::Write(ops([put("", "0")]))], ..entry });
        self.model.renumber(b"", Version(VERSIONS));
        self.cache.horizon = Epoch(2);
        self.index += 1;
        self.closings.push(self.now);
        self.tick();
    }

    fn play(mut self, steps: u32) {
        for _ in 0..steps {
            self.step();
            (0..3).for_each(|_| self.check());
        }
        while let Some((batch, _)) = self.batches.pop() {
            self.apply(Command::Abort { batch });
        }
        let last = self.model.write_time;
        while self.read_time < last {
            self.tick();
        }
        self.check_restore();
        (self.cache.horizon, self.index) = (last, self.index + 1);
        self.tick();
        if self.archives > 0 {
            // With no pin and no race window left, the archive must be empty.
            self.cache.pins.clear();
            (self.index, self.base, self.now.0) =
                (self.index + 1, self.index + 1, self.now.0 + 60_000);
            self.tick();
        }
        for ((_, habit, shard), slices) in self.replicas.iter_mut().zip(&mut self.slices) {
            slices.catch_up(shard);
            slices.compact(shard);
            while shard.sweep() {}
            let archived: u64 = slices.0.iter().map(|slice| slice.summary.versions).sum();
            let versions = shard.usage().next().unwrap().1.versions;
            assert_eq!((versions, archived), (self.model.versions(), 0), "{habit:?} at the end");
        }
    }
}

/// Plays each seed, and names the one that fails. `ASOF_SEEDS` asks for more of them, and
/// `ASOF_SEED` for the first.
fn for_seeds(usual: u64, play: impl Fn(u64) + std::panic::RefUnwindSafe) {
    let setting = |name| std::env::var_os(name)?.to_str()?.parse::<u64>().ok();
    let first = setting("ASOF_SEED").unwrap_or(0);
    for seed in first..first + setting("ASOF_SEEDS").unwrap_or(usual) {
        assert!(std::panic::catch_unwind(|| play(seed)).is_ok(), "seed {seed} fails");
    }
}

#[test]
fn plain_caches_agree_with_the_model() {
    for_seeds(16, |seed| Run::new(seed, false).play(400));
}

#[test]
fn bitemporal_caches_agree_with_the_model() {
    for_seeds(16, |seed| Run::new(seed, true).play(400));
}

#[test]
fn caches_agree_with_the_model_across_the_wrap() {
    let mut run = Run { keys: 1, ..Run::new(0, false) };
    run.approach_the_wrap();
    for _ in 0..20 {
        run.apply(Command::Write(ops([put("", "2")])));
        run.tick();
        run.change_retention();
        (0..20).for_each(|_| run.check());
    }
    assert_eq!(run.model.latest(b"").unwrap().version.lap(), 1);
    run.play(0);
}
