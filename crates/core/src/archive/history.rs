//! Finds a page of one key's history. It chooses the versions by their headers first, so that only
//! the values of that page are read.

use std::collections::BTreeMap;

use asof_format::archive::{Header, Order};
use bytes::Bytes;

use super::keep::deletes_key;
use super::lookup::{Archived, Lookup};
use super::slice::{Flow, Result, Slice};
use crate::store::END;
use crate::{Epoch, Version};

/// A page ends after about this many bytes.
const PAGE_BYTES: usize = 1 << 20;

pub(crate) struct HistorySearch {
    pub key: Bytes,
    /// Whether the key has later versions in memory.
    pub is_resident: bool,
    pub before: Option<Version>,
    pub limit: u32,
    pub value_limit: Option<u32>,
}

/// A version in a key's history.
pub(crate) struct Listed {
    pub version: Archived,
    /// `None` if it is the last of its row in the archive.
    pub superseded_at: Option<Epoch>,
}

/// A version whose value has not been read yet.
struct Chosen {
    header: Header,
    superseded_at: Option<Epoch>,
    value_bytes: usize,
}

impl HistorySearch {
    /// The kept versions below `before`, newest first, and whether there are more.
    pub(super) fn run(&self, lookup: Lookup) -> Result<(Vec<Listed>, bool)> {
        let (mut page, mut bytes, mut has_more) = (Vec::new(), 0, false);
        for chosen in self.choose(lookup)?.into_values().rev() {
            let stamp = &chosen.header.stamp;
            if deletes_key(stamp) && !lookup.is_known(&self.key, stamp)? {
                continue;
            }
            has_more = page.len() >= self.limit as usize || bytes >= PAGE_BYTES;
            if has_more {
                break;
            }
            bytes += self.key.len()
                + chosen.value_bytes.min(self.value_limit.unwrap_or(u32::MAX) as usize);
            page.push(chosen);
        }
        let place = |it: &Chosen| (it.header.stamp.arrived_at, it.header.stamp.version);
        let mut versions: BTreeMap<_, _> =
            page.iter().map(|chosen| (place(chosen), None)).collect();
        if let Some(from) = page.iter().map(|chosen| chosen.header.order()).min() {
            lookup.collect(&self.key, from, &mut versions, self.value_limit)?;
        }
        let listed = page.iter().filter_map(|chosen| {
            let version = versions.remove(&place(chosen))??;
            Some(Listed { version, superseded_at: chosen.superseded_at })
        });
        Ok((listed.collect(), has_more))
    }

    /// The newest versions below `before`: two more than the limit, if there are that many.
    fn choose(&self, lookup: Lookup) -> Result<BTreeMap<Version, Chosen>> {
        let (rule, before) = (lookup.rule, self.before.unwrap_or(Version(u64::MAX)));
        let horizon = rule.complete_after();
        // Without business time, versions lie in the order of their numbers.
        let is_ordered = !rule.is_bitemporal();
        // For each row, the arrival of the version that was visited last.
        let (mut later, mut chosen) = (BTreeMap::new(), BTreeMap::new());
        let mut visit = |header: Header, value_bytes, _| {
            let stamp = header.stamp;
            let next = later.insert(stamp.valid_from, stamp.arrived_at);
            let superseded_at = header.successor.map(|(epoch, _)| epoch).or(next);
            let is_last = deletes_key(&stamp) && next.is_none() && !self.is_resident;
            let is_kept = if stamp.is_value() {
                rule.keeps(&header)
            } else {
                stamp.arrived_at > horizon || is_last
            };
            if is_kept && stamp.version < before {
                chosen.insert(stamp.version, Chosen { header, superseded_at, value_bytes });
            }
            let is_full = chosen.len() > self.limit as usize + 2 && chosen.pop_first().is_some();
            if is_full && is_ordered { Flow::Break(()) } else { Flow::Continue(()) }
        };
        for slice in lookup.after(Epoch(0)).rev() {
            // Below the horizon, a number may be that of a key which was forgotten since.
            let is_all_newer = |first: &Header| {
                (horizon.next()..=rule.archived).contains(&first.filed_at())
                    && first.stamp.version >= before
            };
            let flow = match first_in(slice, &self.key)? {
                None => Flow::Continue(()),
                Some(first) if is_ordered && is_all_newer(&first) => visit(first, 0, None),
                Some(_) => lookup.backward(slice, &self.key, END, &mut visit)?,
            };
            if flow.is_break() {
                break;
            }
        }
        Ok(chosen)
    }
}

fn first_in(slice: &Slice, key: &[u8]) -> Result<Option<Header>> {
    let Some(run) = slice.runs_from(key, Order::default())?.next() else { return Ok(None) };
    slice.check(slice.reader(&run?, false).read())
}
