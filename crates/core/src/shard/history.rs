//! A key's kept versions, from memory and from the archive together.

use bytes::Bytes;

use super::walk::PAGE_BYTES;
use crate::archive::Found;
use crate::store::{KeyId, Table};
use crate::{HistoryPage, Record, Version};

/// The versions below `before`, newest first. `id` is the key's, if it is resident.
pub(super) fn page(
    table: &Table,
    (key, id): (&Bytes, Option<KeyId>),
    before: Option<Version>,
    (limit, value_limit): (u32, Option<u32>),
    found: Option<&Found>,
) -> HistoryPage {
    let in_memory = id.into_iter().flat_map(|id| table.history(id, before));
    let mut in_memory = in_memory
        .map(|(entry, superseded_at)| Record {
            superseded_at,
            ..entry.record(key.clone(), value_limit)
        })
        .peekable();
    let archived = found.into_iter().flat_map(|found| &found.history).map(|listed| {
        let stamp = &listed.version.header.stamp;
        let superseded_at = listed.superseded_at.or_else(|| table.arrival_after(id?, stamp));
        Record { superseded_at, ..listed.version.record(key.clone()) }
    });
    let mut archived = archived.peekable();

    let (mut page, mut bytes) = (HistoryPage::default(), 0);
    loop {
        if archived.peek().is_none() && found.is_some_and(|found| found.has_more) {
            // The archive's next version may come before memory's.
            page.more = true;
            return page;
        }
        let next = [in_memory.peek(), archived.peek()].map(|next| Some(next?.version));
        let Some(version) = next[0].max(next[1]) else { return page };
        page.more = page.records.len() >= limit as usize || bytes >= PAGE_BYTES;
        if page.more {
            return page;
        }
        let is_next = |record: &Record| record.version == version;
        let record = in_memory.next_if(is_next).or(archived.next_if(is_next));
        bytes += record.as_ref().map_or(0, Record::size);
        page.records.extend(record);
    }
}
