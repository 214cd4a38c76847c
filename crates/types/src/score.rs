//! The score of a member of a sorted set.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

const SIGN: u64 = 1 << 63;

/// A float that is a number, with its bits arranged so that they sort as it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Score(pub u64);

impl Score {
    /// `None` for NaN. The two zeros are one score.
    pub fn new(number: f64) -> Option<Self> {
        let bits = (number + 0.0).to_bits();
        (!number.is_nan()).then_some(Self(if bits & SIGN == 0 { bits | SIGN } else { !bits }))
    }

    /// Reads a decimal number or `inf`. One that is too large or too small for a float is refused.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let number: f64 = str::from_utf8(text).ok()?.parse().ok()?;
        let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
        let is_out_of_range = (number == 0.0 || number.is_infinite())
            && mantissa.any(|byte| (b'1'..=b'9').contains(byte));
        Self::new(number).filter(|_| !is_out_of_range)
    }

    pub fn get(self) -> f64 {
        f64::from_bits(if self.0 & SIGN == 0 { !self.0 } else { self.0 ^ SIGN })
    }

    /// The shortest text that reads back as it, with an exponent where Valkey prints one.
    pub fn text(self) -> Bytes {
        let number = self.get();
        if number.fract() == 0.0 && number.abs() <= (i64::MAX / 2) as f64 {
            return (number as i64).to_string().into();
        }
        let scientific = format!("{number:e}");
        let Some((mantissa, Ok(exponent))) =
            scientific.split_once('e').map(|(mantissa, it)| (mantissa, it.parse::<i32>()))
        else {
            return scientific.into();
        };
        // The power of ten of the last digit.
        let last = exponent + 1 - mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
        let is_plain = if last >= 0 { last < 8 } else { last > -7 || exponent.abs() < 4 };
        if is_plain { number.to_string() } else { format!("{mantissa}e{exponent:+}") }.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_sort_as_numbers_and_print_as_they_were_read() {
        let texts =
            ["-inf", "-1e+300", "-2.5", "0", "1e-7", "0.1", "1700000000.123", "1e+21", "inf"];
        let scores = texts.map(|text| Score::parse(text.as_bytes()).unwrap());
        assert!(scores.is_sorted());
        assert_eq!(scores.map(Score::text), texts);
        assert!(
            ["nan", "", " 1", "1e999", "1e-999"]
                .iter()
                .all(|it| Score::parse(it.as_bytes()).is_none())
        );
    }
}
