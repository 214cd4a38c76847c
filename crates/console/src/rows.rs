//! Loads windows of a cache's rows for the Keys and Query screens.
//!
//! In key order, a window takes two short scans. The cluster cannot sort in any other order, so
//! then all rows are streamed and only those nearest to the anchor are kept.

use std::cmp::Ordering;

use asof_client::{
    Aggregate, Client, Epoch, Moment, Position, Record, Scan, Selection, Totals, WallTime,
};
use asof_commands::{Result, Session, row};
use bytes::Bytes;
use futures_util::TryStreamExt;

use crate::request::Request;
use crate::widgets::{Anchor, SortKey, WindowRows, WindowSource};

/// The most rows that a scan reads without pinning its epoch.
const MAX_UNPINNED_ROWS: usize = 1_000;

/// What rows are sorted by.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Order {
    #[default]
    Key,
    Version,
    Arrival,
    Size,
    Value,
    Field(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    sort_key: Option<SortKey>,
    position: Position,
}

impl Place {
    /// The place of `key` in key order.
    pub(crate) fn of_key(key: Bytes) -> Self {
        Self { sort_key: None, position: Position { key, valid_from: None } }
    }
}

/// The length of a key and its whole value, as the key tree counts it.
pub(crate) fn size_of_row(record: &Record) -> u64 {
    let size = |value: &Bytes| (record.key.len() + value.len()) as u64 + u64::from(record.omitted);
    record.value.as_ref().map_or(0, size)
}

/// A record, and the time at which its arrival epoch closed, if that is known.
#[derive(Clone)]
pub(crate) struct TimedRecord {
    pub record: Record,
    pub closed_at: Option<WallTime>,
}

impl TimedRecord {
    pub(crate) async fn all(client: &Client, records: Vec<Record>) -> Result<Vec<Self>> {
        let mut epochs: Vec<Epoch> = records.iter().map(|record| record.arrived_at).collect();
        epochs.sort_unstable();
        epochs.dedup();
        let times = client.closing_times(epochs.clone()).await?;
        let time_of = |epoch| *times.get(epochs.binary_search(&epoch).ok()?)?;
        let date = |record: Record| Self { closed_at: time_of(record.arrived_at), record };
        Ok(records.into_iter().map(date).collect())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rows {
    pub cache: String,
    pub at: Moment,
    pub selection: Selection,
    pub order: Order,
    pub descending: bool,
    pub value_limit: u32,
    pub with_deleted: bool,
}

type RowsAndMore = (Vec<Record>, bool, bool);

impl Rows {
    pub(crate) fn place(&self, record: &Record) -> Place {
        let value = record.value.as_deref().unwrap_or_default();
        let sort_key = match &self.order {
            Order::Key => None,
            Order::Version => Some(SortKey::Number(record.version.0 as f64)),
            Order::Arrival => Some(SortKey::Number(record.arrived_at.0 as f64)),
            Order::Size => Some(SortKey::Number(size_of_row(record) as f64)),
            Order::Value => Some(SortKey::of(&String::from_utf8_lossy(value))),
            Order::Field(name) => {
                let fields = row::fields(value).unwrap_or_default();
                let field = fields.iter().rfind(|field| field.name == *name);
                Some(SortKey::of(&field.map(row::Field::text).unwrap_or_default()))
            }
        };
        Place { sort_key, position: Position { key: record.key.clone(), valid_from: None } }
    }

    fn scan(&self) -> Scan {
        Scan {
            at: Some(self.at.clone()),
            selection: self.selection.clone(),
            value_limit: Some(self.value_limit),
            with_deleted: self.with_deleted,
            ..Scan::default()
        }
    }

    /// Reads up to `count` rows past `after`, downward or upward. Also returns whether more follow.
    async fn read(
        &self,
        client: &Client,
        after: Option<Position>,
        upward: bool,
        count: usize,
    ) -> Result<(Vec<Record>, bool)> {
        let (reverse, limit) = (upward != self.descending, Some(count as u64 + 1));
        let pages = client.scan(&self.cache, Scan { after, reverse, limit, ..self.scan() }).await?;
        let mut rows = pages.map_ok(|page| page.rows).try_concat().await?;
        let more = rows.len() > count;
        rows.truncate(count);
        Ok((rows, more))
    }

    async fn by_key(
        &self,
        client: &Client,
        anchor: Anchor<Place>,
        radius: usize,
    ) -> Result<RowsAndMore> {
        let (mut above, more_before) = match anchor {
            Anchor::First => (Vec::new(), false),
            Anchor::Around(place) => self.read(client, Some(place.position), true, radius).await?,
            Anchor::Last => {
                let (mut rows, more) = self.read(client, None, true, 2 * radius).await?;
                rows.reverse();
                return Ok((rows, more, false));
            }
        };
        let after = above.first().map(Position::from);
        let (below, more_after) = self.read(client, after, false, 2 * radius - above.len()).await?;
        above.reverse();
        above.extend(below);
        Ok((above, more_before, more_after))
    }

    async fn sorted(
        &self,
        client: &Client,
        anchor: Anchor<Place>,
        radius: usize,
    ) -> Result<RowsAndMore> {
        let mut nearest = Nearest { rows: self, anchor, radius, kept: Vec::new(), cut: [false; 2] };
        let (first, more) = self.read(client, None, false, MAX_UNPINNED_ROWS - 1).await?;
        if more {
            drop(first);
            let mut pages = client.scan(&self.cache, self.scan()).await?;
            while let Some(page) = pages.try_next().await? {
                nearest.add(page.rows);
            }
        } else {
            nearest.add(first);
        }
        let rows = nearest.kept.into_iter().map(|(_, record)| record).collect();
        Ok((rows, nearest.cut[0], nearest.cut[1]))
    }
}

/// The rows nearest to an anchor among those seen so far.
struct Nearest<'a> {
    rows: &'a Rows,
    anchor: Anchor<Place>,
    radius: usize,
    kept: Vec<(Place, Record)>,
    /// Whether rows were dropped before the kept ones, and whether any were dropped after them.
    cut: [bool; 2],
}

impl Nearest<'_> {
    fn add(&mut self, records: Vec<Record>) {
        let Self { rows, anchor, radius, kept, cut } = self;
        kept.extend(records.into_iter().map(|record| (rows.place(&record), record)));
        kept.sort_by(|a, b| rows.compare(&a.0, &b.0));
        let (start, end) = match anchor {
            Anchor::First => (0, 2 * *radius),
            Anchor::Last => (kept.len().saturating_sub(2 * *radius), kept.len()),
            Anchor::Around(place) => {
                let middle = kept.partition_point(|(other, _)| rows.compare(other, place).is_lt());
                (middle.saturating_sub(*radius), middle + *radius)
            }
        };
        *cut = [cut[0] || start > 0, cut[1] || end < kept.len()];
        kept.truncate(end);
        kept.drain(..start);
        // Copy the kept rows: as slices, they would keep their whole pages in memory.
        for (place, record) in kept {
            record.key = Bytes::copy_from_slice(&record.key);
            record.value = record.value.as_deref().map(Bytes::copy_from_slice);
            place.position.key = record.key.clone();
        }
    }
}

impl WindowSource for Rows {
    type Place = Place;
    type Row = TimedRecord;

    async fn load(
        self,
        anchor: Anchor<Place>,
        radius: usize,
        session: Session,
    ) -> Result<WindowRows<Self>> {
        let client = &session.client;
        let (records, more_before, more_after) = match self.order {
            Order::Key => self.by_key(client, anchor, radius).await?,
            _ => self.sorted(client, anchor, 2 * radius).await?,
        };
        let rows = TimedRecord::all(client, records).await?;
        let rows = rows.into_iter().map(|row| (self.place(&row.record), row)).collect();
        Ok(WindowRows { rows, more_before, more_after })
    }

    fn compare(&self, a: &Place, b: &Place) -> Ordering {
        let ranks = a.sort_key.as_ref().zip(b.sort_key.as_ref());
        let order = ranks.map_or(Ordering::Equal, |(a, b)| a.compare(b));
        let order = order.then_with(|| a.position.cmp(&b.position));
        if self.descending { order.reverse() } else { order }
    }

    fn is_costly(&self) -> bool {
        let prefix_alone =
            Selection { prefix: self.selection.prefix.clone(), ..Selection::default() };
        self.order != Order::Key || self.selection != prefix_alone
    }

    fn same(a: &Place, b: &Place) -> bool {
        a.position == b.position
    }
}

/// Counts and totals rows, inside the shards.
#[derive(Clone, PartialEq)]
pub(crate) struct Count(pub String, pub Aggregate);

impl Request for Count {
    type Response = Totals;

    async fn send(self, session: Session) -> Result<Totals> {
        Ok(session.client.aggregate(&self.0, self.1).await?)
    }

    fn is_costly(&self) -> bool {
        true
    }
}
