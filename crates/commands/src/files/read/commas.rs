//! Columns of numbers that are written with decimal commas.
//!
//! One cell proves nothing: `1,234` is a thousand to some and little more than one to others. So a
//! column is judged whole, and with the separator that the same program chose.

/// What one column has shown so far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Commas {
    /// Numbers with a comma, and of those the ones where it cannot mark thousands.
    with_comma: u64,
    decisive: u64,
    /// Numbers without a comma, and of those the ones like `1.234`.
    whole: u64,
    grouped: u64,
    /// Cells without a digit, such as `n/a`.
    words: u64,
    /// Anything else, such as `2.5` or `3 kg`.
    other: u64,
}

impl Commas {
    pub(crate) fn see(&mut self, cell: &str) {
        match split(cell) {
            Some((whole, None)) => {
                self.whole += 1;
                self.grouped += u64::from(whole.contains(is_grouping));
            }
            Some((whole, Some(fraction))) => {
                let whole = whole.trim_start_matches(['-', '+']);
                let thousands =
                    fraction.len() == 3 && matches!(whole.len(), 1..=3) && !whole.starts_with('0');
                self.with_comma += 1;
                self.decisive += u64::from(!thousands);
            }
            None if cell.trim().is_empty() => {}
            None if cell.bytes().any(|byte| byte.is_ascii_digit()) && !cell.starts_with('#') => {
                self.other += 1
            }
            None => self.words += 1,
        }
    }

    /// Whether most of the column could be read as decimal commas.
    pub(crate) fn likely(&self) -> bool {
        self.with_comma > 0 && self.with_comma + self.whole >= self.words + self.other
    }

    /// Whether it is to be. Where commas also separate cells they are taken for text, since that
    /// is how an export writes a value such as `1,5`.
    pub(crate) fn certain(&self, separator: u8) -> bool {
        let shown = separator == b';' || (separator != b',' && self.decisive > 0);
        self.likely() && self.other == 0 && shown
    }

    /// Whether it has only what may be thousands marks, and no comma to show that they are.
    pub(crate) fn only_grouped(&self, separator: u8) -> bool {
        separator == b';' && self.grouped > 0 && self.with_comma + self.other == 0
    }

    /// `-1.234,5` as `-1234.5`, or `None` for a cell that is no such number.
    pub(crate) fn with_point(cell: &str) -> Option<String> {
        let (whole, fraction) = split(cell)?;
        let whole: String = whole.chars().filter(|&c| !is_grouping(c)).collect();
        Some(fraction.map(|fraction| format!("{whole}.{fraction}")).unwrap_or(whole))
    }
}

fn is_grouping(c: char) -> bool {
    matches!(c, '.' | ' ' | '\u{a0}' | '\u{202f}' | '\'')
}

/// The parts before and after the comma, the second with its exponent if it has one.
fn split(cell: &str) -> Option<(&str, Option<&str>)> {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = |text| str::strip_prefix(text, ['-', '+']).unwrap_or(text);
    let cell = cell.trim();
    let (whole, fraction) = cell.split_once(',').map_or((cell, None), |(w, f)| (w, Some(f)));
    let mut groups = unsigned(whole).split(is_grouping);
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
    use super::*;

    fn certain(separator: u8, cells: &[&str]) -> bool {
        let mut column = Commas::default();
        cells.iter().for_each(|cell| column.see(cell));
        column.certain(separator)
    }

    #[test]
    fn a_column_is_judged_whole_and_by_its_separator() {
        assert!(certain(b';', &["1,5", "", "7", "n/a", "1.234,50"]));
        assert!(certain(b';', &["1,234"]));
        assert!(certain(b'\t', &["1,234", "0,125"]));
        assert!(!certain(b'\t', &["1,234"]));
        assert!(!certain(b',', &["1,5"]));
        assert!(!certain(b';', &["1,5", "2.5"]));
        assert!(!certain(b';', &["1,5", "1,2,3"]));
        assert!(!certain(b';', &["1,5", "red", "blue"]));
    }

    #[test]
    fn grouping_goes_and_every_digit_stays() {
        for (cell, point) in [
            ("-1.234,50", "-1234.50"),
            ("1\u{a0}234", "1234"),
            ("007", "007"),
            ("1,5E-3", "1.5E-3"),
        ] {
            assert_eq!(Commas::with_point(cell).as_deref(), Some(point));
        }
        assert_eq!(Commas::with_point("0.125"), None);
    }
}
