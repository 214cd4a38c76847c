//! Charts in block characters, and drawings in braille dots.

use ratatui::symbols::Marker;
use ratatui::widgets::Widget;
use ratatui::widgets::canvas::{self, Points};

use super::{Canvas, Cut, Rect};
use crate::text::Tone;

/// A cell filled from the bottom, in eighths.
pub(crate) const LEVELS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// A bar that fills `share` (0 to 1) of `width` cells. A share above zero always shows.
pub(crate) fn bar(share: f64, width: usize) -> String {
    "▆".repeat((share.clamp(0.0, 1.0) * width as f64).ceil() as usize)
}

impl Canvas<'_> {
    /// A column for each value, with the first against the right edge. Returns the greatest.
    pub(crate) fn chart(
        &mut self,
        area: Rect,
        newest_first: impl Iterator<Item = u64>,
        tone: Tone,
    ) -> u64 {
        let values: Vec<u64> = newest_first.take(area.width.into()).collect();
        let peak = values.iter().copied().max().unwrap_or(0);
        let rows = usize::from(area.height);
        for row in 0..rows {
            let level = |value: &u64| {
                let eighths = (*value as f64 / peak.max(1) as f64 * rows as f64 * 8.0).ceil();
                LEVELS[(eighths as usize).max(1).saturating_sub(8 * (rows - 1 - row)).min(8)]
            };
            self.right(area.row(row), &tone.on(values.iter().rev().map(level).collect::<String>()));
        }
        peak
    }

    /// Sets dots, two across and four down to a cell, counted from the middle of `area` with y
    /// upward. A cell takes the tone of the last dot in it.
    pub(crate) fn dots(&mut self, area: Rect, strokes: &[(Tone, Vec<(f64, f64)>)]) {
        let area = area.intersection(self.area());
        let (x, y) = (f64::from(area.width) - 0.5, f64::from(area.height) * 2.0 - 0.5);
        let drawing = canvas::Canvas::default().marker(Marker::Braille);
        let drawing = drawing.x_bounds([-x, x]).y_bounds([-y, y]).paint(|context| {
            for (tone, coords) in strokes {
                context.draw(&Points::new(coords, self.theme.style(*tone).fg.unwrap_or_default()));
            }
        });
        drawing.render(area, &mut self.picture.buffer);
    }
}
