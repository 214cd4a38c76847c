//! `import`: compares a file's rows with the cache, and plans the writes that make the cache match.
//!
//! The file is streamed twice and never loaded whole. Memory holds only a sorted 16-byte
//! fingerprint of each row's key, which detects duplicate keys and tells `--replace` which keys the
//! file lacks.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use asof_client::{
    Action, Batch, CacheChange, ChangesetKind, Epoch, Error, Get, Moment, Op, Position, Record,
    Scan, Selection, Validity,
};
use bytes::Bytes;

use super::cells::{EXPIRES_AT, KEY};
use super::read::{Input, Source};
use super::shape::Shape;
use crate::blocking::{Feed, blocking};
use crate::cursor::Cursor;
use crate::grammar::{Checks, Import, Why};
use crate::plan::{Plan, State};
use crate::{Failure, Result, Session, Unit, row, text, time};

/// How many rows are looked up at once.
const CHUNK_ROWS: usize = 5000;
const CHUNK_BYTES: usize = 4 << 20;

/// A file that has passed the first, validating pass.
pub(crate) struct CheckedFile {
    file: Arc<Rows>,
    replace: bool,
    why: Why,
    checks: Checks,
    stage: Option<String>,
    _wanted: Arc<()>,
}

struct Rows {
    source: Source,
    shape: Shape,
    /// Randomly seeded, so that a file cannot be crafted to cause collisions.
    hashers: [RandomState; 2],
}

impl CheckedFile {
    pub(crate) async fn read(session: &Session, import: &Import) -> Result<Self> {
        let (Import { replace, why, checks, stage, .. }, mut import) =
            (import.clone(), import.clone());
        // `--key` takes every word after it, and so the file too if that comes last.
        if import.source.is_empty() {
            let last = import.key.pop().filter(|_| !import.key.is_empty());
            import.source = last.ok_or_else(|| {
                Failure::invalid("no file was named").advise("give a file, a URL, or - for stdin")
            })?;
        }
        let (input, wanted) = Input::open(session, Path::new(&import.source), u64::MAX).await?;
        let file = blocking(move || {
            let keys = if import.key.is_empty() { vec![KEY.into()] } else { import.key.clone() };
            let source = Source::open(input, &import, &keys)?;
            let shape = Shape::survey(&source, &import, keys)?;
            Ok(Arc::new(Rows { source, shape, hashers: Default::default() }))
        })
        .await?;
        file.shape.notes.iter().for_each(|note| session.note(note));
        Ok(Self { file, replace, why, checks, stage, _wanted: wanted })
    }

    pub(crate) async fn plan(&self, session: &Session) -> Result<Plan> {
        let (file, timed) = (&self.file, self.file.shape.has_business_time());
        let cache = session.find_cache(&session.cache, None).await?;
        if timed && cache.as_ref().is_some_and(|cache| !cache.settings.bitemporal) {
            return Err(Failure::invalid(format!(
                "the cache {} has no business time",
                session.cache
            ))
            .advise(
                "nothing was changed; name a new cache with --cache, and it is made bitemporal",
            ));
        }
        let bitemporal = cache.as_ref().map_or(timed, |cache| cache.settings.bitemporal);
        let create =
            cache.is_none().then(|| CacheChange { bitemporal: Some(timed), ..Default::default() });
        let name = &file.source.input().name;
        let label = format!("import {}", text::excerpt(name.as_bytes(), 200));
        let mut plan = Plan::new(&session.cache, (ChangesetKind::Import, label), create)
            .because(&self.why)
            .of_file(self.checks.bounds(timed), self.stage.clone(), file.shape.has_expiries);
        let has_rows = cache.is_some() && !session.is_empty(&session.cache).await?;

        let mut fingerprints = Vec::with_capacity(file.shape.rows);
        let mut chunks = file.clone().chunks();
        while let Some(chunk) = chunks.next().await? {
            let positions: Vec<_> = chunk.iter().map(|(position, _)| position).collect();
            let mut stored =
                if has_rows { look_up(session, &positions).await? } else { Vec::new() }.into_iter();
            for (position, wanted) in chunk {
                fingerprints.push(file.fingerprint(&position));
                // A read at a business time finds the row in force, which may have begun earlier.
                let seen = stored
                    .next()
                    .flatten()
                    .filter(|seen| !timed || seen.valid_from == position.valid_from);
                let seen = seen.filter(|seen| timed || !seen.is_deleted());
                let wanted = match (State::of(seen.as_ref()), wanted) {
                    (_, State::Value(_, Some(_))) if bitemporal => {
                        return Err(no_expiry(&session.cache, &position));
                    }
                    (State::Value(old, old_end), State::Value(new, end))
                        if old == new
                            || old.kind.or(new.kind).is_none()
                                && row::same(&old.bytes, &new.bytes) =>
                    {
                        State::Value(old, if file.shape.has_expiries { end } else { old_end })
                    }
                    (_, wanted) => wanted,
                };
                // An expired row counts as absent from the file, so only --replace removes its key.
                let seen = seen.filter(|_| self.replace || !plan.has_lapsed(&wanted));
                plan.reconcile(position, seen.as_ref(), wanted).await?;
            }
        }
        let rows = file.clone();
        let fingerprints = blocking(move || rows.refuse_repeats(fingerprints)).await?;
        if self.replace {
            let base = if has_rows { Some(session.pin(Moment::Now).await?) } else { None };
            if let Some(base) = &base {
                self.remove_the_rest(session, &mut plan, base.at().epoch, &fingerprints).await?;
            }
            // A file without business times says nothing of a bitemporal cache's other rows.
            if timed == bitemporal {
                plan.covers(Bytes::new(), base);
            } else if let Some(base) = base {
                base.release().await;
            }
        }
        if let Err(failure) = plan.check(session).await {
            plan.release().await;
            return Err(failure);
        }
        plan.sealed().await
    }

    /// The stored rows that the file's rows stand for.
    fn validity(&self) -> Validity {
        if self.file.shape.has_business_time() { Validity::Timeline } else { Validity::Current }
    }

    async fn remove_the_rest(
        &self,
        session: &Session,
        plan: &mut Plan,
        at: Epoch,
        kept: &[u128],
    ) -> Result<()> {
        let timed = self.file.shape.has_business_time();
        let selection = Selection { validity: self.validity(), ..Selection::default() };
        let scan = Scan {
            at: Some(Moment::Epoch(at)),
            selection,
            value_limit: Some(0),
            omit_origins: true,
            ..Scan::default()
        };
        let (mut stored, mut done) =
            (Cursor::new(session.client.scan(&session.cache, scan).await?), 0);
        while let Some(row) = stored.next().await? {
            let position =
                Position { key: row.key.clone(), valid_from: row.valid_from.filter(|_| timed) };
            if !row.retracted && kept.binary_search(&self.file.fingerprint(&position)).is_err() {
                plan.reconcile(position, Some(&row), State::Missing).await?;
            }
            done += 1;
            session.progress("looking for the rest", Unit::Rows, done, None);
        }
        Ok(())
    }
}

impl Rows {
    fn chunks(self: Arc<Self>) -> Feed<Vec<(Position, State)>> {
        Feed::start(move |send| {
            let (mut chunk, mut bytes) = (Vec::new(), 0);
            self.shape.each_row(&self.source, "comparing", &mut |_, position, state| {
                bytes += position.key.len()
                    + if let State::Value(value, _) = &state { value.bytes.len() } else { 0 };
                chunk.push((position, state));
                if chunk.len() == CHUNK_ROWS || bytes > CHUNK_BYTES {
                    bytes = 0;
                    send(std::mem::take(&mut chunk))?;
                }
                Ok(())
            })?;
            if chunk.is_empty() { Ok(()) } else { send(chunk) }
        })
    }

    fn fingerprint(&self, position: &Position) -> u128 {
        let half = |hasher: &RandomState| {
            u128::from(hasher.hash_one((&position.key, position.valid_from)))
        };
        half(&self.hashers[0]) << 64 | half(&self.hashers[1])
    }

    /// Sorts the fingerprints. On a duplicate, rereads the file to report both line numbers.
    fn refuse_repeats(&self, mut fingerprints: Vec<u128>) -> Result<Vec<u128>> {
        fingerprints.sort_unstable();
        let runs = fingerprints.chunk_by(|a, b| a == b);
        let repeated: Vec<u128> = runs.filter(|run| run.len() > 1).map(|run| run[0]).collect();
        if repeated.is_empty() {
            return Ok(fingerprints);
        }
        let mut first_lines = vec![None; repeated.len()];
        self.shape.each_row(&self.source, "checking", &mut |line, position, _| {
            let Ok(place) = repeated.binary_search(&self.fingerprint(&position)) else { return Ok(()) };
            let Some(first) = first_lines[place].replace(line) else { return Ok(()) };
            let first = self.source.input().line(first);
            let time = position.valid_from.map(|from| format!(" from {}", time::business(from)));
            let key = text::excerpt(&position.key, 80);
            let why = format!("the key \"{key}\"{} is repeated from {first}", time.unwrap_or_default());
            Err(Failure::invalid(why).advise(match self.shape.has_joined_key() {
                true => "nothing was changed; the key columns, joined with a colon, must differ in every row",
                false => "nothing was changed; remove one of the rows, or tell them apart with another --key or with --valid-from",
            }))
        })?;
        Err(Failure::invalid(format!(
            "{} changed while it was being read",
            self.source.input().name
        )))
    }
}

fn no_expiry(cache: &str, position: &Position) -> Failure {
    let key = text::excerpt(&position.key, 80);
    Failure::invalid(format!(
        "the key \"{key}\" expires, and the bitemporal cache {cache} has no expiry"
    ))
    .advise(format!("nothing was changed; remove the column {EXPIRES_AT}, or name another cache"))
}

/// The latest version at each position.
pub(super) async fn look_up(
    session: &Session,
    positions: &[&Position],
) -> Result<Vec<Option<Record>>> {
    let reads =
        positions.iter().map(|at| Op::new(at.key.clone(), Action::Read).valid_from(at.valid_from));
    let batch = Batch { ops: reads.collect(), return_outcomes: true, ..Batch::default() };
    let outcomes = match session.client.batch(&session.cache, batch).await {
        Ok(read) if read.outcomes.len() == positions.len() => read.outcomes,
        Ok(_) => return Err(Error::Unavailable("the node answered only some reads".into()).into()),
        // These were only reads, so an unknown outcome is safe to retry.
        Err(Error::Unknown(why)) => return Err(Error::Unavailable(why).into()),
        Err(error) => return Err(error.into()),
    };
    let mut found = Vec::with_capacity(outcomes.len());
    for (outcome, at) in outcomes.into_iter().zip(positions) {
        found.push(match outcome.record {
            // A batch truncates values once its reply is too large, so read this one separately.
            Some(cut) if !cut.is_whole() => {
                let get = Get {
                    key: cut.key,
                    valid_at: at.valid_from,
                    with_deleted: true,
                    ..Get::default()
                };
                session.client.get(&session.cache, get).await?
            }
            whole => whole,
        });
    }
    Ok(found)
}
