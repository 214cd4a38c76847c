//! Totals of writes, by author and client.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use asof_format::archive::Effect;

use crate::{Origin, WriterTotals};

/// Adds up writes. Changesets of one author and client count together.
#[derive(Default)]
pub struct WriterTally {
    /// The writes and the deletes, by author and then by client.
    known: BTreeMap<String, BTreeMap<String, [u64; 2]>>,
    unknown: [u64; 2],
}

impl WriterTally {
    fn of(&mut self, writer: Option<(&str, &str)>) -> &mut [u64; 2] {
        fn slot<'a, T: Default>(map: &'a mut BTreeMap<String, T>, name: &str) -> &'a mut T {
            if !map.contains_key(name) {
                map.insert(name.into(), T::default());
            }
            map.get_mut(name).expect("it has just been inserted")
        }
        match writer {
            Some((author, client)) => slot(slot(&mut self.known, author), client),
            None => &mut self.unknown,
        }
    }

    pub(crate) fn count(&mut self, origin: Option<&Origin>, effect: Effect) {
        if effect != Effect::Automatic {
            let writer = origin.map(|origin| (origin.author.as_str(), origin.client.as_str()));
            self.of(writer)[usize::from(effect == Effect::Delete)] += 1;
        }
    }

    pub fn merge(&mut self, writers: Vec<WriterTotals>) {
        for WriterTotals { author, client, writes, deletes } in writers {
            let counts = self.of(author.as_deref().zip(client.as_deref()));
            *counts = [counts[0].saturating_add(writes), counts[1].saturating_add(deletes)];
        }
    }

    /// How many writers it has.
    pub fn writers(&self) -> usize {
        self.known.values().map(BTreeMap::len).sum()
    }

    /// The writers, the busiest first.
    pub fn finish(self) -> Vec<WriterTotals> {
        let known = self.known.into_iter().flat_map(|(author, clients)| {
            clients
                .into_iter()
                .map(move |(client, counts)| (Some((author.clone(), client)), counts))
        });
        let unknown = (self.unknown != [0, 0]).then_some((None, self.unknown));
        let mut writers =
            Vec::from_iter(known.chain(unknown).map(|(writer, [writes, deletes])| {
                let (author, client) = writer.unzip();
                WriterTotals { author, client, writes, deletes }
            }));
        writers.sort_by_key(|writer| Reverse(writer.writes.saturating_add(writer.deletes)));
        writers
    }
}
