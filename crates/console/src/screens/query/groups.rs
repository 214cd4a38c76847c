//! Lists the groups of a query, largest first, each with a bar.

use std::collections::BTreeMap;

use asof_client::{Aggregate, Group, Totals};
use asof_commands::text;

use super::MAX_CELL_WIDTH;
use crate::paint::{Canvas, Column, Rect, bar};
use crate::text::{StyledLine, Tone};
use crate::widgets::{Cell, List};

/// The most groups that are listed. The largest are kept.
pub(super) const MAX_GROUPS: usize = 5_000;
const BAR: usize = 24;

#[derive(Default)]
pub(super) struct Groups {
    pub list: List<Option<String>>,
    /// Each group's size as a fraction of the largest.
    shares: BTreeMap<Option<String>, f64>,
}

/// What a group's bar shows: the sum if there is one, and else the count.
fn size(group: &Group) -> f64 {
    group.fields.first().map_or(group.count as f64, |totals| totals.sum.parse().unwrap_or(0.0))
}

impl Groups {
    pub(super) fn set(&mut self, asked: &Aggregate, totals: &Totals) {
        let mut groups: Vec<&Group> = totals.groups.iter().collect();
        groups.sort_by(|a, b| size(b).abs().total_cmp(&size(a).abs()));
        groups.truncate(MAX_GROUPS);
        let largest = groups.first().map_or(1.0, |group| size(group).abs()).max(f64::MIN_POSITIVE);
        self.shares =
            groups.iter().map(|group| (group.name.clone(), size(group) / largest)).collect();

        let brief = |name: &str| text::excerpt(name.as_bytes(), MAX_CELL_WIDTH);
        let mut columns = vec![
            Column::text(&brief(asked.group_by.as_deref().unwrap_or(""))),
            Column::number("rows"),
        ];
        columns.extend(asked.fields.iter().map(|_| Column::number("sum")));
        columns.push(Column::text("").min_width(BAR));
        columns.extend(asked.fields.iter().flat_map(|_| ["min", "max", "avg"].map(Column::number)));
        let rows = groups.into_iter().map(|group| {
            let name = match group.name.as_deref() {
                None => Tone::Dim.on("(no such field)"),
                Some("") => Tone::Dim.on("(blank)"),
                Some(name) => brief(name).into(),
            };
            let mut cells = vec![name.into(), Cell::count(group.count)];
            cells.extend(group.fields.iter().map(|totals| totals.sum.as_str().into()));
            cells.push(Cell::sorted_as("", size(group)));
            let others =
                group.fields.iter().flat_map(|totals| [&totals.min, &totals.max, &totals.avg]);
            cells.extend(others.map(|figure| figure.as_deref().unwrap_or("").into()));
            (group.name.clone(), cells)
        });
        self.list.set(columns, rows.collect());
    }

    pub(super) fn view(&self, canvas: &mut Canvas, area: Rect, summed: bool) {
        self.list.view_with(canvas, area, 0, true, |name, row: &mut [StyledLine]| {
            let share = self.shares.get(name).copied().unwrap_or(0.0);
            let (tone, sign) = if share < 0.0 { (Tone::Bad, "-") } else { (Tone::Accent, "") };
            if let Some(cell) = row.get_mut(2 + usize::from(summed)) {
                *cell = tone.on(format!("{sign}{}", bar(share.abs(), BAR - sign.len())));
            }
        });
    }
}
