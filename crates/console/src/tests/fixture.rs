//! A small fake cluster that answers the console's requests without any I/O.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use asof_client::*;
use asof_commands::grammar::Format;
use asof_commands::plan::Counts;
use asof_commands::time::parse_moment;

use crate::cluster_state::{GetActivity, GetStatus, ListCaches, ListSnapshots};
use crate::context::{ResolveSeek, Seek};
use crate::dialogs::changes::Change;
use crate::dialogs::diff::{DiffPage, ReadDiff};
use crate::dialogs::edit::Write;
use crate::dialogs::export::{Sample, SampleExport};
use crate::dialogs::preview::{MakePlan, PlanPreview};
use crate::dialogs::viewer::{FetchValue, FetchedValue};
use crate::rows::{Count, Rows, TimedRecord};
use crate::screens::cluster::ReadAudit;
use crate::screens::keys::{BlameFields, CompareVersions, VersionComparison, Versions};
use crate::screens::log::{ListStages, ReadLog, SampleChanges, SumWrites, WriteSpan};
use crate::screens::usage::{FindWriters, ListClients, ReadLevel, ReadSlowLog, ReadTop};
use crate::widgets::{Load, WindowRows, WindowSource};

const READ_TIME: u64 = 600;
const BAD_LOAD: u64 = 480;

/// An epoch lasts a second. The times are local, so they read the same in every zone.
pub(super) fn closed(epoch: u64) -> Closed {
    let Ok(Moment::Time(start)) = parse_moment("2026-03-25 16:20") else { panic!("no time") };
    Closed { epoch: Epoch(epoch), closed_at: start.plus(Duration::from_secs(epoch)) }
}

pub(super) struct Fixture {
    /// Each key's versions, oldest first.
    pub records: Vec<Record>,
    pub status: Status,
    pub snapshots: Vec<(&'static str, u64)>,
    /// Whether the node has stopped answering.
    pub frozen: bool,
}

fn part(name: &str, depot: &str, price: &str) -> Option<Vec<u8>> {
    Some(format!(r#"{{"name":"{name}","depot":"{depot}","price":"{price}"}}"#).into())
}

/// The bad load is an import. Everything else is an application's plain write.
fn origin(epoch: u64) -> Origin {
    let changeset = (epoch == BAD_LOAD).then(|| Changeset {
        id: ChangesetId(2),
        kind: ChangesetKind::Import,
        subject: "import prices.csv".into(),
        message: Some("spring \x1b[31mprices".into()),
        time: closed(epoch).closed_at,
    });
    let (author, client) = if changeset.is_some() { ("loader", "cron") } else { ("shop", "web-1") };
    Origin { author: author.into(), client: client.into(), changeset }
}

impl Fixture {
    pub(super) fn new() -> Self {
        let writes = [
            ("bolt", 60, part("steel bolt", "North", "0.40")),
            ("bolt", 300, part("steel bolt", "North Quay", "0.45")),
            ("bolt", BAD_LOAD, part("steel bolt", "North Quay", "045")),
            ("cafe\u{301}", 60, part("cafe\u{301} 👩‍👩‍👧", "South", "3.10")),
            ("clamp", 60, part("zinc clamp", "South", "2.15")),
            ("clamp", BAD_LOAD, part("zinc clamp", "South", "215")),
            ("gone", 60, part("old stock", "South", "1.00")),
            ("gone", BAD_LOAD, None),
            ("raw\x1b[2J", 60, Some(b"\x1b]0;title\x07\t\0\xff".into())),
            ("缓存", 60, part("螺栓", "港口", "12.00")),
        ];
        let mut records: Vec<Record> = Vec::new();
        for (key, epoch, value) in writes {
            let previous = records.last_mut().filter(|last| last.key == key).map(|last| {
                last.superseded_at = Some(Epoch(epoch));
                last.version.0
            });
            let (version, arrived_at) = (Version(previous.unwrap_or(0) + 1), Epoch(epoch));
            let (key, value) = (key.into(), value.map(Into::into));
            let origin = Some(Arc::new(origin(epoch)));
            records.push(Record { key, value, version, arrived_at, origin, ..Record::default() });
        }
        Self {
            records,
            status: status(),
            snapshots: vec![("opening", 120), ("noon", 360)],
            frozen: false,
        }
    }

    fn visible(&self, at: &Moment) -> impl Iterator<Item = &Record> {
        let at = if let Moment::Epoch(epoch) = at { *epoch } else { Epoch(READ_TIME) };
        let seen =
            move |r: &&Record| r.arrived_at <= at && r.superseded_at.is_none_or(|end| at < end);
        self.records.iter().filter(seen)
    }

    fn versions(&self, key: &[u8]) -> Vec<Record> {
        self.records.iter().rev().filter(|record| record.key == key).cloned().collect()
    }

    fn changes(&self, from: &Moment, to: &Moment) -> Vec<Change> {
        let pairs = self.visible(from).zip(self.visible(to)).filter(|(a, b)| a.value != b.value);
        pairs.map(|(a, b)| Change::new(&a.into(), a.value.as_deref(), b.value.as_deref())).collect()
    }

    /// The response, or `None` to leave the request pending.
    pub(super) fn response(&self, request: &dyn Any) -> Option<Result<Box<dyn Any + Send>>> {
        if self.frozen {
            return None;
        }
        macro_rules! answers {
            ($($asked:pat in $kind:ty => $answer:expr,)*) => {$(
                if let Some($asked) = request.downcast_ref::<$kind>() {
                    let answer: <$kind as crate::request::Request>::Response = $answer;
                    return Some(Ok(Box::new(answer)));
                }
            )*};
        }
        let timed = |r: &Record| TimedRecord {
            record: r.clone(),
            closed_at: Some(closed(r.arrived_at.0).closed_at),
        };
        answers! {
            _ in GetStatus => self.status.clone(),
            _ in ListCaches => {
                let (keys, versions) = (self.records.len() as u64 / 2, self.records.len() as u64);
                vec![Cache { name: "default".into(), keys, versions, bytes: 4_096, kept_since: Some(closed(1).closed_at), ..Cache::default() }]
            },
            _ in ListSnapshots => self.snapshots.iter().copied().map(snapshot).collect(),
            _ in GetActivity => (0..READ_TIME / 4).map(|run| {
                let of_run = |record: &&Record| record.arrived_at.0.div_ceil(4) == run + 1;
                let writes = self.records.iter().filter(of_run).count() as u64;
                Bucket { first: Epoch(4 * run + 1), last: closed(4 * run + 4), writes }
            }).collect(),
            _ in ReadAudit => {
                let Closed { epoch, closed_at: time } = closed(BAD_LOAD);
                vec![AuditEvent { time, epoch, actor: "loader".into(), action: "import prices.csv".into(), changeset: Some(ChangesetId(2)) }]
            },
            _ in ListStages => Vec::new(),
            _ in ReadLog => {
                let (Origin { author, client, changeset }, epoch) = (origin(BAD_LOAD), Epoch(BAD_LOAD));
                let entry = LogEntry { author, client, changeset: changeset?, epoch, added: 0, changed: 2, removed: 1 };
                LogPage { entries: vec![entry], more: false }
            },
            _ in SumWrites => {
                let (Origin { author, client, .. }, [first, last]) = (origin(60), [60, 300].map(closed));
                let writes = PlainWrites { count: 7, first: first.epoch, last: last.epoch, prefix: "part:1".into() };
                vec![WriteSpan { author, client, writes, times: [Some(first.closed_at), Some(last.closed_at)] }]
            },
            SampleChanges(_, diff) in SampleChanges => self.changes(&diff.from, &diff.to),
            blame in BlameFields => {
                let versions = self.versions(&blame.key);
                let blamed = |(field, record): (&str, &Record)| BlamedField { field: Some(field.into()), record: record.clone(), ..BlamedField::default() };
                ["price", "depot", "name"].into_iter().zip(&versions).map(blamed).collect()
            },
            ReadLevel(_, tree) in ReadLevel => level(&tree.prefix),
            _ in FindWriters => {
                let (author, client) = (Some("reports".into()), Some("cron".into()));
                vec![WriterTotals { author, client, writes: 1_180, ..WriterTotals::default() }]
            },
            _ in ReadTop => {
                let (author, client) = (Some("shop".into()), Some("shop".into()));
                let hot = HotKey { key: "counter:\x1b[2Jhits".into(), reads: 3, writes: 81_000, bytes: 18, author, client };
                TopKeys { keys: vec![hot], span: Duration::from_secs(10), missing: Vec::new() }
            },
            _ in ListClients => ClientList { clients: vec![client()], missing: vec!["node-3".into()] },
            _ in ReadSlowLog => SlowLog { requests: vec![slow_request()], missing: Vec::new() },
            seek_request in ResolveSeek => match seek_request.seek {
                Seek::To(Moment::Epoch(epoch)) => Some((closed(epoch.0), None)),
                _ => Some((closed(BAD_LOAD), Some("import prices.csv".into()))),
            },
            Load { source, .. } in Load<Rows> => {
                let rows = self.visible(&source.at).filter(|row| source.with_deleted || !row.is_deleted());
                let mut rows: Vec<_> = rows.map(|row| (source.place(row), timed(row))).collect();
                rows.sort_by(|a, b| source.compare(&a.0, &b.0));
                WindowRows { rows, more_before: false, more_after: false }
            },
            load in Load<Versions> => {
                let rows = self.versions(&load.source.key).iter().map(|row| (row.version, timed(row))).collect();
                WindowRows { rows, more_before: false, more_after: false }
            },
            CompareVersions { of, version, .. } in CompareVersions => {
                let mut records = self.versions(&of.key);
                records.retain(|record| record.version <= *version);
                VersionComparison::of(*version, &records)
            },
            fetch in FetchValue => FetchedValue::new(self.versions(&fetch.key).remove(0).value.unwrap_or_default()),
            Count(_, asked) in Count => totals(asked),
            read in ReadDiff => {
                let epoch = |at: &Moment| if let Moment::Epoch(epoch) = at { *epoch } else { Epoch(READ_TIME) };
                let Diff { from, to, .. } = &read.diff;
                DiffPage { sides: (epoch(from), epoch(to)), changes: self.changes(from, to), more: false }
            },
            _ in SampleExport => {
                let start = "asof.key,name,price\nbolt,\"bolt, steel\",045\n缓存,螺栓,12.00\n";
                Sample::of(Format::Csv, start.as_bytes(), 1_200)
            },
            _ in MakePlan => PlanPreview {
                plan: Arc::default(),
                changes: self.changes(&Moment::ReadTime, &Moment::Epoch(Epoch(BAD_LOAD - 1))),
                counts: Counts { added: 1, changed: 2, skipped: 1, ..Counts::default() },
                spared: vec!["washer".into()],
            },
        }
        let Write { op, .. } = request.downcast_ref()?;
        let theirs =
            Record { version: Version(4), arrived_at: Epoch(599), ..self.records.get(1)?.clone() };
        Some(Err(Error::Refused { key: op.key.clone(), current: Some(Box::new(theirs)) }))
    }
}

fn level(prefix: &[u8]) -> TreeLevel {
    let branch = |name: &str, keys, bytes, growth: i64| Branch {
        prefix: [prefix, name.as_bytes()].concat().into(),
        is_key: !name.ends_with(':'),
        keys,
        bytes,
        history_bytes: bytes / 3,
        writes: growth.unsigned_abs() >> 16,
        growth: vec![growth; if growth == 0 { 0 } else { 10 }],
    };
    let branches = match prefix {
        b"" => vec![
            branch("report:", 1_204, 812 << 20, 9 << 20),
            branch("session:", 88_310, 41 << 20, -(1 << 17)),
        ],
        _ => vec![branch("daily:", 1_180, 809 << 20, 9 << 20), branch("index", 1, 900, 0)],
    };
    let (span, rest) = (Duration::from_secs(300), branch("", 23, 3 << 20, 0));
    TreeLevel {
        is_complete: true,
        branches,
        others: prefix.len() as u64,
        rest,
        span,
        ..TreeLevel::default()
    }
}

fn client() -> ClientInfo {
    let [node, author, client, address, protocol] =
        ["node-2", "reports", "cron", "10.0.0.7:51334", "redis"].map(String::from);
    let (requests, bytes_in, age) = (6_000, 186 << 20, Duration::from_secs(60));
    ClientInfo {
        id: 700_042,
        node,
        author,
        client,
        address,
        protocol,
        requests,
        bytes_in,
        age,
        ..ClientInfo::default()
    }
}

fn slow_request() -> SlowRequest {
    let ClientInfo { node, author, client, .. } = client();
    let [request, cache, waited_for] = ["set", "default", "free memory"].map(String::from);
    let (time, took, key) =
        (closed(590).closed_at, Duration::from_millis(840), "report:daily:7".into());
    SlowRequest {
        node,
        time,
        took,
        request,
        cache,
        key,
        author,
        client,
        waited_for,
        ..SlowRequest::default()
    }
}

fn snapshot((name, epoch): (&str, u64)) -> Snapshot {
    let (at, caches) = (closed(epoch), vec!["default".into()]);
    Snapshot {
        name: name.into(),
        at,
        created: at.closed_at,
        expires_at: None,
        caches,
        bytes: Some(epoch * 9),
        message: None,
    }
}

fn totals(asked: &Aggregate) -> Totals {
    let group = |name: Option<&str>, count, sum: &str| {
        let total =
            |_| FieldTotals { sum: sum.into(), max: Some("215".into()), ..FieldTotals::default() };
        Group {
            name: name.map(String::from),
            count,
            fields: asked.fields.iter().map(total).collect(),
        }
    };
    let groups = match asked.group_by {
        None => vec![group(None, 5, "275.10")],
        Some(_) => vec![
            group(Some("North Quay"), 1, "45"),
            group(Some("South"), 2, "218.10"),
            group(None, 1, "0"),
        ],
    };
    Totals { epoch: Epoch(READ_TIME), groups }
}

fn status() -> Status {
    let names = ["node-1", "node-2", "node-3"].map(String::from);
    let millis = Duration::from_millis;
    let node = |(name, port): (&String, u16)| NodeStatus {
        name: name.clone(),
        address: format!("127.0.0.1:{port}"),
        up: true,
        durable: true,
        memory: Memory {
            latest: 6 << 20,
            history: 3 << 20,
            pinned: 1 << 20,
            overhead: 20 << 20,
            limit: 1 << 30,
        },
        traffic: Traffic { write_p50: millis(1), write_p99: millis(4), ..Traffic::default() },
        archive: asof_client::ArchiveSpace { bytes: 80 << 20, limit: 50 << 30 },
        ..NodeStatus::default()
    };
    let shard = |id: u16| ShardStatus {
        id: ShardId(id),
        leader: Some(names[usize::from(id % 3)].clone()),
        replicas: names.to_vec(),
        write_time: Epoch(READ_TIME + 1),
        closed: Epoch(READ_TIME),
        keys: u64::from(id % 2),
        versions: u64::from(id % 3),
        bytes: 512,
        ..ShardStatus::default()
    };
    Status {
        node: names[0].clone(),
        write_time: Epoch(READ_TIME + 1),
        read_time: Epoch(READ_TIME),
        read_time_closed_at: closed(READ_TIME).closed_at,
        horizon: Epoch(1),
        clock: Some(names[1].clone()),
        tick: millis(1_000),
        last_tick: [millis(1), millis(3), millis(2)],
        nodes: names.iter().zip(7001..).map(node).collect(),
        shards: (0..8).map(shard).collect(),
        last_backup: Some(closed(READ_TIME - 4)),
        last_backup_age: Some(millis(4_000)),
        ..Status::default()
    }
}
