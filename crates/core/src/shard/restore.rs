//! Loads the versions of a backup into a table, with their own numbers and epochs.

use asof_format::collection::RowKey;
use asof_format::shard::{KeyedVersion, RestoreProgress};

use super::load::{Malformed, check, check_version};
use super::{Reply, Shard};
use crate::store::{END, Lookup, Table, Value, VersionRef};
use crate::{CacheId, Epoch};

impl Shard {
    pub(super) fn restore(
        &mut self,
        cache: CacheId,
        progress: RestoreProgress,
        versions: &[KeyedVersion],
    ) -> Reply {
        let closed = self.closed();
        let Some(table) = self.tables.get_mut(&cache).filter(|table| table.retention.restoring)
        else {
            return Reply::NoCache;
        };
        if progress.chunk <= table.restored.chunk {
            return Reply::Ack;
        }
        if let Err(Malformed(why)) = versions.iter().try_for_each(|it| add(table, it, closed)) {
            return Reply::Malformed(why);
        }
        table.restored = progress;
        // Most of a long series may be below the horizon, and must not pile up.
        while table.sweep() {}
        Reply::Ack
    }
}

fn add(table: &mut Table, version: &KeyedVersion, closed: Epoch) -> Result<(), Malformed> {
    let KeyedVersion { key, stamp, value, origin } = version;
    let (mut lookup, last) = table.lookup(key);
    let mut last = last.map(|last| last.stamp).unwrap_or_default();
    // The cluster that was backed up had forgotten this key, and numbered it from 1 again.
    if let Some(id) = lookup.known().filter(|_| stamp.version <= last.version)
        && last.arrived_at <= table.complete_after()
        && !table.has_value_at(id, END)
    {
        (lookup, last) = (Lookup::Forgotten(id), Default::default());
    }
    check(key.len() <= RowKey::LONGEST, "a key is too long")?;
    check_version(table, stamp, value, &last)?;
    let is_in_time = table.archive_to < stamp.arrived_at && stamp.arrived_at <= closed;
    check(is_in_time, "a version is out of the order of epochs")?;
    let (value, origin) = (Value::Inline(value), origin.as_ref());
    table.write(key, lookup, &VersionRef { stamp: *stamp, value, origin });
    Ok(())
}
