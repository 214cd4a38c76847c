//! Bitemporal caches.

use asof_core::shard::{Answer, Query, View};
use asof_core::{
    Action, CacheSettings, Closed, Condition, Op, Selection, Validity, Verdict, Version, WallTime,
};
use bytes::Bytes;

use crate::rig::{Rig, bytes, each_layout_with, put};

fn each_bitemporal(test: impl Fn(Rig)) {
    each_layout_with(CacheSettings { bitemporal: true, ..Default::default() }, test);
}

fn from(year: i64, op: Op) -> Op {
    op.valid_from(Some(WallTime(year)))
}

fn retract(year: i64) -> Op {
    from(year, Op::new("rate", Action::Retract))
}

fn rate(rig: &mut Rig, at: Closed, year: i64) -> Option<Bytes> {
    let (key, view, valid_at) = (bytes("rate"), View::At(at), Some(WallTime(year)));
    let Ok(Answer::Record(record)) = rig.ask(Query::Get { key, view, valid_at, live_only: false })
    else {
        panic!()
    };
    record?.value
}

fn digest(rig: &mut Rig) -> (u64, String) {
    let query = Query::Digest { at: rig.tick(), name: "rates".into(), after: None };
    let Ok(Answer::Digest { digest, .. }) = rig.ask(query) else { panic!() };
    let digest = asof_core::rows::Digest::from(digest);
    (digest.rows(), digest.hex())
}

#[test]
fn a_correction_changes_neither_today_nor_what_was_known_before() {
    each_bitemporal(|mut rig| {
        rig.write_all([from(1985, put("rate", "238")), from(1986, put("rate", "168"))]);
        let first_known = rig.pin();
        rig.write(from(1985, put("rate", "239")));
        let corrected = rig.age();
        rig.swept_or_not(|rig| {
            assert_eq!(rig.value("rate"), Ok(Some(bytes("168"))));
            assert_eq!(rate(rig, first_known, 1985), Some(bytes("238")));
            assert_eq!(rate(rig, corrected, 1985), Some(bytes("239")));
            assert_eq!(rate(rig, corrected, 1984), None);
        });
    });
}

#[test]
fn a_tombstone_stays_while_an_earlier_value_does() {
    each_bitemporal(|mut rig| {
        rig.write_all([from(1985, put("rate", "238")), from(1999, Op::delete("rate"))]);
        let at = rig.age();
        rig.swept_or_not(|rig| {
            assert_eq!([rate(rig, at, 1998), rate(rig, at, 1999)], [Some(bytes("238")), None]);
            let timeline = Selection { validity: Validity::Timeline, ..Selection::default() };
            assert_eq!(rig.rows(View::At(at), timeline).len(), 2);
        });
        rig.write(retract(1985));
        rig.age();
        rig.swept_or_not(|rig| assert_eq!(rig.write(put("rate", "new")).version, Version(1)));
    });
}

#[test]
fn a_retraction_lets_the_value_before_run_on_and_leaves_snapshots_whole() {
    each_bitemporal(|mut rig| {
        rig.write(from(1985, put("rate", "238")));
        let before = digest(&mut rig);
        rig.write(from(1986, put("rate", "wrong")));
        let snapshot = rig.pin();
        assert_eq!(
            [1987, 1986, 1986].map(|year| rig.verdict(retract(year)) == Verdict::Written),
            [false, true, false]
        );
        assert_eq!(digest(&mut rig), before);
        let at = rig.age();
        rig.swept_or_not(|rig| {
            assert_eq!(rate(rig, at, 1986), Some(bytes("238")));
            assert_eq!(rate(rig, snapshot, 1986), Some(bytes("wrong")));
            assert_eq!(rig.write(from(1986, put("rate", "168"))).version, Version(4));
        });
    });
}

#[test]
fn a_tombstone_is_in_the_digest_only_where_it_ends_a_value() {
    each_bitemporal(|mut rig| {
        rig.write(from(1985, put("rate", "238")));
        let open_ended = digest(&mut rig);
        rig.write(from(1900, Op::delete("rate")));
        assert_eq!(digest(&mut rig), open_ended);
        rig.write(from(1999, Op::delete("rate")));
        let ended = digest(&mut rig);
        assert!(ended.0 == 1 && ended.1 != open_ended.1);
    });
}

#[test]
fn a_condition_looks_at_its_own_business_time() {
    each_bitemporal(|mut rig| {
        let old = rig.write(from(1985, put("rate", "238")));
        let new = rig.write(from(1990, put("rate", "144")));
        let mut holds = |year, condition| {
            let check = from(year, Op::new("rate", Action::Read)).when(condition);
            rig.verdict(check) == Verdict::Unchanged
        };
        assert!(holds(1985, old.unchanged()) && !holds(1985, new.unchanged()));
        assert!(holds(1986, old.unchanged()) && holds(1986, Condition::Absent));
        assert!(!holds(1985, Condition::Absent) && !holds(1984, Condition::Present));
    });
}

#[test]
fn a_write_without_a_business_time_is_read_back_even_by_a_slow_clock() {
    each_bitemporal(|mut rig| {
        let closed = rig.tick();
        assert_eq!(rig.write(put("rate", "now")).valid_from, Some(closed.closed_at));
        rig.now.0 -= 3_600_000;
        assert_eq!(rig.value("rate"), Ok(Some(bytes("now"))));
    });
}

#[test]
fn a_long_timeline_is_purged_from_either_end() {
    each_bitemporal(|mut rig| {
        rig.write_all((0..3000).map(|year| from(year, put("rate", &year.to_string()))));
        rig.write_all((2000..3000).rev().chain(0..1000).map(retract));
        let at = rig.age();
        rig.sweep();
        assert_eq!((rig.usage().keys, rig.usage().versions), (1, 1001));
        let rates = [999, 1000, 2500].map(|year| rate(&mut rig, at, year));
        assert_eq!(rates, [None, Some(bytes("1000")), Some(bytes("1999"))]);
    });
}
