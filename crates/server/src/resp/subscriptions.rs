//! One connection's subscriptions, and the messages that they bring.

use std::task::{Context, Poll};

use asof_cluster::{Delivery, Subscriber, Topic};
use asof_core::limits;
use bytes::Bytes;

use super::arguments::Arguments;
use super::reply::{Answer, Reply};
use super::scope::Scope;
use crate::budget::Reservation;

/// What a subscription takes, besides its name.
const SUBSCRIPTION_BYTES: usize = 256;

pub(super) struct Subscriptions {
    subscriber: Subscriber,
    hold: Reservation,
}

fn word(topic: Topic, word: &str) -> Reply {
    Reply::bulk([["", "p", "s"][topic as usize], word].concat())
}

fn push_of(Delivery { message, pattern }: Delivery) -> Reply {
    let kind = word(if pattern.is_some() { Topic::Pattern } else { message.topic }, "message");
    let parts = pattern.into_iter().chain([message.channel.clone(), message.payload.clone()]);
    Reply::Push([kind].into_iter().chain(parts.map(Reply::Bulk)).collect())
}

impl Subscriptions {
    pub(super) fn new(scope: &Scope) -> Self {
        Self { subscriber: scope.caller.subscriber(&scope.cache), hold: scope.account.hold() }
    }

    /// How many it has of each [`Topic`].
    pub(super) fn counts(&self) -> [usize; 3] {
        Topic::ALL.map(|topic| self.subscriber.names(topic).len())
    }

    fn confirm(&self, topic: Topic, what: &str, name: Option<Bytes>) -> Reply {
        let [channels, patterns, shard_channels] = self.counts();
        let count = if topic == Topic::ShardChannel { shard_channels } else { channels + patterns };
        Reply::Push(vec![
            word(topic, what),
            name.map_or(Reply::Null, Reply::Bulk),
            Reply::count(count),
        ])
    }

    pub(super) fn subscribe(&mut self, topic: Topic, names: Arguments) -> Answer {
        let check = if topic == Topic::Pattern { limits::check_glob } else { limits::check_key };
        names.clone().try_for_each(|name| check(name.len()))?;
        let new = names.clone().filter(|name| !self.subscriber.names(topic).contains(*name));
        self.hold.grow(new.map(|name| SUBSCRIPTION_BYTES + name.len()).sum())?;
        let subscribe = |name: Bytes| {
            self.subscriber.subscribe(topic, name.clone());
            self.confirm(topic, "subscribe", Some(name))
        };
        Ok(Reply::Each(names.map(Bytes::copy_from_slice).map(subscribe).collect()))
    }

    /// Without names, it ends all of that topic. Messages that have arrived by then are sent first.
    pub(super) fn unsubscribe(&mut self, topic: Topic, names: Arguments) -> Reply {
        let mut names = Vec::from_iter(names.map(Bytes::copy_from_slice));
        if names.is_empty() {
            names.extend(self.subscriber.names(topic).iter().cloned());
        }
        let mut confirmations =
            Vec::from_iter(names.is_empty().then(|| self.confirm(topic, "unsubscribe", None)));
        for name in names {
            if self.subscriber.names(topic).contains(&name) {
                self.hold.set(self.hold.bytes().saturating_sub(SUBSCRIPTION_BYTES + name.len()));
                self.subscriber.unsubscribe(topic, &name);
            }
            confirmations.push(self.confirm(topic, "unsubscribe", Some(name)));
        }
        Reply::Each(
            std::iter::from_fn(|| self.subscriber.try_next())
                .map(push_of)
                .chain(confirmations)
                .collect(),
        )
    }

    pub(super) fn poll_next(&self, context: &mut Context) -> Poll<Reply> {
        self.subscriber.poll_next(context).map(push_of)
    }
}
