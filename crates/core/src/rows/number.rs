//! Exact decimals. Nearly all fit in 128 bits, and only the rest use arbitrary-precision
//! arithmetic.

use std::cmp::Ordering;
use std::fmt;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, Zero};

/// The most digits on either side of the point. Without a bound, the eleven bytes of
/// `1e999999999` would ask for a gigabyte.
const DIGITS: i64 = 1000;
/// A non-terminating mean is rounded to this many more decimal places than its sum has.
const MEAN_PLACES: i64 = 12;
/// An upper bound on the length of a number within [`DIGITS`], in any accepted notation.
const CELL_BYTES: usize = 8 * DIGITS as usize;
const THOUSANDS_MARKS: [char; 6] = [',', ' ', '\u{a0}', '\u{202f}', '\'', '’'];

#[derive(Clone, Debug)]
pub(crate) enum Number {
    /// `units` / 10^`places`.
    Small {
        units: i128,
        places: u32,
    },
    Big(Box<BigDecimal>),
}

impl Number {
    /// Reads a number such as `-1.50`, `.5` or `2e3`, with nothing around it.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        Self::parse_within(text, DIGITS)
    }

    /// Reads a number as tables show it: ` 1,400.40`, `−5`, `(5)`, `5-` or `５`.
    pub(super) fn from_cell(text: &str) -> Option<Self> {
        let text = text.trim();
        Self::parse(text).or_else(|| {
            if text.len() > CELL_BYTES || text.starts_with(char::is_alphabetic) {
                return None;
            }
            let text = with_plain_sign(text.chars().map(narrow).collect());
            Self::parse(&text).or_else(|| Self::parse(&ungrouped(&text)?))
        })
    }

    fn parse_within(text: &str, limit: i64) -> Option<Self> {
        fn digits(text: &[u8]) -> (&[u8], &[u8]) {
            text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count())
        }
        let (whole, rest) = digits(text.strip_prefix(['-', '+']).unwrap_or(text).as_bytes());
        let (fraction, rest) = rest.strip_prefix(b".").map_or((&[][..], rest), digits);
        let exponent: i32 = match rest {
            [] => 0,
            [b'e' | b'E', exponent @ ..] => str::from_utf8(exponent).ok()?.parse().ok()?,
            _ => return None,
        };
        let places = fraction.len() as i64 - i64::from(exponent);
        let count = whole.len() + fraction.len();
        if count == 0 || places > limit || whole.len() as i64 + i64::from(exponent) > limit {
            return None;
        }
        let digits = whole.iter().chain(fraction);
        let sign = if text.starts_with('-') { -1 } else { 1 };
        if let (..=38, Ok(places)) = (count, u32::try_from(places)) {
            let units = digits.fold(0, |units, digit| units * 10 + i128::from(digit - b'0'));
            return Some(Self::Small { units: units * sign, places });
        }
        let units = BigInt::parse_bytes(&digits.copied().collect::<Vec<_>>(), 10)?;
        Some(BigDecimal::new(units * sign, places).into())
    }

    #[must_use]
    pub(crate) fn plus(&self, other: &Self) -> Self {
        let small =
            self.aligned(other).and_then(|(a, b, places)| Some((a.checked_add(b)?, places)));
        small.map_or_else(
            || (self.big() + other.big()).into(),
            |(units, places)| Self::Small { units, places },
        )
    }

    #[must_use]
    pub(crate) fn rounded(&self, places: i64) -> Self {
        self.big().with_scale_round(places, RoundingMode::HalfEven).into()
    }

    /// Divides this sum by `count`, which must not be zero. The result is exact if it terminates,
    /// and rounded otherwise.
    pub(super) fn mean(&self, count: u64) -> Self {
        let (units, places) = self.big().normalized().into_bigint_and_exponent();
        // A count has fewer than 64 factors of two or five, so a terminating quotient needs at most
        // 64 more places.
        let units = units * BigInt::from(10).pow(64 + places.min(0).unsigned_abs() as u32);
        let places = places.max(0);
        let mean = Self::from(BigDecimal::new(&units / count, places + 64));
        if (units % count).is_zero() { mean } else { mean.rounded(places + MEAN_PLACES) }
    }

    /// Both numbers' units, scaled to the same number of places. `None` if they do not fit in 128
    /// bits.
    fn aligned(&self, other: &Self) -> Option<(i128, i128, u32)> {
        let (&Self::Small { units: a, places: p }, &Self::Small { units: b, places: q }) =
            (self, other)
        else {
            return None;
        };
        let shifted = |units: i128, by| units.checked_mul(10_i128.checked_pow(by)?);
        match p.cmp(&q) {
            Ordering::Equal => Some((a, b, p)),
            Ordering::Less => Some((shifted(a, q - p)?, b, q)),
            Ordering::Greater => Some((a, shifted(b, p - q)?, p)),
        }
    }

    fn big(&self) -> BigDecimal {
        match self {
            &Self::Small { units, places } => BigDecimal::new(units.into(), places.into()),
            Self::Big(number) => (**number).clone(),
        }
    }
}

/// The ASCII character for a full-width one, or for the typographic minus.
fn narrow(c: char) -> char {
    match c {
        '\u{2212}' => '-',
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xfee0).unwrap_or(c),
        _ => c,
    }
}

/// Converts the accounting forms `(5)` and `5-` to `-5`.
fn with_plain_sign(text: String) -> String {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    match bracketed.or_else(|| text.strip_suffix('-')) {
        Some(unsigned) => format!("-{unsigned}"),
        None => text,
    }
}

/// Removes thousands separators, if they are all the same character and correctly placed.
fn ungrouped(text: &str) -> Option<String> {
    let is_digit = |c: char| c.is_ascii_digit();
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (lead, rest) = unsigned.split_at(unsigned.find(|c| !is_digit(c))?);
    let mark = rest.chars().next().filter(|mark| THOUSANDS_MARKS.contains(mark))?;
    let (whole, fraction) = rest.split_once('.').unwrap_or((rest, ""));
    let (middle, last) = whole.rsplit_once(mark)?;
    let is_group = |group: &str, length| group.len() == length && group.chars().all(is_digit);
    let grouped_by = |length| {
        (1..=length).contains(&lead.len())
            && middle.split(mark).skip(1).all(|g| is_group(g, length))
    };
    // In India, the groups before the last have two digits: 12,34,567.
    let is_grouped = is_group(last, 3) && (grouped_by(3) || (mark == ',' && grouped_by(2)));
    (is_grouped && !lead.starts_with('0') && fraction.chars().all(is_digit))
        .then(|| text.replace(mark, ""))
}

impl Default for Number {
    fn default() -> Self {
        Self::Small { units: 0, places: 0 }
    }
}

impl From<BigDecimal> for Number {
    fn from(number: BigDecimal) -> Self {
        Self::Big(Box::new(number))
    }
}

/// Prints no exponent and no trailing zeros, so that equal numbers print the same.
impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.big().normalized().write_plain_string(f)
    }
}

impl From<Number> for String {
    fn from(number: Number) -> Self {
        number.to_string()
    }
}

impl TryFrom<String> for Number {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        // A sum can be a little longer than its terms.
        Self::parse_within(&text, 2 * DIGITS).ok_or("not a decimal number")
    }
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        self.aligned(other).map_or_else(|| self.big().cmp(&other.big()), |(a, b, _)| a.cmp(&b))
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Number {}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Number {
        Number::parse(text).unwrap()
    }

    #[test]
    fn numbers_print_in_one_plain_form() {
        let printed = ["007", "+1.50", "-.5", "5.", "-0.0", "2e3", "1.5E-7", "0e5"]
            .map(|text| number(text).to_string());
        assert_eq!(printed, ["7", "1.5", "-0.5", "5", "0", "2000", "0.00000015", "0"]);
    }

    #[test]
    fn other_text_and_absurd_sizes_are_no_numbers() {
        let absurd = ["1e999999999", "1e-999999999", "1e99999999999999999999", &"9".repeat(1001)];
        let other = ["", "-", ".", "e5", "1e", "--1", "1,5", "1_000", "0x10", "NaN", "inf", "1 2"];
        for text in other.into_iter().chain(absurd) {
            assert!(Number::parse(text).is_none(), "{text}");
        }
    }

    #[test]
    fn a_cell_may_have_thousands_marks_but_only_in_their_places() {
        let read = |text| Number::from_cell(text).map(|number| number.to_string());
        for text in ["-1,234,567.50", " -1 234 567.5 ", "-1'234'567.5", "-12,34,567.5"] {
            assert_eq!(read(text).as_deref(), Some("-1234567.5"), "{text}");
        }
        for text in ["1,5", "10,20", "0,125", "1234,567", ",123", "1,234 567", "1.234,5", "1,234,"]
        {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn a_cell_may_show_its_sign_as_accounts_and_typesetters_do() {
        for text in ["(1,200.50)", "1200.5-", "\u{2212}1200.5", "－１２００．５"] {
            assert_eq!(Number::from_cell(text), Some(number("-1200.5")), "{text}");
        }
        for text in ["(-5)", "-5-", "(5", "()", "-", "5-6", "(030) 123"] {
            assert_eq!(Number::from_cell(text), None, "{text}");
        }
    }

    #[test]
    fn the_fast_path_agrees_with_big_arithmetic() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut text = || {
            let digits: String = (0..random.usize(1..42)).map(|_| random.digit(10)).collect();
            format!("{}{digits}e{}", if random.bool() { "-" } else { "" }, random.i32(-45..3))
        };
        for _ in 0..5000 {
            let (a, b) = (text(), text());
            let (big_a, big_b): (BigDecimal, BigDecimal) = (a.parse().unwrap(), b.parse().unwrap());
            assert_eq!(number(&a).cmp(&number(&b)), big_a.cmp(&big_b), "{a} against {b}");
            assert_eq!(number(&a).plus(&number(&b)).big(), big_a + big_b, "{a} + {b}");
        }
    }

    #[test]
    fn a_mean_is_exact_if_it_ends() {
        let means = [("1", 1 << 20), ("2", 3), ("-0.20", 3), ("1e3", 8), ("0", 7)]
            .map(|(sum, count)| number(sum).mean(count).to_string());
        let expected = ["0.00000095367431640625", "0.666666666667", "-0.0666666666667", "125", "0"];
        assert_eq!(means, expected);
    }
}
