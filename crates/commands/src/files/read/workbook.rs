//! The rows of one worksheet of an `.xlsx` workbook, with each cell as text.
//!
//! Cells are streamed. Loaded as a grid, a sheet with one stray cell far from its table would be
//! huge.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufReader;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::{Mutex, MutexGuard, PoisonError};

use asof_client::Error;
use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Style, Xlsx, XlsxError};

use super::archive;
use super::cell::Visit;
use super::header::{Header, ROW_BYTES, Rank, RawRow, SEARCHED_ROWS};
use super::input::Input;
use super::table::Table;
use crate::grammar::Import;
use crate::text::{excerpt, flag};
use crate::{Failure, Progress, Result, Unit};

/// The most columns that a worksheet has.
const COLUMNS: u32 = 16_384;
/// The serial number of the day after 9999-12-31.
const END_OF_DATES: f64 = 2_958_466.0;

type Workbook = Xlsx<BufReader<File>>;

pub(crate) struct Worksheet {
    pub(super) input: Input,
    pub(super) table: Table,
    workbook: Mutex<Workbook>,
    area: Area,
    /// Which sheet was read, if there are others and no flag chose it.
    note: Option<String>,
}

/// Where a table lies in its sheet. Rows and columns count from zero.
#[derive(Default)]
struct Area {
    sheet: String,
    first_column: u32,
    /// Shorter rows are padded to this many cells, since a sheet does not store empty ones.
    width: usize,
    /// The last row of each merged range below the header, by its first cell.
    merged: BTreeMap<(u32, u32), u32>,
}

impl Worksheet {
    pub(super) fn open(mut input: Input, import: &Import, keys: &[String]) -> Result<Self> {
        let most = archive::most_unpacked(input.size());
        archive::check_workbook(BufReader::new(input.seekable()?), &input.name, most)?;
        let workbook = Xlsx::new(BufReader::new(input.seekable()?));
        let mut workbook = workbook.map_err(|error| unreadable(&input, &error))?;
        let find_header = |input: &Input, workbook: &mut Workbook, area: &Area| {
            let mut rows = Vec::new();
            read(input, workbook, area, &mut |raw| {
                rows.push(raw.clone());
                Ok(if rows.len() < SEARCHED_ROWS { Continue(()) } else { Break(()) })
            })?;
            Ok(Header::best(&rows, keys, import.strip_apostrophes, |_| true))
        };

        let mut found: Vec<(String, Rank, Header)> = Vec::new();
        for sheet in candidates(&input, &workbook, import.sheet.as_deref())? {
            let area = Area { sheet, ..Area::default() };
            let best: Result<_> = find_header(&input, &mut workbook, &area);
            found.extend(best?.map(|(rank, header)| (area.sheet, rank, header)));
        }
        let others = found.len() > 1;
        let (sheet, header) = choose(&input, found)?;
        let note =
            others.then(|| format!("the rows are in the sheet {sheet:?}; the others are left out"));
        input.sheet = Some(sheet.clone());
        let mut area = survey(&input, &mut workbook, sheet, header.raw.line)?;
        let header = find_header(&input, &mut workbook, &area)?.map_or(header, |(_, found)| found);
        area.width = header.names.len();
        let table = Table::new(&input, header, import, keys)?;
        Ok(Self { input, table, workbook: Mutex::new(workbook), area, note })
    }

    pub(super) fn rows(&self, stage: &'static str, visit: Visit<'_>) -> Result<Vec<String>> {
        let mut pass = self.table.pass(&self.input);
        read(&self.input, &mut self.workbook(), &self.area, &mut |raw| {
            if raw.line % 1000 == 0 {
                self.input.report(Progress {
                    stage,
                    done: raw.line,
                    total: None,
                    unit: Unit::Rows,
                });
            }
            pass.take(raw, visit).map(Continue)
        })?;
        Ok(self.note.iter().cloned().chain(pass.notes()).collect())
    }

    fn workbook(&self) -> MutexGuard<'_, Workbook> {
        self.workbook.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn unreadable(input: &Input, error: &XlsxError) -> Failure {
    Failure::invalid(format!("{} cannot be read as an .xlsx workbook: {error}", input.name))
        .advise("nothing was changed; save it as .xlsx or as CSV")
}

/// The sheet that `--sheet` names, or else all that are visible.
fn candidates(input: &Input, workbook: &Workbook, wanted: Option<&str>) -> Result<Vec<String>> {
    let sheets = workbook.sheets_metadata().iter().filter(|s| s.typ == SheetType::WorkSheet);
    let Some(wanted) = wanted else {
        let visible = sheets.filter(|sheet| sheet.visible == SheetVisible::Visible);
        return Ok(visible.map(|sheet| sheet.name.clone()).collect());
    };
    // Excel allows no two names that differ only in case.
    let names = sheets.map(|sheet| &sheet.name);
    match names.clone().find(|name| name.trim().to_lowercase() == wanted.trim().to_lowercase()) {
        Some(name) => Ok(vec![name.clone()]),
        None => Err(Failure::invalid(format!("{} has no sheet {wanted:?}", input.name))
            .advise(sheet_flags(names))),
    }
}

/// The one sheet that has the key's columns, or the only one that has anything.
fn choose(input: &Input, mut found: Vec<(String, Rank, Header)>) -> Result<(String, Header)> {
    let any_fits = found.iter().any(|(_, rank, _)| rank.names_the_keys);
    found.retain(|(_, rank, _)| rank.names_the_keys == any_fits);
    if found.len() < 2 {
        let empty = || Failure::invalid(format!("{} has no header and no rows", input.name));
        return found.pop().map(|(sheet, _, header)| (sheet, header)).ok_or_else(empty);
    }
    let described = found.iter().take(10).map(|(sheet, _, header)| match any_fits {
        true => format!("{sheet:?}"),
        false => format!("{sheet:?} ({})", excerpt(header.names.join(", ").as_bytes(), 80)),
    });
    let described = described.collect::<Vec<_>>().join(", ");
    let sheets = sheet_flags(found.iter().map(|(sheet, ..)| sheet));
    Err(match any_fits {
        true => {
            Failure::invalid(format!("{} has the key in several sheets: {described}", input.name))
                .advise(sheets)
        }
        false => Failure::invalid(format!("no sheet of {} has the key: {described}", input.name))
            .advise("nothing was changed; say which column holds the key, with --key COLUMN"),
    })
}

fn sheet_flags<'a>(sheets: impl Iterator<Item = &'a String>) -> String {
    let flags: Vec<_> = sheets.take(10).map(|sheet| flag("sheet", sheet)).collect();
    format!("nothing was changed; give {}", flags.join(" or "))
}

/// Finds the area of the table whose header is on `line`. Fails on a formula that has no saved
/// result.
fn survey(input: &Input, workbook: &mut Workbook, sheet: String, line: u64) -> Result<Area> {
    let failed = |error| unreadable(input, &error);
    let merged = workbook.merge_cells_by_sheet_name(&sheet).map_err(failed)?;
    let merged = merged.into_iter().filter(|range| u64::from(range.start.0) >= line);
    let merged = merged.map(|range| (range.start, range.end.0)).collect();
    let mut cells = workbook.worksheet_cells_reader(&sheet).map_err(failed)?;
    let mut first_column = u32::MAX;
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(failed)? {
        input.check_wanted().map_err(|error| input.unreadable(&error))?;
        let (row, column) = (u64::from(cell.pos.0) + 1, cell.pos.1);
        match cell.value {
            _ if row < line => {}
            DataRef::Empty if cell.formula.is_some() => {
                let why = format!("the formula in column {} has no saved result", column + 1);
                return Err(input.fault(row, why).advise(
                    "nothing was changed; open the workbook in a spreadsheet program, and save it",
                ));
            }
            DataRef::Empty => {}
            _ => first_column = first_column.min(column),
        }
    }
    drop(cells);
    Ok(Area { sheet, first_column, width: 0, merged })
}

/// Calls `take` for each row that is not blank.
fn read(
    input: &Input,
    workbook: &mut Workbook,
    area: &Area,
    take: &mut dyn FnMut(&RawRow) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let failed = |error| unreadable(input, &error);
    let mut cells = workbook.worksheet_cells_reader(&area.sheet).map_err(failed)?;
    // Many cells can share one string, so their total text can far exceed the unpacked size of the
    // file.
    let (most, mut spent) = (archive::most_unpacked(input.size()), 0);
    // By column: the text, whether it is typed, and the last row that it covers (a merged cell
    // covers several).
    let mut open: BTreeMap<u32, (String, bool, u32)> = BTreeMap::new();
    let (mut raw, mut row, mut row_bytes) = (RawRow::default(), 0, 0);
    loop {
        let next = cells.next_cell_with_style_id().map_err(failed)?;
        let position = next.as_ref().map(|(cell, _)| cell.get_position());
        if position.is_none_or(|(next_row, _)| next_row != row) && row_bytes > 0 {
            input.check_wanted().map_err(|error| input.unreadable(&error))?;
            open.retain(|_, (.., last_row)| *last_row >= row);
            fill(&mut raw, row, &open, area);
            (spent, row_bytes) = (spent + raw.bytes() as u64, 0);
            if spent > most {
                return Err(archive::too_large(&input.name, most));
            }
            if raw.width() > 0 && take(&raw)?.is_break() {
                return Ok(());
            }
        }
        let Some(((cell, style), position)) = next.zip(position) else { return Ok(()) };
        if position.0 < row || position.1 >= COLUMNS {
            return Err(archive::damaged(&input.name, "a cell is out of place"));
        }
        row = position.0;
        let (text, typed) = spell(cell.get_value(), cells.styles().get(style));
        if text.is_empty() {
            continue;
        }
        row_bytes += text.len();
        if row_bytes > ROW_BYTES {
            let why = "the row is far past the limit of 16 MiB on a value".into();
            return Err(input.place(u64::from(row) + 1, Error::OverLimit(why).into()));
        }
        open.insert(
            position.1,
            (text, typed, area.merged.get(&position).map_or(row, |last| *last)),
        );
    }
}

fn fill(raw: &mut RawRow, row: u32, cells: &BTreeMap<u32, (String, bool, u32)>, area: &Area) {
    raw.reset(u64::from(row) + 1);
    for (column, (text, typed, _)) in cells {
        // A title may start further left than the table.
        let place = column.saturating_sub(area.first_column) as usize;
        (raw.length()..place).for_each(|_| raw.push(""));
        raw.typed.extend(typed.then_some(place));
        raw.push(text);
    }
    (raw.length()..area.width).for_each(|_| raw.push(""));
}

/// A cell as text, and whether it is a number or a date.
fn spell(value: &DataRef<'_>, style: Option<&Style>) -> (String, bool) {
    let format = style.and_then(|style| style.number_format.as_ref());
    match value {
        DataRef::Empty => (String::new(), false),
        DataRef::String(text) => (text.clone(), false),
        DataRef::SharedString(text) => ((*text).into(), false),
        DataRef::Bool(true) => ("TRUE".into(), false),
        DataRef::Bool(false) => ("FALSE".into(), false),
        DataRef::Error(error) => (error.to_string(), false),
        DataRef::Int(number) => (number.to_string(), true),
        DataRef::Float(value) => (number(*value, format.map_or("", |f| &f.format_code)), true),
        DataRef::DateTime(serial) => (date(serial), true),
        DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => (text.clone(), true),
    }
}

/// Formats a number at full precision, ignoring its display format except for zero padding such as
/// `00000`.
fn number(value: f64, format: &str) -> String {
    if value.fract() == 0.0 {
        let digits = if format.bytes().all(|byte| byte == b'0') { format.len() } else { 0 };
        return format!("{value:0digits$}", digits = digits.min(255));
    }
    // A spreadsheet keeps 15 digits. The rest is the noise of binary arithmetic, as in 0.1 + 0.2.
    format!("{value:.14e}").parse().unwrap_or(value).to_string()
}

/// A date in ISO 8601, or a time of day or a duration as `16:30:00`.
fn date(serial: &ExcelDateTime) -> String {
    let days = serial.as_f64();
    let clock = |millis: u64| {
        let (seconds, millis) = (millis / 1000, millis % 1000);
        let fraction = if millis == 0 { String::new() } else { format!(".{millis:03}") };
        format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
    };
    if !(0.0..END_OF_DATES).contains(&days) {
        return number(days, "");
    }
    if serial.is_duration() || days < 1.0 {
        return clock((days * 86_400_000.0).round() as u64);
    }
    let (year, month, day, hour, minute, second, milli) = serial.to_ymd_hms_milli();
    let [hour, minute, second] = [hour, minute, second].map(u64::from);
    match ((hour * 60 + minute) * 60 + second) * 1000 + u64::from(milli) {
        0 => format!("{year:04}-{month:02}-{day:02}"),
        millis => format!("{year:04}-{month:02}-{day:02}T{}", clock(millis)),
    }
}
