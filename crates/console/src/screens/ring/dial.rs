//! Draws the circle of small versions, clockwise from 0 at the top, and a close-up of it as a
//! ruler.

use std::f64::consts::TAU;

use asof_client::SmallVersion;
use asof_commands::text;

use crate::paint::{Canvas, ClickTarget, Rect, RectExt, cells};
use crate::text::{StyledLine, Tone};

const LAP: f64 = 65_536.0;

/// Where a version lies, in dots from the middle. Dots are about as wide as they are high.
fn at(version: f64, radius: f64) -> (f64, f64) {
    let angle = version / LAP * TAU;
    (radius * angle.sin(), radius * angle.cos())
}

pub(super) fn circle(canvas: &mut Canvas, area: Rect, [a, b]: [SmallVersion; 2]) {
    let radius = (f64::from(area.height) * 2.0 - 5.0).min(f64::from(area.width) - 15.0);
    if radius < 6.0 {
        return;
    }
    let (a, b, half) = (f64::from(a.0), f64::from(b.0), LAP / 2.0);
    let arc = |from: f64, radius: f64| {
        let count = radius * 6.0;
        (0..=count as u32).map(move |step| at(from + half * f64::from(step) / count, radius))
    };
    let spoke = |version: f64, gaps: usize| {
        (0..radius as u32).step_by(gaps).map(|length| at(version, length.into())).collect()
    };
    let depth = (radius / 3.0) as u32;
    let band = (0..depth).flat_map(|inward| arc(b, radius - f64::from(inward) / 2.0));
    let strokes = [
        (Tone::Dim, arc(b + half, radius).collect()),
        (Tone::Dim, spoke(b + half, 3)),
        (Tone::Accent, spoke(b, 1)),
        (Tone::Warning, spoke(a, 1)),
        (Tone::Good, band.collect()),
    ];
    canvas.dots(area, &strokes);

    let middle = (
        f64::from(area.x) + f64::from(area.width) / 2.0,
        f64::from(area.y) + f64::from(area.height) / 2.0,
    );
    let mut label = |(x, y): (f64, f64), line: StyledLine| {
        let width = cells(line.width());
        let x = (middle.0 + x / 2.0 - f64::from(width) / 2.0).round() as u16;
        let y = (middle.1 - y / 4.0).floor() as u16;
        canvas.line(Rect::new(x, y, width, 1).intersection(area), &line);
    };
    for (version, out) in [(0, 3.0), (16_384, 9.0), (32_768, 3.0), (49_152, 9.0)] {
        label(at(f64::from(version), radius + out), Tone::Dim.on(text::count(version as u64)));
    }
    label(at(b + half / 2.0, radius * 0.45), Tone::Good.on("newer"));
    label(at(b - half / 2.0, radius * 0.5), Tone::Dim.on("older"));
    label(at(b + half, radius - 1.0), Tone::Strong.on(" ? "));
    if radius > 40.0 {
        label(at(b + half, radius * 0.62), Tone::Dim.on("ambiguous"));
    }
    label(at(b, radius - 1.0), Tone::AccentBadge.on(" B "));
    // Where A would hide B, it moves inward.
    let apart = (a - b).abs().min(LAP - (a - b).abs()) / LAP * TAU * radius;
    let inward = if apart < 7.0 { 5.0 + 2.0 * (a / LAP * TAU).sin().abs() } else { 1.0 };
    label(at(a, radius - inward), Tone::WarningBadge.on(" A "));

    for cell in area.positions() {
        let (x, y) = (
            (f64::from(cell.x) + 0.5 - middle.0) * 2.0,
            (middle.1 - f64::from(cell.y) - 0.5) * 4.0,
        );
        if x.hypot(y) <= radius + 4.0 {
            let version = SmallVersion((x.atan2(y).rem_euclid(TAU) / TAU * LAP) as u16);
            canvas.click_target(Rect::new(cell.x, cell.y, 1, 1), ClickTarget::Dial(version));
        }
    }
}

/// Draws the shorter arc between A and B as a ruler, since a few steps are invisible on the circle.
pub(super) fn close_up(canvas: &mut Canvas, area: Rect, [a, b]: [SmallVersion; 2]) {
    let area = area.middle(area.width.min(110), area.height);
    if area.is_empty() {
        return;
    }
    let b = i64::from(b.0);
    let ahead = i64::from(a.0.wrapping_sub(b as u16).wrapping_sub(1) as i16) + 1;
    let margin = (ahead.abs() / 2).max(4);
    let (first, last) = (b.min(b + ahead) - margin, b.max(b + ahead) + margin);
    let width = i64::from(area.width) - 1;
    let column = |version: i64| ((version - first) * width / (last - first)) as u16;

    let ruler = (0..=width).map(|x| {
        let beyond_b = first as f64 + (x * (last - first)) as f64 / width.max(1) as f64 - b as f64;
        match beyond_b.rem_euclid(LAP) {
            d if d > 0.0 && d < LAP / 2.0 => Tone::Good.on("━"),
            _ => Tone::Dim.on("─"),
        }
    });
    canvas.line(area.row(1), &StyledLine::join(ruler, ""));
    let mut label = |row: usize, version: i64, line: StyledLine| {
        let x = column(version).saturating_sub(cells(line.width() / 2));
        canvas.line(area.row(row).cut_left(x).1, &line);
    };
    for wrap in [0, 65_536].into_iter().filter(|wrap| (first..=last).contains(wrap)) {
        label(1, wrap, Tone::Strong.on("┃"));
        label(2, wrap, Tone::Dim.on("65,535 ┃ 0     "));
    }
    label(1, b, Tone::AccentBadge.on(" B "));
    label(1, b + ahead, Tone::WarningBadge.on(" A "));
    let steps = text::counted(ahead.unsigned_abs(), "step");
    let way = match ahead {
        0 => "the same point".into(),
        ..0 => format!("◂ {steps} back"),
        _ => format!("{steps} ahead ▸"),
    };
    label(0, b + ahead / 2, Tone::Dim.on(way));
}
