//! The value that an imported row's own cells make.

use bytes::Bytes;

use super::cells::VALUE;
use super::read::Cell;
use crate::{Failure, Result, row};

/// The cells as a JSON object, spelt the same whatever the format and the spacing of the file.
pub(super) fn object<'c, 'a: 'c>(cells: impl Iterator<Item = &'c Cell<'a>>) -> Bytes {
    let mut object = Vec::with_capacity(128);
    object.push(b'{');
    for cell in cells {
        if object.len() > 1 {
            object.push(b',');
        }
        // A string always has a spelling, and a `Vec` always has room.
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

/// A value that an export wrote out whole, with the cells that someone has changed beside it since.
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
        // A number that is changed into another stays a number.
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
