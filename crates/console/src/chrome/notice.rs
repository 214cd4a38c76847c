//! The box above the strip: work in the background, a lost node, and the latest news.

use asof_commands::time;

use crate::job::Job;
use crate::model::Model;
use crate::paint::{Canvas, Cut, Rect, cells, height_of};
use crate::text::{Line, Tone};
use crate::world::Link;

/// Draws in the lower right corner of the body, clear of the hints on its edge.
pub(crate) fn notice(model: &Model, canvas: &mut Canvas, body: Rect) {
    let world = &model.world;
    let jobs = world.jobs.iter().filter(|_| model.dialogs.is_empty());
    let mut lines: Vec<Line> = jobs.map(Job::state).collect();
    if let Link::Lost { age, why } = world.pulse.link(world.now()) {
        let age = age.map(|age| format!(" What you see is {} old.", time::roughly(age)));
        lines.push(Line::failure(format!("Trying again: {why}.{}", age.unwrap_or_default())));
    }
    lines.extend(world.notice.iter().flat_map(|notice| notice.lines.clone()));

    let Some(widest) = lines.iter().map(Line::width).max() else { return };
    let room = body.inside();
    let width = cells(widest).min(room.width.saturating_sub(4));
    let height = height_of(&lines, width).min(body.height / 2);
    let area = room.cut_bottom(height + 2).1.cut_right(width + 4).1;
    canvas.clear(area);
    let inside = canvas.frame(area, Tone::Accent, &Line::default(), &Line::default());
    canvas.paragraph(inside, &lines);
}
