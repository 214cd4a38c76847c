//! Draws the Keys screen.

use asof_client::{Epoch, Record, shard_of};
use asof_commands::{text, time};

use super::versions::ended;
use super::{KEYS, Keys, VERSIONS};
use crate::context::Context;
use crate::paint::{Canvas, Column, Rect, RectExt, Table, cells};
use crate::rows::TimedRecord;
use crate::text::{StyledLine, Tone};
use crate::values;
use crate::widgets::{empty_cache_help, placeholder};

pub(super) struct Panes {
    pub keys: Rect,
    pub versions: Rect,
    comparison: Rect,
}

impl Keys {
    /// Measures the loaded rows. This is too slow to repeat for every keystroke.
    pub(super) fn measure(&mut self) {
        let records = || self.rows.rows().iter().map(|(_, row)| &row.record);
        let key = records().map(|record| Tone::Plain.on_excerpt(&record.key).width()).max();
        let version = records().map(|record| record.version).max().unwrap_or_default();
        self.widths = (key.unwrap_or(0), version.to_string().len());
    }

    fn key_columns(&self) -> Vec<Column> {
        let (key, version) = self.widths;
        vec![
            Column::elastic("key").min_width(key.clamp(6, 48)),
            Column::number("ver").min_width(version),
            Column::number("changed").min_width(10),
            Column::text("value").min_width(200),
        ]
    }

    pub(super) fn panes(&self, area: Rect) -> Panes {
        let wanted = cells(Column::span(&self.key_columns()[..3]) + 4);
        let width = if area.width >= 130 {
            area.width / 2
        } else {
            wanted.max(30).min(area.width * 9 / 20)
        };
        let (keys, right) = area.cut_left(if self.key().is_some() { width } else { area.width });
        let (versions, comparison) = right.cut_top((area.height * 2 / 5).min(14));
        Panes { keys, versions, comparison }
    }

    pub(super) fn draw(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let panes = self.panes(area);
        let title = Tone::Strong.on("Keys") + StyledLine::filter(&self.filter);
        let instead = placeholder(&self.rows, context);
        let whole = if instead.is_some() { area } else { panes.keys };
        let inside =
            canvas.pane(whole, KEYS, self.focus == KEYS, &title, &self.counts_line(context));
        match (instead, self.key()) {
            (Some(lines), _) => canvas.message(inside, &lines),
            (None, None) if self.filter.is_empty() => {
                canvas.message(inside, &empty_cache_help(context))
            }
            (None, None) => canvas.message(inside, &[Tone::Dim.on("No key contains that.")]),
            (None, Some(key)) => {
                self.draw_keys(context, canvas, inside);
                self.draw_versions(key, context, canvas, panes.versions);
                self.draw_comparison(key, canvas, panes.comparison);
            }
        }
    }

    fn counts_line(&self, context: &Context) -> StyledLine {
        if self.rows.is_outdated() {
            return Tone::Dim.on("…");
        }
        let all =
            context.cache_in_view().filter(|_| context.travel.is_live()).map(|cache| cache.keys);
        let live =
            self.rows.rows().iter().filter(|(_, row)| !row.record.is_deleted()).count() as u64;
        let counted = self.count.response().filter(|_| self.count.is_current());
        let shown = match counted.and_then(|totals| totals.groups.first()) {
            _ if self.rows.is_whole() => text::count(live),
            Some(group) => text::count(group.count),
            None => all.filter(|_| self.filter.is_empty()).map_or(format!("{live}+"), text::count),
        };
        Tone::Dim.on(match all.filter(|_| !self.filter.is_empty()) {
            Some(all) => format!("{shown} of {}", text::count(all)),
            None => shown,
        })
    }

    fn draw_keys(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let (mut columns, rows) = (self.key_columns(), self.rows.rows());
        let room = usize::from(area.width).saturating_sub(Column::span(&columns[..3]) + 2);
        if room < 10 {
            columns.pop();
        } else {
            columns[3].width = room;
        }
        let table = Table {
            pane: KEYS,
            columns: &columns,
            len: rows.len(),
            cursor: Some(self.rows.cursor()),
            focused: self.focus == KEYS,
            sort: Some(self.sort),
            column: None,
        };
        let now = context.display_time();
        canvas.table(area, &table, |index| {
            let TimedRecord { record, closed_at } = &rows[index].1;
            let just_then = context.travel.past.is_some_and(|past| past.epoch == record.arrived_at);
            let changed = match (closed_at, context.travel.past) {
                _ if record.is_deleted() => Tone::Bad.on(ended(record)),
                _ if just_then => Tone::Past.on("▲ then"),
                (Some(time), Some(_)) => Tone::Dim.on(context.format_time(*time)),
                (Some(time), None) if now.since(*time).as_secs() < 3 => Tone::Good.on("just now"),
                (Some(time), None) => Tone::Dim.on(time::roughly(now.since(*time)) + " ago"),
                (None, _) => Tone::Dim.on("long ago"),
            };
            let tone = match record.is_deleted() {
                true => Tone::Dim,
                false if just_then => Tone::Past,
                false => Tone::Plain,
            };
            let value = record.value.as_deref().filter(|_| columns.len() > 3).map(values::brief);
            vec![
                tone.on_excerpt(&record.key),
                record.version.to_string().into(),
                changed,
                value.unwrap_or_default(),
            ]
        });
    }

    fn draw_versions(&self, key: &Record, context: &Context, canvas: &mut Canvas, area: Rect) {
        let shard =
            context.cluster.status().map(|status| shard_of(&key.key, cells(status.shards.len())));
        let note = shard.map(|shard| Tone::Dim.on(format!("shard {shard}"))).unwrap_or_default();
        let title = Tone::Strong.on_excerpt(&key.key);
        let inside = canvas.pane(area, VERSIONS, self.focus == VERSIONS, &title, &note);
        if let Some(lines) = placeholder(&self.versions, context) {
            return canvas.message(inside, &lines);
        }
        if !self.has_versions() {
            return;
        }
        let rows = self.versions.rows();
        let widest = |number: fn(&Record) -> u64| {
            rows.iter().map(|(_, row)| number(&row.record)).max().unwrap_or(0).to_string().len()
        };
        let time_of = |row: &TimedRecord| {
            row.closed_at.map(|time| context.format_time(time)).unwrap_or_default()
        };
        let oldest_time =
            rows.iter().rev().map(|(_, row)| time_of(row).len()).find(|length| *length > 0);
        let epochs = widest(|record| record.superseded_at.unwrap_or(record.arrived_at).0);
        let mut columns = vec![
            Column::number("ver").min_width(
                widest(|record| record.version.0) + 2 * usize::from(self.base.is_some()),
            ),
            Column::text("arrived").min_width(epochs + 1 + oldest_time.unwrap_or(0)),
            Column::text(if inside.width >= 56 { "superseded" } else { "until" })
                .min_width(epochs.max(6)),
        ];
        if key.valid_from.is_some() {
            let dates = rows
                .iter()
                .filter_map(|(_, row)| row.record.valid_from.map(|t| time::business(t).len()));
            columns.insert(1, Column::elastic("valid from").min_width(dates.max().unwrap_or(0)));
        }
        let room = usize::from(inside.width).saturating_sub(Column::span(&columns) + 2);
        columns.push(Column::text("seen by").min_width(room));
        let (cursor, focused) = (Some(self.versions.cursor()), self.focus == VERSIONS);
        let table = Table {
            pane: VERSIONS,
            columns: &columns,
            len: rows.len(),
            cursor,
            focused,
            ..Table::default()
        };
        canvas.table(inside, &table, |index| {
            let row = &rows[index].1;
            let record = &row.record;
            let future = context.travel.past.is_some_and(|past| past.epoch < record.arrived_at);
            let tone = if future { Tone::Dim } else { Tone::Plain };
            let base =
                Tone::Warning.on(if self.base == Some(record.version) { "◇ " } else { "" });
            let mut cells = vec![
                base + tone.on(record.version.to_string()),
                tone.on(format!("{:>epochs$} ", record.arrived_at.0)) + Tone::Dim.on(time_of(row)),
                record
                    .superseded_at
                    .map_or(Tone::Good.on("latest"), |epoch| tone.on(epoch.to_string())),
                seen_by(record, context),
            ];
            if let Some(from) = record.valid_from {
                cells.insert(1, tone.on(time::business(from)));
            }
            cells
        });
    }

    fn draw_comparison(&self, key: &Record, canvas: &mut Canvas, area: Rect) {
        let of_this_key = self
            .comparison
            .answered_request()
            .is_some_and(|comparison| comparison.of.key == key.key);
        let comparison = self.comparison.response().filter(|_| of_this_key);
        let title =
            comparison.map(|comparison| Tone::Strong.on(&comparison.title)).unwrap_or_default();
        let author = comparison.filter(|comparison| !comparison.author.is_empty());
        let author =
            author.map(|it| StyledLine::labelled("by", text::excerpt(it.author.as_bytes(), 28)));
        let inside = canvas.frame(area, Tone::Border, &title, &author.unwrap_or_default());
        match (comparison, self.comparison.failure()) {
            (_, Some(failure)) => canvas.message(inside, &[Tone::Dim.on(failure)]),
            (Some(comparison), None) => canvas.entries(inside, &comparison.entries),
            (None, None) => {}
        }
    }
}

/// The named moments at which `record` is visible: the view, now, and snapshots.
fn seen_by(record: &Record, context: &Context) -> StyledLine {
    let sees = |epoch: Epoch| {
        record.arrived_at <= epoch && record.superseded_at.is_none_or(|end| epoch < end)
    };
    let snapshots = context.cluster.snapshots().iter().rev();
    let snapshots = snapshots
        .filter(|snapshot| sees(snapshot.at.epoch) && snapshot.caches.contains(&context.cache));
    let names = [
        record
            .is_deleted()
            .then(|| Tone::Bad.on(if record.retracted { "retracted" } else { ended(record) })),
        context.travel.past.filter(|past| sees(past.epoch)).map(|_| Tone::Past.on("▲ view")),
        record.superseded_at.is_none().then(|| StyledLine::from("now")),
    ];
    let snapshots = snapshots.take(12).map(|snapshot| Tone::Accent.on(&snapshot.name));
    StyledLine::join(names.into_iter().flatten().chain(snapshots), ", ")
}
