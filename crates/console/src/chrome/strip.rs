//! Draws the history strip: a bar chart of the writes to the cache over its kept history. Labels
//! below it show the snapshots, the marks and the moment in view.
//!
//! Each column shows its busiest bucket of epochs. Heights follow the square root of the writes, so
//! that 12 bad rows still stand out beside a load of 500.

use std::ops::Range;

use asof_client::{Bucket, Epoch};
use asof_commands::text;

use crate::context::Context;
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, LEVELS, Rect, RectExt, cells};
use crate::text::{StyledLine, Tone};

/// The width of the sign for many snapshots, such as `◆12`. Those that lie closer are merged.
const SIGN_CELLS: usize = 3;

pub(crate) fn strip(context: &Context, canvas: &mut Canvas, area: Rect) {
    let (bars, labels) = area.cut_top(1);
    let Some(oldest) = context.cluster.buckets().first() else { return };
    let start = Tone::Dim.on(format!(" {} ", context.format_time(oldest.last.closed_at)));
    let end = match context.travel.past {
        None => Tone::Good.on("┃ now "),
        Some(_) => Tone::Dim.on("│ now "),
    };
    let chart = canvas.right(bars, &end);
    canvas.click_target(bars.cut_left(chart.width).1, ClickTarget::Command(Command::Live));
    let chart = canvas.line(chart, &start);
    let width = usize::from(chart.width);
    if width == 0 {
        return;
    }

    // A short history is aligned to the right, with one column per bucket.
    let buckets = context.cluster.buckets();
    let used = width.min(buckets.len());
    let columns: Vec<&[Bucket]> = (0..used)
        .map(|column| &buckets[column * buckets.len() / used..(column + 1) * buckets.len() / used])
        .collect();
    let (unused, chart) = chart.cut_left(cells(width - used));
    canvas.line(unused, &Tone::Border.on("·".repeat(width - used)));
    let column_of = |epoch: Epoch| {
        let before = |runs: &&[Bucket]| runs.last().is_some_and(|run| run.last.epoch < epoch);
        columns.partition_point(before).min(used - 1)
    };

    let peak = buckets.iter().map(|bucket| bucket.writes).max().unwrap_or(0).max(1);
    let least_spike = context.cluster.spikes().map(|spike| spike.writes).min().unwrap_or(u64::MAX);
    let in_view = context.travel.past.map(|past| column_of(past.epoch));
    for (column, runs) in columns.iter().enumerate() {
        let Some(run) = runs.iter().max_by_key(|run| run.writes) else { continue };
        let share = (run.writes as f64 / peak as f64).sqrt();
        let (level, tone) = match run.writes {
            0 => (1, Tone::Border),
            writes if writes >= least_spike => (3 + (share * 5.0).round() as usize, Tone::Warning),
            _ => (2 + (share * 3.0) as usize, Tone::Accent),
        };
        let tone = if in_view == Some(column) { Tone::Past } else { tone };
        let cell = chart.cut_left(cells(column)).1.cut_left(1).0;
        canvas.line(cell, &tone.on(LEVELS[level.min(8) - 1]));
        canvas.click_target(Rect { height: 2, ..cell }, ClickTarget::Strip(*run));
    }

    let mut labels = Labels { canvas, area: labels, taken: Vec::new() };
    let place = |epoch| usize::from(chart.x) + column_of(epoch);
    if let Some(past) = context.travel.past {
        let event = context.travel.event.iter().map(|event| text::excerpt(event.as_bytes(), 48));
        let words = [context.cluster.name_of(past.epoch), context.format_time(past.closed_at)]
            .into_iter()
            .chain(event);
        labels.add(place(past.epoch), Tone::Past, "▲", &words.collect::<Vec<_>>().join(" · "));
    }
    for (epoch, letter) in context.travel.labelled_marks() {
        labels.add(place(epoch), Tone::WarningBadge, letter, "");
    }
    let snapshots =
        context.cluster.snapshots().iter().filter(|s| s.caches.contains(&context.cache));
    let places = Vec::from_iter(snapshots.map(|it| (labels.free_near(place(it.at.epoch)), it)));
    // The signs come first, so that no name takes the place of one.
    let mut signs = Vec::new();
    for group in places.chunk_by(|a, b| a.0.abs_diff(b.0) < SIGN_CELLS) {
        let Some(&(x, newest)) = group.last() else { continue };
        let sign = if newest.at.epoch < oldest.first { "◂" } else { "◆" };
        let count = if group.len() > 1 { group.len().to_string() } else { String::new() };
        let sign = Tone::Accent.on(format!("{sign}{count}"));
        let x = (x + 1).saturating_sub(sign.width());
        if labels.put(x, &sign, 0) {
            signs.push((x..x + sign.width(), &newest.name));
        }
    }
    for (sign, name) in signs.into_iter().rev() {
        labels.name(sign, &Tone::Accent.on(name));
    }
    let caption = Tone::Dim.on(" writes");
    labels.put(0, &caption, 1);
}

/// The line of labels below the bars. Words that would overlap an earlier label are left out.
struct Labels<'a, 'b> {
    canvas: &'a mut Canvas<'b>,
    area: Rect,
    taken: Vec<Range<usize>>,
}

impl Labels<'_, '_> {
    /// Draws `sign` at column `x`, with `words` on whichever side has room.
    fn add(&mut self, x: usize, tone: Tone, sign: &str, words: &str) {
        let to_the_right = tone.on(format!("{sign} {words}"));
        let room = x.saturating_sub(2);
        let to_the_left = tone.on(format!("{} {sign}", text::cut(words, room)));
        let worded = !words.is_empty()
            && (self.put(x, &to_the_right, 1)
                || self.put((x + 1).saturating_sub(to_the_left.width()), &to_the_left, 1));
        if !worded {
            self.put(self.free_near(x), &tone.on(sign), 0);
        }
    }

    /// The column `x`, or the nearest one to its left that leaves room for a sign beside the labels.
    fn free_near(&self, x: usize) -> usize {
        let is_free = |&x: &usize| {
            self.taken.iter().all(|it| x + 1 < it.start || x >= it.end + SIGN_CELLS - 1)
        };
        let right = || (x..self.area.width.into()).find(is_free);
        (SIGN_CELLS..=x).rev().find(is_free).or_else(right).unwrap_or(x)
    }

    /// Draws a name on whichever side of its sign has room.
    fn name(&mut self, sign: Range<usize>, name: &StyledLine) {
        let before = sign.start.checked_sub(name.width() + 1);
        _ = self.put(sign.end + 1, name, 1) || before.is_some_and(|x| self.put(x, name, 1));
    }

    /// Draws the line at column `x`, if that leaves `gap` cells between it and its neighbours.
    fn put(&mut self, x: usize, line: &StyledLine, gap: usize) -> bool {
        let end = x + line.width();
        let free = end <= self.area.width.into()
            && self.taken.iter().all(|other| other.end + gap <= x || end + gap <= other.start);
        if free {
            self.canvas.line(self.area.cut_left(cells(x)).1, line);
            self.taken.push(x..end);
        }
        free
    }
}
