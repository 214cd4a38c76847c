//! The requests that ask who wrote what.

use asof_api::{Wire, v1};
use asof_types::{Authors, Authorship, Blame, BlamedField, Log, LogPage, Result, limits};

use crate::client::Client;
use crate::rpcs;

impl Client {
    /// Lists a cache's changesets, newest first.
    pub async fn log(&self, cache: &str, log: Log) -> Result<LogPage> {
        let request = v1::LogRequest { cache: cache.into(), ..log.into_wire() };
        Wire::from_wire(rpcs::log(&self.pool, request).await?)
    }

    /// Counts a cache's writes by who made them.
    pub async fn authors(&self, cache: &str, authors: Authors) -> Result<Authorship> {
        let request = v1::AuthorsRequest { cache: cache.into(), ..authors.into_wire() };
        Wire::from_wire(rpcs::authors(&self.pool, request).await?)
    }

    /// Finds the version that last changed each field of a value.
    pub async fn blame(&self, cache: &str, blame: Blame) -> Result<Vec<BlamedField>> {
        limits::check_key(blame.key.len())?;
        let request = v1::BlameRequest { cache: cache.into(), ..blame.into_wire() };
        Wire::from_wire(rpcs::blame(&self.pool, request).await?.fields)
    }
}
