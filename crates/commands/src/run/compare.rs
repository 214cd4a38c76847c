//! `compare`: two small versions on their circle.

use asof_client::{Relation, Version};
use serde_json::json;

use crate::grammar::Compare;
use crate::{Result, Session, Tone};

pub(super) async fn compare(session: &Session, compare: &Compare) -> Result<()> {
    let (a, b) = (Version(compare.a).small(), Version(compare.b).small());
    let (relation, distance) = (a.relation_to(b), a.distance_from(b));
    if session.json {
        let object =
            json!({ "relation": relation.to_string(), "a": a, "b": b, "distance": distance });
        return session.show_json([object]).await;
    }
    let (verdict, rule) = match relation {
        Relation::Equal => (format!("{a} and {b} are the same point"), "0 means equal"),
        Relation::Newer => (format!("{a} comes after {b}"), "1 to 32767 means newer"),
        Relation::Older => (format!("{a} comes before {b}"), "32769 to 65535 means older"),
        Relation::Ambiguous => {
            (format!("{a} and {b} are opposite each other"), "32768 is half the circle either way")
        }
    };
    let mut lines = vec![
        vec![Tone::Strong.on(relation.to_string()), Tone::Plain.on(format!(": {verdict}"))],
        vec![Tone::Plain.on(format!("({a} - {b}) mod 65536 = {distance}, and {rule}"))],
    ];
    for (given, small) in [(compare.a, a), (compare.b, b)] {
        if given != u64::from(small.0) {
            lines.push(vec![Tone::Faint.on(format!("the low 16 bits of {given} are {small}"))]);
        }
    }
    if matches!((relation, a.0 > b.0), (Relation::Newer, false) | (Relation::Older, true)) {
        lines.push(vec![Tone::Faint.on("a plain > would have said the opposite")]);
    }
    session.show(lines).await
}
