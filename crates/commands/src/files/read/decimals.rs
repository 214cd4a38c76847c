//! Columns of numbers that are written with decimal commas or thousands marks.
//!
//! One cell is not enough to decide: `1,234` can mean 1234 or 1.234. So the decision is made for a
//! whole column, and takes the file's cell separator into account. Queries read a point as the
//! decimal mark and a comma as a thousands separator, so a column with the opposite convention must
//! be rewritten.

use crate::Failure;
use crate::grammar::Decimal;
use crate::text::excerpt;

/// The line and the text of the first cell of some kind.
type First = Option<(u64, String)>;

/// The kinds of cell seen so far in one column.
#[derive(Clone, Debug, Default)]
pub(crate) struct Marks {
    /// Numbers that can only have a decimal comma, such as `3,80`.
    comma: First,
    /// Numbers that can only have a decimal point, such as `2.5` or `1,234,567`.
    point: First,
    /// Numbers such as `1,234`.
    doubtful_comma: First,
    /// Numbers such as `1.234` or `1.234.567`.
    doubtful_point: First,
    numbers: u64,
    /// Cells of digits, commas and points that are not numbers, such as `1,2,3` or `10.0.0.1`.
    codes: u64,
    /// Other cells with a digit, such as `3 kg`, and cells without one.
    mixed: u64,
    words: u64,
}

/// What becomes of a column's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Treatment {
    Unchanged,
    /// Unchanged, though they may be numbers with decimal commas.
    CommasStayText,
    /// Rewritten in plain form (`1234.5`), from numbers with this decimal mark.
    Rewritten(char),
}

impl Marks {
    pub(crate) fn see(&mut self, line: u64, cell: &str) {
        let cell = cell.trim();
        if !cell.bytes().any(|byte| byte.is_ascii_digit()) || cell.starts_with('#') {
            let is_blank = ["n/a", "na", "n.a.", "nan", "null", "none"]
                .iter()
                .any(|blank| cell.eq_ignore_ascii_case(blank));
            let is_word = cell.starts_with(char::is_alphabetic) && !is_blank;
            self.words += u64::from(is_word);
            return;
        }
        let (_, unsigned) = sign(cell);
        let kind = match (split(unsigned, ','), split(unsigned, '.')) {
            (None, None) => {
                let is_code = cell.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b',' | b'.'));
                *(if is_code { &mut self.codes } else { &mut self.mixed }) += 1;
                return;
            }
            // This could also be a pair, such as `(3,4)`.
            (Some((_, Some(_))), _) if cell.starts_with('(') => Some(&mut self.doubtful_comma),
            (Some((_, Some(_))), None) => Some(&mut self.comma),
            (None, Some(_)) => Some(&mut self.point),
            (Some((_, Some(_))), Some(_)) => Some(&mut self.doubtful_comma),
            (Some((whole, None)), _) => whole.contains('.').then_some(&mut self.doubtful_point),
        };
        if let Some(first) = kind {
            first.get_or_insert_with(|| (line, cell.into()));
        }
        self.numbers += 1;
    }

    /// Whether the column shows that its file has decimal commas.
    pub(crate) fn has_decimal_commas(&self) -> bool {
        self.comma.is_some()
            && self.point.is_none()
            && self.codes + self.mixed == 0
            && self.is_numeric()
    }

    fn is_numeric(&self) -> bool {
        self.numbers >= self.codes + self.mixed + self.words
    }

    /// Decides how to treat the column. If it is ambiguous, returns the line and the error.
    ///
    /// `separator` is `None` in a workbook. `commas_nearby` says that some column of the file has
    /// decimal commas.
    pub(crate) fn judge(
        &self,
        given: Option<Decimal>,
        separator: Option<u8>,
        commas_nearby: bool,
    ) -> Result<Treatment, (u64, Failure)> {
        let Self { comma, point, doubtful_comma, doubtful_point, .. } = self;
        let rewritten =
            |mark, so| if so { Treatment::Rewritten(mark) } else { Treatment::Unchanged };
        let only_doubtful = comma.is_none() && point.is_none();
        let has_points = doubtful_point.is_some() && self.codes == 0;
        // In a comma-separated file, `1,5` is not taken for a decimal, since an export writes such
        // text unchanged.
        let may_have_commas = separator != Some(b',');
        let doubt = match given {
            _ if !self.is_numeric() => None,
            Some(Decimal::None) => None,
            Some(Decimal::Comma) => {
                let doubtful = doubtful_comma.is_some() || has_points;
                return Ok(rewritten(',', comma.is_some() || (only_doubtful && doubtful)));
            }
            Some(Decimal::Point) => {
                let doubtful = doubtful_comma.is_some() && self.codes == 0;
                return Ok(rewritten('.', point.is_some() || (only_doubtful && doubtful)));
            }
            None if may_have_commas && self.has_decimal_commas() => {
                return Ok(Treatment::Rewritten(','));
            }
            None if comma.is_some() => {
                let doubtful = doubtful_comma.as_ref().or(doubtful_point.as_ref());
                let doubt = match (may_have_commas, self.codes) {
                    (true, 0) => doubtful.or(comma.as_ref()),
                    (true, _) | (false, 0) => doubtful,
                    (false, _) => None,
                };
                if doubt.is_none() {
                    return Ok(Treatment::CommasStayText);
                }
                doubt
            }
            None if point.is_some() || self.codes > 0 => None,
            None if commas_nearby || matches!(separator, None | Some(b';')) => {
                doubtful_comma.as_ref().or(doubtful_point.as_ref())
            }
            None if !may_have_commas => None,
            None => doubtful_comma.as_ref(),
        };
        doubt.map_or(Ok(Treatment::Unchanged), |(line, cell)| Err((*line, ambiguous(cell))))
    }
}

fn ambiguous(cell: &str) -> Failure {
    let [with_comma, with_point] = [',', '.'].map(|mark| match plain_number(cell, mark) {
        Some(number) => excerpt(number.as_bytes(), 40),
        None => "text".into(),
    });
    Failure::invalid(format!(
        "\"{}\" is ambiguous: it is {with_comma} if the decimal mark is a comma, and {with_point} if it is a point",
        excerpt(cell.as_bytes(), 40)
    ))
    .advise("nothing was changed; give --decimal comma or --decimal point, or --decimal none to leave cells alone")
}

/// A number with this decimal mark in its plain form: `-1.234,5` as `-1234.5`.
pub(crate) fn plain_number(cell: &str, mark: char) -> Option<String> {
    let (sign, unsigned) = sign(cell.trim());
    let (whole, fraction) = split(unsigned, mark)?;
    let whole: String = sign.chars().chain(whole.chars().filter(|&c| !is_grouping(c))).collect();
    Some(fraction.map(|fraction| format!("{whole}.{fraction}")).unwrap_or(whole))
}

/// A number's sign, however it is shown, and the rest of it.
fn sign(cell: &str) -> (&str, &str) {
    let bracketed = || cell.strip_prefix('(')?.strip_suffix(')');
    match cell.strip_prefix(['-', '\u{2212}']).or_else(|| cell.strip_suffix('-')).or_else(bracketed)
    {
        Some(unsigned) => ("-", unsigned),
        None => cell.strip_prefix('+').map_or(("", cell), |unsigned| ("+", unsigned)),
    }
}

fn is_grouping(c: char) -> bool {
    matches!(c, '.' | ',' | ' ' | '\u{a0}' | '\u{202f}' | '\'' | '’')
}

/// The parts of an unsigned number before and after its decimal mark, the second with any exponent.
fn split(cell: &str, mark: char) -> Option<(&str, Option<&str>)> {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = |text| str::strip_prefix(text, ['-', '+']).unwrap_or(text);
    let (whole, fraction) = cell.split_once(mark).map_or((cell, None), |(w, f)| (w, Some(f)));
    let grouping = whole.chars().find(|&c| is_grouping(c));
    let mut groups = whole.split(|c| Some(c) == grouping);
    let lead = groups.next().filter(|lead| digits(lead))?;
    let grouped =
        groups.all(|g| g.len() == 3 && digits(g) && lead.len() <= 3 && !lead.starts_with('0'));
    let fraction_fits = fraction.is_none_or(|fraction| match fraction.split_once(['e', 'E']) {
        Some((places, exponent)) => digits(places) && digits(unsigned(exponent)),
        None => digits(fraction),
    });
    (grouped && fraction_fits).then_some((whole, fraction))
}

#[cfg(test)]
mod tests {
    use super::Treatment::{CommasStayText, Rewritten, Unchanged};
    use super::*;

    /// The treatment of cells that spaces separate, or the line that is ambiguous.
    fn judged(given: Option<Decimal>, separator: u8, cells: &str) -> Result<Treatment, u64> {
        let mut column = Marks::default();
        (1..).zip(cells.split(' ')).for_each(|(line, cell)| column.see(line, cell));
        column.judge(given, Some(separator), false).map_err(|(line, _)| line)
    }

    #[test]
    fn a_column_is_judged_whole_and_by_its_separator() {
        for (separator, cells, expected) in [
            (b';', "1,5  7 n/a 1.234,50 1.234", Ok(Rewritten(','))),
            (b'\t', "1,234 0,125", Ok(Rewritten(','))),
            (b';', "7 1,234", Err(2)),
            (b';', "n/a - n/a 1.234", Err(4)),
            (b';', "1.234.567", Err(1)),
            (b';', "7 1.234-", Err(2)),
            (b';', "(3,4) (5,6)", Err(1)),
            (b';', "(3,4) 5,6", Ok(Rewritten(','))),
            (b'\t', "1,234", Err(1)),
            (b';', "2.5 1,5", Err(2)),
            (b';', "<0,5 2,5 1,234", Err(3)),
            (b',', "1,5 1,234", Err(2)),
            (b';', "1.234 0.125", Ok(Unchanged)),
            (b';', "1,234 1,400.40", Ok(Unchanged)),
            (b';', "192.168.100.200 10.0.0.1", Ok(Unchanged)),
            (b';', "1,5 red blue", Ok(Unchanged)),
            (b'\t', "1.234", Ok(Unchanged)),
            (b',', "1,234 1.234", Ok(Unchanged)),
            (b',', "1,5", Ok(CommasStayText)),
            (b';', "1,5 1,2,3", Ok(CommasStayText)),
        ] {
            assert_eq!(judged(None, separator, cells), expected, "{cells}");
        }
    }

    #[test]
    fn a_flag_spares_the_columns_that_contradict_it() {
        assert_eq!(judged(Some(Decimal::Comma), b';', "1.234 7"), Ok(Rewritten(',')));
        assert_eq!(judged(Some(Decimal::Comma), b';', "1.234 2.5"), Ok(Unchanged));
        assert_eq!(judged(Some(Decimal::Comma), b';', "192.168.100.200 10.0.0.1"), Ok(Unchanged));
        assert_eq!(judged(Some(Decimal::Point), b';', "1,234 7"), Ok(Rewritten('.')));
        assert_eq!(judged(Some(Decimal::Point), b';', "100,200 10,20"), Ok(Unchanged));
    }

    #[test]
    fn grouping_goes_and_every_digit_stays() {
        for (cell, plain) in [
            ("-1.234,50", "-1234.50"),
            ("1\u{a0}234", "1234"),
            ("007", "007"),
            ("1,5E-3", "1.5E-3"),
        ] {
            assert_eq!(plain_number(cell, ',').as_deref(), Some(plain));
        }
        assert_eq!(plain_number("0.125", ','), None);
        for cell in ["1.234,5-", "(1.234,5)", "\u{2212}1.234,5"] {
            assert_eq!(plain_number(cell, ',').as_deref(), Some("-1234.5"));
        }
        assert_eq!(plain_number("1,234.50", '.').as_deref(), Some("1234.50"));
    }
}
