//! The commands that write a whole value which they have read: from another key, or from their own.

use asof_core::shard::Latest;
use asof_core::{Action, Event, Expiry, database_cache, limits};
use bytes::Bytes;

use super::arguments::Arguments;
use super::attempt::{Attempt, within_limit};
use super::reply::{Answer, Failure, NO_KEY, Reply, SYNTAX};
use super::work::event;

async fn put_copy(
    attempt: &mut Attempt,
    to: &Bytes,
    source: Latest,
    event: Option<Event>,
) -> Result<(), Failure> {
    let expiry = source.stamp.expires_at.map_or(Expiry::Never, Expiry::At);
    let action = match source.members {
        None => Action::Put(source.value, expiry),
        Some(members) => Action::PutCollection(
            members.kind,
            within_limit(members.json(limits::COLLECTION_BYTES))?,
            expiry,
        ),
    };
    attempt.write(to, action, event).await.map(drop)
}

/// `RENAME` and `RENAMENX`. The history stays with the old name.
pub(super) async fn rename(
    attempt: &mut Attempt,
    mut arguments: Arguments<'_>,
    replaces: bool,
) -> Answer {
    let (from, to) = (arguments.bytes()?, arguments.bytes()?);
    let source = attempt.get(&from).await?.ok_or(NO_KEY)?;
    let moves = from != to && (replaces || attempt.get(&to).await?.is_none());
    if moves {
        put_copy(attempt, &to, source, event!("rename_to")).await?;
        attempt.write(&from, Action::Delete, event!("rename_from")).await?;
    }
    Ok(if replaces { Reply::OK } else { Reply::Integer(moves.into()) })
}

/// `COPY`
pub(super) async fn copy(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let (from, to, mut replaces) = (arguments.bytes()?, arguments.bytes()?, false);
    while let Some(option) = arguments.keyword() {
        match option.as_str() {
            "REPLACE" => replaces = true,
            "DB" if arguments.len() > 0
                && database_cache(arguments.number()?) == attempt.scope.cache => {}
            "DB" => {
                return Err(Failure::new(
                    "COPY stays within one database, since no write spans two caches",
                ));
            }
            _ => return Err(SYNTAX),
        }
    }
    if from == to {
        return Err(Failure::new("source and destination objects are the same"));
    }
    let is_free = replaces || attempt.get(&to).await?.is_none();
    let Some(source) = attempt.get(&from).await?.filter(|_| is_free) else {
        return Ok(Reply::Integer(0));
    };
    put_copy(attempt, &to, source, event!("copy_to")).await.map(|()| Reply::Integer(1))
}

/// `SETRANGE`
pub(super) async fn set_range(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let (key, offset, part) = (arguments.bytes()?, arguments.integer()?, arguments.word()?);
    let offset =
        usize::try_from(offset).map_err(|_| Failure::fixed("ERR offset is out of range"))?;
    let old = attempt.string(&key).await?.unwrap_or_default();
    if part.is_empty() {
        return Ok(Reply::count(old.len()));
    }
    let (end, mut new) = (offset + part.len(), old.to_vec());
    limits::check_value(end)?;
    new.resize(old.len().max(end), 0);
    new[offset..end].copy_from_slice(part);
    attempt.write(&key, Action::Put(new.into(), Expiry::Keep), event!("setrange")).await?;
    Ok(Reply::count(old.len().max(end)))
}

/// `DELIFEQ`
pub(super) async fn delete_if_equal(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let (key, value) = (arguments.bytes()?, arguments.bytes()?);
    let is_equal = attempt.string(&key).await? == Some(value);
    if is_equal {
        attempt.write(&key, Action::Delete, None).await?;
    }
    Ok(Reply::Integer(is_equal.into()))
}
