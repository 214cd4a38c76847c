//! Schedules waiting batches: which ones start next, and which ones share a round.

use std::collections::VecDeque;
use std::time::Duration;

use asof_core::CacheId;
use foldhash::{HashMap, HashSet};
use tokio::time::Instant;

/// The limit on the total estimated bytes (`Ops::size_bytes`) of the batches that share a round.
pub(super) const ROUND_BYTES: usize = 1 << 20;
/// How long, at most, batches accumulate while their cache has a shared round in flight.
pub(super) const SLOW_ROUND: Duration = Duration::from_millis(50);

pub(super) struct Waiting<T> {
    pub(super) batch: T,
    pub(super) cache: CacheId,
    /// The hashes of its keys.
    pub(super) keys: Vec<u64>,
    pub(super) size: usize,
    /// Whether it may share a round, whose batches commit or abort together.
    pub(super) can_share: bool,
}

pub(super) struct Round<T> {
    pub(super) id: u64,
    pub(super) members: Vec<Waiting<T>>,
    size: usize,
}

pub(super) struct BatchQueue<T> {
    pub(super) waiting: VecDeque<Waiting<T>>,
    /// The key hashes of the rounds in flight, each with its round's id.
    busy: HashMap<u64, u64>,
    /// The id and start time of each cache's newest shared round, while that is in flight.
    sharing: HashMap<CacheId, (u64, Instant)>,
    rounds: u64,
}

impl<T> BatchQueue<T> {
    pub(super) fn new() -> Self {
        let (waiting, busy, sharing) = Default::default();
        Self { waiting, busy, sharing, rounds: 0 }
    }

    /// The rounds that can start now. Batches that wait for the same key start in arrival order.
    pub(super) fn next_rounds(&mut self, now: Instant) -> Vec<Round<T>> {
        let (mut rounds, mut wanted) = (Vec::<Round<T>>::new(), HashSet::default());
        for _ in 0..self.waiting.len() {
            let Some(next) = self.waiting.pop_front() else { break };
            let shared = self.sharing.get(&next.cache).copied().filter(|_| next.can_share);
            let has_room = |round: &&mut Round<T>| round.size + next.size <= ROUND_BYTES;
            let open = shared.and_then(|(id, _)| rounds.iter_mut().find(|round| round.id == id));
            let open = open.filter(has_room);
            if open.is_none() && shared.is_some_and(|(_, began)| now < began + SLOW_ROUND) {
                self.waiting.push_back(next);
                continue;
            }
            let id = open.as_ref().map_or(self.rounds + 1, |round| round.id);
            let is_taken =
                |key| wanted.contains(key) || self.busy.get(key).is_some_and(|&by| by != id);
            if next.keys.iter().any(is_taken) {
                wanted.extend(next.keys.iter().copied());
                self.waiting.push_back(next);
                continue;
            }
            self.busy.extend(next.keys.iter().map(|&key| (key, id)));
            if let Some(round) = open {
                round.size += next.size;
                round.members.push(next);
                continue;
            }
            self.rounds = id;
            if next.can_share {
                self.sharing.insert(next.cache, (id, now));
            }
            rounds.push(Round { id, size: next.size, members: vec![next] });
        }
        rounds
    }

    /// Releases the keys of a round that has ended.
    pub(super) fn finish(&mut self, round: u64) {
        self.busy.retain(|_, by| *by != round);
        self.busy.shrink_to(1 << 14);
        self.sharing.retain(|_, (id, _)| *id != round);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Queues batches that are named by their keys. Those in capitals can share a round.
    fn queue_up(queue: &mut BatchQueue<&'static str>, batches: &[&'static str]) {
        queue.waiting.extend(batches.iter().map(|&batch| Waiting {
            batch,
            cache: CacheId(0),
            keys: batch.bytes().map(|key| key.to_ascii_lowercase().into()).collect(),
            size: 1,
            can_share: batch.bytes().all(|key| key.is_ascii_uppercase()),
        }));
    }

    fn next(queue: &mut BatchQueue<&'static str>, now: Instant) -> Vec<Vec<&'static str>> {
        let names = |round: Round<_>| round.members.iter().map(|member| member.batch).collect();
        queue.next_rounds(now).into_iter().map(names).collect()
    }

    #[test]
    fn batches_that_cannot_be_refused_share_a_round_even_on_the_same_keys() {
        let (mut queue, now) = (BatchQueue::new(), Instant::now());
        queue_up(&mut queue, &["AB", "xy", "BC", "AB"]);
        assert_eq!(next(&mut queue, now), [vec!["AB", "BC", "AB"], vec!["xy"]]);

        queue_up(&mut queue, &["DE", "FG"]);
        assert!(next(&mut queue, now).is_empty(), "the next round fills up meanwhile");
        assert_eq!(next(&mut queue, now + SLOW_ROUND), [["DE", "FG"]]);
    }

    #[test]
    fn batches_on_a_busy_key_wait_in_their_order_while_others_go() {
        let (mut queue, now) = (BatchQueue::new(), Instant::now());
        queue_up(&mut queue, &["ab", "bc", "CD", "ef"]);
        assert_eq!(next(&mut queue, now), [["ab"], ["ef"]]);
        queue.finish(1);
        assert_eq!(next(&mut queue, now), [["bc"]]);
        queue.finish(3);
        assert_eq!(next(&mut queue, now), [["CD"]]);
    }
}
