//! Totals of writes, by author and client.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use asof_format::archive::Effect;
use bytes::Bytes;

use crate::{Epoch, Origin, PlainWrites, WriterTotals};

/// How much of the common prefix of a writer's keys is kept.
const PREFIX_BYTES: usize = 64;

/// Adds up writes. Changesets of one author and client count together.
#[derive(Default)]
pub struct WriterTally {
    /// By author and then by client. The totals get their names at the end.
    known: BTreeMap<String, BTreeMap<String, WriterTotals>>,
    unknown: WriterTotals,
}

/// Widens `plain` to cover more writes, whose keys start with `prefix`.
fn add_plain(
    plain: &mut Option<PlainWrites>,
    count: u64,
    [first, last]: [Epoch; 2],
    prefix: &[u8],
) {
    let plain = plain.get_or_insert_with(|| {
        let prefix = Bytes::copy_from_slice(&prefix[..prefix.len().min(PREFIX_BYTES)]);
        PlainWrites { count: 0, first, last, prefix }
    });
    plain.count = plain.count.saturating_add(count);
    (plain.first, plain.last) = (plain.first.min(first), plain.last.max(last));
    if !prefix.starts_with(&plain.prefix) {
        let shared = plain.prefix.iter().zip(prefix).take_while(|(a, b)| a == b).count();
        plain.prefix.truncate(shared);
    }
}

impl WriterTally {
    fn of(&mut self, writer: Option<(&str, &str)>) -> &mut WriterTotals {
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

    pub(crate) fn count(&mut self, origin: Option<&Origin>, effect: Effect, key: &[u8], at: Epoch) {
        if effect == Effect::Automatic {
            return;
        }
        let totals = self.of(origin.map(|origin| (origin.author.as_str(), origin.client.as_str())));
        *if effect == Effect::Delete { &mut totals.deletes } else { &mut totals.writes } += 1;
        if origin.is_none_or(|origin| origin.changeset.is_none()) {
            add_plain(&mut totals.plain, 1, [at; 2], key);
        }
    }

    pub fn merge(&mut self, writers: Vec<WriterTotals>) {
        for WriterTotals { author, client, writes, deletes, plain } in writers {
            let totals = self.of(author.as_deref().zip(client.as_deref()));
            totals.writes = totals.writes.saturating_add(writes);
            totals.deletes = totals.deletes.saturating_add(deletes);
            if let Some(PlainWrites { count, first, last, prefix }) = plain {
                add_plain(&mut totals.plain, count, [first, last], &prefix);
            }
        }
    }

    /// How many writers it has.
    pub fn writers(&self) -> usize {
        self.known.values().map(BTreeMap::len).sum()
    }

    /// The writers, the busiest first.
    pub fn finish(self) -> Vec<WriterTotals> {
        let known = self.known.into_iter().flat_map(|(author, clients)| {
            clients.into_iter().map(move |(client, totals)| WriterTotals {
                author: Some(author.clone()),
                client: Some(client),
                ..totals
            })
        });
        let unknown = Some(self.unknown).filter(|unknown| *unknown != WriterTotals::default());
        let mut writers = Vec::from_iter(known.chain(unknown));
        writers.sort_by_key(|writer| Reverse(writer.writes.saturating_add(writer.deletes)));
        writers
    }
}
