//! The queries for the members of a key's latest value.

use asof_format::collection::Collection;
use asof_format::shard::Latest;

use crate::collection::select;
use crate::member_op::{MemberOp, Selected};
use crate::store::{Table, VersionRef};
use crate::{CollectionType, Fault, limits};

/// `live` is the key's latest value.
pub(super) fn selected(
    table: &Table,
    (key, live): (&[u8], Option<VersionRef>),
    kind: CollectionType,
    op: &MemberOp,
) -> Result<Selected, Fault> {
    let Some(live) = live else {
        return select(&Collection::new(kind, Vec::new()), op, usize::MAX);
    };
    let head = live.head().filter(|head| head.kind == kind).ok_or(Fault::WrongType)?;
    select(&table.members(key, &head, live.value.bytes()), op, limits::SELECTED_BYTES)
}

pub(super) fn latest(table: &Table, key: &[u8], live: VersionRef) -> Latest {
    let value = live.value.first(live.value.bytes().len());
    let members = live.head().map(|head| table.members(key, &head, &value).into_owned());
    Latest { stamp: live.stamp, value, members }
}
