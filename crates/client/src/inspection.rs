//! The requests that ask where the memory is, and what the clients are doing.

use asof_api::{Wire, error_of, v1};
use asof_types::{ClientList, Error, KeyTree, Result, SlowLog, Top, TopKeys, TreeLevel};
use tokio::time::timeout;

use crate::client::Client;
use crate::rpcs;

impl Client {
    /// Adds up one level of a cache's key tree. While that takes, `progress` is told how many keys
    /// have been counted, and how many there are if that is known.
    pub async fn key_tree(
        &self,
        cache: &str,
        tree: KeyTree,
        mut progress: impl FnMut(u64, Option<u64>),
    ) -> Result<TreeLevel> {
        let request = v1::KeyTreeRequest { cache: cache.into(), ..tree.into_wire() };
        let mut reports = rpcs::key_tree(&self.pool, request).await?;
        let lost = || Error::Unavailable("lost the node that was adding up the keys".into());
        loop {
            let report = timeout(self.pool.options.timeout, reports.message()).await;
            let report = report.map_err(|_| lost())?;
            let report = report.map_err(|status| error_of(&status).unwrap_or_else(lost))?;
            match TreeLevel::from_wire(report.ok_or_else(lost)?)? {
                level if level.is_complete => return Ok(level),
                TreeLevel { counted, total, .. } => progress(counted, total),
            }
        }
    }

    /// Finds the hottest or the largest keys of a cache.
    pub async fn top(&self, cache: &str, top: Top) -> Result<TopKeys> {
        let request = v1::TopRequest { cache: cache.into(), ..top.into_wire() };
        Wire::from_wire(rpcs::top(&self.pool, request).await?)
    }

    /// Lists the connections of every node. Only an admin sees those of other tokens.
    pub async fn clients(&self) -> Result<ClientList> {
        Wire::from_wire(rpcs::list_clients(&self.pool, v1::Empty {}).await?)
    }

    /// Closes a connection, on whichever node has it. Its client may connect again.
    pub async fn kill_client(&self, id: u64) -> Result<()> {
        rpcs::kill_client(&self.pool, v1::KillClientRequest { id }).await.map(drop)
    }

    /// Lists the latest slow requests of every node. Only an admin sees those of other tokens.
    pub async fn slow_log(&self) -> Result<SlowLog> {
        Wire::from_wire(rpcs::slow_log(&self.pool, v1::Empty {}).await?)
    }
}
