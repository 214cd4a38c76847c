//! Keeps the node's picture of its peers current, from meta and from their pongs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::node::Host;

/// A node that was removed stays this long, to tell whoever removed it through it that it is done.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) async fn follow_meta(host: Arc<Host>) {
    let mut changes = host.meta.changes();
    let mut addresses = BTreeMap::new();
    let mut read_time = host.meta.read().timeline.read_time();
    loop {
        {
            let meta = host.meta.read();
            if std::mem::replace(&mut read_time, meta.timeline.read_time()) < read_time {
                host.clock.note_moved();
            }
            let members = &meta.roster.members;
            for (&id, member) in members {
                // A peer's own word on its address stands until meta has something newer to say.
                let known = addresses.insert(id, member.address.clone());
                let moved = known.is_some_and(|known| known != member.address);
                host.peers.learn(id, &member.address, moved);
            }
            if meta.is_founded() && *changes.borrow() >= host.admission.joined_at {
                addresses.retain(|id, _| members.contains_key(id));
                host.peers.prune(|id| members.contains_key(&id));
            }
            host.governor
                .note_peers_full(members.iter().any(|(&id, m)| id != host.id && m.full.is_some()));
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

pub(super) async fn follow_pongs(host: Arc<Host>) {
    loop {
        host.peers.heard.notified().await;
        for pong in host.peers.contacts().into_iter().map(|contact| contact.pong) {
            for (group, leadership) in pong.leads {
                if leadership.term > host.leadership(group).term
                    || host.leadership(group).leader.is_none()
                {
                    host.note_leadership(group, leadership);
                    host.leaders_changed.notify_waiters();
                }
            }
            let (applied, is_member) = pong.meta;
            if !is_member && applied >= host.admission.joined_at {
                host.removed.store(true, Relaxed);
                tokio::time::sleep(FAREWELL).await;
                host.fail(format!(
                    "{} has been removed from its cluster; to bring it back, start it on an empty \
                     folder with --join",
                    host.admission.name
                ));
            }
        }
    }
}
