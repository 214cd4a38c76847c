//! The keep rule, retention, and queries over more than one page.

use std::sync::Arc;

use asof_core::shard::{Answer, Command, Obstacle, Query, Reply, View};
use asof_core::{
    CacheRetention, Closed, Comparison, Epoch, Filter, Op, Record, Selection, Version, WallTime,
};
use bytes::Bytes;

use crate::rig::{CACHE, Rig, bytes, each_layout, ops, put, scan};

fn diff(from: Closed, to: Closed) -> Query {
    Query::Diff { from, to, prefix: Bytes::new(), by_version: false, after: None, staged: None }
}

#[test]
fn a_snapshot_keeps_only_what_it_sees_and_knows_when_that_was_superseded() {
    each_layout(|mut rig| {
        rig.write(put("k", "pinned"));
        let snapshot = rig.pin();
        for _ in 0..300 {
            rig.write(put("k", "churn"));
            rig.tick();
        }
        rig.age();
        rig.swept_or_not(|rig| {
            assert_eq!(rig.history("k"), [(301, None), (1, Some(snapshot.epoch.0 + 1))]);
            assert_eq!(rig.value_at("k", snapshot), Some(bytes("pinned")));
            let swept = Query::Version { key: bytes("k"), version: Version(2) };
            assert_eq!(rig.ask(swept), Ok(Answer::Record(None)));
        });
        rig.sweep();
        assert_eq!(rig.usage().versions, 2);
    });
}

#[test]
fn a_delete_is_listed_or_refused_as_too_old_but_never_skipped() {
    each_layout(|mut rig| {
        rig.write(put("k", "v"));
        rig.age();
        let tombstone = rig.write(Op::delete("k"));
        let closed = rig.tick();
        rig.swept_or_not(|rig| assert_eq!(rig.changes(closed.epoch), Ok(vec![tombstone.clone()])));
        rig.retain(|cache| cache.horizon = closed.epoch);
        let too_old = Obstacle::TooOld { epoch: closed.epoch.previous(), horizon: closed.epoch };
        rig.swept_or_not(|rig| assert_eq!(rig.changes(closed.epoch), Err(too_old)));
    });
}

#[test]
fn write_time_survives_a_restart_with_all_history_aged_out() {
    each_layout(|mut rig| {
        rig.write_all([put("k", "v"), Op::delete("k")]);
        let last = rig.age().epoch;
        rig.swept_or_not(|rig| {
            assert_eq!((rig.shard.closed(), rig.shard.write_time()), (last, last.next()));
        });
    });
}

#[test]
fn every_page_is_checked_against_the_retention() {
    each_layout(|mut rig| {
        rig.write_all(["a", "b"].map(|key| put(key, "then")));
        let at = rig.pin();
        let mut page = scan(View::At(at), Selection::default());
        let Query::Scan { after, .. } = &mut page else { unreachable!() };
        *after = Some((&Record { key: bytes("a"), ..Record::default() }).into());
        rig.write(put("b", "now"));
        let horizon = rig.age().epoch;
        rig.sweep();
        let Ok(Answer::Rows { rows, .. }) = rig.ask(page.clone()) else { panic!() };
        assert_eq!(
            rows.iter().map(|row| row.value.clone()).collect::<Vec<_>>(),
            [Some(bytes("then"))]
        );
        rig.retain(|cache| cache.pins.clear());
        assert_eq!(rig.ask(page), Err(Obstacle::TooOld { epoch: at.epoch, horizon }));
        let open = Closed { epoch: horizon.next(), closed_at: rig.now };
        assert_eq!(rig.get("a", View::At(open)), Err(Obstacle::NotClosed));
    });
}

#[test]
fn a_late_retention_takes_no_pin_away() {
    let mut rig = Rig::new(Default::default());
    rig.write(put("k", "pinned"));
    let late = Arc::new(rig.retention.clone());
    let snapshot = rig.pin();
    rig.write(put("k", "newer"));
    rig.age();
    rig.apply(Command::Retain(late.clone()));
    rig.apply(Command::Advance { closed: snapshot, read_time: Epoch(1), retention: late });
    assert_eq!(rig.shard.retention(), &rig.retention);
    rig.swept_or_not(|rig| assert_eq!(rig.value_at("k", snapshot), Some(bytes("pinned"))));
}

#[test]
fn a_retention_that_was_lost_comes_with_the_next_advance() {
    let mut rig = Rig::new(Default::default());
    rig.write_all([put("k", "1"), put("k", "2")]);
    let horizon = rig.tick().epoch;
    rig.retention.index += 1;
    rig.retention.caches.get_mut(&CACHE).unwrap().horizon = horizon;
    assert_eq!(rig.history("k").len(), 2);
    rig.tick();
    assert_eq!(rig.history("k").len(), 1);
}

#[test]
fn a_new_cache_takes_no_write_before_its_first_epoch_and_keeps_all_of_that_epoch() {
    let mut rig = Rig::new(Default::default());
    let first = Epoch(9);
    rig.retain(|cache| *cache = CacheRetention { created: first, horizon: first, ..cache.clone() });
    rig.write_all([put("k", "v"), Op::delete("k")]);
    rig.swept_or_not(|rig| assert_eq!(rig.history("k"), [(2, None), (1, Some(first.0))]));
}

#[test]
fn a_dropped_cache_keeps_what_its_pins_see_and_then_nothing() {
    each_layout(|mut rig| {
        rig.write(put("old", "pinned"));
        let snapshot = rig.pin();
        rig.write_all([put("old", "later"), put("new", "later")]);
        let later = rig.tick();
        rig.retain(|cache| cache.dropped = true);
        rig.swept_or_not(|rig| {
            assert_eq!(rig.value_at("old", snapshot), Some(bytes("pinned")));
            assert_eq!(rig.get("old", View::At(later)), Err(Obstacle::NoCache));
            assert_eq!(rig.value("old"), Err(Obstacle::NoCache));
            assert_eq!(rig.apply(Command::Write(ops([put("k", "v")]))), Reply::NoCache);
        });
        rig.sweep();
        assert_eq!(rig.usage().versions, 1);
        rig.retention.index += 1;
        rig.retention.caches.clear();
        rig.tick();
        rig.sweep();
        assert_eq!(rig.get("old", View::At(snapshot)), Err(Obstacle::NoCache));
        assert_eq!(rig.shard.usage().count(), 0);
    });
}

#[test]
fn long_answers_come_in_pages_that_join_up() {
    const ROWS: usize = 20_000;
    let mut rig = Rig::new(Default::default());
    let key = |n| format!("{n:05}");
    let empty = rig.tick();
    let mut shuffled: Vec<_> = (0..ROWS).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    rig.write_all(
        shuffled.iter().map(|n| put(&key(*n), &format!(r#"{{"n":{n},"odd":{}}}"#, n % 2))),
    );
    let full = rig.tick();
    rig.write_all(shuffled[..5000].iter().map(|n| put(&key(*n), "changed")));
    let changed = rig.tick();

    let keys = |rows: Vec<Record>| rows.into_iter().map(|row| row.key).collect::<Vec<_>>();
    let named = |numbers: &[usize]| numbers.iter().map(|&n| bytes(&key(n))).collect::<Vec<_>>();
    assert_eq!(keys(rig.changes(full.epoch).unwrap()), named(&shuffled));
    for (from, to, count) in [(full, changed, 5000), (empty, full, ROWS)] {
        let Ok(Answer::Differences { rows, .. }) = rig.ask(diff(from, to)) else { panic!() };
        shuffled[..count].sort_unstable();
        let listed: Vec<_> = rows.into_iter().map(|row| row.position.key).collect();
        assert_eq!(listed, named(&shuffled[..count]));
    }
    assert_eq!(keys(rig.rows(View::At(full), Selection::default())), named(&shuffled));
    let rare = Selection { key_contains: bytes("9999"), ..Selection::default() };
    assert_eq!(keys(rig.rows(View::At(full), rare)), named(&[9999, 19_999]));

    let filter = Filter { field: "n".into(), comparison: Comparison::Less, value: "1e4".into() };
    let selection = Selection { filters: vec![filter], ..Selection::default() };
    let (fields, group_by) = (vec!["n".into()], Some("odd".into()));
    let query =
        Query::Aggregate { at: full, selection, fields, group_by, after: None, staged: None };
    assert!(matches!(rig.shard.query(CACHE, &query), Ok(Answer::Tally { next: Some(_), .. })));
    let Ok(Answer::Tally { tally, .. }) = rig.ask(query) else { panic!() };
    let groups = crate::rig::tally_of([tally]).finish(1, true);
    let totals: Vec<_> = groups.iter().map(|g| (g.count, g.fields[0].sum.as_str())).collect();
    assert_eq!(totals, [(5000, "24995000"), (5000, "25000000")]);
}

#[test]
fn a_diff_of_close_epochs_takes_one_page_however_much_is_stored() {
    let mut rig = Rig::new(Default::default());
    rig.write_all((0..20_000).map(|n| put(&n.to_string(), "v")));
    let soon = asof_core::Expiry::At(WallTime(rig.now.0 + 1500));
    rig.write(Op::new("lapses", asof_core::Action::Put(bytes("v"), soon)));
    let from = rig.tick();
    rig.write_all([put("0", "changed"), put("1", "v"), put("9999", "changed")]);
    let to = rig.tick();
    let answer = rig.shard.query(CACHE, &diff(from, to));
    let Ok(Answer::Differences { rows, next: None }) = answer else { panic!("{answer:?}") };
    let keys: Vec<_> = rows.iter().map(|row| row.position.key.clone()).collect();
    assert_eq!(keys, ["0", "9999", "lapses"]);
}

#[test]
fn pages_are_cut_at_about_a_mebibyte_and_values_at_their_limit() {
    let mut rig = Rig::new(Default::default());
    rig.write_all((0..5).map(|_| put("k", &"x".repeat(600_000))));
    let mut page = |value_limit| {
        let query =
            Query::History { key: bytes("k"), now: rig.now, before: None, limit: 9, value_limit };
        let Ok(Answer::History(page)) = rig.shard.query(CACHE, &query) else { panic!() };
        (page.records.len(), page.more, page.records[0].size() - 1, page.records[0].omitted)
    };
    assert_eq!([page(None), page(Some(10))], [(2, true, 600_000, 0), (5, false, 10, 599_990)]);
}
