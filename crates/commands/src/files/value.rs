//! Builds the JSON value of an imported row from its cells.

use bytes::Bytes;

use super::cells::VALUE;
use super::read::Cell;
use crate::{Failure, Result, row};

/// The cells as a compact JSON object. The result does not depend on the file's format or spacing.
pub(super) fn object<'c, 'a: 'c>(cells: impl Iterator<Item = &'c Cell<'a>>) -> Bytes {
    let mut object = Vec::with_capacity(128);
    object.push(b'{');
    for cell in cells {
        if object.len() > 1 {
            object.push(b',');
        }
        // Serializing a string into a `Vec` cannot fail.
        let _ = serde_json::to_writer(&mut object, &cell.name);
        object.push(b':');
        match cell.json {
            Some(json) => object.extend(row::compact(json).bytes()),
            None => drop(serde_json::to_writer(&mut object, &cell.text)),
        }
    }
    object.push(b'}');
    object.into()
}

/// Takes a value from the `asof.value` column, and applies any edits made to the row's other cells
/// since the export.
pub(super) fn with_edits<'c, 'a: 'c>(
    whole: Bytes,
    mut cells: impl Iterator<Item = &'c Cell<'a>>,
) -> Result<Bytes> {
    let Some(fields) = row::fields(&whole).filter(|fields| row::repeated(fields).is_none()) else {
        return match cells.find(|cell| !cell.text.is_empty()) {
            Some(cell) => {
                Err(Failure::invalid(format!("both {VALUE} and {:?} are filled in", cell.name)))
            }
            None => Ok(whole),
        };
    };
    let (mut merged, mut edited): (Vec<_>, _) =
        (fields.into_iter().map(Cell::from).collect(), false);
    for cell in cells {
        let place = merged.iter().position(|field| field.name == cell.name);
        if place.map_or("", |place| &merged[place].text) == cell.text {
            continue;
        }
        // If a number is edited into another number, it stays a JSON number.
        let was_typed = place.is_some_and(|place| merged[place].json.is_some());
        let is_json = || serde_json::from_str::<serde::de::IgnoredAny>(&cell.text).is_ok();
        let json = cell.json.or_else(|| (was_typed && is_json()).then_some(&*cell.text));
        let edit = Cell { json, ..Cell::new(&*cell.name, &*cell.text) };
        match place {
            Some(place) => merged[place] = edit,
            None => merged.push(edit),
        }
        edited = true;
    }
    Ok(if edited { object(merged.iter()) } else { whole.clone() })
}
