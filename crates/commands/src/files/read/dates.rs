//! Parses business times in the formats that spreadsheets write.
//!
//! `03/04/2026` is ambiguous. Another date in the same column, such as `25/12/2026`, decides
//! whether the day comes first. If there is none, the import fails instead of guessing. Other
//! formats need `--date-format`.

use asof_client::{WallTime, calendar};
use jiff::fmt::strtime;
use jiff::tz::Offset;

use super::cell::Cell;
use crate::grammar::DateOrder::{self, Dmy, Mdy};
use crate::text::{excerpt, flag};
use crate::time::parse_iso;
use crate::{Failure, Result};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Formats that an error message suggests, if they can parse the cell.
const OFFERED: [&str; 12] = [
    "%m/%Y",
    "%m-%Y",
    "%m.%Y",
    "%Y%m",
    "%d%b%Y",
    "%d-%b-%y",
    "%d%b%y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%d.%m.%y",
    "%Y%m%d%H%M%S",
    "%b-%y",
];
/// The serial number that a spreadsheet gives 1970-01-01.
const SERIAL_1970: f64 = 25_569.0;

/// How the dates of a column are read.
pub(crate) enum DateReader {
    Usual(DateOrder),
    /// By what `--date-format` says.
    Format(String),
}

impl DateReader {
    pub(crate) fn read(&self, cell: &Cell<'_>) -> Result<WallTime> {
        let text = cell.text.trim();
        match self {
            Self::Usual(order) => parse_date(text, *order),
            Self::Format(_) if cell.typed && text.parse::<f64>().is_err() => parse_date(text, Dmy),
            Self::Format(format) => parse_as(format, text).map_err(|why| {
                let shown = excerpt(text.as_bytes(), 40);
                Failure::invalid(format!(
                    "the business time \"{shown}\" does not fit {format}: {why}"
                ))
                .advise("nothing was changed; mend the cell, or give another --date-format")
            }),
        }
    }
}

/// Reads a time by a `strptime` format, as `unix-ms` or as an `excel` serial number.
fn parse_as(format: &str, text: &str) -> Result<WallTime, String> {
    let millis = match format {
        "unix-ms" => text.parse::<i64>().ok(),
        // Spreadsheets count a 29 February 1900 that did not exist, so earlier serial numbers are
        // refused.
        "excel" => (text.replace(',', ".").parse::<f64>().ok().filter(|days| *days >= 61.0))
            .map(|days| ((days - SERIAL_1970) * 86_400_000.0).round() as i64),
        _ => return strptime(format, text).map_err(|error| error.to_string())?.ok_or_else(too_far),
    };
    let time = WallTime(millis.ok_or("it is no such number")?);
    calendar::utc(time).map(|_| time).ok_or_else(too_far)
}

fn too_far() -> String {
    "it is past the year 9999".into()
}

/// Parses with a `strptime` format. A missing day or month defaults to 1.
fn strptime(format: &str, text: &str) -> Result<Option<WallTime>, jiff::Error> {
    let mut parts = strtime::parse(format, text)?;
    if let Some(instant) = parts.timestamp() {
        return Ok(Some(WallTime(instant.as_millisecond())));
    }
    let by_week = parts.sunday_based_week().or(parts.monday_based_week()).or(parts.iso_week());
    if parts.day().is_none() && parts.day_of_year().is_none() && by_week.is_none() {
        parts.set_month(parts.month().or(Some(1)))?;
        parts.set_day(Some(1))?;
    }
    if parts.iana_time_zone().is_some() {
        return Ok(Some(WallTime(parts.to_zoned_datetime()?.timestamp().as_millisecond())));
    }
    Ok(calendar::at_offset(parts.to_datetime()?, parts.offset().unwrap_or(Offset::UTC)))
}

/// Evidence of a column's date order: the first line and cell that must be day-first, that must be
/// month-first, and that could be either.
#[derive(Default)]
pub(crate) struct Dates {
    day_first: Option<(u64, String)>,
    month_first: Option<(u64, String)>,
    either: Option<(u64, String)>,
}

impl Dates {
    pub(crate) fn see(&mut self, line: u64, cell: &str) -> Result<()> {
        if parse_iso(cell.trim()).is_some() {
            return Ok(());
        }
        let kind = match (parse_date(cell, Dmy), parse_date(cell, Mdy)) {
            (Err(failure), Err(_)) => return Err(failure),
            (Ok(one), Ok(other)) if one == other => return Ok(()),
            // A date with dots, such as `03.04.2026`, always has the day first.
            (Ok(_), Ok(_)) if cell.trim().split(' ').next().is_some_and(|d| d.contains('.')) => {
                &mut self.day_first
            }
            (Ok(_), Ok(_)) => &mut self.either,
            (Ok(_), Err(_)) => &mut self.day_first,
            (Err(_), Ok(_)) => &mut self.month_first,
        };
        kind.get_or_insert_with(|| (line, cell.into()));
        if let (Some((one_line, one)), Some((other_line, other))) =
            (&self.day_first, &self.month_first)
        {
            return Err(Failure::invalid(format!(
                "{one:?} on line {one_line} has the day first, and {other:?} on line {other_line} the month"
            )));
        }
        Ok(())
    }

    /// The column's date order. If it is ambiguous, returns the line and the error.
    pub(crate) fn order(&self) -> Result<DateOrder, (u64, Failure)> {
        match self {
            Self { month_first: Some(_), .. } => Ok(Mdy),
            Self { day_first: None, either: Some((line, cell)), .. } => {
                let [dmy, mdy] = [Dmy, Mdy].map(|order| {
                    parse_date(cell, order).map(crate::time::business).unwrap_or_default()
                });
                let why = format!(
                    "the date {cell:?} is ambiguous: it is {dmy} or {mdy}, and no other shows which"
                );
                Err((
                    *line,
                    Failure::invalid(why)
                        .advise("nothing was changed; give --date-order dmy or --date-order mdy"),
                ))
            }
            _ => Ok(Dmy),
        }
    }
}

/// Reads a date, with or without a time. It is in UTC unless it has an offset.
pub(crate) fn parse_date(cell: &str, order: DateOrder) -> Result<WallTime> {
    let cell = cell.trim();
    let iso = |text: &str| parse_iso(text);
    iso(cell).or_else(|| iso(&respell(cell, order)?)).ok_or_else(|| unreadable(cell, order))
}

/// The error for a cell that is not a date, with any formats that would parse it.
fn unreadable(cell: &str, order: DateOrder) -> Failure {
    if cell.is_empty() {
        return Failure::invalid("the business time is empty");
    }
    let shown = excerpt(cell.as_bytes(), 40);
    if respell(cell, order).is_some() {
        return Failure::invalid(format!(
            "the business time \"{shown}\" has a day, a month, a time of day or a zone that does not exist"
        ));
    }
    let whole = cell.split(['.', ',']).next().unwrap_or_default();
    let counted = match whole.len() {
        5 => Some("excel"),
        9 | 10 => Some("%s"),
        12 | 13 => Some("unix-ms"),
        _ => None,
    };
    let readings = counted.into_iter().chain(OFFERED).filter_map(|format| {
        let time = crate::time::business(parse_as(format, cell).ok()?);
        // `%Y` takes any number for a year, such as the `26` of `03/26`.
        time.starts_with(['1', '2'])
            .then(|| format!("{} reads it as {time}", flag("date-format", format)))
    });
    let readings = readings.take(2).collect::<Vec<_>>().join(", and ");
    Failure::invalid(format!("the business time \"{shown}\" is in no form that is read by default"))
        .advise(match &*readings {
            "" => "nothing was changed; write it as 2026-03-25, or give a --date-format such as '%d %m %Y'".into(),
            _ => format!("nothing was changed; {readings}"),
        })
}

/// Rewrites a date in ISO 8601. The result is not validated here.
fn respell(cell: &str, order: DateOrder) -> Option<String> {
    let cell = cell.to_lowercase().replace(['\u{a0}', '\u{202f}'], " ");
    let (date, time) = match cell.find(':') {
        Some(colon) => cell.split_at(cell[..colon].rfind([' ', 't'])?),
        None => (&*cell, ""),
    };
    let abbreviates = |word: &str, name: &&str| word.len() >= 3 && name.starts_with(word);
    let (mut numbers, mut named) = (Vec::new(), None);
    for word in
        date.split([' ', '/', '-', '.', ',', '年', '月', '日']).filter(|word| !word.is_empty())
    {
        let digits =
            ["st", "nd", "rd", "th"].iter().find_map(|end| word.strip_suffix(end)).unwrap_or(word);
        if let Ok(number) = digits.parse::<u16>() {
            numbers.push((number, digits.len() == 4));
        } else if !WEEKDAYS.iter().any(|name| abbreviates(word, name)) {
            let month = MONTHS.iter().position(|name| abbreviates(word, name))?;
            named.replace(month as u16 + 1).is_none().then_some(())?;
        }
    }
    let (year, month, day) = match (named, &numbers[..]) {
        (Some(month), &[(day, false), (year, true)] | &[(year, true), (day, false)]) => {
            (year, month, day)
        }
        (month, &[(year, true)]) => (year, month.unwrap_or(1), 1),
        (None, &[(year, true), (month, false)]) if !date.contains(['.', ',']) => (year, month, 1),
        (None, &[(year, true), (month, false), (day, false)]) => (year, month, day),
        (None, &[(day, false), (month, false), (year, true)]) if order == Dmy => (year, month, day),
        (None, &[(month, false), (day, false), (year, true)]) => (year, month, day),
        _ => return None,
    };
    let time = if time.is_empty() { String::new() } else { respell_time(&time[1..])? };
    Some(format!("{year:04}-{month:02}-{day:02}{time}"))
}

fn respell_time(time: &str) -> Option<String> {
    let time = time.replace(' ', "");
    let time = time.strip_suffix("utc").or_else(|| time.strip_suffix("gmt")).unwrap_or(&time);
    let (hour, rest) = time.split_once(':')?;
    let hour: u8 = hour.parse().ok()?;
    let (hour, rest) = match (rest.strip_suffix("am"), rest.strip_suffix("pm")) {
        (None, None) => (hour, rest),
        _ if !(1..=12).contains(&hour) => return None,
        (Some(rest), _) => (hour % 12, rest),
        (_, Some(rest)) => (hour % 12 + 12, rest),
    };
    Some(format!("T{hour:02}:{rest}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(cell: &str) -> Option<String> {
        parse_date(cell, Dmy).ok().map(crate::time::business)
    }

    #[test]
    fn unambiguous_spellings_mean_the_same() {
        let days = "1985-09-22|1985/9/22|19850922|22.09.1985|22/9/1985|22 Sep 1985|22-SEP-1985|Sept. 22, 1985|\
                    Sunday, September 22nd, 1985|1985年9月22日|1985-09-22 00:00:00|22/09/1985 12:00 AM";
        for cell in days.split('|') {
            assert_eq!(read(cell).as_deref(), Some("1985-09-22"), "{cell}");
        }
        for cell in ["22/9/1985 4:30 PM", "1985-09-22 16:30:00 UTC", "22 Sep 1985 18:30:00 +0200"] {
            assert_eq!(read(cell).as_deref(), Some("1985-09-22T16:30:00Z"), "{cell}");
        }
        assert_eq!(read("1985").as_deref(), Some("1985-01-01"));
        assert_eq!(read("1985-09").as_deref(), Some("1985-09-01"));
    }

    #[test]
    fn what_would_need_a_guess_is_refused() {
        for cell in [
            "",
            "22/09/85",
            "31312",
            "1985.5",
            "1985-02-30",
            "22 Sep",
            "1985-09-22 16:30 EST",
            "soon",
        ] {
            assert_eq!(read(cell), None, "{cell}");
        }
    }

    #[test]
    fn one_date_settles_its_column() {
        let order = |cells: &[&str]| {
            let mut dates = Dates::default();
            (1..).zip(cells).try_for_each(|(line, cell)| dates.see(line, cell)).ok()?;
            dates.order().ok()
        };
        assert_eq!(order(&["03/04/2026", "25/12/2026"]), Some(Dmy));
        assert_eq!(order(&["03/04/2026", "12/25/2026"]), Some(Mdy));
        assert_eq!(order(&["01/01/2026", "03.04.2026"]), Some(Dmy));
        assert_eq!(order(&["03/04/2026", "2026-12-25"]), None);
        assert_eq!(order(&["25/12/2026", "12/25/2026"]), None);
    }
}
