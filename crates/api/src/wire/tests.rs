use std::fmt::Debug;
use std::sync::Arc;

use asof_types::{
    Action, Aggregate, Batch, CacheChange, Cause, Changeset, ChangesetId, ChangesetKind,
    CollectionInfo, CollectionType, Committed, Condition, Diff, Expiry, ExpiryRule, Fault, Get,
    History, Keep, MemberChange, Moment, NewSnapshot, Op, Origin, OutOfRange, Outcome, Patch,
    Record, Reshape, Scan, Selection, Thing, Verdict, Watch,
};
use prost::Message;

use super::*;
use crate::{error_of, status_of, v1};

fn survives<W: Message + Default, T: Wire<W> + Clone + Debug + PartialEq>(value: T) {
    let bytes = value.clone().into_wire().encode_to_vec();
    assert_eq!(T::from_wire(W::decode(bytes.as_slice()).unwrap()), Ok(value));
}

fn record(value: Option<Bytes>) -> Record {
    Record {
        key: Bytes::from_static(b"\xff\0key"),
        value,
        version: Version(70_000),
        arrived_at: Epoch(u64::MAX),
        superseded_at: Some(Epoch(0)),
        source_version: Some(SmallVersion(65_535)),
        expires_at: Some(WallTime(i64::MAX)),
        valid_from: Some(WallTime(-1)),
        retracted: true,
        omitted: 3,
        collection: Some(Box::new(CollectionInfo {
            kind: CollectionType::SortedSet,
            length: 2,
            changes: Some(vec![MemberChange {
                member: "m".into(),
                before: None,
                after: Some("".into()),
                place: -1,
            }]),
            stored: Bytes::new(),
        })),
        origin: Some(Arc::new(Origin {
            author: "loader".into(),
            client: "nächtlich".into(),
            changeset: Some(Changeset {
                id: ChangesetId(7),
                kind: ChangesetKind::Import,
                subject: "prices.csv".into(),
                message: Some("why".into()),
                time: WallTime(5),
            }),
        })),
        cause: Some(Cause::Expired),
    }
}

#[test]
fn an_empty_value_is_not_a_tombstone_and_any_bytes_come_back() {
    for value in [None, Some(&b""[..]), Some("größe".as_bytes()), Some(b"\xc3")] {
        survives::<v1::Record, _>(record(value.map(Bytes::from_static)));
    }
    for time in [i64::MIN, -1001, 0, 999] {
        survives::<v1::Moment, _>(Moment::Time(WallTime(time)));
    }
}

#[test]
fn every_action_condition_and_verdict_comes_back() {
    let rule = ExpiryRule { if_expiring: Some(false), if_later: Some(true) };
    let actions = [
        Action::Put("".into(), Expiry::Never),
        Action::Put("v".into(), Expiry::Keep),
        Action::Put("v".into(), Expiry::After(Duration::new(1, 1))),
        Action::Expire(Expiry::At(WallTime(0)), rule),
        Action::Increment(i64::MIN),
        Action::IncrementDecimal("0.1".into()),
        Action::Append("v".into()),
        Action::Patch(
            Patch {
                kind: CollectionType::List,
                seen_at: Epoch(7),
                changes: vec![MemberChange::default()],
            },
            Expiry::Keep,
        ),
        Action::Delete,
        Action::Read,
        Action::Retract,
    ];
    let conditions = [
        Condition::Always,
        Condition::Absent,
        Condition::Present,
        Condition::Version { version: Version::NONE, arrived_at: None },
        Condition::Version { version: Version(2), arrived_at: Some(Epoch(0)) },
        Condition::Newer(SmallVersion(0)),
    ];
    for (action, condition) in actions.into_iter().zip(conditions.into_iter().cycle()) {
        survives::<v1::Op, _>(Op::new("k", action).when(condition).optional().returning_previous());
    }
    use Fault::*;
    let faults = [NotAnInteger, NotANumber, Overflow, TooLong, NotBitemporal, Bitemporal];
    let verdicts = [Verdict::Written, Verdict::Unchanged, Verdict::Refused];
    for verdict in verdicts.into_iter().chain(faults.map(Verdict::Fault)) {
        survives(Outcome {
            verdict,
            record: None,
            previous: Some(record(None).into()),
            selected: None,
        });
    }
}

#[test]
fn nonsense_is_invalid() {
    let none = v1::Condition::default();
    let results = [
        Op::from_wire(v1::Op::default()).map(drop),
        Condition::from_wire(v1::Condition { if_absent: true, if_version: Some(1), ..none })
            .map(drop),
        Condition::from_wire(v1::Condition { if_arrived: Some(1), ..none }).map(drop),
        Duration::from_wire(prost_types::Duration { seconds: -1, nanos: 0 }).map(drop),
        WallTime::from_wire(Timestamp { seconds: i64::MAX, nanos: 0 }).map(drop),
        SmallVersion::from_wire(65_536).map(drop),
        Thing::from_wire(99).map(drop),
        join("text".into(), "bytes".into()).map(drop),
    ];
    for (case, result) in results.into_iter().enumerate() {
        assert!(matches!(result, Err(Error::Invalid(_))), "case {case}: {result:?}");
    }
}

/// The error as a client reads it, and the size of the metadata that carried it.
fn through_metadata(error: Error) -> (Option<Error>, usize) {
    let response = status_of(error).into_http::<()>();
    let size =
        response.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 32);
    (error_of(&tonic::Status::from_header_map(response.headers()).unwrap()), size.sum())
}

#[test]
fn every_error_comes_back() {
    let range = OutOfRange::epoch(Epoch(1), Epoch(2), Epoch(3));
    let text = || "line\r\nbreak, 100% größe".to_owned();
    let errors = [
        Error::NotFound(Thing::Lease, text()),
        Error::Exists(Thing::Snapshot, text()),
        Error::Invalid(text()),
        Error::Refused { key: "k".into(), current: None },
        Error::Refused { key: "k".into(), current: Some(record(Some("v".into())).into()) },
        Error::TooOld(range.clone()),
        Error::TooNew(range),
        Error::Unavailable(text()),
        Error::Unknown(text()),
        Error::Denied(text()),
        Error::OverLimit(text()),
        Error::Full(text()),
        Error::Damaged(text()),
    ];
    for error in errors {
        assert_eq!(through_metadata(error.clone()).0, Some(error));
    }
    assert_eq!(error_of(&tonic::Status::unavailable("from a proxy")), None);
}

#[test]
fn the_longest_errors_fit_in_the_metadata_that_any_client_takes() {
    let key = Bytes::from(vec![0xff; 8 << 10]);
    let current =
        Record { key: key.clone(), value: Some(vec![0; 1 << 20].into()), ..Record::default() };
    let (refused, size) = through_metadata(Error::Refused { key, current: Some(current.into()) });
    assert!(size < 8 << 10, "{size}");
    let Some(Error::Refused { current: Some(current), .. }) = refused else {
        panic!("{refused:?}")
    };
    assert_eq!(current.value.unwrap().len() + current.omitted as usize, 1 << 20);

    let (invalid, size) = through_metadata(Error::Invalid("漢".repeat(10_000)));
    assert!(matches!(invalid, Some(Error::Invalid(_))) && size < 8 << 10, "{size}");
}

/// Whether bytes are a `T`, which must then survive.
fn is<W: Message + Default, T: Wire<W> + Clone + Debug + PartialEq>(input: &[u8]) -> bool {
    let Ok(wire) = W::decode(input) else { return false };
    T::from_wire(wire).map(survives).is_ok()
}

#[test]
fn fuzz_grpc_messages() {
    fn encode<W: Message>(value: impl Wire<W>) -> Vec<u8> {
        value.into_wire().encode_to_vec()
    }
    let (span, at) = (Duration::new(90, 5), Some(Moment::Time(WallTime(1_001))));
    let put = Op::new("k", Action::Put("v".into(), Expiry::After(span)));
    let ops = vec![put.when(Condition::Newer(SmallVersion(3))).valid_from(Some(WallTime(-1)))];
    let filters = vec!["n < 5".parse().unwrap()];
    let selection = Selection { filters, ..Selection::default() };
    let history = Some(Keep::For(span));
    let samples = [
        encode::<v1::BatchRequest>(Batch { ops, ..Batch::default() }),
        encode::<v1::GetRequest>(Get { key: "k".into(), at: at.clone(), ..Get::default() }),
        encode::<v1::ScanRequest>(Scan { at, selection, ..Scan::default() }),
        encode::<v1::CacheSettings>(CacheChange { history, ..CacheChange::default() }),
        encode::<v1::Record>(record(None)),
    ];
    asof_fuzz::fuzz(&samples, 3_000, |input| {
        let kinds = [
            is::<v1::BatchRequest, Batch>,
            is::<v1::GetRequest, Get>,
            is::<v1::HistoryRequest, History>,
            is::<v1::ScanRequest, Scan>,
            is::<v1::AggregateRequest, Aggregate>,
            is::<v1::DiffRequest, Diff>,
            is::<v1::WatchRequest, Watch>,
            is::<v1::CacheSettings, CacheChange>,
            is::<v1::CreateSnapshotRequest, NewSnapshot>,
            is::<v1::ReshapeRequest, Reshape>,
            is::<v1::BatchResponse, Committed>,
            is::<v1::Record, Record>,
        ];
        kinds.map(|is| is(input)).contains(&true)
    });
}
