//! Pub/sub across the cluster, keyspace notifications, and waking blocked clients.
//!
//! A message goes straight to every node that answers, so it needs no quorum and arrives at most once.
//! Each replica makes the notifications for its own node's subscribers as it applies the log. A shard's
//! leader also sends them to the nodes that have no replica.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use asof_core::meta::{Command, Group};
use asof_core::shard::Notice;
use asof_core::{CollectionType, Result, ShardId, database_number};
use asof_format::peer::{Audience, CountReceivers, Deliver, ListAudiences, Message, Topic};
use bytes::Bytes;
use tokio::sync::mpsc;

use crate::messaging::{Subscriber, Subscriptions, Waiter, Waiters};
use crate::routing::MetaClient;

/// How many applied entries may wait for their notices to be passed on.
const NOTICE_BACKLOG: usize = 1 << 16;
/// How often a blocked client looks at its keys if it is not woken, with replicas here and without.
const PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE_ELSEWHERE: Duration = Duration::from_millis(50);

pub struct Messenger {
    meta: Arc<MetaClient>,
    pub(crate) subscriptions: Arc<Subscriptions>,
    waiters: Arc<Waiters>,
}

impl Messenger {
    pub(crate) fn start(meta: Arc<MetaClient>) -> Arc<Self> {
        let (totals, (sender, notices)) =
            (meta.locator.replicas.proposer.totals.clone(), mpsc::channel(NOTICE_BACKLOG));
        _ = totals.notices.sender.set(sender);
        let messenger = Arc::new(Self {
            meta,
            subscriptions: Arc::default(),
            waiters: Waiters::new(totals).into(),
        });
        let life = &messenger.meta.locator.env.life;
        life.spawn(messenger.clone().pass_on(notices));
        life.spawn(messenger.clone().follow_setting());
        messenger
    }

    /// `cut_off` is called if the subscriber falls too far behind.
    pub fn subscriber(
        &self,
        cache: &str,
        may_see: impl Fn(&str) -> bool + Send + Sync + 'static,
        cut_off: impl Fn() + Send + Sync + 'static,
    ) -> Subscriber {
        self.subscriptions.open(cache.into(), Box::new(may_see), Box::new(cut_off))
    }

    /// Returns how many subscriptions have received it, on all nodes.
    pub async fn publish(&self, message: Message) -> u64 {
        let here = self.subscriptions.deliver(message.clone());
        here + self
            .meta
            .locator
            .ask_others(|_| Some(Deliver(vec![message.clone()])))
            .await
            .iter()
            .sum::<u64>()
    }

    /// How many subscriptions would receive it.
    pub async fn count_receivers(&self, message: Message) -> u64 {
        let others = self.meta.locator.ask_others(|_| Some(CountReceivers(message.clone()))).await;
        self.subscriptions.count_receivers(&message) + others.iter().sum::<u64>()
    }

    /// The subscriptions of all nodes.
    pub async fn audiences(&self) -> Vec<Audience> {
        let others = self.meta.locator.ask_others(|_| Some(ListAudiences)).await;
        self.subscriptions.audiences().into_iter().chain(others.into_iter().flatten()).collect()
    }

    /// Queues for the members of some keys. Look at the keys after this, and then at each turn.
    pub async fn wait_for(
        &self,
        cache: &str,
        keys: &[Bytes],
        kind: CollectionType,
    ) -> Result<Waiter> {
        let (cache, replicas) = (self.meta.live_cache(cache).await?, &self.meta.locator.replicas);
        let are_here = keys.iter().all(|key| replicas.get(replicas.meta.shard_of(key)).is_some());
        let keys = keys.iter().map(|key| (cache, key.clone())).collect();
        Ok(self.waiters.join(keys, kind, if are_here { PATIENCE } else { PATIENCE_ELSEWHERE }))
    }

    pub fn blocked_clients(&self) -> usize {
        self.waiters.count()
    }

    /// The letters of `notify-keyspace-events`, with `A` spelled out.
    pub fn notified_classes(&self) -> String {
        self.meta.read().notified_classes.clone()
    }

    pub async fn set_notified_classes(&self, classes: String, actor: &str) -> Result<()> {
        self.meta.locator.env.check_upgraded("keyspace notifications")?;
        if classes != self.notified_classes() {
            self.meta.commit(actor, Command::Notify { classes }).await?;
            self.apply_setting();
            // A tick takes long enough for the other nodes to have heard of it.
            _ = self.meta.tick().await;
        }
        Ok(())
    }

    fn apply_setting(&self) {
        let is_on = self.meta.read().notified_classes.contains(['K', 'E']);
        self.meta.locator.replicas.proposer.totals.notices.wants_events.store(is_on, SeqCst);
    }

    async fn follow_setting(self: Arc<Self>) {
        loop {
            let change = self.meta.cell().next_change();
            self.apply_setting();
            change.await;
        }
    }

    async fn pass_on(self: Arc<Self>, mut notices: mpsc::Receiver<(ShardId, Vec<Notice>)>) {
        let locator = &self.meta.locator;
        while let Some((shard, notices)) = notices.recv().await {
            if self.waiters.count() > 0 {
                notices.iter().for_each(|notice| self.waiters.wake(notice.cache, &notice.key));
            }
            let group = Group::Shard(shard);
            let (messages, without_replica) = {
                let meta = self.meta.read();
                let holds = |node| {
                    meta.roster.placements.get(&group).is_some_and(|it| it.holders.contains(node))
                };
                let others = meta.roster.members.keys().filter(|node| !holds(node));
                let others = Vec::from_iter(
                    others.filter(|_| locator.replicas.leaders.is_me(group)).copied(),
                );
                let is_wanted = !others.is_empty() || !self.subscriptions.is_empty();
                let of = |notice: &Notice| {
                    let cache = meta.catalog.cache(notice.cache).filter(|_| is_wanted);
                    cache.map(|cache| notifications(notice, &cache.name, &meta.notified_classes))
                };
                (Vec::from_iter(notices.iter().filter_map(of).flatten()), others)
            };
            if !messages.is_empty() && !without_replica.is_empty() {
                locator
                    .ask_others(|node| {
                        without_replica.contains(&node).then(|| Deliver(messages.clone()))
                    })
                    .await;
            }
            messages.into_iter().for_each(|message| _ = self.subscriptions.deliver(message));
        }
    }
}

/// A cache that is no numbered database stands in a channel by its name.
fn notifications(Notice { key, events, .. }: &Notice, cache: &str, classes: &str) -> Vec<Message> {
    let database = database_number(cache).map_or_else(|| cache.into(), |number| number.to_string());
    let (mut messages, is_on) = (Vec::new(), |class| classes.as_bytes().contains(&class));
    for (event, _) in
        events.iter().flatten().filter_map(|it| it.describe()).filter(|it| is_on(it.1))
    {
        let event = Bytes::from(event);
        for (class, family, subject, payload) in
            [(b'K', "keyspace", key, &event), (b'E', "keyevent", &event, key)]
        {
            if is_on(class) {
                let channel =
                    [format!("__{family}@{database}__:").as_bytes(), subject].concat().into();
                messages.push(Message {
                    topic: Topic::Channel,
                    channel,
                    payload: payload.clone(),
                    cache: cache.into(),
                });
            }
        }
    }
    messages
}
