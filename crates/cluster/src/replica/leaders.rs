//! The leader of each group, as last seen by this node.

use std::sync::Arc;

use asof_core::NodeId;
use asof_core::meta::Group;
use asof_format::peer::Leadership;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::consensus::RaftGroup;
use crate::env::Env;

pub(crate) struct Leaders {
    env: Arc<Env>,
    meta: Mutex<Leadership>,
    shards: Vec<Mutex<Leadership>>,
    changed: Notify,
}

impl Leaders {
    pub(crate) fn new(env: Arc<Env>) -> Self {
        let shards = env.shards().map(|_| Mutex::default()).collect();
        Self { env, meta: Mutex::default(), shards, changed: Notify::new() }
    }

    fn slot(&self, group: Group) -> Option<&Mutex<Leadership>> {
        match group {
            Group::Meta => Some(&self.meta),
            Group::Shard(shard) => self.shards.get(usize::from(shard.0)),
        }
    }

    pub(crate) fn get(&self, group: Group) -> Leadership {
        self.slot(group).map(|slot| *slot.lock()).unwrap_or_default()
    }

    pub(crate) fn of(&self, group: Group) -> Option<NodeId> {
        self.get(group).leader
    }

    pub(crate) fn is_me(&self, group: Group) -> bool {
        self.of(group) == Some(self.env.id)
    }

    /// Waits until this node leads a group or, if `leading` is false, until it does not.
    pub(crate) async fn until(&self, group: Group, leading: bool) {
        loop {
            let changed = self.changed.notified();
            if self.is_me(group) == leading {
                return;
            }
            changed.await;
        }
    }

    /// Records a group's leader, unless a later term is already known.
    pub(crate) fn note(&self, group: Group, news: Leadership) {
        if let Some(mut known) = self.slot(group).map(Mutex::lock)
            && news.term >= known.term
        {
            *known = news;
        }
        self.changed.notify_waiters();
    }

    /// Tracks a group's leader for as long as its replica runs.
    pub(crate) fn follow(self: &Arc<Self>, raft: Arc<RaftGroup>) {
        let leaders = self.clone();
        self.env.life.spawn(async move {
            let (env, group) = (&leaders.env, raft.group);
            let mut last = Leadership::default();
            let changed = |news: Leadership| {
                if news != last && news.leader == Some(env.id) {
                    tracing::info!("{} leads {group} in term {}", env.name(), news.term);
                }
                last = news;
                leaders.note(group, news);
            };
            if let Some(why) = raft.follow(changed).await {
                env.life.fail(why);
            }
        });
    }
}
