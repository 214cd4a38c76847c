//! `query`: rows, or their counts and totals.

use asof_client::{Aggregate, Epoch, FieldTotals, Group, Record, Scan, json};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::keys::value_cell;
use crate::grammar::{Query, Rows};
use crate::row::{self, Columns};
use crate::table::Table;
use crate::{Result, Session, Span, Tone, text, time};

/// This many rows are buffered before a table is printed, so that the columns of its first screens
/// line up.
const LAYOUT_ROWS: usize = 1000;

pub(super) async fn query(session: &Session, query: Query) -> Result<()> {
    let session = &match &query.staged {
        Some(name) => super::stages::find(session, name).await?.0,
        None => session.clone(),
    };
    let Query { rows, staged, count, sum, min, max, avg, group_by } = query;
    let asked: [(_, _, Pick); 4] = [
        ("sum", sum, |totals| Some(&totals.sum)),
        ("min", min, |totals| totals.min.as_ref()),
        ("max", max, |totals| totals.max.as_ref()),
        ("avg", avg, |totals| totals.avg.as_ref()),
    ];
    let asked = asked.into_iter();
    let measures: Vec<_> = asked
        .filter_map(|(name, field, pick)| Some(Measure { name, field: field?, pick }))
        .collect();
    if count || group_by.is_some() || !measures.is_empty() {
        total(session, (rows, staged), &measures, group_by).await
    } else {
        list(session, rows, staged).await
    }
}

async fn list(session: &Session, rows: Rows, staged: Option<String>) -> Result<()> {
    let (at, selection) = (Some(rows.at.clone().unwrap_or_default()), rows.selection());
    let scan = Scan { at, selection, limit: rows.limit, staged, ..Scan::default() };
    let mut pages = session.client.scan(&session.cache, scan).await?;
    let mut listing = Listing::new(session);
    let (mut waiting, mut listed, mut epoch) = (Vec::new(), 0, Epoch::default());
    while let Some(page) = pages.try_next().await? {
        (epoch, listed) = (page.epoch, listed + page.rows.len() as u64);
        if session.json {
            session.show_json(page.rows.iter().map(json::record)).await?;
            continue;
        }
        waiting.extend(page.rows);
        if waiting.len() >= LAYOUT_ROWS || waiting.iter().map(Record::size).sum::<usize>() > 1 << 20
        {
            session.show(listing.lines(&std::mem::take(&mut waiting))).await?;
        }
    }
    if !session.json {
        session.show(listing.lines(&waiting)).await?;
        let at = session.stamps(vec![epoch]).await.show(epoch);
        session.note(format!("{} at epoch {at}", text::counted(listed, "row")));
    }
    if listed == 0 {
        let fields = rows.filters.iter().map(|filter| filter.field.as_str()).collect();
        point_out_unknown(session, epoch, &rows, fields).await;
    }
    Ok(())
}

/// A table with a column for each field met so far.
struct Listing {
    table: Table,
    columns: Columns,
}

impl Listing {
    // The NUL prefix keeps these from colliding with any realistic field name.
    const VALUE: &str = "\0value";
    const VALID_FROM: &str = "\0valid from";

    fn new(session: &Session) -> Self {
        Self { table: Table::of(session.frontend.width(), &["key"]), columns: Columns::default() }
    }

    fn lines(&mut self, records: &[Record]) -> Vec<Vec<Span>> {
        let rows = records.iter().map(|record| {
            let mut cells = vec![self.table.cell(Tone::Strong, &record.key)];
            let is_row = record
                .collection_type()
                .is_none_or(|kind| kind == asof_client::CollectionType::Hash);
            let Some(fields) = record.value.as_deref().filter(|_| is_row).and_then(row::fields)
            else {
                self.set(&mut cells, Self::VALUE, value_cell(&self.table, record));
                return cells;
            };
            if let Some(from) = record.valid_from {
                self.set(&mut cells, Self::VALID_FROM, Tone::Faint.on(time::business(from)));
            }
            for field in fields {
                let cell = self.table.cell(Tone::Plain, field.text().as_bytes());
                self.set(&mut cells, &field.name, cell);
            }
            cells
        });
        let rows = rows.collect();
        self.table.lines(rows)
    }

    fn set(&mut self, cells: &mut Vec<Span>, column: &str, cell: Span) {
        let known = self.columns.names().len();
        let place = self.columns.add(column);
        if place == known {
            self.table.add(column.trim_start_matches('\0'), false);
        }
        cells.resize(cells.len().max(place + 2), Span::default());
        cells[place + 1] = cell;
    }
}

type Pick = fn(&FieldTotals) -> Option<&String>;

/// One total of one field.
struct Measure {
    name: &'static str,
    field: String,
    pick: Pick,
}

async fn total(
    session: &Session,
    (rows, staged): (Rows, Option<String>),
    measures: &[Measure],
    group_by: Option<String>,
) -> Result<()> {
    let request = Aggregate {
        at: rows.at.clone().unwrap_or_default(),
        selection: rows.selection(),
        fields: measures.iter().map(|measure| measure.field.clone()).collect(),
        group_by: group_by.clone(),
        staged,
    };
    let mut totals = session.client.aggregate(&session.cache, request).await?;
    let (epoch, groups) = (totals.epoch, &mut totals.groups);
    let mut doubtful = Vec::new();
    if groups.iter().all(|group| group.count == 0) {
        doubtful.extend(rows.filters.iter().map(|filter| filter.field.as_str()));
    }
    doubtful.extend(group_by.as_deref().filter(|_| groups.iter().all(|g| g.name.is_none())));
    for (place, measure) in measures.iter().enumerate() {
        if groups.iter().filter_map(|group| group.fields.get(place)).all(|f| f.min.is_none()) {
            doubtful.push(&measure.field);
        }
    }
    if group_by.is_some() {
        groups.truncate(rows.limit.and_then(|n| n.try_into().ok()).unwrap_or(usize::MAX));
    }
    if session.json {
        let grouped = group_by.is_some();
        session.show_json(groups.iter().map(|g| group_json(epoch, g, measures, grouped))).await?;
    } else {
        session.show(group_table(session, groups, measures, group_by.as_deref())).await?;
        session.note(format!("at epoch {}", session.stamps(vec![epoch]).await.show(epoch)));
    }
    point_out_unknown(session, epoch, &rows, doubtful).await;
    Ok(())
}

fn group_json(epoch: Epoch, group: &Group, measures: &[Measure], grouped: bool) -> Value {
    let mut object = json!({ "epoch": epoch, "count": group.count });
    if grouped {
        object["group"] = json!(group.name);
    }
    for (measure, totals) in measures.iter().zip(&group.fields) {
        object[measure.name] = json!((measure.pick)(totals));
    }
    if let Some(first) = group.fields.first() {
        object["skipped"] = json!(first.skipped);
    }
    object
}

fn group_table(
    session: &Session,
    groups: &[Group],
    measures: &[Measure],
    group_by: Option<&str>,
) -> Vec<Vec<Span>> {
    let mut table = Table::new(session.frontend.width());
    if let Some(field) = group_by {
        table.add(field, false);
    }
    table.add("count", true);
    for measure in measures {
        table.add(&format!("{} of {}", measure.name, measure.field), true);
    }
    if !measures.is_empty() {
        table.add("skipped", true);
    }
    let rows = groups.iter().map(|group| {
        let name = group_by.map(|_| match &group.name {
            Some(name) => table.cell(Tone::Plain, name.as_bytes()),
            None => Tone::Faint.on("(none)"),
        });
        let totals = measures.iter().zip(&group.fields);
        let totals = totals.map(|(m, totals)| (m.pick)(totals).map_or("-", String::as_str));
        let skipped = group.fields.first().map(|first| Tone::Faint.on(text::count(first.skipped)));
        let count = Tone::Plain.on(text::count(group.count));
        name.into_iter()
            .chain([count])
            .chain(totals.map(|t| Tone::Plain.on(t)))
            .chain(skipped)
            .collect()
    });
    let rows = rows.collect();
    table.lines(rows)
}

/// Warns of fields that the first rows lack. An empty result is often caused by a misspelt field
/// name.
async fn point_out_unknown(session: &Session, epoch: Epoch, rows: &Rows, mut fields: Vec<&str>) {
    if fields.is_empty() {
        return;
    }
    let selection = asof_client::Selection { filters: Vec::new(), ..rows.selection() };
    let at = Some(asof_client::Moment::Epoch(epoch));
    let scan =
        Scan { at, selection, limit: Some(20), value_limit: Some(1 << 16), ..Scan::default() };
    let Ok(mut pages) = session.client.scan(&session.cache, scan).await else { return };
    let mut columns = Columns::default();
    while let Ok(Some(page)) = pages.try_next().await {
        for value in page.rows.iter().filter_map(|row| str::from_utf8(row.value.as_ref()?).ok()) {
            fields.retain(|path| row::member(value, path).is_none());
            for field in row::fields(value.as_bytes()).unwrap_or_default() {
                columns.add(&field.name);
            }
        }
    }
    for field in fields {
        if let Some(nearest) = text::nearest(field, columns.names()) {
            session.note(format!(
                "the first rows have no field {field:?}; the nearest is {nearest:?}"
            ));
        }
    }
}
