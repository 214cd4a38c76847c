//! Builds JSON within a budget. A few bytes of pickle can stand for billions of items.

use std::fmt::{self, Write};

use serde_json::{Map, Number, Value};

/// The deepest nesting that is unpacked.
pub(crate) const DEPTH: usize = 64;
/// What an item costs beside its text.
const ITEM_BYTES: usize = 16;

/// Why a value is not unpacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Problem {
    CutShort,
    Damaged,
    TooLarge(usize),
    TooDeep,
    Unsupported,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::CutShort => f.write_str("is cut short"),
            Self::Damaged => f.write_str("is damaged"),
            Self::TooLarge(bytes @ 0x10_0000..) => write!(f, "unpacks to over {} MiB", bytes >> 20),
            Self::TooLarge(bytes) => write!(f, "unpacks to over {} KiB", bytes >> 10),
            Self::TooDeep => f.write_str("is nested too deeply, or contains itself"),
            Self::Unsupported => f.write_str("that is not unpacked"),
        }
    }
}

pub(crate) type Parsed = Result<Value, Problem>;

pub(crate) struct JsonBuilder {
    limit: usize,
    spent: usize,
    depth: usize,
}

impl JsonBuilder {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, spent: 0, depth: 0 }
    }

    pub(crate) fn spend(&mut self, bytes: usize) -> Result<(), Problem> {
        self.spent += bytes;
        if self.spent > self.limit { Err(Problem::TooLarge(self.limit)) } else { Ok(()) }
    }

    /// Builds one item, which may contain others.
    pub(crate) fn item(&mut self, build: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        self.spend(ITEM_BYTES)?;
        if self.depth == DEPTH {
            return Err(Problem::TooDeep);
        }
        self.depth += 1;
        let built = build(self);
        self.depth -= 1;
        built
    }

    /// A string: the bytes themselves if they are UTF-8, or else `0x` and their hex digits.
    pub(crate) fn string(&mut self, bytes: &[u8]) -> Parsed {
        let text = str::from_utf8(bytes);
        // JSON spells a control character in six bytes.
        let escapes =
            || 5 * bytes.iter().filter(|&&byte| byte < 0x20 || b"\"\\".contains(&byte)).count();
        self.spend(bytes.len() + if text.is_ok() { escapes() } else { bytes.len() })?;
        Ok(text.map_or_else(|_| hex(bytes), String::from).into())
    }

    /// Adds a member to an object. A key that is no string is spelled as JSON.
    pub(crate) fn insert(
        &mut self,
        object: &mut Map<String, Value>,
        key: Value,
        value: Value,
    ) -> Result<(), Problem> {
        let mut name = match key {
            Value::String(name) => name,
            other => {
                let name = other.to_string();
                // Each level of such keys doubles the backslashes.
                self.spend(2 * name.len())?;
                name
            }
        };
        // The keys 1 and "1" are both kept.
        if object.contains_key(&name) {
            _ = write!(name, " ({})", object.len() + 1);
        }
        object.insert(name, value);
        Ok(())
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold("0x".into(), |mut text, byte| {
        _ = write!(text, "{byte:02x}");
        text
    })
}

/// JSON has no number for NaN or infinity, so those are strings.
pub(crate) fn float(number: f64) -> Value {
    Number::from_f64(number).map_or_else(|| number.to_string().into(), Value::Number)
}

/// An integer beyond 64 bits is a string, so that it keeps its digits.
pub(crate) fn integer(number: i128) -> Value {
    Number::from_i128(number).map_or_else(|| number.to_string().into(), Value::Number)
}
