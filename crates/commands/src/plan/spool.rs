//! A plan's writes, split into batches and stored in a temporary file.

use std::collections::VecDeque;
use std::io::{self, Read, Seek, Write};
use std::mem;

use asof_client::{Op, limits};
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use super::Change;
use crate::Result;
use crate::blocking::{blocking, no_scratch};

/// The batch size for a plan that is too large to be atomic. Small batches hold their locks, and
/// delay the clock, for less time.
const SMALL_OPS: usize = 10_000;
const SMALL_BYTES: usize = 4 << 20;
/// The spool stays in memory up to this size.
const IN_MEMORY: usize = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Step {
    pub(super) op: Op,
    pub(super) change: Change,
}

#[derive(Debug, Default)]
pub(super) struct Spool {
    open: Vec<Step>,
    open_bytes: usize,
    file: Option<SpooledTempFile>,
    /// The encoded length of each batch that is still in the file.
    lengths: VecDeque<usize>,
}

impl Spool {
    pub(super) fn batches(&self) -> usize {
        self.lengths.len()
    }

    pub(super) async fn push(&mut self, step: Step) -> Result<()> {
        let (ops, bytes) = match self.batches() {
            0 => (limits::BATCH_OPS, limits::BATCH_BYTES),
            _ => (SMALL_OPS, SMALL_BYTES),
        };
        if self.open.len() == ops || self.open_bytes + step.op.size() > bytes {
            for batch in small_batches(mem::take(&mut self.open)) {
                self.park(batch).await?;
            }
            self.open_bytes = 0;
        }
        self.open_bytes += step.op.size();
        self.open.push(step);
        Ok(())
    }

    /// Writes the last batch, and rewinds for reading.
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

    async fn park(&mut self, batch: Vec<Step>) -> Result<()> {
        let length = self.with_file(move |file| {
            let encoded = postcard::to_stdvec(&batch).map_err(io::Error::other)?;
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

fn small_batches(steps: Vec<Step>) -> Vec<Vec<Step>> {
    let (mut batches, mut bytes) = (Vec::<Vec<Step>>::new(), 0);
    for step in steps {
        bytes += step.op.size();
        match batches.last_mut() {
            Some(batch) if batch.len() < SMALL_OPS && bytes <= SMALL_BYTES => batch.push(step),
            _ => {
                bytes = step.op.size();
                batches.push(vec![step]);
            }
        }
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn batch_sizes(steps: usize) -> Vec<usize> {
        let (mut spool, mut sizes) = (Spool::default(), Vec::new());
        for _ in 0..steps {
            spool.push(Step { op: Op::delete("k"), change: Change::Removed }).await.unwrap();
        }
        spool.seal().await.unwrap();
        while let Some(batch) = spool.next().await.unwrap() {
            sizes.push(batch.len());
        }
        sizes
    }

    #[tokio::test]
    async fn a_plan_is_one_batch_right_up_to_the_limit() {
        assert_eq!(batch_sizes(0).await, [0; 0]);
        assert_eq!(batch_sizes(100_000).await, [100_000]);
        assert_eq!(batch_sizes(100_001).await, [[10_000; 10].as_slice(), &[1]].concat());
    }
}
