//! Keeps this node's view of its peers current: from meta, from ping replies, and by dialing the
//! `--join` addresses to find peers whose address has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, sleep_until, timeout};

use crate::env::Env;
use crate::memory::MemoryBudget;
use crate::routing::MetaClient;
use crate::rpc::{Link, PING_INTERVAL, Peers};

/// How long a removed node keeps running, so that it can finish answering the removal request if
/// that came through this node.
const REMOVAL_GRACE: Duration = Duration::from_secs(2);

pub(crate) struct PeerTracker {
    pub(crate) env: Arc<Env>,
    pub(crate) meta: Arc<MetaClient>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) budget: Arc<MemoryBudget>,
}

impl PeerTracker {
    pub(crate) async fn run(self) {
        tokio::join!(self.follow_meta(), self.follow_pongs(), self.dial_seeds_while_any_is_down());
    }

    async fn follow_meta(&self) {
        let mut addresses = BTreeMap::new();
        let mut read_time = self.meta.read().timeline.read_time();
        loop {
            let applied = self.meta.cell().applied();
            {
                let meta = self.meta.read();
                if std::mem::replace(&mut read_time, meta.timeline.read_time()) < read_time {
                    self.meta.clock.note_moved();
                }
                let members = &meta.roster.members;
                for (&id, member) in members {
                    // An address that a peer reported itself is kept until meta's entry changes.
                    let known = addresses.insert(id, member.address.clone());
                    let moved = known.is_some_and(|known| known != member.address);
                    self.peers.learn(id, &member.address, moved);
                }
                if meta.is_founded() && applied >= self.env.admission.joined_at {
                    addresses.retain(|id, _| members.contains_key(id));
                    self.peers.prune(|id| members.contains_key(&id));
                }
                let is_full =
                    members.iter().any(|(&id, member)| id != self.env.id && member.full.is_some());
                self.budget.shedding.a_peer_is_full.store(is_full, Relaxed);
            }
            self.meta.cell().until_applied(applied + 1).await;
        }
    }

    async fn follow_pongs(&self) {
        let leaders = &self.meta.locator.replicas.leaders;
        loop {
            // With no pong at all, what a peer that has gone said last must still be forgotten.
            _ = timeout(8 * PING_INTERVAL, self.peers.heard.notified()).await;
            let contacts = self.peers.contacts();
            let full = contacts.values().flat_map(|contact| contact.pong.full_caches.clone());
            self.budget.shedding.full_caches.set_from_peers(full.collect());
            for pong in contacts.into_values().map(|contact| contact.pong) {
                for (group, news) in pong.leads {
                    let known = leaders.get(group);
                    if news.term > known.term || known.leader.is_none() {
                        leaders.note(group, news);
                    }
                }
                if !pong.is_member && pong.meta_applied >= self.env.admission.joined_at {
                    self.env.life.note_removed();
                    sleep(REMOVAL_GRACE).await;
                    self.env.life.fail(format!(
                        "{} has been removed from its cluster; to bring it back, start it on an \
                         empty folder with --join",
                        self.env.name()
                    ));
                }
            }
        }
    }

    /// After a restart every member may have a new address, so all those in meta are stale. A node
    /// at a `--join` address learns this node's address from the connection, and connects back.
    async fn dial_seeds_while_any_is_down(&self) {
        let options = &self.env.options;
        let others: Vec<_> =
            options.join.iter().filter(|&address| *address != options.address).collect();
        if others.is_empty() {
            return;
        }
        loop {
            sleep_until(self.env.beat(2 * PING_INTERVAL)).await;
            let is_complete = {
                let meta = self.meta.read();
                meta.is_founded() && meta.roster.members.keys().all(|&id| self.peers.is_up(id))
            };
            if !is_complete {
                let caller = self.peers.caller();
                join_all(others.iter().map(|address| Link::open(&caller, address, None))).await;
            }
        }
    }
}
