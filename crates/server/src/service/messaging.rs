//! A caller's messages, subscriptions and blocked pops.
//!
//! A token that is limited to some caches gets only the messages that were sent from those.

use asof_cluster::{Audience, Message, Subscriber, Waiter};
use asof_core::Role::{Admin, Read, Write};
use asof_core::{CollectionType, Result, limits};
use bytes::Bytes;

use super::access::Target::{Cache, Cluster, Nothing};
use super::caller::Caller;
use super::caller::Effect::{Changes, Reads};

impl Caller {
    pub(crate) fn check_message(&self, message: &Message) -> Result<()> {
        self.identity.require(Write, Cache(&message.cache), "publish")?;
        limits::check_key(message.channel.len()).and(limits::check_value(message.payload.len()))
    }

    pub(crate) async fn send_message(&self, message: Message) -> Result<u64> {
        let allowed = self.check_message(&message);
        let work = async { Ok(self.node().messenger().publish(message).await) };
        self.run(("send_message", Write, Nothing, Changes), allowed, work).await
    }

    pub(crate) async fn count_receivers(&self, message: Message) -> u64 {
        self.node().messenger().count_receivers(message).await
    }

    /// The connection is closed if it falls behind, or its token is changed.
    pub(crate) fn subscriber(&self, cache: &str) -> Subscriber {
        let (recorder, identity) = (self.service.recorder.clone(), self.identity.clone());
        let id = identity.connection.id;
        let close = move || _ = recorder.connections.kill(&[id]);
        let cut_off = close.clone();
        let may_see = move |cache: &str| {
            let is_revoked =
                identity.grant.as_ref().is_some_and(|grant| grant.revoked.is_cancelled());
            is_revoked.then(&close).is_none() && identity.may_use(cache)
        };
        self.node().messenger().subscriber(cache, may_see, cut_off)
    }

    pub(crate) async fn audiences(&self) -> Vec<Audience> {
        let mut audiences = self.node().messenger().audiences().await;
        audiences.retain(|audience| self.identity.may_use(&audience.cache));
        audiences
    }

    pub(crate) async fn wait_for(
        &self,
        cache: &str,
        keys: &[Bytes],
        kind: CollectionType,
    ) -> Result<Waiter> {
        let work = self.node().messenger().wait_for(cache, keys, kind);
        self.run(("wait_for", Read, Cache(cache), Reads), Ok(()), work).await
    }

    pub(crate) fn notified_classes(&self) -> String {
        self.node().messenger().notified_classes()
    }

    /// Frameworks turn on what they need as they start, so a writer may add classes. Only an admin can
    /// take away those that others may rely on.
    pub(crate) async fn set_notified_classes(&self, mut classes: String) -> Result<()> {
        if self.identity.require(Admin, Cluster, "").is_err() {
            classes += &self.notified_classes();
        }
        let mut letters = Vec::from_iter(classes.chars());
        letters.sort_unstable();
        letters.dedup();
        let work = self
            .node()
            .messenger()
            .set_notified_classes(letters.into_iter().collect(), self.name());
        self.run(("config set", Write, Nothing, Changes), Ok(()), work).await
    }
}
