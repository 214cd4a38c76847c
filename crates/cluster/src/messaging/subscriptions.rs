//! Who on this node subscribes to what, and the messages that each has yet to take.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use asof_core::glob;
use asof_format::peer::{Audience, Message, Topic};
use bytes::Bytes;
use futures_util::task::AtomicWaker;
use parking_lot::{Mutex, RwLock};

/// A subscriber is cut off once it is this many bytes behind.
const BACKLOG_BYTES: usize = 32 << 20;
/// While all of them together are this far behind, a thirty-second of that is enough.
const ALL_BACKLOGS_BYTES: usize = 128 << 20;
const DELIVERY_BYTES: usize = size_of::<Delivery>() + size_of::<Message>();

/// A message, and the subscription that it has matched.
pub struct Delivery {
    pub message: Arc<Message>,
    pub pattern: Option<Bytes>,
}

impl Delivery {
    fn size(&self) -> usize {
        DELIVERY_BYTES + self.message.channel.len() + self.message.payload.len()
    }
}

struct Inbox {
    cache: String,
    /// Whether it may see the messages that were sent from a cache.
    may_see: Box<dyn Fn(&str) -> bool + Send + Sync>,
    cut_off: Box<dyn Fn() + Send + Sync>,
    /// Its messages and their bytes, or `None` once it is cut off.
    backlog: Mutex<Option<(VecDeque<Delivery>, usize)>>,
    waker: AtomicWaker,
}

type Inboxes = BTreeMap<usize, Arc<Inbox>>;

#[derive(Default)]
pub(crate) struct Subscriptions {
    /// One map for each [`Topic`].
    topics: RwLock<[HashMap<Bytes, Inboxes>; 3]>,
    backlogs: AtomicUsize,
    next_id: AtomicUsize,
}

/// One connection's subscriptions. They end when it is dropped.
pub struct Subscriber {
    all: Arc<Subscriptions>,
    id: usize,
    inbox: Arc<Inbox>,
    names: [BTreeSet<Bytes>; 3],
}

impl Subscriptions {
    pub(crate) fn open(
        self: &Arc<Self>,
        cache: String,
        may_see: Box<dyn Fn(&str) -> bool + Send + Sync>,
        cut_off: Box<dyn Fn() + Send + Sync>,
    ) -> Subscriber {
        let (backlog, waker) = (Mutex::new(Some(Default::default())), AtomicWaker::new());
        let inbox = Arc::new(Inbox { cache, may_see, cut_off, backlog, waker });
        Subscriber {
            all: self.clone(),
            id: self.next_id.fetch_add(1, Relaxed),
            inbox,
            names: Default::default(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.topics.read().iter().all(HashMap::is_empty)
    }

    /// Returns how many subscriptions have received it.
    pub(crate) fn deliver(&self, message: Message) -> u64 {
        let message = Arc::new(message);
        self.visit(&message, |inbox, pattern| {
            self.push(inbox, Delivery { message: message.clone(), pattern: pattern.cloned() })
        })
    }

    pub(crate) fn count_receivers(&self, message: &Message) -> u64 {
        self.visit(message, |_, _| ())
    }

    fn visit(&self, message: &Message, each: impl Fn(&Inbox, Option<&Bytes>)) -> u64 {
        let (topics, mut received) = (self.topics.read(), 0);
        let exact =
            topics[message.topic as usize].get(&message.channel).map(|inboxes| (None, inboxes));
        let patterns = topics[Topic::Pattern as usize].iter().filter(|(pattern, _)| {
            message.topic == Topic::Channel && glob::matches(pattern, &message.channel)
        });
        for (pattern, inboxes) in
            exact.into_iter().chain(patterns.map(|(it, inboxes)| (Some(it), inboxes)))
        {
            for inbox in inboxes.values().filter(|inbox| (inbox.may_see)(&message.cache)) {
                each(inbox, pattern);
                received += 1;
            }
        }
        received
    }

    fn push(&self, inbox: &Inbox, delivery: Delivery) {
        let mut backlog = inbox.backlog.lock();
        let Some((deliveries, bytes)) = &mut *backlog else { return };
        let is_crowded = self.backlogs.load(Relaxed) > ALL_BACKLOGS_BYTES;
        if *bytes > if is_crowded { BACKLOG_BYTES / 32 } else { BACKLOG_BYTES } {
            self.close(&mut backlog);
            return (inbox.cut_off)();
        }
        *bytes += delivery.size();
        self.backlogs.fetch_add(delivery.size(), Relaxed);
        deliveries.push_back(delivery);
        inbox.waker.wake();
    }

    fn close(&self, backlog: &mut Option<(VecDeque<Delivery>, usize)>) {
        self.backlogs.fetch_sub(backlog.take().map_or(0, |(_, bytes)| bytes), Relaxed);
    }

    pub(crate) fn audiences(&self) -> Vec<Audience> {
        let mut counts = BTreeMap::new();
        for (topic, names) in Topic::ALL.into_iter().zip(&*self.topics.read()) {
            for (name, inbox) in
                names.iter().flat_map(|(name, all)| all.values().map(move |it| (name, it)))
            {
                *counts.entry((topic, name.clone(), inbox.cache.clone())).or_insert(0) += 1;
            }
        }
        let audience =
            |((topic, name, cache), subscribers)| Audience { topic, name, cache, subscribers };
        counts.into_iter().map(audience).collect()
    }
}

impl Subscriber {
    pub fn names(&self, topic: Topic) -> &BTreeSet<Bytes> {
        &self.names[topic as usize]
    }

    pub fn subscribe(&mut self, topic: Topic, name: Bytes) {
        self.names[topic as usize].insert(name.clone());
        self.all.topics.write()[topic as usize]
            .entry(name)
            .or_default()
            .insert(self.id, self.inbox.clone());
    }

    pub fn unsubscribe(&mut self, topic: Topic, name: &[u8]) {
        self.names[topic as usize].remove(name);
        let names = &mut self.all.topics.write()[topic as usize];
        if let Some(inboxes) = names.get_mut(name) {
            inboxes.remove(&self.id);
            if inboxes.is_empty() {
                names.remove(name);
            }
        }
    }

    pub fn try_next(&self) -> Option<Delivery> {
        let mut backlog = self.inbox.backlog.lock();
        let (deliveries, bytes) = backlog.as_mut()?;
        let Some(next) = deliveries.pop_front() else {
            deliveries.shrink_to(16);
            return None;
        };
        *bytes -= next.size();
        self.all.backlogs.fetch_sub(next.size(), Relaxed);
        Some(next)
    }

    pub fn poll_next(&self, context: &mut Context) -> Poll<Delivery> {
        self.inbox.waker.register(context.waker());
        self.try_next().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        for (topic, names) in Topic::ALL.into_iter().zip(std::mem::take(&mut self.names)) {
            names.iter().for_each(|name| self.unsubscribe(topic, name));
        }
        self.all.close(&mut self.inbox.backlog.lock());
    }
}
