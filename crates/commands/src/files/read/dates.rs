//! Business times as spreadsheets spell them.
//!
//! `03/04/2026` has two readings. Another date in its column, such as `25/12/2026`, settles which
//! is meant; with none, the import stops rather than guess.

use asof_client::WallTime;
use jiff::tz::TimeZone;

use crate::grammar::DateOrder::{self, Dmy, Mdy};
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

/// What a column has shown of its order: the first line and cell of each kind.
#[derive(Default)]
pub(crate) struct Dates {
    day_first: Option<(u64, String)>,
    month_first: Option<(u64, String)>,
    either: Option<(u64, String)>,
}

impl Dates {
    pub(crate) fn see(&mut self, line: u64, cell: &str, given: Option<DateOrder>) -> Result<()> {
        if given.is_some() || parse_iso(cell.trim(), &TimeZone::UTC).is_some() {
            return parse_date(cell, given.unwrap_or(Dmy)).map(drop);
        }
        let kind = match (parse_date(cell, Dmy), parse_date(cell, Mdy)) {
            (Err(failure), Err(_)) => return Err(failure),
            (Ok(one), Ok(other)) if one == other => return Ok(()),
            // Nobody writes the month first with points.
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

    /// The order of the whole column, or the line and the cause if nothing settles it.
    pub(crate) fn order(&self) -> Result<DateOrder, (u64, Failure)> {
        match self {
            Self { month_first: Some(_), .. } => Ok(Mdy),
            Self { day_first: None, either: Some((line, cell)), .. } => {
                let why = format!(
                    "the date {cell:?} is ambiguous: no other shows whether the day or the month comes first"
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
    let iso = |text: &str| parse_iso(text, &TimeZone::UTC);
    iso(cell).or_else(|| iso(&respell(cell, order)?)).ok_or_else(|| {
        let shown = crate::text::excerpt(cell.as_bytes(), 40);
        Failure::invalid(match cell {
            "" => "the business time is empty".into(),
            _ if cell.parse::<f64>().is_ok() => {
                format!("the business time {shown} is a number, not a date")
            }
            _ => format!("the business time \"{shown}\" is no date with a four-digit year"),
        })
        .advise("nothing was changed; write dates as 2026-03-25")
    })
}

/// The same time in ISO 8601, which then has to pass as that.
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
            (1..).zip(cells).try_for_each(|(line, cell)| dates.see(line, cell, None)).ok()?;
            dates.order().ok()
        };
        assert_eq!(order(&["03/04/2026", "25/12/2026"]), Some(Dmy));
        assert_eq!(order(&["03/04/2026", "12/25/2026"]), Some(Mdy));
        assert_eq!(order(&["01/01/2026", "03.04.2026"]), Some(Dmy));
        assert_eq!(order(&["03/04/2026", "2026-12-25"]), None);
        assert_eq!(order(&["25/12/2026", "12/25/2026"]), None);
    }
}
