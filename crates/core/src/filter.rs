//! How a [`Filter`] is spelled, on the command line and in a URL.

use std::fmt;
use std::str::FromStr;

use crate::{Comparison, Filter};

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
    /// # use asof_core::Filter;
    /// for text in ["Unit price >= 5", r#""a<b" = " x""#] {
    ///     assert_eq!(text.parse::<Filter>().unwrap().to_string(), text);
    /// }
    /// ```
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let signs = OPERATORS.iter().filter(|(_, comparison)| *comparison == self.comparison);
        let sign = signs.map(|(sign, _)| *sign).min_by_key(|sign| sign.len()).unwrap_or_default();
        let quoted = |text: &str, needed: bool| match needed || unquote(text.trim()) != text {
            true if text.contains('"') => format!("'{text}'"),
            true => format!("\"{text}\""),
            false => text.to_owned(),
        };
        let field = quoted(&self.field, self.field.contains(['<', '>', '=', '~']));
        write!(f, "{field} {sign} {}", quoted(&self.value, false))
    }
}

fn unquote(text: &str) -> &str {
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}
