//! The columns that an export needs, and each row under them in CSV or JSON Lines.

use std::borrow::Cow;

use asof_client::{CollectionType, Record};
use csv::{QuoteStyle, WriterBuilder};

use super::cells::{
    self, DELETED, ESCAPED, EXPIRES_AT, KEY, KEY_SEPARATOR, TYPE, VALID_FROM, VALUE,
};
use super::read::{Marks, Totals, parse_date};
use crate::grammar::{DateOrder, Format};
use crate::row::{self, Columns, Field};
use crate::{Failure, Result, text, time};

/// About as many columns as a spreadsheet can open. Further fields are exported only as part of
/// `asof.value`.
const MAX_COLUMNS: usize = 16_000;
/// The most columns that are tried as the parts of a key.
const KEY_PARTS: usize = 4;

/// What the first pass over the rows learns.
pub(super) struct Survey {
    format: Format,
    pub(super) rows: u64,
    columns: Columns,
    /// The lists of fields that make up the key in every row so far. `times` has the fields that
    /// match the business time.
    keys: Vec<Vec<String>>,
    times: Vec<String>,
    bitemporal: bool,
    tombstones: bool,
    expiries: bool,
    collections: bool,
    /// Whether a spreadsheet would take any key for a formula. `formulas` is the same for the other
    /// cells.
    formula_keys: bool,
    formulas: bool,
    /// Whether any multi-line cell could be mistaken for several rows.
    row_like_lines: bool,
    /// Whether the last row so far could be mistaken for a total.
    ends_like_total: bool,
    /// What each column's numbers look like.
    marks: Vec<Marks>,
    /// The smallest number of fields in any row. `None` once some value cannot be rebuilt from its
    /// cells.
    narrowest: Option<usize>,
}

impl Survey {
    pub(super) fn new(format: Format) -> Self {
        Self {
            format,
            rows: 0,
            columns: Columns::default(),
            keys: Vec::new(),
            times: Vec::new(),
            bitemporal: false,
            tombstones: false,
            expiries: false,
            collections: false,
            formula_keys: false,
            formulas: false,
            row_like_lines: false,
            ends_like_total: false,
            marks: Vec::new(),
            narrowest: Some(usize::MAX),
        }
    }

    pub(super) fn see(&mut self, record: &Record) {
        let (fields, exact) = self.fields(record);
        let text = |name: &String| fields.iter().find(|field| field.name == *name).map(Field::text);
        if self.rows == 0 {
            let key = String::from_utf8_lossy(&record.key);
            spellings(&key, &fields, &mut Vec::new(), &mut self.keys);
            self.keys.sort_by_key(Vec::len);
            self.bitemporal = record.valid_from.is_some();
            self.times.extend(
                fields.iter().filter(|_| self.bitemporal).map(|field| field.name.to_string()),
            );
        }
        self.keys.retain(|columns| {
            let parts = columns
                .iter()
                .map(|name| key_part(fields.iter().find(|field| field.name == *name)?));
            parts.collect::<Option<Vec<_>>>().is_some_and(|parts| {
                parts.iter().any(|part| !part.is_empty()) && parts.join(KEY_SEPARATOR) == record.key
            })
        });
        self.times.retain(|name| {
            let reads = |order| {
                text(name).and_then(|cell| parse_date(&cell, order).ok()) == record.valid_from
            };
            reads(DateOrder::Dmy) && reads(DateOrder::Mdy)
        });
        self.rows += 1;
        self.tombstones |= record.is_deleted();
        self.collections |= record.collection.is_some();
        self.expiries |= record.expires_at.is_some();
        self.formula_keys |= cells::is_formula(&cells::encode(&record.key));
        self.formulas |=
            record.valid_from.is_some_and(|from| cells::is_formula(&time::business(from)));
        if self.format == Format::Csv
            && let Some(value) = &record.value
        {
            self.formulas |= str::from_utf8(value).is_ok_and(cells::is_formula);
            self.ends_like_total = fields.iter().any(|field| Totals::is_label(&field.text()));
            for field in &fields {
                let cell = field.text();
                self.formulas |= cells::is_formula(&field.name) || cells::is_formula(&cell);
                self.row_like_lines |=
                    cell.contains(['\r', '\n']) && (cell.contains(',') || fields.len() == 1);
                if self.columns.names().len() < MAX_COLUMNS {
                    let place = self.columns.add(&field.name);
                    self.marks.resize_with(self.columns.names().len(), Marks::default);
                    self.marks[place].see(self.rows, &cell);
                }
            }
            let fits = exact && self.columns.names().len() < MAX_COLUMNS;
            self.narrowest = self.narrowest.filter(|_| fits).map(|least| least.min(fields.len()));
        }
    }

    /// The fields of a value that can be columns, and whether the value can be rebuilt from them
    /// alone.
    fn fields<'a>(&self, record: &'a Record) -> (Vec<Field<'a>>, bool) {
        let has_columns = |value: &&[u8]| cells::has_columns(record.collection_type(), value);
        let fields = record.value.as_deref().filter(has_columns).and_then(row::fields);
        let Some(mut fields) = fields.filter(|fields| row::repeated(fields).is_none()) else {
            return (Vec::new(), false);
        };
        let (all, csv) = (fields.len(), self.format == Format::Csv);
        let is_heading = |name: &str| {
            !name.is_empty() && name.trim() == name && !name.contains(char::is_control)
        };
        fields
            .retain(|field| !cells::is_reserved(&field.name) && (!csv || is_heading(&field.name)));
        let readable = || match csv {
            true => fields.iter().all(|field| field.string().is_some()),
            false => {
                fields.iter().all(|field| row::depth(field.json) < asof_client::limits::JSON_DEPTH)
            }
        };
        if !csv && !readable() {
            return (Vec::new(), false);
        }
        // On import, a row whose cells are the column names would be skipped as a repeated header.
        let is_name = |cell: &str| fields.iter().any(|f| f.name.eq_ignore_ascii_case(cell.trim()));
        let is_header = csv && all > 0 && fields.iter().all(|field| is_name(&field.text()));
        let exact = fields.len() == all && readable() && !is_header;
        (fields, exact)
    }

    /// The reserved cells that come before a row's own.
    fn lead<'a>(&self, record: &'a Record) -> impl Iterator<Item = (&'static str, Cow<'a, str>)> {
        let key = self.keys.is_empty().then(|| (KEY, cells::encode(&record.key)));
        let time = record.valid_from.filter(|_| self.times.is_empty());
        key.into_iter().chain(time.map(|from| (VALID_FROM, time::business(from).into())))
    }

    pub(super) fn csv<'a>(
        &self,
        header: bool,
        rows: impl Iterator<Item = &'a Record>,
    ) -> Result<Vec<u8>> {
        let width = self.columns.names().len();
        let wholes = self.narrowest.is_none_or(|least| least < width);
        let escapes = self.formulas || (self.formula_keys && self.keys.is_empty());
        let mut bytes = Vec::new();
        if header {
            let lead = [
                (KEY, self.keys.is_empty()),
                (VALID_FROM, self.bitemporal && self.times.is_empty()),
            ];
            let own = self.columns.names().iter().map(|name| (name.as_str(), true));
            let trail = [
                (VALUE, wholes),
                (TYPE, self.collections),
                (DELETED, self.tombstones),
                (EXPIRES_AT, self.expiries),
                (ESCAPED, escapes),
            ];
            let names = lead.into_iter().chain(own).chain(trail).filter(|(_, shown)| *shown);
            // A quoted header tells `import` that the quotes in the rows are intentional.
            let style =
                if self.row_like_lines { QuoteStyle::Always } else { QuoteStyle::Necessary };
            let mut writer = WriterBuilder::new().quote_style(style).from_writer(&mut bytes);
            write_row(&mut writer, names.map(|(name, _)| name.into()))?;
        }
        let mut writer = csv::Writer::from_writer(bytes);
        for record in rows {
            let (fields, exact) = self.fields(record);
            let exact = exact && fields.len() == width && width < MAX_COLUMNS;
            let whole = record.value.as_deref().filter(|_| !exact).map(cells::encode);
            let flag = |set| Cow::from(if set { "true" } else { "" });
            let expiry = record.expires_at.map(cells::encode_expiry);
            let trail = [
                wholes.then(|| whole.unwrap_or_default()),
                self.collections
                    .then(|| record.collection_type().map_or("", CollectionType::name).into()),
                self.tombstones.then(|| flag(record.is_deleted())),
                self.expiries.then(|| expiry.unwrap_or_default().into()),
            ];
            let row = self.lead(record).map(|(_, cell)| cell).chain(self.columns.cells(&fields));
            let row: Vec<_> = row.chain(trail.into_iter().flatten()).collect();
            let escaped = escapes.then(|| flag(row.iter().any(|cell| cells::is_formula(cell))));
            write_row(&mut writer, row.into_iter().chain(escaped))?;
        }
        writer.into_inner().map_err(|error| unwritable(error.into_error().into()))
    }

    pub(super) fn json_line(&self, record: &Record) -> String {
        let (fields, exact) = self.fields(record);
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        let lead = self.lead(record).map(|(name, cell)| format!("\"{name}\":{}", quoted(&cell)));
        let own = fields
            .iter()
            .map(|field| format!("{}:{}", quoted(&field.name), row::compact(field.json)));
        let trail = match &record.value {
            None => Some(format!("\"{DELETED}\":true")),
            Some(value) => {
                (!exact).then(|| format!("\"{VALUE}\":{}", quoted(&cells::encode(value))))
            }
        };
        let expiry = record.expires_at.map(cells::encode_expiry);
        let expiry = expiry.map(|time| format!("\"{EXPIRES_AT}\":{}", quoted(&time)));
        let kind =
            record.collection_type().map(|kind| format!("\"{TYPE}\":{}", quoted(kind.name())));
        format!(
            "{{{}}}\n",
            lead.chain(own).chain(trail).chain(kind).chain(expiry).collect::<Vec<_>>().join(",")
        )
    }

    /// The flags that `import` needs to read this export back unchanged.
    pub(super) fn flags(&self) -> String {
        let keys = self.keys.first().into_iter().flatten().map(|name| ("key", name));
        let flags = keys.chain(self.times.first().map(|name| ("valid-from", name)));
        let mut flags: String =
            flags.map(|(flag, name)| format!(" {}", text::flag(flag, name))).collect();
        if self.ends_like_total {
            flags += " --total-row keep";
        }
        let commas_nearby = self.marks.iter().any(Marks::has_decimal_commas);
        if self.marks.iter().any(|column| column.judge(None, Some(b','), commas_nearby).is_err()) {
            flags += " --decimal none";
        }
        flags
    }
}

fn write_row<'a>(
    writer: &mut csv::Writer<impl std::io::Write>,
    row: impl Iterator<Item = Cow<'a, str>>,
) -> Result<()> {
    for cell in row {
        writer.write_field(&*cells::guard(&cell)).map_err(unwritable)?;
    }
    writer.write_record(None::<&[u8]>).map_err(unwritable)
}

fn unwritable(error: csv::Error) -> Failure {
    Failure::invalid(format!("cannot write CSV: {error}"))
}

/// The text that a field would contribute to a key on import.
fn key_part(field: &Field<'_>) -> Option<String> {
    (!field.json.starts_with(['[', '{'])).then(|| field.text().trim().to_owned())
}

/// Searches, within limits, for lists of fields whose texts, joined with `:`, equal `rest`.
fn spellings(
    rest: &str,
    fields: &[Field<'_>],
    used: &mut Vec<String>,
    found: &mut Vec<Vec<String>>,
) {
    let parts =
        fields.iter().filter_map(|field| Some((field, rest.strip_prefix(&key_part(field)?)?)));
    for (field, after) in
        parts.filter(|(_, after)| after.is_empty() || after.starts_with(KEY_SEPARATOR)).take(8)
    {
        used.push(field.name.to_string());
        match after.strip_prefix(KEY_SEPARATOR) {
            None if found.len() < 64 => found.push(used.clone()),
            Some(rest) if used.len() < KEY_PARTS => spellings(rest, fields, used, found),
            _ => {}
        }
        used.pop();
    }
}
