//! P12: the log agrees with the versions, and a changeset's diff has its writes and no others.

use std::collections::BTreeMap;

use asof_core::{By, CacheId, ChangesetId, Diff, Epoch, Log, LogEntry, Moment, Record, Result};
use futures_util::TryStreamExt;

use super::client::Client;
use super::coverage::note_if;
use super::ledger::Ledger;

/// A version, and the one that it replaced.
type Write<'a> = (Option<&'a Record>, &'a Record);

impl Ledger {
    fn changesets(&self, cache: CacheId) -> BTreeMap<ChangesetId, Vec<Write<'_>>> {
        let mut changesets = BTreeMap::<_, Vec<_>>::new();
        for (_, versions) in self.versions.iter().filter(|((id, _), _)| *id == cache) {
            for write in [None].into_iter().chain(versions.iter().map(Some)).zip(versions) {
                if let Some(changeset) = write.1.changeset() {
                    changesets.entry(changeset.id).or_default().push(write);
                }
            }
        }
        changesets
    }
}

fn live(record: Option<&Record>) -> Option<&Record> {
    record.filter(|record| !record.is_deleted())
}

impl Client {
    pub(super) async fn read_the_log(&mut self, cache: &str, last: Epoch) -> Result<()> {
        let (name, log) = (cache.to_owned(), Log { until: Moment::Epoch(last), ..Log::default() });
        let entries =
            self.request(async move |node| node.reader().log(&name, log).await).await?.entries;
        self.check_log(cache, last, &entries);
        note_if(!entries.is_empty(), "read: listed changesets");
        match fastrand::choice(&entries) {
            Some(entry) => self.show(cache, entry.changeset.id, entry.epoch).await,
            None => Ok(()),
        }
    }

    fn check_log(&self, cache: &str, last: Epoch, entries: &[LogEntry]) {
        let ledger = self.world.ledger.borrow();
        let cache = ledger.caches[cache];
        let horizon = ledger.meta().catalog.cache(cache).map_or(last, |cache| cache.horizon);
        let mut changesets = ledger.changesets(cache);
        for entry in entries {
            let writes = changesets.remove(&entry.changeset.id).unwrap_or_default();
            let mut counts = [0; 3];
            for (old, new) in writes {
                assert_eq!(new.arrived_at, entry.epoch, "P12: {entry:?} is in two epochs");
                counts[if new.is_deleted() { 2 } else { usize::from(live(old).is_some()) }] += 1;
            }
            assert_eq!([entry.added, entry.changed, entry.removed], counts, "P12: {entry:?}");
        }
        changesets.retain(|_, writes| (horizon.next()..=last).contains(&writes[0].1.arrived_at));
        assert!(changesets.is_empty(), "P12: the log lacks {changesets:?}");
    }

    async fn show(&mut self, cache: &str, id: ChangesetId, epoch: Epoch) -> Result<()> {
        let (from, to) = (Moment::Epoch(epoch.previous()), Moment::Epoch(epoch));
        let diff =
            Diff { from, to, by_version: true, by: Some(By::Changeset(id)), ..Diff::default() };
        let name = cache.to_owned();
        let read = async move |node: crate::Node| {
            let pages = node.reader().diff(&name, diff, "").await?;
            pages.map_ok(|page| page.rows).try_concat().await
        };
        let rows = self.request(read).await?;
        let ledger = self.world.ledger.borrow();
        let cache = ledger.caches[cache];
        let is_kept = ledger.meta().catalog.cache(cache).is_some_and(|cache| cache.horizon < epoch);
        let writes = ledger.changesets(cache).remove(&id).unwrap_or_default();
        let is_written = |key| writes.iter().any(|(_, new)| new.key == key);
        assert!(rows.iter().all(|row| is_written(&row.position.key)), "P12: {id} lists {rows:?}");
        for &(old, new) in writes.iter().filter(|_| is_kept) {
            let versions = ledger.versions(cache, &new.key).iter();
            let mut later = versions
                .skip_while(|it| *it != new)
                .skip(1)
                .take_while(|it| it.arrived_at == epoch);
            let is_overwritten = later.any(|later| !later.is_automatic());
            let Some(row) = rows.iter().find(|row| row.position.key == new.key) else {
                // A diff shows neither a value that has expired, nor one that replaced it.
                let has_lapsed = ledger
                    .visible(cache, &new.key, epoch)
                    .is_some_and(|it| it.expires_at.is_some());
                assert!(has_lapsed, "P12: the diff of {id} lacks {new:?}");
                continue;
            };
            let is_spared = row.after.as_ref().is_some_and(|after| after.superseded_at.is_some());
            assert_eq!(is_spared, is_overwritten, "P12: {row:?} of {id}");
            if live(old).is_none_or(|old| old.expires_at.is_none()) {
                assert_eq!(
                    live(row.before.as_ref()),
                    live(old),
                    "P12: {id} replaced another version"
                );
            }
            note_if(is_overwritten, "read: a changeset was overwritten in its own epoch");
        }
        Ok(())
    }
}
