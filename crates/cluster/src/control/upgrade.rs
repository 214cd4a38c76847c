//! Moves the cluster to the newest format, once every member runs a release that knows it.

use std::sync::Arc;

use asof_core::FormatVersion;
use asof_core::meta::{Command, Group};
use asof_format::peer::MetaCall;

use crate::routing::MetaClient;
use crate::rpc::PING_INTERVAL;

pub(crate) async fn upgrade_when_all_can(meta: Arc<MetaClient>) {
    let locator = &meta.locator;
    let (env, newest) = (&locator.env, FormatVersion::NEWEST);
    let all_can = || {
        let meta = meta.read();
        let mut others = meta.roster.members.keys().filter(|&&id| id != env.id);
        meta.is_founded() && others.all(|&id| locator.peers.version_of(id) == Some(newest))
    };
    while meta.read().version < newest {
        // A new leader must first apply the log, so that it knows every member.
        if locator.replicas.leaders.is_me(Group::Meta)
            && meta.answer(MetaCall::Confirm).await.is_ok()
            && all_can()
        {
            env.raise_version(newest);
            let upgrade =
                MetaCall::Submit { actor: env.name().into(), command: Command::Upgrade(newest) };
            if meta.answer(upgrade).await.is_ok() {
                return tracing::info!("the cluster has moved to format {newest}");
            }
        }
        tokio::select! {
            biased;
            () = tokio::time::sleep(PING_INTERVAL) => {}
            () = locator.replicas.leaders.until(Group::Meta, true), if !locator.replicas.leaders.is_me(Group::Meta) => {}
        }
    }
}
