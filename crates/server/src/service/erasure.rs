//! The requests that erase keys.

use asof_core::Role::Admin;
use asof_core::{Confirmations, Erase, Receipt, Result};

use super::access::Target::{Cache, Nothing};
use super::caller::Caller;
use super::caller::Effect::{Changes, Reads};

impl Caller {
    pub(crate) async fn erase(&self, cache: &str, erase: Erase) -> Result<Receipt> {
        let (within, effect) = (erase.check_limits(), if erase.dry_run { Reads } else { Changes });
        let work = Box::pin(self.node().eraser().erase(cache, erase, self.requester()));
        self.run(("erase", Admin, Cache(cache), effect), within, work).await
    }

    pub(crate) async fn confirm_erasure(&self, erasure: u64) -> Result<Confirmations> {
        let work = self.node().eraser().confirmations(erasure);
        self.run(("erase", Admin, Nothing, Reads), Ok(()), work).await
    }
}
