//! Draws the Keys screen.

use std::time::Duration;

use asof_client::{Epoch, Record, WallTime, shard_of};
use asof_commands::{text, time, who};

use super::versions::ended;
use super::{KEYS, Keys, VERSIONS};
use crate::context::Context;
use crate::paint::{Canvas, Column, Rect, RectExt, Table, cells};
use crate::rows::{TimedRecord, size_of_row};
use crate::text::{StyledLine, Tone};
use crate::values::{self, Entry};
use crate::widgets::{empty_cache_help, placeholder};

/// The width of `123.4 KiB`.
const SIZE_WIDTH: usize = 9;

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

    /// The columns for a pane of this inner width. Those that do not fit are left out.
    fn key_columns(&self, width: u16, changed: usize) -> Vec<Column> {
        let (key, version) = self.widths;
        let key = key + 2 * usize::from(!self.selected.is_empty());
        let most = usize::from(width).saturating_sub(changed + SIZE_WIDTH + 4).max(12);
        vec![
            Column::text("key").min_width(key.clamp(6, 48).min(most)),
            Column::number("changed").min_width(changed),
            Column::number("size").min_width(SIZE_WIDTH),
            Column::number("ver").min_width(version),
            Column::text("value").min_width(200),
        ]
    }

    pub(super) fn panes(&self, area: Rect) -> Panes {
        let wanted = cells(Column::span(&self.key_columns(area.width, 8)[..4]) + 4);
        let width = if area.width >= 130 { area.width / 2 } else { wanted.min(area.width / 2) };
        let (keys, right) = area.cut_left(if self.key().is_some() { width } else { area.width });
        let (versions, comparison) = right.cut_top((area.height * 2 / 5).min(14));
        Panes { keys, versions, comparison }
    }

    pub(super) fn draw(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let panes = self.panes(area);
        let prefix = Tone::Accent.on(text::excerpt(&self.prefix, 24));
        let title = StyledLine::join([Tone::Strong.on("Keys"), prefix], " under ")
            + StyledLine::filter(&self.filter);
        let instead = placeholder(&self.rows, context);
        let whole = if instead.is_some() { area } else { panes.keys };
        let inside =
            canvas.pane(whole, KEYS, self.focus == KEYS, &title, &self.counts_line(context));
        match (instead, self.key()) {
            (Some(lines), _) => canvas.message(inside, &lines),
            (None, None) if !self.is_narrowed() => {
                canvas.message(inside, &empty_cache_help(context))
            }
            (None, None) => canvas.message(inside, &[Tone::Dim.on("No key matches.")]),
            (None, Some(key)) => {
                self.draw_keys(context, canvas, inside);
                self.draw_versions(key, context, canvas, panes.versions);
                self.draw_comparison(key, canvas, panes.comparison);
            }
        }
    }

    fn counts_line(&self, context: &Context) -> StyledLine {
        if !self.selected.is_empty() {
            return Tone::Warning.on(format!("{} selected", self.selected.len()));
        }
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
            None => all.filter(|_| !self.is_narrowed()).map_or(format!("{live}+"), text::count),
        };
        Tone::Dim.on(match all.filter(|_| self.is_narrowed()) {
            Some(all) => format!("{shown} of {}", text::count(all)),
            None => shown,
        })
    }

    fn draw_keys(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let (rows, cursor) = (self.rows.rows(), self.rows.cursor());
        let page = usize::from(area.height).saturating_sub(1);
        let shown = rows.iter().skip(cursor.top(rows.len(), page)).take(page);
        let widest = shown.map(|(_, row)| changed(row, context).width()).max().unwrap_or(0);
        let columns = self.key_columns(area.width, widest.max(8));
        let table = Table {
            pane: KEYS,
            columns: &columns,
            len: rows.len(),
            cursor: Some(cursor),
            focused: self.focus == KEYS,
            sort: Some(self.sort),
            column: None,
        };
        canvas.table(area, &table, |index| {
            let record = &rows[index].1.record;
            let tone = match record.is_deleted() {
                true => Tone::Dim,
                false if is_of_the_epoch_in_view(record, context) => Tone::Past,
                false => Tone::Plain,
            };
            let tick = match self.selected.contains_key(&record.key) {
                true => "✓ ",
                false if self.selected.is_empty() => "",
                false => "  ",
            };
            let size = record.value.as_ref().map(|_| text::size(size_of_row(record)));
            vec![
                Tone::Warning.on(tick) + tone.on_excerpt(&record.key),
                changed(&rows[index].1, context),
                Tone::Dim.on(size.unwrap_or_default()),
                record.version.to_string().into(),
                values::brief_of(record),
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
        // A narrow pane has room for the time, or for the epoch if the time is not known.
        let has_epochs = inside.width >= 50 || oldest_time.is_none();
        let author = |record: &Record| Tone::Plain.on_excerpt(who::author(record));
        let why = |record: &Record| Tone::Accent.on_excerpt(who::why(record).unwrap_or_default());
        let near = rows.iter().skip(self.versions.cursor().index.saturating_sub(15)).take(30);
        let width = |cell: &dyn Fn(&Record) -> StyledLine, most: usize| {
            near.clone().map(|(_, row)| cell(&row.record).width()).max().unwrap_or(0).min(most)
        };
        let mut columns = vec![
            Column::number("ver").min_width(
                widest(|record| record.version.0) + 2 * usize::from(self.base.is_some()),
            ),
            Column::text("arrived")
                .min_width(usize::from(has_epochs) * (epochs + 1) + oldest_time.unwrap_or(0)),
            Column::text("author").min_width(width(&author, usize::from(inside.width) / 4)),
            Column::text("visible at").min_width(width(&|record| visible_at(record, context), 20)),
            Column::text("why").min_width(width(&why, 48)),
            Column::text("superseded").min_width(epochs),
        ];
        if key.valid_from.is_some() {
            let dates = rows
                .iter()
                .filter_map(|(_, row)| row.record.valid_from.map(|t| time::business(t).len()));
            columns.insert(1, Column::text("valid from").min_width(dates.max().unwrap_or(0)));
        }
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
                match (format!("{:>epochs$} ", record.arrived_at.0), time_of(row)) {
                    (epoch, time) if has_epochs || time.is_empty() => {
                        tone.on(epoch) + Tone::Dim.on(time)
                    }
                    (_, time) => tone.on(time),
                },
                author(record),
                visible_at(record, context),
                why(record),
                record.superseded_at.map(|epoch| tone.on(epoch.to_string())).unwrap_or_default(),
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
            (Some(comparison), None) => {
                let mut entries = comparison.entries.clone();
                self.add_blame(&mut entries);
                canvas.entries(inside, &[comparison.facts.clone(), entries].concat());
            }
            (None, None) => {}
        }
    }

    /// Notes beside each field who last changed it, and why.
    fn add_blame(&self, entries: &mut [Entry]) -> Option<()> {
        let compared = self.comparison.answered_request().filter(|it| it.base.is_none())?;
        let is_its_key = self.blame.answered_request()?.key == compared.of.key;
        let fields = self.blame.response().filter(|_| is_its_key && self.blame.is_current())?;
        let mut name = String::new();
        for entry in entries {
            // A changed field has a line for its old value, and then one without a label.
            name = Some(entry.label.plain()).filter(|label| !label.is_empty()).unwrap_or(name);
            let sign = entry.sign.plain();
            let blamed =
                fields.iter().find(|it| it.field.as_ref() == Some(&name) && !it.or_earlier);
            // The answer may be for another version of the same epoch, or an earlier one.
            let is_true = |record: &&Record| match sign.trim() {
                "+" => record.version == compared.version,
                "" => record.version <= compared.version,
                _ => false,
            };
            if let Some(record) = blamed.map(|it| &it.record).filter(is_true) {
                let why = record.changeset().map(|it| format!(": {}", who::purpose(it)));
                entry.note = Tone::Dim.on_excerpt(who::author(record) + &why.unwrap_or_default());
            }
        }
        Some(())
    }
}

fn is_of_the_epoch_in_view(record: &Record, context: &Context) -> bool {
    context.travel.past.is_some_and(|past| past.epoch == record.arrived_at)
}

/// When a key was last written: its age, or in the past its time.
fn changed(TimedRecord { record, closed_at }: &TimedRecord, context: &Context) -> StyledLine {
    let age = |time| context.display_time().since(time);
    match (closed_at.or(record.changeset().map(|it| it.time)), context.travel.past) {
        _ if record.is_deleted() => Tone::Bad.on(ended(record)),
        _ if is_of_the_epoch_in_view(record, context) => Tone::Past.on("▲ then"),
        (Some(time), Some(_)) => Tone::Dim.on(context.format_time(time)),
        (Some(time), None) if age(time).as_secs() < 3 => Tone::Good.on("just now"),
        (Some(time), None) => Tone::Dim.on(time::roughly(age(time))),
        // The closing time has gone with the history.
        (None, _) => match context.cache_in_view().and_then(|cache| cache.kept_since) {
            Some(since) => Tone::Dim.on(format!("before {}", to_the_minute(since, context))),
            None => Tone::Dim.on(format!("epoch {}", record.arrived_at)),
        },
    }
}

/// The next whole minute, or just the date unless that is today.
fn to_the_minute(time: WallTime, context: &Context) -> String {
    let (minute, day) = (Duration::from_secs(60), Duration::from_secs(24 * 3600));
    match context.format_time(time.plus(minute)).rsplit_once(':') {
        Some((clock, _)) if !clock.contains(' ') => clock.into(),
        _ => time::local(time.plus(day)).split(' ').next().unwrap_or_default().into(),
    }
}

/// The named moments at which `record` is visible: the view, now, and snapshots.
fn visible_at(record: &Record, context: &Context) -> StyledLine {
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
