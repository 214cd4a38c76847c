//! Questions and their answers.

use asof_types::{
    Activity, Aggregate, Bucket, Closed, Comparison, Diff, Difference, Direction, Epoch,
    FieldTotals, Filter, Get, Group, History, HistoryPage, Moment, Page, Position, Record, Result,
    Scan, Selection, Totals, Validity, Watch,
};

use super::{Wire, always_there, message, variants};
use crate::v1::{self, moment, validity};

type Records = Page<Record>;
type Differences = Page<Difference>;

message!(Closed <=> v1::Closed { epoch, closed_at });
message!(Get <=> v1::GetRequest { at, version, valid_at, with_deleted } text { key / key_bytes });
message!(History <=> v1::HistoryRequest { before, limit, value_limit } text { key / key_bytes });
message!(HistoryPage <=> v1::HistoryResponse { records, more });
message!(Filter <=> v1::Filter { field, comparison, value });
message!(Selection <=> v1::Selection { filters, validity }
    text { prefix / prefix_bytes, key_contains / key_contains_bytes, key_glob / key_glob_bytes });
message!(Position <=> v1::Position { valid_from } text { key / key_bytes });
message!(Scan <=> v1::ScanRequest {
    at, selection, after, reverse, limit, value_limit, with_deleted, omit_origins, staged
});
message!(Records <=> v1::RecordPage { epoch, rows });
message!(Aggregate <=> v1::AggregateRequest { at, selection, fields, group_by, staged });
message!(Totals <=> v1::AggregateResponse { epoch, groups });
message!(Group <=> v1::Group { name, count, fields });
message!(FieldTotals <=> v1::FieldTotals { sum, min, max, avg, skipped });
message!(Diff <=> v1::DiffRequest { from, to, after, by_version, by, staged, onto }
    text { prefix / prefix_bytes });
message!(Difference <=> v1::Difference { position, before, after });
message!(Differences <=> v1::DifferencePage { epoch, rows });
message!(Watch <=> v1::WatchRequest { from, until, value_limit, by } text { prefix / prefix_bytes });
message!(Activity <=> v1::ActivityRequest { buckets });
message!(Bucket <=> v1::Bucket { first, last, writes });
variants!(Direction <=> v1::step_request::Direction { Earlier, Later });
variants!(Comparison <=> v1::filter::Comparison {
    Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual, Contains
});
always_there!(
    Closed => v1::Closed,
    Moment => v1::Moment,
    Position => v1::Position,
    Selection => v1::Selection,
    Validity => v1::Validity,
);

impl Wire<v1::Moment> for Moment {
    fn into_wire(self) -> v1::Moment {
        let kind = match self {
            Self::Now => moment::Kind::Now(true),
            Self::ReadTime => moment::Kind::ReadTime(true),
            Self::Epoch(epoch) => moment::Kind::Epoch(epoch.0),
            Self::Snapshot(name) => moment::Kind::Snapshot(name),
            Self::Time(time) => moment::Kind::Time(time.into_wire()),
        };
        v1::Moment { kind: Some(kind) }
    }

    fn from_wire(wire: v1::Moment) -> Result<Self> {
        Ok(match wire.kind {
            None | Some(moment::Kind::Now(_) | moment::Kind::ReadTime(false)) => Self::Now,
            Some(moment::Kind::ReadTime(true)) => Self::ReadTime,
            Some(moment::Kind::Epoch(epoch)) => Self::Epoch(Epoch(epoch)),
            Some(moment::Kind::Snapshot(name)) => Self::Snapshot(name),
            Some(moment::Kind::Time(time)) => Self::Time(Wire::from_wire(time)?),
        })
    }
}

impl Wire<v1::Validity> for Validity {
    fn into_wire(self) -> v1::Validity {
        let kind = match self {
            Self::Current => None,
            Self::At(time) => Some(validity::Kind::At(time.into_wire())),
            Self::Timeline => Some(validity::Kind::Timeline(true)),
        };
        v1::Validity { kind }
    }

    fn from_wire(wire: v1::Validity) -> Result<Self> {
        Ok(match wire.kind {
            None | Some(validity::Kind::Timeline(false)) => Self::Current,
            Some(validity::Kind::At(time)) => Self::At(Wire::from_wire(time)?),
            Some(validity::Kind::Timeline(true)) => Self::Timeline,
        })
    }
}
