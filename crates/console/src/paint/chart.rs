//! Draws bar charts in block characters, and shapes in braille dots.

use ratatui::symbols::Marker;
use ratatui::widgets::canvas::{self, Points};
use ratatui::widgets::{RenderDirection, Sparkline, Widget};

use super::{Canvas, Rect};
use crate::text::Tone;

/// A cell filled from the bottom, by one eighth to eight.
pub(crate) const LEVELS: [&str; 8] = ["▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"];

/// A bar that fills `share` (0 to 1) of `width` cells. A share above zero always shows.
pub(crate) fn bar(share: f64, width: usize) -> String {
    "▆".repeat((share.clamp(0.0, 1.0) * width as f64).ceil() as usize)
}

impl Canvas<'_> {
    /// Draws one column per value, from the right edge leftward. Returns the largest value drawn.
    pub(crate) fn chart(
        &mut self,
        area: Rect,
        newest_first: impl Iterator<Item = u64>,
        tone: Tone,
    ) -> u64 {
        let values: Vec<u64> = newest_first.take(area.width.into()).collect();
        let peak = values.iter().copied().max().unwrap_or(0);
        // Draw zero as the lowest bar, to tell an idle second from one without a sample.
        let eighths = u64::from(area.height) * 8;
        let heights =
            values.iter().map(|value| value.saturating_mul(eighths).div_ceil(peak.max(1)).max(1));
        let chart = Sparkline::default().data(heights).max(eighths).style(self.theme.style(tone));
        let area = area.intersection(self.area());
        chart.direction(RenderDirection::RightToLeft).render(area, &mut self.rendered.buffer);
        peak
    }

    /// Draws dots, with 2 x 4 in each cell. The origin is the middle of `area`, and y points up. A
    /// cell takes the tone of its last dot.
    pub(crate) fn dots(&mut self, area: Rect, strokes: &[(Tone, Vec<(f64, f64)>)]) {
        let area = area.intersection(self.area());
        let (x, y) = (f64::from(area.width) - 0.5, f64::from(area.height) * 2.0 - 0.5);
        let drawing = canvas::Canvas::default().marker(Marker::Braille);
        let drawing = drawing.x_bounds([-x, x]).y_bounds([-y, y]).paint(|context| {
            for (tone, coords) in strokes {
                context.draw(&Points::new(coords, self.theme.style(*tone).fg.unwrap_or_default()));
            }
        });
        drawing.render(area, &mut self.rendered.buffer);
    }
}
