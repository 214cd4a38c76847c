//! The requests that ask who wrote what.

use asof_core::Role::Read;
use asof_core::{Authors, Authorship, Blame, BlamedField, Log, LogPage, Result, limits};

use super::access::Target::Cache;
use super::caller::Caller;
use super::caller::Effect::Reads;

impl Caller {
    pub(crate) async fn log(&self, cache: &str, log: Log) -> Result<LogPage> {
        let work = self.node().reader().log(cache, Log { by: self.resolve_by(log.by), ..log });
        self.run(("log", Read, Cache(cache), Reads), Ok(()), work).await
    }

    pub(crate) async fn authors(&self, cache: &str, authors: Authors) -> Result<Authorship> {
        let work = self.node().reader().authors(cache, authors);
        self.run(("authors", Read, Cache(cache), Reads), Ok(()), work).await
    }

    pub(crate) async fn blame(&self, cache: &str, blame: Blame) -> Result<Vec<BlamedField>> {
        let within = limits::check_key(blame.key.len());
        let work = self.node().reader().blame(cache, blame);
        self.run(("blame", Read, Cache(cache), Reads), within, work).await
    }
}
