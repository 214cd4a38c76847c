//! Changesets, and the questions of who wrote what.

use asof_types::{
    Authors, Authorship, Blame, BlamedField, By, Cause, Changeset, ChangesetId, ChangesetKind, Log,
    LogEntry, LogPage, PlainWrites, Record, Result, WriterTotals,
};

use super::{Wire, always_there, invalid, message, variants};
use crate::v1::{self, by};

message!(Changeset <=> v1::Changeset { id, kind, subject, message, time });
message!(Log <=> v1::LogRequest { since, until, by, before, limit });
message!(LogPage <=> v1::LogResponse { entries, more });
message!(LogEntry <=> v1::LogEntry { author, client, changeset, epoch, added, changed, removed });
message!(Authors <=> v1::AuthorsRequest { since } text { prefix / prefix_bytes });
message!(Authorship <=> v1::AuthorsResponse { after, epoch, writers });
message!(WriterTotals <=> v1::WriterTotals { author, client, writes, deletes, plain });
message!(PlainWrites <=> v1::PlainWrites { count, first, last } text { prefix / prefix_bytes });
message!(Blame <=> v1::BlameRequest { at } text { key / key_bytes });
message!(BlamedField <=> v1::BlamedField { field, record, time, or_earlier }
    text { value / value_bytes });
variants!(Cause <=> v1::Cause { Deleted, Expired, Evicted });
variants!(ChangesetKind <=> v1::changeset::Kind {
    Write, Batch, Edit, Import, Revert, Restore, Flush, Delete, Load, Purge
});
always_there!(Changeset => v1::Changeset, Record => v1::Record);

impl Wire<v1::By> for By {
    fn into_wire(self) -> v1::By {
        let kind = match self {
            Self::Name(name) => by::Kind::Name(name),
            Self::Author(name) => by::Kind::Author(name),
            Self::Changeset(id) => by::Kind::Changeset(id.0),
        };
        v1::By { kind: Some(kind) }
    }

    fn from_wire(wire: v1::By) -> Result<Self> {
        Ok(
            match wire.kind.ok_or_else(|| invalid("`by` needs a name, an author or a changeset"))? {
                by::Kind::Name(name) => Self::Name(name),
                by::Kind::Author(name) => Self::Author(name),
                by::Kind::Changeset(id) => Self::Changeset(ChangesetId(id)),
            },
        )
    }
}
