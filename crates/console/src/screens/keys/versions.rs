//! Loads windows of a key's versions, newest first, compares two versions, and blames fields.

use std::cmp::Ordering;

use asof_client::unpack::unpack;
use asof_client::{
    Blame, BlamedField, Cause, Client, CollectionType, Get, History, Moment, Record, Version,
};
use asof_commands::{Result, Session, members, text, time, who};
use bytes::Bytes;

use crate::request::Request;
use crate::rows::TimedRecord;
use crate::text::Tone;
use crate::values::{self, Entry};
use crate::widgets::{Anchor, WindowRows, WindowSource};

/// How much of a value is compared. The viewer shows all of it.
const MAX_COMPARED_BYTES: u32 = 128 << 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Versions {
    pub cache: String,
    pub key: Bytes,
}

impl Versions {
    /// Up to `count` versions below `before`, and whether older ones follow.
    async fn below(
        &self,
        client: &Client,
        mut before: Option<Version>,
        count: usize,
        value_limit: u32,
    ) -> Result<(Vec<Record>, bool)> {
        let mut records: Vec<Record> = Vec::new();
        loop {
            let limit = u32::try_from(count - records.len()).ok();
            let history =
                History { key: self.key.clone(), before, limit, value_limit: Some(value_limit) };
            let page = client.history(&self.cache, history).await?;
            let ended = !page.more || page.records.is_empty();
            records.extend(page.records);
            if ended || records.len() >= count {
                return Ok((records, page.more));
            }
            before = records.last().map(|record| record.version);
        }
    }

    async fn newest_below(&self, client: &Client, before: Option<Version>) -> Result<u64> {
        let (records, _) = self.below(client, before, 1, 0).await?;
        Ok(records.first().map_or(0, |record| record.version.0))
    }

    /// The oldest kept version above `floor`, given that `newest` is above it. A history can only
    /// be read downward and may have gaps of millions of versions, so this is a binary search.
    async fn next_above(&self, client: &Client, floor: u64, newest: u64) -> Result<u64> {
        let (mut nothing_up_to, mut kept, mut probe) = (floor, newest, floor + 1);
        while nothing_up_to + 1 < kept {
            match self.newest_below(client, Some(Version(probe + 1))).await? {
                found if found > floor => kept = found,
                _ => nothing_up_to = probe,
            }
            probe = nothing_up_to.midpoint(kept);
        }
        Ok(kept)
    }
}

impl WindowSource for Versions {
    type Place = Version;
    type Row = TimedRecord;

    async fn load(
        self,
        anchor: Anchor<Version>,
        radius: usize,
        session: Session,
    ) -> Result<WindowRows<Self>> {
        let client = &session.client;
        let floor = match anchor {
            Anchor::First => None,
            Anchor::Around(version) => Some(version.0),
            Anchor::Last => Some(0),
        };
        let mut before = None;
        if let Some(floor) = floor {
            let newest = self.newest_below(client, None).await?;
            if newest > floor + radius as u64 {
                let end = self.next_above(client, floor, newest).await? + radius as u64;
                before = (end <= newest).then_some(Version(end));
            }
        }
        let (records, more_after) = self.below(client, before, 2 * radius + 1, 200).await?;
        let rows = TimedRecord::all(client, records).await?;
        let rows = rows.into_iter().map(|row| (row.record.version, row)).collect();
        Ok(WindowRows { rows, more_before: before.is_some(), more_after })
    }

    fn compare(&self, a: &Version, b: &Version) -> Ordering {
        b.cmp(a)
    }
}

/// Compares `version` with `base`, or else with the version before it.
#[derive(Clone, PartialEq)]
pub(crate) struct CompareVersions {
    pub of: Versions,
    pub version: Version,
    pub base: Option<Version>,
}

pub(crate) struct VersionComparison {
    pub title: String,
    /// Who wrote the selected version.
    pub author: String,
    /// What is to be said about that version, before its fields or lines.
    pub facts: Vec<Entry>,
    pub entries: Vec<Entry>,
}

impl Request for CompareVersions {
    type Response = VersionComparison;

    async fn send(self, Session { client, .. }: Session) -> Result<VersionComparison> {
        let from = |version: Version, count| {
            self.of.below(&client, Some(Version(version.0 + 1)), count, MAX_COMPARED_BYTES)
        };
        let mut records = from(self.version, if self.base.is_some() { 1 } else { 2 }).await?.0;
        if let Some(base) = self.base {
            records
                .extend(from(base, 1).await?.0.into_iter().filter(|record| record.version == base));
        }
        // The start of a packed value cannot be unpacked.
        for record in records.iter_mut().filter(|record| record.omitted > 0 && is_binary(record)) {
            let get =
                Get { key: record.key.clone(), version: Some(record.version), ..Get::default() };
            if let Some(whole) = client.get(&self.of.cache, get).await? {
                *record = whole;
            }
        }
        Ok(VersionComparison::of(self.version, &records))
    }
}

impl VersionComparison {
    /// `records` holds `version`, and then the one to compare it with, if there is one.
    pub(crate) fn of(version: Version, records: &[Record]) -> Self {
        let (records, packings): (Vec<_>, Vec<_>) = records.iter().take(2).map(unpacked).unzip();
        let Some(this) = records.first().filter(|record| record.version == version) else {
            return Self {
                title: format!("version {version} is no longer kept"),
                author: String::new(),
                facts: Vec::new(),
                entries: Vec::new(),
            };
        };
        let (title, entries) = match records.get(1) {
            Some(other) => {
                let (old, new) =
                    if other.version < version { (other, this) } else { (this, other) };
                let title = format!("{} → {}", old.version, new.version);
                let title =
                    if new.is_deleted() { format!("{title}, {}", ended(new)) } else { title };
                // A hash that is all there is shown as any row is, with its unchanged fields.
                let is_row = |it: &Record| {
                    it.is_whole() && it.collection_type() == Some(CollectionType::Hash)
                };
                let [before, after] = match is_row(old) && is_row(new) {
                    true => [old.value.clone(), new.value.clone()],
                    false => members::compared_versions(old, new),
                };
                (title, values::differences(before.as_deref(), after.as_deref()))
            }
            None if this.is_deleted() => {
                (format!("version {version}, {}", ended(this)), Vec::new())
            }
            None => (
                format!("version {version}"),
                values::show(&members::shown(this).unwrap_or_default()),
            ),
        };
        let cut = records
            .iter()
            .any(|record| record.omitted > 0 && record.collection.is_none())
            .then(|| {
                let whole =
                    this.value.as_ref().map_or(0, Bytes::len) as u64 + u64::from(this.omitted);
                format!(
                    "{}; here are the first {}",
                    text::size(whole),
                    text::size(MAX_COMPARED_BYTES.into())
                )
            });
        let facts = [
            ("type", members::describe(this)),
            ("size", cut),
            ("expires", this.expires_at.map(time::local)),
            ("source version", this.source_version.map(|source| source.to_string())),
        ];
        let facts = facts
            .into_iter()
            .filter_map(|(name, fact)| Some(Entry::new(name, Tone::Warning.on(fact?))));
        let why = who::why(this).map(|why| Entry::new("why", Tone::Accent.on(why)));
        let packing = packings.into_iter().next().flatten();
        let facts = why.into_iter().chain(packing).chain(facts).collect();
        Self { title, author: who::author(this), facts, entries }
    }
}

fn is_binary(record: &Record) -> bool {
    let start = record.value.as_deref().unwrap_or_default();
    str::from_utf8(start).is_err_and(|error| error.error_len().is_some())
}

/// The record with the start of its unpacked value, and how it is stored if it is packed.
fn unpacked(record: &Record) -> (Record, Option<Entry>) {
    let Some(stored) = record.value.as_ref().filter(|_| record.omitted == 0) else {
        return (record.clone(), None);
    };
    let unpacked = unpack(stored);
    let packing = match &unpacked.problem {
        Some(problem) => Some(Tone::Warning.on(problem)),
        None => unpacked.was_packed().then(|| Tone::Accent.on(unpacked.encoding())),
    };
    let (start, rest) =
        unpacked.value.split_at(unpacked.value.len().min(MAX_COMPARED_BYTES as usize));
    let (value, omitted) = (Some(Bytes::copy_from_slice(start)), rest.len() as u32);
    (
        Record { value, omitted, ..record.clone() },
        packing.map(|words| Entry::new("stored as", words)),
    )
}

/// Finds who last changed each field of a key.
#[derive(Clone, PartialEq)]
pub(crate) struct BlameFields {
    pub cache: String,
    pub key: Bytes,
    pub at: Moment,
}

impl Request for BlameFields {
    type Response = Vec<BlamedField>;

    async fn send(self, Session { client, .. }: Session) -> Result<Self::Response> {
        Ok(client.blame(&self.cache, Blame { key: self.key, at: Some(self.at) }).await?)
    }

    fn is_costly(&self) -> bool {
        true
    }
}

/// The word for what a tombstone did to its key.
pub(super) fn ended(tombstone: &Record) -> &'static str {
    tombstone.cause.unwrap_or(Cause::Deleted).name()
}
