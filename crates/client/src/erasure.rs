//! The requests that erase keys.

use asof_api::{Wire, v1};
use asof_types::{Confirmations, Erase, Receipt, Result};

use crate::client::Client;
use crate::rpcs;

impl Client {
    /// Removes keys with all their versions, from every epoch. This cannot be undone. The nodes go
    /// on to rewrite their files, which [`Client::confirm_erasure`] follows.
    pub async fn erase(&self, cache: &str, erase: Erase) -> Result<Receipt> {
        erase.check_limits()?;
        let request = v1::EraseRequest { cache: cache.into(), ..erase.into_wire() };
        Wire::from_wire(rpcs::erase(&self.pool, request).await?)
    }

    /// Tells which nodes have rewritten their files. It waits a few seconds for the others.
    pub async fn confirm_erasure(&self, erasure: u64) -> Result<Confirmations> {
        Wire::from_wire(
            rpcs::confirm_erasure(&self.pool, v1::ConfirmErasureRequest { erasure }).await?,
        )
    }
}
