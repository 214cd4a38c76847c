//! `import redis://`: compares the keys of a running Redis or Valkey with the cache, and plans the writes
//! that make the cache match.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use asof_client::{CacheChange, ChangesetKind, Moment, Position, Scan, Selection};
use bytes::Bytes;

use super::import::look_up;
use super::read::redis::{Address, Copied};
use crate::blocking::Feed;
use crate::cursor::Cursor;
use crate::grammar::Import;
use crate::plan::{Plan, State};
use crate::{Failure, Result, Session, Unit, text};

/// Two expiries count as the same within so many milliseconds, since each is read as a time to live.
const EXPIRY_SLACK_MS: u64 = 1_000;

pub(crate) struct Server {
    address: Address,
    import: Import,
    hashers: [RandomState; 2],
}

impl Server {
    pub(super) fn new(import: &Import) -> Result<Self> {
        if !import.key.is_empty()
            || import.valid_from.is_some()
            || !import.reading_flags().is_empty()
            || !import.checks.require.is_empty()
        {
            return Err(Failure::invalid(
                "a server has keys and no columns, so the flags for reading a file do not apply",
            ));
        }
        Ok(Self {
            address: Address::new(import)?,
            import: import.clone(),
            hashers: Default::default(),
        })
    }

    fn fingerprint(&self, key: &[u8]) -> [u64; 2] {
        self.hashers.each_ref().map(|hasher| hasher.hash_one(key))
    }

    pub(super) async fn plan(&self, session: &Session) -> Result<Plan> {
        let Import { why, checks, stage, pattern, .. } = &self.import;
        let cache = session.find_cache(&session.cache, None).await?;
        if cache.as_ref().is_some_and(|cache| cache.settings.bitemporal) {
            let why = format!(
                "the cache {} is bitemporal, and so has no expiry and no collections",
                session.cache
            );
            return Err(
                Failure::invalid(why).advise("nothing was changed; name another with --cache")
            );
        }
        let (label, create) =
            (format!("import {}", self.address.name), cache.is_none().then(CacheChange::default));
        let mut plan = Plan::new(&session.cache, (ChangesetKind::Import, label), create)
            .because(why)
            .of_file(checks.bounds(false), stage.clone(), true);
        let has_rows = cache.is_some() && !session.is_empty(&session.cache).await?;

        let (address, pattern) = (self.address.clone(), pattern.clone().unwrap_or("*".into()));
        let mut chunks = Feed::start(move |send| address.copy(&pattern, send));
        let (mut seen, mut skipped) = (HashSet::new(), BTreeMap::<_, (u64, Bytes)>::new());
        while let Some(Copied { mut keys, total, notes }) = chunks.next().await? {
            notes.into_iter().for_each(|note| session.note(note));
            // A scan can list a key twice.
            keys.retain(|(key, _)| seen.insert(self.fingerprint(key)));
            let mut rows = Vec::new();
            for (key, state) in keys {
                match state {
                    Ok(state) => rows.push((Position { key, valid_from: None }, state)),
                    Err(why) => skipped.entry(why).or_insert((0, key)).0 += 1,
                }
            }
            let positions = Vec::from_iter(rows.iter().map(|(position, _)| position));
            let stored = if has_rows && !rows.is_empty() {
                look_up(session, &positions).await?
            } else {
                Vec::new()
            };
            let mut stored = stored.into_iter();
            for (position, mut wanted) in rows {
                let present = stored.next().flatten().filter(|present| !present.is_deleted());
                if let (State::Value(_, Some(new)), Some(old)) =
                    (&mut wanted, present.as_ref().and_then(|it| it.expires_at))
                    && new.0.abs_diff(old.0) <= EXPIRY_SLACK_MS
                {
                    *new = old;
                }
                plan.reconcile(position, present.as_ref(), wanted).await?;
            }
            let done = seen.len() as u64;
            session.progress("copying", Unit::Rows, done, total.map(|total| total.max(done)));
        }
        for (why, (count, first)) in skipped {
            plan.skip(count);
            let (keys, first) = (text::counted(count, "key"), text::excerpt(&first, 80));
            session.note(format!("could not take {keys} {why}, such as \"{first}\""));
        }
        if self.import.replace && has_rows {
            self.remove_the_rest(session, &mut plan, &seen).await?;
        }
        plan.check(session).await?;
        plan.sealed().await
    }

    async fn remove_the_rest(
        &self,
        session: &Session,
        plan: &mut Plan,
        kept: &HashSet<[u64; 2]>,
    ) -> Result<()> {
        let selection = Selection {
            key_glob: self.import.pattern.clone().unwrap_or_default().into(),
            ..Selection::default()
        };
        let scan = Scan {
            at: Some(Moment::Now),
            selection,
            value_limit: Some(0),
            omit_origins: true,
            ..Scan::default()
        };
        let mut stored = Cursor::new(session.client.scan(&session.cache, scan).await?);
        while let Some(row) = stored.next().await? {
            if !kept.contains(&self.fingerprint(&row.key)) {
                plan.reconcile(Position::from(&row), Some(&row), State::Missing).await?;
            }
        }
        Ok(())
    }
}
