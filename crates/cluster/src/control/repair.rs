//! Fills the gaps in this node's archive from other replicas, and looks for damage before a read
//! meets it. A new replica gets its archive in the same way: all of it is a gap.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use asof_core::archive::{ArchiveError, SliceId, Span};
use asof_core::meta::Group;
use asof_core::{Epoch, NodeId};
use asof_format::archive::SliceName;
use asof_format::peer::{ListSlices, ReadSlice};
use bytes::Bytes;
use tokio::time::{sleep, timeout_at};

use crate::env::{Env, REQUEST_TIMEOUT, spawn_blocking, start_blocking};
use crate::replica::Replicas;
use crate::rpc::{Lane, Peers};
use crate::storage::TableId;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// The scrub reads a page of about a megabyte at this interval, and rests between its passes.
const SCRUB_INTERVAL: Duration = Duration::from_millis(250);
const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(600);
const SCRUB_REST: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Repairer {
    pub(crate) env: Arc<Env>,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) peers: Arc<Peers>,
}

impl Repairer {
    pub(crate) async fn run(self: Arc<Self>) {
        tokio::join!(self.keep_repairing(), self.keep_scrubbing());
    }

    async fn keep_repairing(self: &Arc<Self>) {
        let archive = &self.replicas.archive;
        loop {
            let (mut lost, mut gaps) = (BTreeSet::new(), Vec::new());
            for (table, archived) in self.tables_with_gaps().await {
                let holders = self.other_holders(table);
                let fetched = self.fetch(table, archived, &holders).await;
                let outlook = match &fetched {
                    Ok(()) => "there is no other copy".into(),
                    Err(error) => format!("it has yet to be fetched again, as {error}"),
                };
                let left = archive.gaps(table, archived);
                if left.is_empty() {
                    tracing::info!("fetched the history that shard {} lacked", table.0);
                } else if fetched.is_ok() {
                    lost.insert(table);
                }
                let describe =
                    |gap| format!("{}; {outlook}", self.replicas.describe_gap(table, gap));
                gaps.extend(left.into_iter().map(describe));
            }
            {
                let mut health = archive.health.lock();
                (health.gaps, health.lost) = (gaps, lost);
            }
            _ = timeout_at(self.env.beat(POLL_INTERVAL), archive.damage_found.notified()).await;
        }
    }

    async fn tables_with_gaps(&self) -> Vec<(TableId, Epoch)> {
        let mut tables = Vec::new();
        for replica in self.replicas.all() {
            let all = replica.archives().await.into_iter();
            tables.extend(all.map(|(table, progress)| (table, progress.archived)));
        }
        let Replicas { archive, meta, .. } = &*self.replicas;
        tables.retain(|&(table, archived)| {
            !archive.gaps(table, archived).is_empty() && !meta.read().catalog.is_gone(table.1)
        });
        tables
    }

    fn other_holders(&self, (shard, _): TableId) -> Vec<NodeId> {
        let meta = self.replicas.meta.read();
        let holders = meta.roster.placements.get(&Group::Shard(shard)).map(|it| &it.holders);
        holders.into_iter().flatten().copied().filter(|&id| id != self.env.id).collect()
    }

    /// Fetches the slices that a leader's checkpoint refers to. Until that has succeeded the replica
    /// must not count as caught up, or the last copy of some history could be removed.
    pub(crate) async fn fetch_for_checkpoint(
        self: &Arc<Self>,
        leader: NodeId,
        tables: Vec<(TableId, Epoch)>,
    ) -> Result<(), ArchiveError> {
        for (table, archived) in tables {
            let mut holders = self.other_holders(table);
            holders.retain(|&id| id != leader && self.peers.is_up(id));
            holders.insert(0, leader);
            self.fetch(table, archived, &holders).await?;
        }
        Ok(())
    }

    /// Fills what gaps it can. If it succeeds and some are left, none of `holders` can fill them.
    async fn fetch(
        self: &Arc<Self>,
        table: TableId,
        archived: Epoch,
        holders: &[NodeId],
    ) -> Result<(), ArchiveError> {
        let (archive, mut outcome) = (&self.replicas.archive, Ok(()));
        for &holder in holders {
            outcome = outcome.and(self.fetch_from(holder, table, archived).await);
        }
        if archive.gaps(table, archived).is_empty() { Ok(()) } else { outcome }
    }

    async fn fetch_from(
        self: &Arc<Self>,
        holder: NodeId,
        table @ (shard, cache): TableId,
        archived: Epoch,
    ) -> Result<(), ArchiveError> {
        loop {
            let gaps = self.replicas.archive.gaps(table, archived);
            if gaps.is_empty() {
                return Ok(());
            }
            // The list is read anew for each slice, since the holder goes on merging them.
            let list = ListSlices { shard, cache };
            let names = self.peers.call(holder, Lane::Requests, list, REQUEST_TIMEOUT).await;
            let part_of = |name: SliceName| {
                Some((name, gaps.iter().find_map(|gap| gap.overlap(name.id.span))?))
            };
            let names = names.map_err(|_| self.no_answer(holder))?;
            let Some((name, part)) = names.into_iter().find_map(part_of) else { return Ok(()) };
            let this = self.clone();
            start_blocking(move || this.copy(holder, name, part))
                .await
                .map_err(io::Error::from)??;
        }
    }

    /// Copies a holder's slice, and adopts the `part` of its span that is missing here.
    async fn copy(
        self: Arc<Self>,
        holder: NodeId,
        name: SliceName,
        part: Span,
    ) -> Result<(), ArchiveError> {
        let archive = &self.replicas.archive;
        let erasures = archive.erasures((name.id.shard, name.id.cache));
        let (mut draft, mut after) = (archive.draft(name.id)?, None::<Bytes>);
        loop {
            let page = self.peers.call(
                holder,
                Lane::Log,
                ReadSlice { name, after: after.clone(), erasures },
                PAGE_TIMEOUT,
            );
            let page = page.await.ok().flatten().ok_or_else(|| self.no_answer(holder))?;
            if page.is_empty() {
                break;
            }
            for (key, value) in page {
                if key.len() > u16::MAX.into()
                    || Some(&key) <= after.as_ref().or(Some(&Bytes::new()))
                {
                    return Err(io::Error::other("a peer has sent records out of order").into());
                }
                draft.push(&key, &value)?;
                after = Some(key);
            }
        }
        if part == name.id.span {
            return Ok(archive.adopt(draft)?);
        }
        archive.write_part(SliceId { span: part, ..name.id }, archive.open_draft(draft)?)
    }

    fn no_answer(&self, holder: NodeId) -> io::Error {
        io::Error::other(format!(
            "{} did not send it",
            self.replicas.meta.read().roster.name(holder)
        ))
    }

    /// Reads every file now and then, so that damage is mended while another copy is still sound.
    async fn keep_scrubbing(&self) {
        let archive = &self.replicas.archive;
        sleep(FIRST_SCRUB_AFTER).await;
        loop {
            for name in archive.tables().into_iter().flat_map(|table| archive.sound(table)) {
                let mut cursor = Some(None::<Bytes>);
                while let Some(after) = cursor {
                    let archive = archive.clone();
                    let last_key =
                        async move { Some(archive.page(name, after.as_deref(), 0)?.pop()?.0) };
                    cursor = spawn_blocking(last_key).await.ok().flatten().map(Some);
                    sleep(SCRUB_INTERVAL).await;
                }
            }
            sleep(SCRUB_REST).await;
        }
    }
}
