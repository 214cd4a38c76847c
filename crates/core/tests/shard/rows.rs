//! Filters, fields and numbers of any spelling, against `serde_json` and `bigdecimal`.

use asof_core::shard::{Answer, Query};
use asof_core::{CacheSettings, Comparison, Filter, Group, Op, Selection};
use asof_fuzz::{fuzz, join, split};
use bigdecimal::BigDecimal;
use serde_json::Value;

use crate::rig::Rig;

#[test]
fn fuzz_filters() {
    let samples =
        ["Unit price >= 5", r#""a<b" = " x""#, "'it' <> \"'s\"", "a.b~é", "n==", "'a <> \"'s>"];
    fuzz(&samples, 10_000, |input| {
        let Ok(Ok(filter)) = str::from_utf8(input).map(str::parse::<Filter>) else { return false };
        assert_eq!(filter.to_string().parse(), Ok(filter));
        true
    });
}

#[test]
fn fuzz_fields_and_numbers() {
    let samples = [
        join(["n", r#"{"n": -1.50e2, "m": [1, {"n": 2}]}"#]),
        join(["a.b", r#"{"a": {"b": " 0.000000000000000000000000000000000000000017 "}}"#]),
        join(["é", r#"{"\u00e9": "x\ty", "z": null}"#]),
    ];
    fuzz(&samples, 1_000, |input| {
        let [field, row] = split(input)[..] else { return false };
        let Ok(field) = str::from_utf8(field) else { return false };
        let mut rig = Rig::new(CacheSettings::default());
        rig.write_all(["one", "two"].map(|key| Op::put(key, row.to_vec())));
        let at = rig.tick();
        let mut total = |filters| -> Option<Group> {
            let selection = Selection { filters, ..Selection::default() };
            let (fields, group_by) = (vec![field.to_owned()], Some(field.to_owned()));
            let query =
                Query::Aggregate { at, selection, fields, group_by, after: None, staged: None };
            let Ok(Answer::Tally { tally, .. }) = rig.ask(query) else { panic!("no totals") };
            crate::rig::tally_of([tally]).finish(1, true).pop()
        };
        let group = total(Vec::new()).unwrap();
        assert_eq!(group.count, 2);
        match serde_json::from_slice::<Value>(row).as_ref().map(|row| row.get(field)) {
            Ok(Some(Value::String(text))) => assert_eq!(group.name.as_ref(), Some(text)),
            Ok(Some(value)) => assert_eq!(group.name.is_none(), value.is_null()),
            Ok(None) => assert!(group.name.is_none() || field.contains('.')),
            Err(_) => {}
        }

        let Some(text) = group.name else { return false };
        let totals = &group.fields[0];
        if let Some(least) = &totals.min {
            let exact = |text: &str| text.trim().parse::<BigDecimal>().unwrap();
            assert_eq!(exact(least), exact(&text));
            assert_eq!(exact(&totals.sum), exact(&text).double());
            assert_eq!((&totals.avg, &totals.max), (&totals.min, &totals.min));
        }
        let value = totals.min.clone().unwrap_or(text);
        for (comparison, passes) in [(Comparison::Equal, true), (Comparison::Less, false)] {
            let filter = Filter { field: field.into(), comparison, value: value.clone() };
            assert_eq!(total(vec![filter]).is_some(), passes, "{comparison:?}");
        }
        true
    });
}
