//! Capped streams: as much of streams as rq needs to keep the results of its jobs.
//!
//! Such a stream is a hash from each entry's id to the JSON array of its fields and values. It is read
//! whole, which is why it must be short.

use std::time::Duration;

use asof_core::CollectionType::{Hash, List};
use asof_core::member_op::{MemberOp, PutRule};
use asof_core::{Action, collection_json};
use bytes::Bytes;

use crate::resp::arguments::Arguments;
use crate::resp::attempt::Attempt;
use crate::resp::reply::{Answer, Failure, Reply, SYNTAX, WRONG_TYPE};
use crate::resp::work::event;

const MOST_ENTRIES: u64 = 1_000;
const UNSUPPORTED: Failure = Failure::fixed(
    "ERR asof has no streams, except short ones that are written with XADD key MAXLEN n * and an n of 1 to 1,000",
);

/// Milliseconds, and a sequence number.
type Id = (u64, u64);

/// An id without a sequence number gets `sequence`.
fn id(word: &[u8], sequence: u64) -> Option<Id> {
    let text = str::from_utf8(word).ok()?;
    match text.split_once('-') {
        Some((ms, sequence)) => ms.parse().ok().zip(sequence.parse().ok()),
        None => Some((text.parse().ok()?, sequence)),
    }
}

fn bound(word: &[u8], sequence: u64) -> Result<Id, Failure> {
    match word {
        b"-" => Ok((0, 0)),
        b"+" => Ok((u64::MAX, u64::MAX)),
        [b'$' | b'(' | b'>', ..] => Err(UNSUPPORTED),
        _ => id(word, sequence)
            .ok_or(Failure::fixed("ERR Invalid stream ID specified as stream command argument")),
    }
}

struct Entry {
    id: Id,
    name: Bytes,
    json: Bytes,
}

impl Entry {
    fn to_reply(&self) -> Answer {
        let words = collection_json::parse(List, &self.json).map_err(|_| WRONG_TYPE)?;
        let words = words.into_iter().map(|(_, word)| Reply::Bulk(word)).collect();
        Ok(Reply::Array(vec![Reply::Bulk(self.name.clone()), Reply::Array(words)]))
    }
}

/// Oldest first.
async fn entries(attempt: &mut Attempt, key: &Bytes) -> Result<Vec<Entry>, Failure> {
    let hash = attempt.members(key, &[Hash]).await?;
    let entry = |(name, json): (Bytes, Bytes)| {
        let is_entry =
            name.contains(&b'-') && json.starts_with(b"[") && hash.len() as u64 <= MOST_ENTRIES;
        Ok(Entry { id: id(&name, 0).filter(|_| is_entry).ok_or(WRONG_TYPE)?, name, json })
    };
    let mut entries =
        hash.iter().map(|member| entry(member.pair())).collect::<Result<Vec<_>, Failure>>()?;
    entries.sort_by_key(|entry| entry.id);
    Ok(entries)
}

fn listed<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    count: usize,
) -> Result<Vec<Reply>, Failure> {
    entries.take(count).map(Entry::to_reply).collect()
}

/// `XADD`
pub(in crate::resp) async fn add(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    let key = arguments.bytes()?;
    arguments.require("MAXLEN").map_err(|_| UNSUPPORTED)?;
    if arguments.clone().either("~", "=").is_ok() {
        arguments.next();
    }
    let most = arguments
        .number()
        .ok()
        .filter(|most| (1..=MOST_ENTRIES).contains(most))
        .ok_or(UNSUPPORTED)?;
    arguments.require("*").map_err(|_| UNSUPPORTED)?;
    if arguments.len() == 0 || arguments.len() % 2 == 1 {
        return Err(Failure::arity("xadd"));
    }
    let entries = entries(attempt, &key).await?;
    let next =
        entries.last().map(|Entry { id: (ms, sequence), .. }| (*ms, sequence.saturating_add(1)));
    let (ms, sequence) =
        next.unwrap_or_default().max((attempt.transaction.now().0.unsigned_abs(), 0));
    let name = Bytes::from(format!("{ms}-{sequence}"));
    let json = collection_json::render(List, arguments.map(|word| (&b""[..], word)), usize::MAX);
    let put = MemberOp::Put(vec![(name.clone(), json.into())], PutRule::default());
    attempt.write(&key, Action::Members(Hash, put.into()), event!("hset")).await?;
    let oldest = entries.iter().rev().skip(most as usize - 1).map(|entry| entry.name.clone());
    let trim = MemberOp::Remove { names: oldest.collect(), returns: false };
    attempt.write(&key, Action::Members(Hash, trim.into()), event!("hdel")).await?;
    Ok(Reply::Bulk(name))
}

/// `XLEN`
pub(in crate::resp) async fn length(attempt: &mut Attempt, mut arguments: Arguments<'_>) -> Answer {
    Ok(Reply::count(entries(attempt, &arguments.bytes()?).await?.len()))
}

/// `XRANGE` and `XREVRANGE`
pub(in crate::resp) async fn range(
    attempt: &mut Attempt,
    mut arguments: Arguments<'_>,
    reverse: bool,
) -> Answer {
    let (key, first, second, mut count) =
        (arguments.bytes()?, arguments.word()?, arguments.word()?, usize::MAX);
    let (start, end) = if reverse { (second, first) } else { (first, second) };
    let wanted = bound(start, 0)?..=bound(end, u64::MAX)?;
    while arguments.len() > 0 {
        arguments.require("COUNT")?;
        count = arguments.integer()?.max(0) as usize;
    }
    let mut entries = entries(attempt, &key).await?;
    if reverse {
        entries.reverse();
    }
    listed(entries.iter().filter(|entry| wanted.contains(&entry.id)), count).map(Reply::Array)
}

/// `XREAD`
#[derive(Clone)]
pub(in crate::resp) struct NewEntries {
    pub(super) keys: Vec<Bytes>,
    /// For each key, the last id that is not wanted.
    after: Vec<Id>,
    count: usize,
    pub(super) timeout: Option<Duration>,
}

impl NewEntries {
    pub(super) fn read(mut arguments: Arguments) -> Result<Self, Failure> {
        let (mut count, mut timeout) = (usize::MAX, None);
        loop {
            match arguments.keyword().ok_or(SYNTAX)?.as_str() {
                "COUNT" => {
                    count = usize::try_from(arguments.integer()?)
                        .ok()
                        .filter(|&it| it > 0)
                        .unwrap_or(usize::MAX)
                }
                "BLOCK" => {
                    timeout = Some(Duration::from_millis(
                        arguments.at_least(0, "timeout is not an integer or out of range")?,
                    ))
                }
                "STREAMS" if arguments.len() > 0 && arguments.len().is_multiple_of(2) => break,
                _ => return Err(SYNTAX),
            }
        }
        let keys = arguments.split_off(arguments.len() / 2).ok_or(SYNTAX)?.copies().collect();
        Ok(Self {
            keys,
            after: arguments.map(|word| bound(word, 0)).collect::<Result<_, _>>()?,
            count,
            timeout,
        })
    }

    pub(super) async fn run(&self, attempt: &mut Attempt) -> Answer {
        let mut streams = Vec::new();
        for (key, after) in self.keys.iter().zip(&self.after) {
            let new = listed(
                entries(attempt, key).await?.iter().filter(|entry| entry.id > *after),
                self.count,
            )?;
            if !new.is_empty() {
                streams.extend([Reply::Bulk(key.clone()), Reply::Array(new)]);
            }
        }
        Ok(if streams.is_empty() { Reply::NullArray } else { Reply::Keyed(streams) })
    }
}
