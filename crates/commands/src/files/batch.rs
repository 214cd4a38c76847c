//! `batch`: a file of puts and deletes, applied whole or not at all.

use std::path::Path;

use asof_client::{Action, Batch, ChangesetKind, Error, Expiry, Op, limits};
use bytes::Bytes;
use serde_json::json;

use super::cells::{collection_type, from_base64};
use super::read::{Cell, Input, Text, json};
use crate::blocking::blocking;
use crate::grammar::{self, Guard};
use crate::lookup::stamped;
use crate::{Failure, Result, Session, text, time};

/// Room for the largest batch with every byte escaped.
const FILE_BYTES: u64 = 8 * limits::BATCH_BYTES as u64;

const MEMBERS: &str = "op key key_base64 value value_base64 type if_absent if_version if_arrived if_newer ttl valid_from";

pub(crate) async fn batch(session: &Session, batch: &grammar::Batch) -> Result<()> {
    let (input, _wanted) = Input::open(session, Path::new(&batch.file), FILE_BYTES).await?;
    let encoding = batch.encoding.clone();
    let (ops, lines, text) = blocking(move || {
        let text = Text::open(input, encoding.as_deref())?;
        let (mut ops, mut lines, mut bytes) = (Vec::new(), Vec::new(), 0);
        json::items(&text, text.reader(Some("checking"))?, &mut |line, item| {
            let mut add = || -> Result<()> {
                let op = operation(item)?;
                op.check_limits()?;
                bytes += op.size();
                ops.push(op);
                lines.push(line);
                Ok(limits::check_batch(ops.len(), bytes)?)
            };
            add().map_err(|failure| text.input.place(line, failure))
        })?;
        Ok((ops, lines, text))
    })
    .await?;
    let name = &text.input.name;
    if ops.is_empty() {
        return Err(Failure::invalid(format!("{name} has no operations")));
    }
    let keys: Vec<_> = ops.iter().map(|op| op.key.clone()).collect();
    let (kind, message) = (Some(ChangesetKind::Batch), batch.why.message.clone());
    let batch = Batch { ops, kind, message, ..Batch::default() };
    let (epoch, changeset) = match session.client.batch(&session.cache, batch).await {
        Ok(committed) => (committed.epoch, committed.changeset),
        Err(Error::Refused { key, current }) => {
            let named = keys.iter().zip(lines).filter(|(other, _)| **other == key).take(5);
            let lines: Vec<_> = named.map(|(_, line)| line.to_string()).collect();
            let advice = format!(
                "nothing was changed; the key is on line {} of {name}",
                lines.join(" and ")
            );
            return Err(Failure::from(Error::Refused { key, current }).advise(advice));
        }
        Err(error) => return Err(error.into()),
    };
    let count = keys.len() as u64;
    let words = format!(
        "applied {} in epoch {}",
        text::counted(count, "operation"),
        stamped(epoch, time::now())
    );
    let object = json!({ "epoch": epoch, "operations": count, "changeset": changeset });
    session.answer(object, words).await?;
    session.offer_undo(changeset);
    Ok(())
}

pub(super) fn operation(item: &str) -> Result<Op> {
    let fields = json::object(item)?.into_iter().filter(|field| field.json != "null");
    let members: Vec<_> = fields.map(Cell::from).collect();
    // Reject unknown fields, or a misspelt condition would make the write unconditional.
    if let Some(unknown) = members.iter().find(|m| !MEMBERS.split(' ').any(|name| name == m.name)) {
        let known: Vec<_> = MEMBERS.split(' ').map(String::from).collect();
        let nearest = text::nearest(&unknown.name, &known).map_or("", String::as_str);
        let name = text::excerpt(unknown.name.as_bytes(), 40);
        return Err(Failure::invalid(format!(
            "\"{name}\" is no field of an operation; the nearest is {nearest:?}"
        )));
    }
    let member = |name: &str| members.iter().find(|member| member.name == name).map(|m| &*m.text);
    let bytes = |name: &str| match (member(name), member(&format!("{name}_base64"))) {
        (Some(text), None) => Ok(Some(Bytes::copy_from_slice(text.as_bytes()))),
        (None, encoded) => encoded.map(from_base64).transpose(),
        _ => Err(Failure::invalid(format!("give {name} or {name}_base64, not both"))),
    };
    let number = |name: &str| {
        let digits =
            member(name).map(str::trim).map(|text| text.strip_suffix(".0").unwrap_or(text));
        let parsed = digits.map(str::parse::<u64>).transpose();
        parsed.map_err(|_| Failure::invalid(format!("{name} is not a whole number")))
    };
    let if_absent = member("if_absent").map(str::parse).transpose();
    let if_absent =
        if_absent.map_err(|_| Failure::invalid("if_absent is true or false"))?.unwrap_or(false);
    let guard = Guard {
        if_version: number("if_version")?,
        if_arrived: number("if_arrived")?,
        if_newer: number("if_newer")?,
        valid_from: member("valid_from")
            .map(time::parse_business_time)
            .transpose()
            .map_err(Failure::invalid)?,
    };
    if guard.if_arrived.is_some() && guard.if_version.is_none() {
        return Err(Failure::invalid("if_arrived needs if_version"));
    }
    if [if_absent, guard.if_version.is_some(), guard.if_newer.is_some()]
        .iter()
        .filter(|set| **set)
        .count()
        > 1
    {
        return Err(Failure::invalid("give one of if_absent, if_version and if_newer"));
    }
    let ttl = member("ttl").map(time::parse_interval).transpose();
    let ttl = ttl.map_err(|why| Failure::invalid(format!("bad ttl: {why}")))?;
    let action = match (member("op").map(|op| op.trim().to_lowercase()).as_deref(), bytes("value")?)
    {
        (Some("put"), Some(value)) => Action::put(
            collection_type(member("type"), &value)?,
            value,
            ttl.map_or(Expiry::Never, Expiry::After),
        ),
        (Some("put"), None) => return Err(Failure::invalid("a put needs a value")),
        (Some("del"), value)
            if value.as_ref().is_none_or(Bytes::is_empty)
                && ttl.is_none()
                && member("type").is_none() =>
        {
            Action::Delete
        }
        (Some("del"), _) => return Err(Failure::invalid("a del takes no value and no ttl")),
        _ => return Err(Failure::invalid(r#"op is "put" or "del""#)),
    };
    let key = bytes("key")?.ok_or_else(|| Failure::invalid("the operation has no key"))?;
    Ok(guard.on(Op::new(key, action), if_absent))
}
