//! Converts a value to form fields and back, without changing any byte that the user did not edit.

use asof_commands::{row, text};
use bytes::Bytes;
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::widgets::{Field, MAX_TEXT_BYTES};

const MAX_FIELDS: usize = 100;

pub(super) enum DraftFormat {
    /// A JSON object with one form field per member: each name, and whether its value is a string.
    Fields(Vec<(String, bool)>),
    Text,
    /// Too long or not UTF-8, so only `$EDITOR` can change it.
    Opaque(Bytes),
}

impl DraftFormat {
    /// The form fields for `value`. An object is split into fields only if joining them gives back
    /// the same bytes, so that editing one field changes nothing else.
    pub(super) fn of(value: &Bytes, as_fields: bool) -> (Self, Vec<Field>) {
        let Some(whole) = str::from_utf8(value).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)
        else {
            let words =
                format!("{}, which only $EDITOR can change", text::size(value.len() as u64));
            return (Self::Opaque(value.clone()), vec![Field::fixed("value", &words)]);
        };
        let row =
            row::fields(value).filter(|row| as_fields && (1..=MAX_FIELDS).contains(&row.len()));
        if let Some(row) = row {
            let is_string = |field: &row::Field| field.json.starts_with('"');
            let format = Self::Fields(
                row.iter().map(|field| (field.name.to_string(), is_string(field))).collect(),
            );
            let fields: Vec<Field> = row
                .iter()
                .map(|field| {
                    Field::text(
                        &field.name,
                        &if is_string(field) { field.text() } else { field.json.into() },
                    )
                })
                .collect();
            if format.value(&fields).is_ok_and(|again| again == value) {
                return (format, fields);
            }
        }
        (Self::Text, vec![Field::text("value", whole)])
    }

    /// How many of the form's fields hold the value.
    pub(super) fn len(&self) -> usize {
        if let Self::Fields(names) = self { names.len() } else { 1 }
    }

    /// The value that `fields` hold.
    pub(super) fn value(&self, fields: &[Field]) -> Result<Bytes, String> {
        let names = match self {
            Self::Opaque(value) => return Ok(value.clone()),
            Self::Text => return Ok(fields.first().map_or("", Field::value).to_owned().into()),
            Self::Fields(names) => names,
        };
        let members = names.iter().zip(fields).map(|((name, is_string), field)| {
            let json = match field.value() {
                text if *is_string => Value::from(text).to_string(),
                json if serde_json::from_str::<IgnoredAny>(json).is_ok() => json.trim().into(),
                _ => {
                    return Err(format!("{name} holds JSON, such as a number; put text in quotes"));
                }
            };
            Ok(format!("{}:{json}", Value::from(name.as_str())))
        });
        Ok(format!("{{{}}}", members.collect::<Result<Vec<_>, _>>()?.join(",")).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_comes_back_byte_for_byte() {
        let values: [(&[u8], usize); 6] = [
            (br#"{"a":"x\"y","n":9007199254740993.10,"l":[1, 2],"z":null}"#, 4),
            (br#"{ "spaced": 1, "b": 2 }"#, 1),
            (br#"{"a":"\u0031","b":2}"#, 1),
            (b" two\r\nlines\n", 1),
            (b"\xff\0", 1),
            (b"", 1),
        ];
        for (value, count) in values {
            let (format, fields) = DraftFormat::of(&Bytes::from_static(value), true);
            assert_eq!(
                (format.value(&fields).unwrap(), fields.len()),
                (Bytes::from_static(value), count)
            );
        }
    }

    #[test]
    fn a_number_cannot_turn_into_broken_json() {
        let (format, _) = DraftFormat::of(&Bytes::from_static(br#"{"n":1}"#), true);
        assert!(format.value(&[Field::text("n", "1,5")]).unwrap_err().contains("n holds JSON"));
    }
}
