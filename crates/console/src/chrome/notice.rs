//! Draws the box above the strip, with background jobs, a lost connection and the latest notice.

use asof_commands::time;

use crate::cluster_state::Connection;
use crate::job::Job;
use crate::model::Model;
use crate::paint::{Canvas, Rect, RectExt, cells, height_of};
use crate::text::{StyledLine, Tone};

/// Draws in the lower right corner of the body, clear of the hints on its edge.
pub(crate) fn notice(model: &Model, canvas: &mut Canvas, body: Rect) {
    let context = &model.context;
    let jobs = context.jobs.iter().filter(|_| model.dialogs.is_empty());
    let mut lines: Vec<StyledLine> = jobs.map(Job::status_line).collect();
    if let Connection::Lost { age, why } = context.cluster.poller.connection(context.now()) {
        let age = age.map(|age| format!(" What you see is {} old.", time::roughly(age)));
        lines.push(StyledLine::failure(format!("Trying again: {why}.{}", age.unwrap_or_default())));
    }
    lines.extend(context.notice.iter().flat_map(|notice| notice.lines.clone()));

    let Some(widest) = lines.iter().map(StyledLine::width).max() else { return };
    let room = body.inside();
    let width = cells(widest).min(room.width.saturating_sub(4));
    let height = height_of(&lines, width).min(body.height / 2);
    let area = room.cut_bottom(height + 2).1.cut_right(width + 4).1;
    canvas.clear(area);
    let inside = canvas.frame(area, Tone::Accent, &StyledLine::default(), &StyledLine::default());
    canvas.paragraph(inside, &lines);
}
