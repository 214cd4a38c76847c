//! Notes what happens to keys, for blocked pops and keyspace notifications. It is no part of the
//! shard's state, and costs nothing unless somebody listens.

use bytes::Bytes;

use crate::store::Stamp;
use crate::{Action, CacheId, Cause, Event, Expiry, Op};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Listening {
    #[default]
    No,
    /// To the keys of collections that are written, without their events.
    ForCollections,
    ForEvents,
}

/// The events of one version, in their order.
pub type Events = [Option<Event>; 3];

pub struct Notice {
    pub cache: CacheId,
    pub key: Bytes,
    pub events: Events,
}

#[derive(Default)]
pub(super) struct Notices {
    pub listening: Listening,
    /// The cache that is being written.
    pub cache: CacheId,
    pub all: Vec<Notice>,
}

impl Notices {
    #[inline]
    pub(super) fn note(&mut self, key: &[u8], stamp: &Stamp, events: impl FnOnce() -> Events) {
        let events = match self.listening {
            Listening::ForEvents => events(),
            Listening::ForCollections if stamp.is_collection() => Events::default(),
            _ => return,
        };
        self.all.push(Notice { cache: self.cache, key: Bytes::copy_from_slice(key), events });
    }
}

pub(super) fn of_removal(cause: Cause) -> Events {
    let (expired, evicted) = const { (Event::named("expired"), Event::named("evicted")) };
    [Some(if cause == Cause::Expired { expired } else { evicted }), None, None]
}

/// The events of the version that `op` has written.
pub(super) fn of_write(op: &Op, stamp: &Stamp, was_live: bool) -> Events {
    let (delete, expire) = const { (Event::named("del"), Event::named("expire")) };
    let usual = match op.action {
        Action::Members(..) => None,
        _ if !stamp.is_value() => Some(delete),
        Action::Increment(_) => Some(const { Event::named("incrby") }),
        Action::IncrementDecimal(_) => Some(const { Event::named("incrbyfloat") }),
        Action::Append(_) => Some(const { Event::named("append") }),
        Action::Expire(Expiry::Never, _) => Some(const { Event::named("persist") }),
        Action::Expire(..) => Some(expire),
        _ => Some(const { Event::named("set") }),
    };
    let last = match op.action {
        Action::Members(..) if !stamp.is_value() => Some(delete),
        Action::Put(_, Expiry::At(_) | Expiry::After(_)) if op.event.is_none() => Some(expire),
        _ => None,
    };
    [
        (!was_live && stamp.is_value()).then_some(const { Event::named("new") }),
        op.event.or(usual),
        last,
    ]
}
