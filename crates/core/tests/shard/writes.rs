//! What each action makes of a value, and expiry.

use std::time::Duration;

use asof_core::shard::{Command, Obstacle, Reply, View};
use asof_core::{
    Action, Condition, Epoch, Expiry, ExpiryRule, Fault, Op, Selection, Verdict, WallTime, limits,
};

use crate::rig::{Rig, bytes, each_layout, ops, put};

fn rig() -> Rig {
    Rig::new(Default::default())
}

fn lasting(key: &str, millis: u64) -> Op {
    Op::new(bytes(key), Action::Put(bytes("1"), Expiry::After(Duration::from_millis(millis))))
}

/// The value that `action` makes of `value`.
fn acted(value: &str, action: Action) -> Result<String, Fault> {
    let mut rig = rig();
    rig.write(put("k", value));
    match rig.verdict(Op::new("k", action)) {
        Verdict::Fault(fault) => Err(fault),
        _ => Ok(String::from_utf8(rig.value("k").unwrap().unwrap().into()).unwrap()),
    }
}

#[test]
fn an_increment_takes_only_integers_in_their_shortest_spelling() {
    assert_eq!(acted("-1", Action::Increment(1)).unwrap(), "0");
    assert_eq!(acted("-9223372036854775808", Action::Increment(i64::MAX)).unwrap(), "-1");
    assert_eq!(acted("9223372036854775807", Action::Increment(1)), Err(Fault::Overflow));
    for text in ["", " 1", "1 ", "+1", "01", "-0", "-", "1.0", "1e3", "9223372036854775808"] {
        assert_eq!(acted(text, Action::Increment(1)), Err(Fault::NotAnInteger), "{text:?}");
    }
}

#[test]
fn a_decimal_increment_is_exact_and_prints_plainly() {
    let sum = |value, by: &str| acted(value, Action::IncrementDecimal(by.into()));
    assert_eq!(sum("10.50", "0.1").unwrap(), "10.6");
    assert_eq!(sum("5.0e3", "2.0e2").unwrap(), "5200");
    assert_eq!(sum("0.1", "-0.1").unwrap(), "0");
    assert_eq!(sum("0", "-1e-30").unwrap(), "0");
    assert_eq!(sum("0", "0.123456789012345678").unwrap(), "0.12345678901234568");
    assert_eq!(sum("9e999", "9e999"), Err(Fault::Overflow));
    for (value, by) in [("x", "1"), (" 1", "1"), ("1", "inf"), ("1", "1e999999999")] {
        assert_eq!(sum(value, by), Err(Fault::NotANumber));
    }
}

#[test]
fn an_append_stops_at_the_limit_on_values() {
    let almost = "x".repeat(limits::VALUE_BYTES - 1);
    assert_eq!(acted(&almost, Action::Append(bytes("y"))).unwrap().len(), limits::VALUE_BYTES);
    assert_eq!(acted(&almost, Action::Append(bytes("yz"))), Err(Fault::TooLong));
}

#[test]
fn expiry_rules_count_no_expiry_as_the_latest() {
    let at = |seconds: i64| Expiry::At(WallTime(2_000_000 + seconds * 1000));
    let changes = |old, new, if_expiring, if_later| {
        let mut rig = rig();
        rig.write(Op::new("k", Action::Put(bytes("v"), old)));
        let rule = ExpiryRule { if_expiring, if_later };
        rig.verdict(Op::new("k", Action::Expire(new, rule))) == Verdict::Written
    };
    assert!(changes(at(1), Expiry::Never, None, None));
    assert!(!changes(Expiry::Never, Expiry::Never, None, None));
    for (old, wanted) in [(Expiry::Never, false), (at(1), true)] {
        assert!(
            changes(old, at(2), Some(wanted), None) && !changes(old, at(2), Some(!wanted), None)
        );
        assert!(
            changes(old, at(2), None, Some(wanted)) && !changes(old, at(2), None, Some(!wanted))
        );
    }
    assert!(!changes(at(1), at(1), None, Some(true)) && !changes(at(1), at(1), None, Some(false)));
}

#[test]
fn an_expired_key_leaves_the_latest_state_and_stays_in_its_snapshot() {
    each_layout(|mut rig| {
        rig.write(lasting("k", 1500));
        let snapshot = rig.pin();
        assert_eq!(rig.shard.expired(rig.now), []);
        let after = rig.tick();
        assert_eq!((rig.value("k"), rig.value_at("k", after)), (Err(Obstacle::Unsettled), None));
        assert_eq!(rig.rows(View::Latest(rig.now), Selection::default()), []);
        for command in rig.shard.expired(rig.now) {
            rig.apply(command);
        }
        rig.age();
        rig.swept_or_not(|rig| {
            assert_eq!((rig.value("k"), rig.value_at("k", snapshot)), (Ok(None), Some(bytes("1"))));
            assert_eq!(rig.shard.expired(rig.now), []);
        });
    });
}

#[test]
fn a_rejected_write_still_logs_the_expiry_it_saw_so_a_slower_clock_cannot_revive_the_key() {
    let mut rig = rig();
    rig.write(lasting("k", 10));
    rig.now.0 += 10;
    let both = ops([put("other", "v"), put("k", "v").when(Condition::Present)]);
    assert!(matches!(rig.apply(Command::Write(both)), Reply::Rejected { index: 1, .. }));
    rig.now.0 -= 10;
    assert_eq!((rig.value("k"), rig.value("other")), (Ok(None), Ok(None)));
}

#[test]
fn the_floor_raises_write_time_before_the_write_and_nothing_lowers_it() {
    let mut rig = rig();
    for floor in [9, 3] {
        let reply = rig.apply_at(Epoch(floor), Command::Write(ops([put("k", "v")])));
        let Reply::Done { write_time, outcomes } = reply else { panic!("{reply:?}") };
        assert_eq!(
            (write_time, outcomes[0].record.as_ref().unwrap().arrived_at),
            (Epoch(9), Epoch(9))
        );
        rig.tick();
    }
}

#[test]
fn values_past_64_mib_are_left_out_of_a_batchs_outcomes() {
    let mut rig = rig();
    rig.write_all([put("large", &"x".repeat(15 << 20)), put("small", "v")]);
    let reads = ["large"; 5].into_iter().chain(["small"]).map(|key| Op::new(key, Action::Read));
    let Reply::Done { outcomes, .. } = rig.apply(Command::Write(ops(reads))) else { panic!() };
    let records = outcomes.into_iter().map(|outcome| outcome.record.unwrap());
    let sizes: Vec<_> = records.map(|r| (r.value.unwrap().len(), r.omitted)).collect();
    assert_eq!(sizes[3..], [(15 << 20, 0), (0, 15 << 20), (1, 0)]);
}

#[test]
fn a_small_batch_cannot_rewrite_a_large_value_without_end() {
    let mut rig = rig();
    rig.write(put("large", &"x".repeat(15 << 20)));
    let expire = Action::Expire(Expiry::After(Duration::from_secs(9)), ExpiryRule::default());
    for action in [Action::Append(bytes("y")), expire] {
        let reply = rig.apply(Command::Write(ops(vec![Op::new("large", action); 100_000])));
        let Reply::Rejected { index: 17, outcome } = reply else { panic!("it was not stopped") };
        assert_eq!((outcome.verdict, rig.usage().versions), (Verdict::Fault(Fault::TooLong), 1));
    }
}
