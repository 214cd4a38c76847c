//! The requests that keep data safe: undos, backups and restores.

use asof_api::{Wire, v1};
use asof_types::{BackupPart, Closed, Epoch, Result};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};

use crate::call::Kind;
use crate::client::Client;
use crate::connection::Transport;
use crate::pin::Pin;
use crate::rpcs;

/// A restore that is under way. If it is dropped unfinished, the cluster is empty again.
#[derive(Debug)]
pub struct Restore {
    client: Client,
    lease: u64,
    chunks: u64,
    pin: Pin,
}

impl Client {
    /// Announces a load of so many bytes, and holds the history that will undo it. Fails with
    /// [`Error::Full`](crate::Error::Full) if a node has no room for both.
    pub async fn prepare_undo(&self, cache: &str, bytes: u64) -> Result<Pin> {
        let request = v1::PrepareUndoRequest { cache: cache.into(), bytes };
        self.keep(rpcs::prepare_undo(&self.pool, request).await?)
    }

    /// Keeps the last epoch before a load and the last of it readable for as long as the cache's
    /// history says, even if it gives up the rest. They take the place of an earlier load's.
    pub async fn keep_undo(&self, cache: &str, before: Epoch, after: Epoch) -> Result<()> {
        let request = v1::KeepUndoRequest { cache: cache.into(), before: before.0, after: after.0 };
        rpcs::keep_undo(&self.pool, request).await.map(drop)
    }

    /// Keeps the history after an epoch from ageing out. It can still be given up for lack of room.
    pub async fn hold_history(&self, after: Epoch) -> Result<Pin> {
        self.keep(rpcs::hold_history(&self.pool, v1::HoldHistoryRequest { after: after.0 }).await?)
    }

    /// What a backup of a pinned epoch adds to the one with the contents `previous`. It has
    /// everything if those are empty, or if `full` is set.
    pub async fn backup(
        &self,
        at: Epoch,
        previous: Bytes,
        full: bool,
    ) -> Result<BoxStream<'static, Result<BackupPart>>> {
        let (pool, request) = (self.pool.clone(), &v1::BackupRequest { at: at.0, previous, full });
        let attempt =
            |transport: Transport| async { transport.rpc().backup(request.clone()).await };
        let (parts, link) = pool.call(Kind::Read, None, attempt).await?;
        let parts = stream::try_unfold(
            (pool, link, parts.into_inner()),
            async |(pool, link, mut parts)| {
                let part = pool.await_reply(Kind::Read, &link, None, parts.message()).await?;
                Ok(Option::from_wire(part)?.map(|part| (part, (pool, link, parts))))
            },
        );
        Ok(parts.boxed())
    }

    /// Notes that a backup is safely stored, for the status and the audit log.
    pub async fn record_backup(&self, at: Closed, place: &str) -> Result<()> {
        let request = v1::RecordBackupRequest { at: at.into_wire(), place: place.into() };
        rpcs::record_backup(&self.pool, request).await.map(drop)
    }

    /// Starts to fill an empty cluster with the moment `at` of the backup that has these contents.
    pub async fn restore(&self, contents: Bytes, at: Closed) -> Result<Restore> {
        let request = v1::BeginRestoreRequest { contents, at: at.into_wire() };
        let lease = rpcs::begin_restore(&self.pool, request).await?;
        Ok(Restore { client: self.clone(), lease: lease.id, chunks: 0, pin: self.keep(lease)? })
    }
}

impl Restore {
    /// Loads the next chunk. Give it all those of the backup and of the ones that it adds to, in
    /// the order in which they were made.
    pub async fn load(&mut self, chunk: Bytes) -> Result<()> {
        self.chunks += 1;
        let request = v1::RestoreChunkRequest { lease: self.lease, number: self.chunks, chunk };
        rpcs::restore_chunk(&self.client.pool, request).await.map(drop)
    }

    /// Puts the restored caches and snapshots in place.
    pub async fn finish(&self) -> Result<()> {
        rpcs::finish_restore(&self.client.pool, v1::LeaseRequest { id: self.lease }).await.map(drop)
    }

    /// Ends it at once. Unless it was finished, the cluster is empty again.
    pub async fn close(self) {
        self.pin.release().await;
    }
}
