//! A test on a row, and how it is spelled on the command line and in a URL.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// How a [`Filter`] compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparison {
    /// `=`
    Equal,
    /// `!=`, which passes wherever `=` fails, a missing field included.
    NotEqual,
    /// `<`
    Less,
    /// `<=`
    LessOrEqual,
    /// `>`
    Greater,
    /// `>=`
    GreaterOrEqual,
    /// `~`: the field contains the text, whatever the case of ASCII letters.
    Contains,
}

/// A test on one field of a value that is a JSON object.
///
/// Against a number the field is compared as an exact decimal, and fails if it is no number.
/// Against other text it is compared by its bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    /// The field's name.
    pub field: String,
    /// The comparison.
    pub comparison: Comparison,
    /// What to compare the field with.
    pub value: String,
}

const OPERATORS: [(&str, Comparison); 9] = [
    ("!=", Comparison::NotEqual),
    ("<>", Comparison::NotEqual),
    ("<=", Comparison::LessOrEqual),
    (">=", Comparison::GreaterOrEqual),
    ("==", Comparison::Equal),
    ("=", Comparison::Equal),
    ("<", Comparison::Less),
    (">", Comparison::Greater),
    ("~", Comparison::Contains),
];

impl FromStr for Filter {
    type Err = String;

    /// Reads `FIELD OP VALUE`. Quotes keep an operator in a field's name, or spaces around a value.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let quote = text.chars().next().filter(|c| matches!(c, '"' | '\''));
        let past_quotes = quote.and_then(|quote| text[1..].find(quote)).map_or(0, |end| end + 2);
        let found = text.char_indices().filter(|&(at, _)| at >= past_quotes).find_map(|(at, _)| {
            let (sign, comparison) =
                OPERATORS.iter().find(|(sign, _)| text[at..].starts_with(sign))?;
            Some((text[..at].trim(), *comparison, &text[at + sign.len()..]))
        });
        match found {
            // `a => 5` is a slip, and would silently match nothing.
            Some((field, comparison, value))
                if !field.is_empty() && !value.starts_with(['<', '>', '=', '~']) =>
            {
                let (field, value) = (unquote(field).into(), unquote(value.trim()).into());
                Ok(Self { field, comparison, value })
            }
            _ => {
                Err(format!("{text:?} is not FIELD OP VALUE, with one of = != < <= > >= ~ for OP"))
            }
        }
    }
}

impl fmt::Display for Filter {
    /// Writes `FIELD OP VALUE`, with quotes where reading it back needs them.
    ///
    /// ```
    /// # use asof_types::Filter;
    /// for text in ["Unit price >= 5", r#""a<b" = " x""#] {
    ///     assert_eq!(text.parse::<Filter>().unwrap().to_string(), text);
    /// }
    /// ```
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let signs = OPERATORS.iter().filter(|(_, comparison)| *comparison == self.comparison);
        let sign = signs.map(|(sign, _)| *sign).min_by_key(|sign| sign.len()).unwrap_or_default();
        // Quotes have no escapes, so only reading a spelling back shows whether it will do.
        let quotes = ["", "\"", "'"];
        let (field, value) = (&self.field, &self.value);
        let spell = |a: &str, b: &str| format!("{a}{field}{a} {sign} {b}{value}{b}");
        let mut spellings = quotes.iter().flat_map(|a| quotes.iter().map(|b| spell(a, b)));
        let faithful = spellings.find(|text| text.parse().as_ref() == Ok(self));
        f.write_str(&faithful.unwrap_or_else(|| spell("", "")))
    }
}

fn unquote(text: &str) -> &str {
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}
