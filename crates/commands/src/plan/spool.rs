//! A plan's writes, split into chunks and stored in a temporary file.

use std::collections::VecDeque;
use std::io::{self, Read, Seek, Write};
use std::mem;

use asof_client::Op;
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use super::Change;
use crate::Result;
use crate::blocking::{blocking, no_scratch};

/// The size of a chunk. Staging one holds up each shard for about a millisecond.
const CHUNK_OPS: usize = 10_000;
const CHUNK_BYTES: usize = 4 << 20;
/// The spool stays in memory up to this size.
const IN_MEMORY: usize = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Step {
    pub(super) op: Op,
    /// `None` for a row that is as wanted already. Only a staged load needs it.
    pub(super) change: Option<Change>,
}

#[derive(Debug, Default)]
pub(super) struct Spool {
    open: Vec<Step>,
    open_bytes: usize,
    file: Option<SpooledTempFile>,
    /// The encoded length of each chunk that is still in the file.
    lengths: VecDeque<usize>,
}

impl Spool {
    pub(super) async fn push(&mut self, step: Step) -> Result<()> {
        if self.open.len() == CHUNK_OPS || self.open_bytes >= CHUNK_BYTES {
            let chunk = mem::take(&mut self.open);
            self.park(chunk).await?;
            self.open_bytes = 0;
        }
        self.open_bytes += step.op.size();
        self.open.push(step);
        Ok(())
    }

    /// Writes the last chunk, and rewinds for reading.
    pub(super) async fn seal(&mut self) -> Result<()> {
        let last = mem::take(&mut self.open);
        if !last.is_empty() {
            self.park(last).await?;
        }
        self.with_file(Seek::rewind).await
    }

    pub(super) async fn next(&mut self) -> Result<Option<Vec<Step>>> {
        let Some(length) = self.lengths.pop_front() else { return Ok(None) };
        self.with_file(move |file| {
            let mut encoded = vec![0; length];
            file.read_exact(&mut encoded)?;
            postcard::from_bytes(&encoded).map(Some).map_err(io::Error::other)
        })
        .await
    }

    async fn park(&mut self, chunk: Vec<Step>) -> Result<()> {
        let length = self.with_file(move |file| {
            let encoded = postcard::to_stdvec(&chunk).map_err(io::Error::other)?;
            file.write_all(&encoded).map(|()| encoded.len())
        });
        let length = length.await?;
        self.lengths.push_back(length);
        Ok(())
    }

    async fn with_file<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut SpooledTempFile) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut file = self.file.take().unwrap_or_else(|| SpooledTempFile::new(IN_MEMORY));
        let (done, file) =
            blocking(move || Ok((work(&mut file).map_err(no_scratch)?, file))).await?;
        self.file = Some(file);
        Ok(done)
    }
}
