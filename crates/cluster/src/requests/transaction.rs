//! Optimistic transactions, for scripts and for commands whose writes depend on what they read.
//!
//! A transaction runs on one node, against its own copies of the keys. Its writes are then committed as
//! one batch, on the condition that no key which it has read has changed. If one has, it runs again.
//! After a few such conflicts it first takes a *hold*: a prepared batch that only locks its keys, and
//! that its commit releases.

use std::collections::BTreeMap;
use std::sync::Arc;

use asof_core::meta::Group;
use asof_core::shard::{Allowance, Answer, Latest, Query, Trial};
use asof_core::{
    Action, Batch, CacheId, CacheSettings, ChangesetKind, Closed, Condition, Error, Expiry, Get,
    Moment, Op, Outcome, Record, Result, Thing, Verdict, WallTime, limits,
};
use asof_format::peer::{Read, ReadConsistency};
use asof_format::shard::{Form, Stamp};
use bytes::Bytes;
use futures_util::future::try_join_all;

use super::batches::{KeyHold, Watched};
use super::collections::Collections;
use super::pages::unexpected;
use super::read::Reader;
use super::write::Requester;

/// After this many conflicts it locks its keys, and after that many it gives up.
const OPTIMISTIC_TRIES: u32 = 2;
const TRIES: u32 = 32;
/// The most bytes of values that it keeps copies of.
const READ_BYTES: usize = 256 << 20;

struct KeyCopy {
    read: Trial,
    /// With the transaction's writes.
    written: Trial,
    is_written: bool,
    /// Whether it has been given a time to expire at, which may pass before the commit.
    may_expire: bool,
}

impl KeyCopy {
    fn new(read: Trial) -> Self {
        Self { written: read.clone(), read, is_written: false, may_expire: false }
    }

    fn unchanged(&self) -> Condition {
        self.read.0.as_ref().map_or(Condition::Absent, |Latest { stamp, .. }| Condition::Version {
            version: stamp.version,
            arrived_at: Some(stamp.arrived_at),
        })
    }
}

/// How a transaction is to be committed.
#[derive(Default)]
pub struct Commit<'a> {
    /// Keys that must not have changed. If one has, the error is [`Error::Refused`].
    pub watched: &'a [Watched],
    /// Makes it a changeset of this kind, with this note.
    pub changeset: Option<(ChangesetKind, String)>,
}

pub struct Transaction {
    reader: Arc<Reader>,
    name: String,
    cache: CacheId,
    settings: CacheSettings,
    now: WallTime,
    at: Option<Closed>,
    /// Whether it has read a key without asking whether this node still leads its shard.
    may_be_stale: bool,
    copies: BTreeMap<Bytes, KeyCopy>,
    /// The keys of a fetch that was cancelled.
    missed: Vec<Bytes>,
    writes: Vec<Op>,
    /// The bytes of its copies, and of its writes.
    read_bytes: usize,
    written_bytes: usize,
    allowance: Allowance,
    conflicts: u32,
    hold: Option<KeyHold>,
}

impl Reader {
    /// Begins a transaction in a cache. One at a closed epoch can only read.
    pub async fn begin(self: &Arc<Self>, name: &str, at: Option<Closed>) -> Result<Transaction> {
        let cache = match at {
            None => self.latest_cache(name).await?,
            Some(at) => Box::pin(self.moments.cache_at(name, &Moment::Epoch(at.epoch))).await?.0,
        };
        self.env.check_upgraded("scripts and commands on several keys")?;
        let settings = self.meta.read().catalog.cache(cache).map(|cache| cache.settings);
        Ok(Transaction {
            reader: self.clone(),
            name: name.into(),
            cache,
            settings: settings.ok_or_else(|| Error::NotFound(Thing::Cache, name.into()))?,
            now: at.map_or_else(|| self.env.now(), |at| at.closed_at),
            at,
            may_be_stale: false,
            copies: BTreeMap::new(),
            missed: Vec::new(),
            writes: Vec::new(),
            read_bytes: 0,
            written_bytes: 0,
            allowance: Allowance::default(),
            conflicts: 0,
            hold: None,
        })
    }
}

impl Transaction {
    /// The time stands still during an attempt.
    pub fn now(&self) -> WallTime {
        self.now
    }

    /// Whether other writers are waiting for it.
    pub fn has_locks(&self) -> bool {
        self.hold.is_some()
    }

    /// Reads a key without waiting, if this node leads its shard. The commit checks what is read.
    fn read_here(&mut self, key: &Bytes) -> Option<Trial> {
        let replicas = &self.reader.shards.local.replicas;
        let shard = replicas.meta.shard_of(key);
        let replica =
            replicas.get(shard).filter(|_| replicas.leaders.is_me(Group::Shard(shard)))?;
        let mut shard =
            replica.cell.try_lock().filter(|shard| self.at.is_none() && !shard.is_fenced())?;
        self.may_be_stale |= !replica.is_sole();
        match shard.query(self.cache, &self.query(key)) {
            Ok(Answer::Latest(latest)) => Some(Trial(latest.map(|latest| *latest))),
            _ => None,
        }
    }

    fn query(&self, key: &Bytes) -> Query {
        Query::Latest { key: key.clone(), now: self.now, ignores_locks: self.has_locks() }
    }

    async fn read(&self, key: Bytes) -> Result<(Bytes, Trial)> {
        if let Some(at) = self.at {
            return Box::pin(self.read_at(key.clone(), at))
                .await
                .map(|latest| (key, Trial(latest)));
        }
        let (shard, query) = (self.reader.meta.cell().shard_of(&key), self.query(&key));
        let read = Read { shard, cache: self.cache, consistency: ReadConsistency::Latest, query };
        match self.reader.shards.read(read).await? {
            Answer::Latest(latest) => Ok((key, Trial(latest.map(|latest| *latest)))),
            _ => Err(unexpected()),
        }
    }

    async fn read_at(&self, key: Bytes, at: Closed) -> Result<Option<Latest>> {
        let get = Get { key, at: Some(Moment::Epoch(at.epoch)), ..Get::default() };
        let Some((record, cache, at)) = self.reader.find(&self.name, get).await? else {
            return Ok(None);
        };
        let Record { version, arrived_at, expires_at, .. } = record;
        let stamp = Stamp { version, arrived_at, expires_at, ..Stamp::default() };
        let Some(collection) = &record.collection else {
            return Ok(record.value.map(|value| Latest { stamp, value, members: None }));
        };
        let members =
            Some(Collections::new(&self.reader.shards, cache).members(&record, at).await?);
        Ok(Some(Latest {
            stamp: Stamp { form: Form::Collection, ..stamp },
            value: collection.stored.clone(),
            members,
        }))
    }

    fn keep(&mut self, key: Bytes, read: Trial) -> Result<()> {
        self.read_bytes += key.len() + read.0.as_ref().map_or(0, |latest| latest.value.len());
        if self.copies.len() >= limits::BATCH_OPS || self.read_bytes > READ_BYTES {
            let why = "a script or a transaction may read at most 100,000 keys and 256 MiB";
            return Err(Error::OverLimit(why.into()));
        }
        self.copies.insert(key, KeyCopy::new(read));
        Ok(())
    }

    /// Reads those of these keys that it has not read yet. This is cancel-safe.
    pub async fn fetch(&mut self, keys: impl IntoIterator<Item = Bytes>) -> Result<()> {
        let mut elsewhere = Vec::new();
        for key in keys {
            limits::check_key(key.len())?;
            if !self.copies.contains_key(&key) {
                match self.read_here(&key) {
                    Some(read) => self.keep(key, read)?,
                    None => elsewhere.push(key),
                }
            }
        }
        self.missed.clone_from(&elsewhere);
        for keys in elsewhere.chunks(256) {
            let reads = Vec::from_iter(keys.iter().map(|key| Box::pin(self.read(key.clone()))));
            try_join_all(reads)
                .await?
                .into_iter()
                .try_for_each(|(key, read)| self.keep(key, read))?;
        }
        self.missed.clear();
        Ok(())
    }

    /// The keys for which the last fetch would have had to wait, if it was cancelled.
    pub fn take_missed(&mut self) -> Vec<Bytes> {
        std::mem::take(&mut self.missed)
    }

    /// A key's live value, with the transaction's writes.
    pub async fn get(&mut self, key: &Bytes) -> Result<Option<&Latest>> {
        self.fetch([key.clone()]).await?;
        Ok(self.copies.get(key).and_then(|copy| copy.written.0.as_ref()))
    }

    /// Carries out an operation on the key's copy. A write keeps its own origin.
    pub async fn apply(&mut self, op: Op) -> Result<Outcome> {
        op.check_limits()?;
        if !op.is_read() {
            limits::check_batch(self.writes.len() + 1, self.written_bytes + op.size())?;
        }
        self.fetch([op.key.clone()]).await?;
        self.try_out(op).ok_or_else(unexpected)
    }

    fn try_out(&mut self, op: Op) -> Option<Outcome> {
        let copy = self.copies.get_mut(&op.key)?;
        let condition = match (copy.is_written, copy.may_expire, &copy.written.0) {
            (false, ..) => copy.unchanged(),
            (_, false, _) => Condition::Always,
            (.., Some(_)) => Condition::Present,
            (.., None) => Condition::Absent,
        };
        let outcome = copy.written.apply(&op, (&self.settings, self.now), &mut self.allowance);
        if outcome.verdict == Verdict::Written {
            use Action::{Expire, Put, PutCollection};
            copy.is_written = true;
            copy.may_expire |= matches!(
                op.action,
                Put(_, Expiry::At(_)) | PutCollection(.., Expiry::At(_)) | Expire(Expiry::At(_), _)
            );
            self.written_bytes += op.size();
            let mut op = op.when(condition);
            (op.return_previous, op.optional) = (false, false);
            self.writes.push(op);
        }
        Some(outcome)
    }

    /// The keys that it has written, and whether each has a value now.
    pub fn written_keys(&self) -> impl Iterator<Item = (&Bytes, Option<&Latest>)> {
        self.copies
            .iter()
            .filter(|(_, copy)| copy.is_written)
            .map(|(key, copy)| (key, copy.written.0.as_ref()))
    }

    /// How many writes it has made.
    pub fn savepoint(&self) -> usize {
        self.writes.len()
    }

    /// Takes back the writes since a savepoint.
    pub fn rewind(&mut self, savepoint: usize) {
        if savepoint < self.writes.len() {
            self.copies.values_mut().for_each(|copy| *copy = KeyCopy::new(copy.read.clone()));
            (self.written_bytes, self.allowance) = Default::default();
            for op in std::mem::take(&mut self.writes).into_iter().take(savepoint) {
                self.try_out(op.when(Condition::Always));
            }
        }
    }

    /// Returns `false` if a key has changed, and nothing was written. The transaction is then empty, and
    /// ready for the next attempt.
    pub async fn commit(&mut self, who: &Requester, commit: Commit<'_>) -> Result<bool> {
        let only_reads = self.at.is_some()
            || self.writes.is_empty() && !self.has_locks() && commit.watched.is_empty();
        let is_done =
            if only_reads { self.confirm_reads().await? } else { self.write(who, commit).await? };
        if !is_done {
            Box::pin(self.restart()).await?;
        }
        Ok(is_done)
    }

    async fn confirm_reads(&self) -> Result<bool> {
        if self.at.is_some() || self.copies.len() <= 1 && !self.may_be_stale {
            return Ok(true);
        }
        let keys = Vec::from_iter(self.copies.keys().cloned());
        let records =
            Box::pin(self.reader.get_many(&self.name, &keys, Some(0), &|_| Ok(()))).await?;
        let unchanged = |record: Option<Record>| {
            record.filter(|it| !it.is_deleted()).map_or(Condition::Absent, |it| it.unchanged())
        };
        Ok(self.copies.values().map(KeyCopy::unchanged).eq(records.into_iter().map(unchanged)))
    }

    async fn write(
        &mut self,
        who: &Requester,
        Commit { watched, changeset }: Commit<'_>,
    ) -> Result<bool> {
        let guard = |key: &Bytes, condition| Op::new(key.clone(), Action::Read).when(condition);
        let (here, elsewhere): (Vec<_>, Vec<_>) =
            watched.iter().cloned().partition(|it| it.cache == self.name);
        let hold = self.hold.take();
        let mut ops = Vec::from_iter(hold.iter().flat_map(KeyHold::releases));
        let watches = ops.len()..ops.len() + here.len();
        ops.extend(here.iter().map(|it| guard(&it.key, it.unchanged)));
        let only_read = self.copies.iter().filter(|(_, copy)| !copy.is_written);
        ops.extend(only_read.map(|(key, copy)| guard(key, copy.unchanged())));
        ops.append(&mut self.writes);
        let (kind, note) = changeset.unzip();
        let batch = Batch { ops, kind, note, ..Batch::default() };
        match self.reader.writer.batch(&self.name, batch, &elsewhere, who).await? {
            Ok(_) => {
                hold.into_iter().for_each(KeyHold::forget);
                Ok(true)
            }
            Err(rejected) => match (watches.contains(&rejected.index), rejected.into_error()) {
                (false, Error::Refused { .. }) => Ok(false),
                (_, error) => Err(error),
            },
        }
    }

    async fn restart(&mut self) -> Result<()> {
        self.conflicts += 1;
        if self.conflicts >= TRIES {
            return Err(Error::Unavailable(
                "the keys kept changing, and nothing was written".into(),
            ));
        }
        let keys = Vec::from_iter(std::mem::take(&mut self.copies).into_keys());
        (self.writes, self.read_bytes, self.written_bytes, self.allowance) = Default::default();
        if self.conflicts >= OPTIMISTIC_TRIES {
            self.hold = Some(self.reader.writer.batches.two_phase.hold(self.cache, &keys).await?);
        }
        self.now = self.reader.env.now();
        self.fetch(keys).await
    }
}
