//! The requests that keep data safe: undos, backups and restores.

use asof_core::Role::{Admin, Write};
use asof_core::{BackupPart, Closed, Epoch, Lease, LeaseId, Result};
use futures_util::stream::BoxStream;

use super::access::Target::{Cache, Cluster};
use super::caller::Effect::{Changes, Reads};
use super::caller::{Caller, NOTE_BYTES};

impl Caller {
    pub(crate) async fn prepare_undo(&self, cache: &str, bytes: u64) -> Result<Lease> {
        let work = self.node().undos().prepare(cache, bytes, self.name());
        self.run(("prepare_undo", Write, Cache(cache), Reads), Ok(()), work).await
    }

    pub(crate) async fn keep_undo(&self, cache: &str, before: Epoch, after: Epoch) -> Result<()> {
        self.run(
            ("keep_undo", Write, Cache(cache), Changes),
            Ok(()),
            self.node().undos().keep(cache, before, after),
        )
        .await
    }

    pub(crate) async fn hold_history(&self, after: Epoch) -> Result<Lease> {
        let work = self.node().moments().hold_history(after, self.name());
        self.run(("backup", Admin, Cluster, Reads), Ok(()), work).await
    }

    pub(crate) async fn backup(
        &self,
        at: Epoch,
        previous: &[u8],
        full: bool,
    ) -> Result<BoxStream<'static, Result<BackupPart>>> {
        let work = self.stream(self.node().reader().backup(at, previous, full));
        self.run(("backup", Admin, Cluster, Reads), Ok(()), work).await
    }

    pub(crate) async fn record_backup(&self, at: Closed, mut place: String) -> Result<()> {
        place.truncate(place.floor_char_boundary(NOTE_BYTES));
        let work = self.node().reader().record_backup(at, place, self.name());
        self.run(("backup", Admin, Cluster, Changes), Ok(()), work).await
    }

    pub(crate) async fn begin_restore(&self, contents: &[u8], at: Closed) -> Result<Lease> {
        let work = self.node().restorer().begin(contents, at, self.name());
        self.run(("restore", Admin, Cluster, Changes), Ok(()), work).await
    }

    pub(crate) async fn restore_chunk(
        &self,
        lease: LeaseId,
        number: u64,
        chunk: &[u8],
    ) -> Result<()> {
        self.run(
            ("restore", Admin, Cluster, Changes),
            Ok(()),
            self.node().restorer().load(lease, number, chunk),
        )
        .await
    }

    pub(crate) async fn finish_restore(&self, lease: LeaseId) -> Result<()> {
        self.run(
            ("restore", Admin, Cluster, Changes),
            Ok(()),
            self.node().restorer().finish(lease, self.name()),
        )
        .await
    }
}
