//! The commands that list or count the keys of a cache.
//!
//! In a transaction they see its own writes. They lock no range, so a key that another client adds
//! meanwhile is no conflict.

use std::collections::{BTreeMap, VecDeque};

use asof_cluster::Pages;
use asof_core::{
    Action, Aggregate, CollectionType, Moment, Position, Record, Scan, Selection, glob, limits,
};
use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::task::coop::consume_budget;

use super::arguments::Arguments;
use super::attempt::Attempt;
use super::keyspace::check_flush_mode;
use super::reply::{Answer, Failure, Reply, SYNTAX, excerpt};
use super::scope::Scope;

/// A page of `SCAN` ends after this many keys, or bytes of them, whatever its `COUNT`.
const PAGE_KEYS: u64 = 10_000;
const PAGE_BYTES: usize = 1 << 20;
/// `RANDOMKEY` chooses among so many neighbours.
const NEIGHBOURS: u64 = 256;

#[derive(Clone, Copy)]
pub(super) enum Listing {
    Scan,
    Keys,
    Size,
    Random,
}

/// The type of each key that a transaction has written, or `None` if it has deleted it.
type Written = BTreeMap<Bytes, Option<&'static str>>;

struct Cache<'a> {
    scope: &'a Scope,
    /// `None` outside a transaction.
    written: Option<Written>,
}

/// Keys with their types, in order.
struct Keys {
    pages: Option<Pages<Record>>,
    stored: VecDeque<Record>,
    written: Written,
}

fn type_name(kind: Option<CollectionType>) -> &'static str {
    kind.map_or("string", CollectionType::name)
}

impl Keys {
    async fn next(&mut self) -> Result<Option<(Bytes, &'static str)>, Failure> {
        consume_budget().await;
        loop {
            while let Some(pages) = self.pages.as_mut().filter(|_| self.stored.is_empty()) {
                match pages.try_next().await? {
                    Some(page) => self.stored = page.rows.into(),
                    None => self.pages = None,
                }
            }
            let is_next = |key: &Bytes| self.stored.front().is_none_or(|stored| *key <= stored.key);
            let Some((key, kind)) = self
                .written
                .first_entry()
                .filter(|it| is_next(it.key()))
                .map(|it| it.remove_entry())
            else {
                return Ok(self
                    .stored
                    .pop_front()
                    .map(|it| (it.key.clone(), type_name(it.collection_type()))));
            };
            self.stored.pop_front_if(|stored| stored.key == key);
            if let Some(kind) = kind {
                return Ok(Some((key, kind)));
            }
        }
    }
}

/// Matching a long pattern against a long key can take milliseconds, so this yields first.
async fn matches(pattern: &[u8], key: &[u8]) -> bool {
    if pattern.len() * key.len() > 1 << 14 {
        tokio::task::yield_now().await;
    }
    glob::matches(pattern, key)
}

impl<'a> Cache<'a> {
    fn of(attempt: &'a Attempt) -> Self {
        let written = attempt.transaction.written_keys().map(|(key, latest)| {
            (key.clone(), latest.map(|it| type_name(it.members.as_ref().map(|it| it.kind))))
        });
        Self { scope: &attempt.scope, written: Some(written.collect()) }
    }

    /// A transaction must not wait for a tick, since its locks could be what holds the clock up.
    async fn moment(&self) -> Result<Option<Moment>, Failure> {
        Ok(if self.written.is_some() {
            self.scope.moment()
        } else {
            Some(self.scope.moment_or_present().await?)
        })
    }

    /// The keys after `after` that start with the literal prefix of `pattern`. Only the first `limit`
    /// may be taken.
    async fn list(
        &self,
        at: Option<Moment>,
        pattern: &[u8],
        after: Option<Bytes>,
        limit: Option<u64>,
    ) -> Result<Keys, Failure> {
        limits::check_key(pattern.len())?;
        let (prefix, mut written) = (
            Bytes::copy_from_slice(glob::prefix(pattern)),
            self.written.clone().unwrap_or_default(),
        );
        written.retain(|key, _| key.starts_with(&prefix) && Some(key) > after.as_ref());
        let scan = Scan {
            at,
            selection: Selection { prefix, ..Selection::default() },
            after: after.map(|key| Position { key, valid_from: None }),
            limit: limit.map(|limit| limit + written.len() as u64),
            value_limit: Some(0),
            ..Scan::default()
        };
        let pages = Some(self.scope.caller.scan(&self.scope.cache, scan).await?);
        Ok(Keys { pages, stored: VecDeque::new(), written })
    }

    async fn run(&self, listing: Listing, arguments: Arguments<'_>) -> Answer {
        match listing {
            Listing::Scan => self.scan(arguments).await,
            Listing::Keys => self.keys(arguments).await,
            Listing::Size => self.size().await,
            Listing::Random => self.random().await,
        }
    }

    async fn scan(&self, mut arguments: Arguments<'_>) -> Answer {
        let cursor: u64 = arguments.number().map_err(|_| Failure::fixed("ERR invalid cursor"))?;
        let (mut pattern, mut count, mut wanted) = (&b"*"[..], 10, None);
        while let Some(option) = arguments.keyword() {
            match option.as_str() {
                "MATCH" => pattern = arguments.word()?,
                "COUNT" => count = arguments.integer()?,
                "TYPE" => wanted = Some(known_type(arguments.word()?)?),
                _ => return Err(SYNTAX),
            }
            if count < 1 {
                return Err(SYNTAX);
            }
        }
        let unknown = "ERR invalid cursor: it was forgotten, or its node is gone; start again at 0";
        let (cursors, mut after) = (self.scope.caller.cursors(), None);
        if cursor != 0 {
            after = Some(cursors.follow(cursor).await.ok_or(Failure::fixed(unknown))?);
        }
        let count = count.unsigned_abs().min(PAGE_KEYS);
        // Ask for one extra key, to find out whether this is the last page.
        let mut keys = self.list(self.scope.moment(), pattern, after, Some(count + 1)).await?;
        let (mut page, mut seen, mut bytes, mut last, mut next) =
            (self.scope.gather(), 0, 0, None::<Bytes>, 0);
        while let Some((key, kind)) = keys.next().await? {
            if seen == count || bytes >= PAGE_BYTES {
                next = last.map_or(0, |last| cursors.open(cursor, &last));
                break;
            }
            (seen, bytes, last) = (seen + 1, bytes + key.len(), Some(key.clone()));
            if wanted.is_none_or(|wanted| wanted == kind) && matches(pattern, &key).await {
                page.push(Reply::Bulk(key))?;
            }
        }
        Ok(Reply::Array(vec![Reply::bulk(next.to_string()), Reply::Array(page.finish())]))
    }

    async fn keys(&self, mut arguments: Arguments<'_>) -> Answer {
        let (pattern, mut found) = (arguments.word()?, self.scope.gather());
        let mut keys = self.list(self.moment().await?, pattern, None, None).await?;
        while let Some((key, _)) = keys.next().await? {
            if matches(pattern, &key).await {
                found.push(Reply::Bulk(key))?;
            }
        }
        Ok(Reply::Array(found.finish()))
    }

    async fn size(&self) -> Answer {
        if let Some(at) = self.moment().await? {
            let totals = self
                .scope
                .caller
                .aggregate(&self.scope.cache, Aggregate { at, ..Aggregate::default() })
                .await?;
            return Ok(Reply::count(totals.groups.iter().map(|group| group.count).sum::<u64>()));
        }
        let (mut keys, mut count) = (self.list(None, b"*", None, None).await?, 0);
        while keys.next().await?.is_some() {
            count += 1;
        }
        Ok(Reply::Integer(count))
    }

    async fn neighbours(&self, after: Option<Bytes>) -> Result<Vec<Bytes>, Failure> {
        let (mut keys, mut found) =
            (self.list(self.scope.moment(), b"*", after, Some(NEIGHBOURS)).await?, Vec::new());
        while found.len() < NEIGHBOURS as usize
            && let Some((key, _)) = keys.next().await?
        {
            found.push(key);
        }
        Ok(found)
    }

    /// Keys are in order, so in a large cache it jumps a few times: to a point that differs from a key in
    /// one byte. Any key can come of that, but not with equal chance.
    async fn random(&self) -> Answer {
        let mut keys = self.neighbours(None).await?;
        for _ in 0..if keys.len() < NEIGHBOURS as usize { 0 } else { 8 } {
            let mut point = fastrand::choice(&keys).map_or(Vec::new(), |key| key.to_vec());
            point.truncate(fastrand::usize(..=point.len()));
            point
                .last_mut()
                .into_iter()
                .for_each(|last| *last = last.wrapping_add(fastrand::u8(..16)).wrapping_sub(4));
            keys = Some(self.neighbours(Some(point.into())).await?)
                .filter(|it| !it.is_empty())
                .unwrap_or(keys);
        }
        Ok(fastrand::choice(keys).map_or(Reply::Null, Reply::Bulk))
    }
}

fn known_type(word: &[u8]) -> Result<&'static str, Failure> {
    let kinds = ["string", "list", "set", "zset", "hash", "stream"];
    let known = kinds.into_iter().find(|name| name.as_bytes().eq_ignore_ascii_case(word));
    known.ok_or_else(|| Failure::new(format!("unknown type name '{}'", excerpt(word))))
}

impl Listing {
    pub(super) async fn alone(self, scope: &Scope, arguments: Arguments<'_>) -> Answer {
        Cache { scope, written: None }.run(self, arguments).await
    }

    pub(super) async fn within(self, attempt: &mut Attempt, arguments: Arguments<'_>) -> Answer {
        let answer = Cache::of(attempt).run(self, arguments).await;
        attempt.broken = answer.as_ref().err().filter(|failure| failure.is_transient()).cloned();
        answer
    }
}

/// `FLUSHDB` in a transaction, which deletes each key.
pub(super) async fn flush(attempt: &mut Attempt, arguments: Arguments<'_>) -> Answer {
    check_flush_mode(arguments)?;
    let (mut keys, mut all) = (Cache::of(attempt).list(None, b"*", None, None).await?, Vec::new());
    while let Some((key, _)) = keys.next().await? {
        if all.len() == limits::BATCH_OPS {
            let why = "ERR a transaction or a script can flush at most 100,000 keys; send FLUSHDB on its own";
            return Err(attempt.broken.insert(Failure::fixed(why)).clone());
        }
        all.push(key);
    }
    attempt.fetch(all.clone()).await?;
    for key in all {
        attempt.write(&key, Action::Delete, None).await?;
        attempt.has_flushed = true;
    }
    Ok(Reply::OK)
}
