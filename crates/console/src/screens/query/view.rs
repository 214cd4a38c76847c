//! Draws the Query screen.

use asof_client::{Totals, Validity};
use asof_commands::{row, text, time};

use super::{MAX_CELL_WIDTH, Query, groups};
use crate::context::Context;
use crate::keymap::Command;
use crate::paint::{Canvas, Column, Rect, RectExt, Sort, Table, page};
use crate::rows::Count;
use crate::text::{StyledLine, Tone};
use crate::widgets::{empty_cache_help, placeholder};

/// The areas of the query with its totals, and of the table.
fn panes(area: Rect) -> (Rect, Rect) {
    area.cut_top(4)
}

/// The number of visible table rows.
pub(super) fn table_page(context: &Context) -> usize {
    page(panes(context.body()).1.height)
}

impl Query {
    fn column_at(&self, index: usize) -> Column {
        let heading = |name: &str| text::excerpt(name.as_bytes(), MAX_CELL_WIDTH);
        match (
            index.checked_sub(1).and_then(|field| self.column_stats.get(field)),
            self.field_of(index),
        ) {
            (Some(stats), Some(name)) if stats.numeric => {
                Column::number(&heading(name)).min_width(stats.width)
            }
            (Some(stats), Some(name)) => Column::text(&heading(name)).min_width(stats.width),
            _ if index == 0 => {
                let keys = self
                    .rows
                    .rows()
                    .iter()
                    .map(|(_, row)| text::excerpt(&row.record.key, MAX_CELL_WIDTH));
                Column::text("key").min_width(keys.map(|key| text::width(&key)).max().unwrap_or(0))
            }
            _ => Column::text("value").min_width(if self.column_stats.is_empty() {
                200
            } else {
                MAX_CELL_WIDTH
            }),
        }
    }

    /// The columns to draw: the key, and then the others, scrolled so that the selected one is
    /// visible.
    pub(super) fn shown_columns(&self, area: Rect) -> Vec<usize> {
        let room = usize::from(area.inside().width).saturating_sub(self.column_at(0).width + 2);
        let mut used = 0;
        let fitting = (1..=self.column).rev().take_while(|index| {
            used += self.column_at(*index).width + 2;
            used <= room + 2
        });
        let first = fitting.last().unwrap_or(self.column).max(1);
        [0].into_iter().chain(first..self.width()).collect()
    }

    pub(super) fn draw(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let (head, body) = panes(area);
        let totals = self.totals.response().filter(|_| self.totals.is_current());
        let epoch = totals
            .map(|totals| Tone::Dim.on(format!("at {}", context.cluster.name_of(totals.epoch))));
        let inside =
            canvas.frame(head, Tone::Border, &Tone::Strong.on("Query"), &epoch.unwrap_or_default());
        canvas.line(inside, &self.query_text(context));
        canvas.line(
            inside.row(1),
            &match (self.totals.failure(), totals) {
                (Some(failure), _) => StyledLine::failure(failure),
                (None, Some(totals)) => self.figures(totals),
                (None, None) => Tone::Dim.on("counting…"),
            },
        );
        if self.group_by.is_some() {
            let inside = canvas.pane(
                body,
                0,
                true,
                &Tone::Strong.on("Groups"),
                &self.groups.list.counts_line(),
            );
            let same = |Count(_, asked): &Count| asked.group_by == self.group_by;
            if let Some(Count(_, asked)) =
                self.totals.answered_request().filter(|count| same(count))
            {
                self.groups.view(canvas, inside, !asked.fields.is_empty());
            }
            return;
        }
        let place = Tone::Dim.on(format!("column {} of {}", self.column + 1, self.width()));
        let inside = canvas.pane(body, 0, true, &Tone::Strong.on("Rows"), &place);
        match placeholder(&self.rows, context) {
            Some(lines) => canvas.message(inside, &lines),
            None if self.rows.selected().is_some() => self.draw_rows(canvas, area, inside),
            None if self.is_narrowed() => canvas.message(inside, &[Tone::Dim.on("No row passes.")]),
            None => canvas.message(inside, &empty_cache_help(context)),
        }
    }

    fn query_text(&self, context: &Context) -> StyledLine {
        let clause = |word: &str, rest: StyledLine| Tone::Accent.on(format!("{word} ")) + rest;
        let selection = &self.selection;
        let mut clauses = Vec::new();
        for (words, bytes) in
            [("key starts with", &selection.prefix), ("key contains", &selection.key_contains)]
        {
            clauses
                .extend((!bytes.is_empty()).then(|| clause(words, Tone::Plain.on_excerpt(bytes))));
        }
        for (index, filter) in selection.filters.iter().enumerate() {
            clauses.push(clause(
                if index == 0 { "where" } else { "and" },
                Tone::Plain.on_excerpt(filter.to_string()),
            ));
        }
        if let Validity::At(time) = selection.validity {
            clauses.push(clause("valid at", time::business(time).into()));
        }
        clauses.extend(self.group_by.iter().map(|field| clause("group by", field.as_str().into())));
        clauses.extend(self.total.iter().map(|field| clause("sum", field.as_str().into())));
        if clauses.is_empty() {
            return Tone::Dim.on("All rows. Go to a column with ")
                + context.key(Command::Right)
                + Tone::Dim.on(", then test, group or sum it.");
        }
        StyledLine::join(clauses, "  ")
    }

    fn figures(&self, totals: &Totals) -> StyledLine {
        let rows: u64 = totals.groups.iter().map(|group| group.count).sum();
        let mut figures = vec![Tone::Strong.on(text::counted(rows, "row"))];
        if self.group_by.is_some() {
            let cut = if totals.groups.len() > groups::MAX_GROUPS {
                ", the largest of which are listed"
            } else {
                ""
            };
            figures.push(
                format!("in {}{cut}", text::counted(totals.groups.len() as u64, "group")).into(),
            );
        } else if let Some(field) = totals.groups.first().and_then(|group| group.fields.first()) {
            let all = [
                ("sum", Some(&field.sum)),
                ("min", field.min.as_ref()),
                ("max", field.max.as_ref()),
                ("avg", field.avg.as_ref()),
            ];
            let known = all.into_iter().filter_map(|(name, figure)| Some((name, figure?)));
            figures.extend(known.map(|(name, figure)| StyledLine::labelled(name, figure)));
        }
        let skipped: u64 =
            totals.groups.iter().flat_map(|group| &group.fields).map(|field| field.skipped).sum();
        if skipped > 0 {
            figures
                .insert(1, Tone::Warning.on(format!("({} with no number)", text::count(skipped))));
        }
        StyledLine::join(figures, "  ")
    }

    fn draw_rows(&self, canvas: &mut Canvas, screen: Rect, area: Rect) {
        let shown = self.shown_columns(screen);
        let columns: Vec<Column> = shown.iter().map(|index| self.column_at(*index)).collect();
        let place_of = |column| shown.iter().position(|index| *index == column);
        let rows = self.rows.rows();
        let table = Table {
            pane: 0,
            columns: &columns,
            len: rows.len(),
            cursor: Some(self.rows.cursor()),
            focused: true,
            sort: place_of(self.sort.column).map(|column| Sort { column, ..self.sort }),
            column: place_of(self.column),
        };
        canvas.table(area, &table, |index| {
            let record = &rows[index].1.record;
            let value = record.value.as_deref().unwrap_or_default();
            let fields = row::fields(value);
            let cells = self.fields.cells(fields.as_deref().unwrap_or_default());
            let cell = |index: &usize| match index.checked_sub(1).map(|field| cells.get(field)) {
                None => Tone::Strong.on_excerpt(&record.key),
                Some(Some(cell)) => Tone::Plain.on_excerpt(cell.as_bytes()),
                Some(None) if fields.is_none() => Tone::Plain.on_excerpt(value),
                Some(None) => StyledLine::default(),
            };
            shown.iter().take(usize::from(area.width) / 3).map(cell).collect()
        });
    }
}
