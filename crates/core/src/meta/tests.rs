use std::time::Duration;

use super::*;
use crate::{CacheId, Keep, Thing};

const SECOND: Duration = Duration::from_secs(1);

/// A founded cluster whose `default` keeps three seconds, and a wall clock to go with it.
struct Rig {
    meta: Meta,
    index: u64,
    now: WallTime,
}

fn member(name: &str) -> Member {
    Member { name: name.into(), ..Member::default() }
}

impl Rig {
    fn new() -> Self {
        let mut rig = Self { meta: Meta::default(), index: 0, now: WallTime(1_000_000) };
        let history = Keep::For(3 * SECOND);
        rig.run(Command::Found {
            id: NodeId(1),
            member: member(""),
            shards: 4,
            replicas: 3,
            history,
        })
        .unwrap();
        rig
    }

    fn run(&mut self, command: Command) -> Result<Reply> {
        self.index += 1;
        self.meta.apply(self.index, &Entry { now: self.now, actor: "test".into(), command })
    }

    fn tick(&mut self, count: usize) {
        for _ in 0..count {
            self.now = self.now.plus(SECOND);
            let epoch = self.meta.timeline.write_time();
            self.run(Command::Open { epoch }).unwrap();
            self.run(Command::Publish { epoch }).unwrap();
        }
    }

    fn snapshot(&mut self, name: &str, epoch: u64, caches: &[&str]) -> Result<Reply> {
        let caches = caches.iter().map(|&cache| cache.into()).collect();
        let target = Target { epoch: Some(Epoch(epoch)), caches };
        self.run(Command::CreateSnapshot { name: name.into(), target, ttl: None, message: None })
    }

    fn create(&mut self, name: &str) {
        self.run(Command::CreateCache { name: name.into(), settings: CacheChange::default() })
            .unwrap();
    }

    fn cache_at(&self, name: &str, epoch: u64) -> Result<CacheId> {
        self.meta.catalog.at(name, Epoch(epoch), self.meta.timeline.read_time())
    }

    fn join(&mut self, id: u64, name: &str, replaces: &[u64]) -> Result<Reply> {
        let replaces = replaces.iter().copied().map(NodeId).collect();
        self.run(Command::Join { id: NodeId(id), member: member(name), replaces })
    }

    fn settle(&mut self) {
        for (group, Placement { generation, .. }) in self.meta.roster.placements.clone() {
            self.run(Command::Placed { group, generation }).unwrap();
        }
    }

    fn three_nodes() -> Self {
        let mut rig = Self::new();
        rig.join(2, "", &[]).unwrap();
        rig.join(3, "", &[]).unwrap();
        rig.settle();
        rig
    }

    fn names(&self) -> Vec<&str> {
        self.meta.roster.members.values().map(|member| member.name.as_str()).collect()
    }
}

#[test]
fn a_tick_must_be_published_before_another_opens_and_repeats_change_nothing() {
    let mut rig = Rig::new();
    let times = |rig: &Rig| (rig.meta.timeline.write_time().0, rig.meta.timeline.read_time().0);
    for epoch in [1, 1, 2] {
        rig.run(Command::Open { epoch: Epoch(epoch) }).unwrap();
        assert_eq!(times(&rig), (2, 0));
    }
    for epoch in [1, 0, 2] {
        rig.run(Command::Publish { epoch: Epoch(epoch) }).unwrap();
        assert_eq!(times(&rig), (2, 1));
    }
}

#[test]
fn closing_times_never_fall_when_the_wall_clock_does() {
    let mut rig = Rig::new();
    rig.tick(1);
    let before = rig.meta.timeline.published().closed_at;
    rig.now = rig.now.minus(3600 * SECOND);
    rig.tick(1);
    assert_eq!(rig.meta.timeline.published(), Closed { epoch: Epoch(2), closed_at: before });
}

#[test]
fn a_time_means_the_last_epoch_closed_by_then() {
    let mut rig = Rig::new();
    rig.tick(10);
    assert_eq!(rig.meta.closed_by(WallTime(1_008_000)), Ok(Epoch(8)));
    assert_eq!(rig.meta.closed_by(WallTime(1_008_999)), Ok(Epoch(8)));
    assert!(matches!(rig.meta.closed_by(WallTime(1_006_999)), Err(Error::TooOld(_))));
}

#[test]
fn the_horizon_follows_the_history_and_never_passes_read_time() {
    let mut rig = Rig::new();
    rig.tick(10);
    assert_eq!(rig.meta.catalog.horizon(), Epoch(7));
    rig.run(Command::Shed { node: NodeId(1), to: Epoch(99) }).unwrap();
    assert_eq!(rig.meta.catalog.horizon(), Epoch(10));
    assert_eq!(rig.meta.urgent, rig.meta.retention.index);
}

#[test]
fn a_pin_covers_a_cache_only_above_its_horizon_or_where_it_is_already_pinned() {
    let mut rig = Rig::new();
    rig.create("long");
    rig.tick(2);
    rig.snapshot("early", 2, &["default"]).unwrap();
    rig.tick(8);

    assert!(matches!(rig.snapshot("late", 3, &["default"]), Err(Error::TooOld(_))));
    assert!(matches!(rig.snapshot("future", 11, &[]), Err(Error::TooNew(_))));
    rig.snapshot("again", 2, &["default"]).unwrap();
    let Ok(Reply::Snapshot(partial)) = rig.snapshot("partial", 3, &[]) else { panic!() };
    assert_eq!(partial.caches, ["long"]);
    assert_eq!(rig.meta.retention.caches[&CacheId(0)].pins, [Epoch(2)]);
}

#[test]
fn a_dropped_cache_lives_in_its_snapshots_and_its_id_is_not_reused() {
    let mut rig = Rig::new();
    rig.tick(1);
    rig.create("prices");
    rig.tick(2);
    assert!(matches!(rig.cache_at("prices", 1), Err(Error::TooOld(_))));
    rig.snapshot("before", 2, &[]).unwrap();
    rig.run(Command::DropCache { name: "prices".into() }).unwrap();
    assert_eq!(rig.cache_at("prices", 3), Err(Error::NotFound(Thing::Cache, "prices".into())));

    rig.create("prices");
    rig.tick(1);
    assert_eq!(rig.cache_at("prices", 2), Ok(CacheId(1)));
    assert_eq!(rig.cache_at("prices", 4), Ok(CacheId(2)));
    rig.run(Command::DropSnapshot { name: "before".into() }).unwrap();
    assert!(!rig.meta.retention.caches.contains_key(&CacheId(1)));
}

#[test]
fn a_lease_lapses_unless_it_is_renewed() {
    let mut rig = Rig::new();
    let pin = Command::Pin { target: Target { epoch: None, caches: vec![] }, term: 5 * SECOND };
    let Ok(Reply::Lease(lease)) = rig.run(pin) else { panic!() };
    rig.tick(4);
    rig.run(Command::Renew(lease.id)).unwrap();
    rig.tick(4);
    assert!(!rig.meta.catalog.has_lapsed(rig.now));
    assert_eq!(rig.meta.closed(Epoch(0)), Ok(lease.at));

    rig.tick(1);
    assert!(rig.meta.catalog.has_lapsed(rig.now));
    rig.run(Command::Lapse).unwrap();
    assert!(matches!(rig.meta.closed(Epoch(0)), Err(Error::TooOld(_))));
    assert!(matches!(rig.run(Command::Renew(lease.id)), Err(Error::NotFound(..))));
}

#[test]
fn a_removed_node_stays_a_member_until_its_copies_have_moved() {
    let mut rig = Rig::three_nodes();
    let reshape = Reshape::Remove("node-2".into());
    rig.run(Command::Reshape { reshape, down: vec![NodeId(2)] }).unwrap();
    assert_eq!(rig.names(), ["node-1", "node-2", "node-3"]);
    rig.settle();
    assert_eq!(rig.names(), ["node-1", "node-3"]);
}

#[test]
fn a_step_that_would_lose_a_quorum_or_the_last_copy_is_refused() {
    let drain = |name: &str, down| Command::Reshape { reshape: Reshape::Drain(name.into()), down };
    let mut rig = Rig::three_nodes();
    let before = rig.meta.clone();
    let refusal = rig.run(drain("node-2", vec![NodeId(3)])).unwrap_err().to_string();
    assert!(refusal.contains("without a quorum while node-3"), "{refusal}");
    assert_eq!(rig.meta, before);

    let refusal = Rig::new().run(drain("node-1", vec![])).unwrap_err().to_string();
    assert!(refusal.contains("last copy"), "{refusal}");
}

#[test]
fn a_name_passes_only_to_the_successor_of_a_lost_node() {
    let mut rig = Rig::three_nodes();
    assert_eq!(rig.join(4, "node-2", &[]), Err(Error::Exists(Thing::Node, "node-2".into())));
    rig.join(4, "node-2", &[2]).unwrap();
    assert_eq!(rig.meta.roster.find("node-2"), Ok(NodeId(4)));
    rig.settle();
    assert_eq!(rig.names(), ["node-1", "node-3", "node-2"]);
}

#[test]
fn no_cluster_is_founded_with_no_shards_or_too_many() {
    for shards in [0, crate::limits::SHARDS + 1] {
        let mut rig = Rig { meta: Meta::default(), index: 0, now: WallTime(0) };
        let (id, member, history) = (NodeId(1), member(""), Keep::Forever);
        let found = rig.run(Command::Found { id, member, shards, replicas: 1, history });
        assert!(matches!(found, Err(Error::Invalid(_))) && !rig.meta.is_founded());
    }
}

#[test]
fn a_lease_belongs_to_whoever_took_it_and_nobody_can_take_them_all() {
    let mut rig = Rig::new();
    rig.run(Command::Upgrade(FormatVersion::V2)).unwrap();
    let mut run = |actor: &str, command| {
        rig.index += 1;
        rig.meta.apply(rig.index, &Entry { now: rig.now, actor: actor.into(), command })
    };
    let pin = || Command::Pin { target: Target { epoch: None, caches: vec![] }, term: SECOND };
    let Ok(Reply::Lease(lease)) = run("ann", pin()) else { panic!("no lease") };
    for change in [Command::Renew, Command::Release] {
        assert!(matches!(run("bob", change(lease.id)), Err(Error::Denied(_))));
    }
    run("ann", Command::Renew(lease.id)).unwrap();

    (1..1_000).for_each(|_| _ = run("ann", pin()).unwrap());
    assert!(matches!(run("ann", pin()), Err(Error::OverLimit(_))));
    run("bob", pin()).unwrap();
    run("", Command::Release(lease.id)).unwrap();
    run("ann", pin()).unwrap();
}

#[test]
fn one_cache_gives_up_history_and_the_audit_log_says_so_once_but_a_forever_cache_never_does() {
    let mut rig = Rig::new();
    rig.create("burst");
    let settings = CacheChange { history: Some(Keep::Forever), ..CacheChange::default() };
    rig.run(Command::CreateCache { name: "ledger".into(), settings }).unwrap();
    rig.tick(3);
    let (events, shortage) = (rig.meta.audit.len(), Shortage::Disk(NodeId(1)));
    for (cache, to) in [(1, 2), (1, 99), (2, 3)] {
        rig.run(Command::GiveUp { cache: CacheId(cache), to: Epoch(to), shortage }).unwrap();
    }
    let horizons = rig.meta.retention.caches.values().map(|cache| cache.horizon.0);
    assert_eq!(horizons.collect::<Vec<_>>(), [0, 3, 1]);
    assert_eq!(rig.meta.audit.len(), events + 1);
    assert_eq!(
        rig.meta.audit[events].action,
        "give up the history of burst, from the oldest on: node-1 has no more disk space for it"
    );
}
