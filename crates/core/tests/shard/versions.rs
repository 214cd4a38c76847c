//! Small versions: the wrap, and the conditions that compare versions.

use asof_core::shard::{Answer, Command, Query, View};
use asof_core::{Action, Condition, Expiry, ExpiryRule, Op, SmallVersion, Verdict, Version};

use crate::rig::{CACHE, Rig, bytes, each_layout, put};

fn fill(source: u16) -> Op {
    put("k", "row").when(Condition::Newer(SmallVersion(source)))
}

fn invalidate(source: u16) -> Op {
    Op::delete("k").when(Condition::Newer(SmallVersion(source)))
}

fn rig() -> Rig {
    Rig::new(Default::default())
}

#[test]
fn an_epoch_of_70_000_writes_shows_the_last_and_keeps_each_by_its_number() {
    each_layout(|mut rig| {
        rig.write_all((1..=70_000).map(|n| put("k", &n.to_string())));
        let at = rig.tick();
        rig.write(put("k", "later"));
        let last = rig.get("k", View::At(at)).unwrap().unwrap();
        assert_eq!((last.version, last.value), (Version(70_000), Some(bytes("70000"))));
        for n in [1, 4464, 65_535, 65_536, 65_537] {
            let answer = rig.ask(Query::Version { key: bytes("k"), version: Version(n) });
            let Ok(Answer::Record(Some(record))) = answer else { panic!("{answer:?}") };
            assert_eq!(record.value, Some(bytes(&n.to_string())));
        }
        let a_lap_ago = Condition::Version { version: Version(70_001 - 65_536), arrived_at: None };
        assert_eq!(rig.verdict(put("k", "stale").when(a_lap_ago)), Verdict::Refused);
    });
}

#[test]
fn if_newer_takes_only_what_is_less_than_half_the_circle_ahead() {
    let verdict = |new, old| {
        let mut rig = rig();
        rig.write(fill(old));
        rig.verdict(fill(new))
    };
    let pairs =
        [(1, 0), (256, 255), (65535, 65534), (0, 65535), (0, 65280), (255, 65535), (255, 65280)];
    for (new, old) in pairs {
        assert_eq!((verdict(new, old), verdict(old, new)), (Verdict::Written, Verdict::Refused));
    }
    assert_eq!([verdict(1, 1), verdict(32768, 0), verdict(0, 32768)], [Verdict::Refused; 3]);
}

#[test]
fn a_slow_fill_loses_to_an_invalidation_and_an_equal_one_wins() {
    let mut rig = rig();
    rig.write(invalidate(8));
    rig.age();
    rig.swept_or_not(|rig| {
        assert_eq!(rig.verdict(fill(7)), Verdict::Refused);
        assert_eq!(rig.write(fill(8)).version, Version(2));
        assert_eq!(rig.verdict(invalidate(8)), Verdict::Refused);
    });
}

#[test]
fn after_the_race_window_an_invalidation_always_wins() {
    let mut rig = rig();
    rig.write(fill(40_000));
    rig.now.0 += 59_999;
    rig.write(put("k", "a plain write does not renew the window"));
    assert_eq!(rig.verdict(invalidate(39_000)), Verdict::Refused);
    rig.now.0 += 1;
    assert_eq!(rig.verdict(fill(39_000)), Verdict::Refused);
    assert_eq!(rig.write(invalidate(39_000)).source_version, Some(SmallVersion(39_000)));
}

#[test]
fn expiry_changes_and_evictions_use_up_no_source_version() {
    let mut rig = rig();
    rig.write(fill(5));
    let expire = Action::Expire(Expiry::After(std::time::Duration::MAX), ExpiryRule::default());
    let version = rig.write(Op::new("k", expire)).version;
    rig.apply(Command::Evict { cache: CACHE, keys: vec![(bytes("k"), version)] });
    assert_eq!(rig.value("k"), Ok(None));
    assert_eq!([4, 5, 6].map(|n| rig.verdict(fill(n)) == Verdict::Written), [false, true, true]);
}

#[test]
fn widening_the_race_window_brings_no_forgotten_key_back() {
    let mut rig = rig();
    rig.write(invalidate(8));
    rig.now.0 += 60_000;
    rig.age();
    rig.retain(|cache| cache.settings.race_window *= 10);
    rig.tick();
    rig.swept_or_not(|rig| assert_eq!(rig.write(fill(7)).version, Version(1)));
}

#[test]
fn a_key_that_was_forgotten_and_made_again_fails_the_old_condition() {
    each_layout(|mut rig| {
        let first = rig.write(put("k", "old"));
        rig.write(Op::delete("k"));
        rig.age();
        rig.swept_or_not(|rig| {
            let second = rig.write(put("k", "new"));
            assert_eq!(second.version, first.version);
            let outcome = rig.outcome(put("k", "stale").when(first.unchanged()));
            assert_eq!((outcome.verdict, outcome.record), (Verdict::Refused, Some(second)));
        });
    });
}
