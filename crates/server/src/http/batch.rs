//! The handler for a batch, which comes as JSON:
//!
//! ```json
//! {"ops": [{"op": "put", "key": "a", "value": "1", "if_absent": true}, {"op": "delete", "key": "b"}]}
//! ```
//!
//! A field that is unknown, or that its operation does not use, is an error.

use asof_api::json;
use asof_core::{
    Action, Batch, Condition, Epoch, Error, Expiry, ExpiryRule, Op, Outcome, Result, Verdict,
    Version, limits,
};
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::request::HttpRequest;
use super::response::{list, ok};
use crate::spelling::{interval, time};

/// A batch with operations of the type `T`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with the field `ops`")]
struct BatchJson<T> {
    ops: Vec<T>,
    #[serde(default)]
    return_outcomes: bool,
    note: Option<String>,
    message: Option<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Put,
    Delete,
    Read,
    Increment,
    Append,
    Expire,
    Retract,
}

/// `schemas::operation` says what each field means.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with the fields `op` and `key`")]
struct OpJson {
    op: Kind,
    key: Option<String>,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    r#type: Option<String>,
    by: Option<i64>,
    by_decimal: Option<String>,
    ttl: Option<String>,
    expires_at: Option<String>,
    #[serde(default)]
    keep_ttl: bool,
    if_expiring: Option<bool>,
    if_later: Option<bool>,
    valid_from: Option<String>,
    #[serde(default)]
    if_absent: bool,
    #[serde(default)]
    if_present: bool,
    if_version: Option<u64>,
    if_arrived_at: Option<u64>,
    if_newer: Option<u64>,
    #[serde(default)]
    optional: bool,
    #[serde(default)]
    return_previous: bool,
}

pub(super) async fn apply(request: HttpRequest) -> Result<Response> {
    let batch = parse(&request.body)?;
    let return_outcomes = batch.return_outcomes;
    let committed = request.caller()?.batch(&request.name(), batch).await?;
    let mut body = json!({ "epoch": committed.epoch });
    if let Some(changeset) = committed.changeset {
        body["changeset"] = json!(changeset);
    }
    if return_outcomes {
        body["outcomes"] = list(&committed.outcomes, outcome_json);
    }
    ok(body)
}

fn parse(body: &[u8]) -> Result<Batch> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(body);
    if malformed {
        let why = "the batch is not UTF-8; other bytes go in key_base64 and value_base64";
        return Err(Error::Invalid(why.into()));
    }
    // A few bytes of JSON decode to an operation of hundreds of bytes, so count the operations
    // first, without allocating.
    limits::check_batch(from_json::<IgnoredAny>(&text)?.ops.len(), 0)?;
    let BatchJson { ops, return_outcomes, note, message } = from_json::<OpJson>(&text)?;
    let ops = ops.into_iter().enumerate().map(|(index, op)| {
        op.into_op().map_err(|why| Error::Invalid(format!("ops[{index}]: {why}")))
    });
    Ok(Batch { ops: ops.collect::<Result<_>>()?, return_outcomes, note, message, kind: None })
}

fn from_json<'a, T: Deserialize<'a>>(text: &'a str) -> Result<BatchJson<T>> {
    // The parser's message may quote a whole value.
    serde_json::from_str(text).map_err(|error| {
        Error::Invalid(format!("bad JSON in the batch: {:.500}", error.to_string()))
    })
}

impl OpJson {
    fn into_op(mut self) -> Result<Op, String> {
        let key = bytes("key", self.key.take(), self.key_base64.take())?;
        let mut op = Op::new(key, self.take_action()?).when(self.condition()?).valid_from(field(
            "valid_from",
            self.valid_from.take(),
            time,
        )?);
        (op.optional, op.return_previous) = (self.optional, self.return_previous);
        let left_over = [
            ("value", self.value.is_some()),
            ("value_base64", self.value_base64.is_some()),
            ("type", self.r#type.is_some()),
            ("by", self.by.is_some()),
            ("by_decimal", self.by_decimal.is_some()),
            ("ttl", self.ttl.is_some()),
            ("expires_at", self.expires_at.is_some()),
            ("keep_ttl", self.keep_ttl),
            ("if_expiring", self.if_expiring.is_some()),
            ("if_later", self.if_later.is_some()),
        ];
        match left_over.into_iter().find(|&(_, given)| given) {
            Some((name, _)) => Err(format!("this kind of operation takes no {name}")),
            None => Ok(op),
        }
    }

    /// Takes the fields that the action uses, and leaves the others.
    fn take_action(&mut self) -> Result<Action, String> {
        Ok(match self.op {
            Kind::Put => {
                let value = self.take_value()?;
                Action::put(
                    field("type", self.r#type.take(), str::parse)?,
                    value,
                    self.take_expiry()?,
                )
            }
            Kind::Delete => Action::Delete,
            Kind::Read => Action::Read,
            Kind::Increment => match (self.by.take(), self.by_decimal.take()) {
                (Some(integer), None) => Action::Increment(integer),
                (None, Some(decimal)) => Action::IncrementDecimal(decimal),
                _ => return Err("give either by or by_decimal".into()),
            },
            Kind::Append => Action::Append(self.take_value()?),
            Kind::Expire => {
                let (if_expiring, if_later) = (self.if_expiring.take(), self.if_later.take());
                Action::Expire(self.take_expiry()?, ExpiryRule { if_expiring, if_later })
            }
            Kind::Retract => Action::Retract,
        })
    }

    fn take_value(&mut self) -> Result<Bytes, String> {
        bytes("value", self.value.take(), self.value_base64.take())
    }

    fn take_expiry(&mut self) -> Result<Expiry, String> {
        let expiries = [
            field("ttl", self.ttl.take(), interval)?.map(Expiry::After),
            field("expires_at", self.expires_at.take(), time)?.map(Expiry::At),
            std::mem::take(&mut self.keep_ttl).then_some(Expiry::Keep),
        ];
        at_most_one(expiries, "of ttl, expires_at and keep_ttl")
    }

    fn condition(&self) -> Result<Condition, String> {
        let arrived_at = self.if_arrived_at.map(Epoch);
        if arrived_at.is_some() && self.if_version.is_none() {
            return Err("if_arrived_at needs if_version".into());
        }
        let conditions = [
            self.if_absent.then_some(Condition::Absent),
            self.if_present.then_some(Condition::Present),
            self.if_version.map(|n| Condition::Version { version: Version(n), arrived_at }),
            self.if_newer.map(|n| Condition::Newer(Version(n).small())),
        ];
        at_most_one(conditions, "condition")
    }
}

/// Returns the only choice given, or the default if there is none. More than one is an error.
fn at_most_one<T: Default>(
    choices: impl IntoIterator<Item = Option<T>>,
    what: &str,
) -> Result<T, String> {
    let mut given = choices.into_iter().flatten();
    match (given.next(), given.next()) {
        (choice, None) => Ok(choice.unwrap_or_default()),
        _ => Err(format!("give at most one {what}")),
    }
}

fn field<T>(
    name: &str,
    text: Option<String>,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Option<T>, String> {
    text.as_deref().map(parse).transpose().map_err(|why| format!("bad value for {name}: {why}"))
}

fn bytes(name: &str, text: Option<String>, base64: Option<String>) -> Result<Bytes, String> {
    match (text, base64) {
        (Some(text), None) => Ok(text.into()),
        (None, Some(base64)) => BASE64_STANDARD
            .decode(base64)
            .map(Bytes::from)
            .map_err(|error| format!("bad value for {name}_base64: {error}")),
        _ => Err(format!("give either {name} or {name}_base64")),
    }
}

fn outcome_json(outcome: &Outcome) -> Value {
    let mut object = match outcome.verdict {
        Verdict::Written => json!({ "verdict": "written" }),
        Verdict::Unchanged => json!({ "verdict": "unchanged" }),
        Verdict::Refused => json!({ "verdict": "refused" }),
        Verdict::Fault(fault) => json!({ "verdict": "fault", "message": fault.to_string() }),
    };
    object["record"] = outcome.record.as_ref().map(json::record).into();
    if let Some(previous) = &outcome.previous {
        object["previous"] = json::record(previous);
    }
    object
}

#[cfg(test)]
mod tests {
    use asof_core::Record;

    use super::*;

    #[test]
    fn a_value_that_did_not_fit_is_not_shown_as_empty() {
        let shown =
            json::record(&Record { value: Some("".into()), omitted: 9, ..Record::default() });
        assert_eq!((shown.get("value"), &shown["omitted"]), (None, &json!(9)));
    }

    #[test]
    fn fuzz_http_batch() {
        // Most mutations make the JSON invalid. Long strings leave enough of them valid.
        let long = "AAAA".repeat(30);
        let samples = [
            json!({ "op": "put", "key": long, "value_base64": long, "ttl": "1h", "if_absent": true }),
            json!({ "op": "increment", "key": long, "by": -3, "if_version": 2 }),
            json!({ "op": "expire", "key": long, "expires_at": "2030-01-01", "if_later": true }),
        ];
        let samples = samples.map(|op| json!({ "ops": [op], "note": long }).to_string());
        asof_fuzz::fuzz(&samples, 3_000, |input| match parse(input) {
            Ok(batch) => {
                assert!(batch.ops.iter().map(Op::size).sum::<usize>() <= 2 * input.len());
                true
            }
            Err(error) => {
                assert!(matches!(error, Error::Invalid(_) | Error::OverLimit(_)), "{error:?}");
                false
            }
        });
    }
}
