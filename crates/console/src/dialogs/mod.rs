//! What opens over a screen. Dialogs stack, and the one in front gets the keys.

pub(crate) mod changes;
mod confirm;
pub(crate) mod diff;
pub(crate) mod edit;
pub(crate) mod export;
pub(crate) mod forms;
mod help;
mod picker;
pub(crate) mod preview;
mod printout;
mod prompt;
pub(crate) mod viewer;

pub(crate) use confirm::Confirm;
pub(crate) use diff::Diff;
pub(crate) use edit::Edit;
pub(crate) use export::ExportPreview;
pub(crate) use help::Help;
pub(crate) use picker::CachePicker;
pub(crate) use preview::{Planning, Preview};
pub(crate) use printout::Printout;
pub(crate) use prompt::Prompt;
pub(crate) use viewer::Viewer;

use crate::keymap::Command;
use crate::paint::{Canvas, Cut, Rect, height_of};
use crate::text::{Line, Tone};
use crate::widgets::Form;

/// Where a text of `len` lines starts after a move, when `page` of them show.
fn scroll(top: usize, command: Command, len: usize, page: usize) -> usize {
    let moved = match command {
        Command::Up => top.saturating_sub(1),
        Command::Down => top + 1,
        Command::PageUp => top.saturating_sub(page),
        Command::PageDown => top + page,
        Command::First => 0,
        Command::Last => len,
        _ => top,
    };
    moved.min(len.saturating_sub(page))
}

/// A form in a frame, with some lines beneath it.
fn form_dialog(canvas: &mut Canvas, area: Rect, title: &str, form: &Form, footer: &[Line]) {
    let width = area.width.saturating_sub(8).min(88);
    let below = height_of(footer, width).min(area.height / 2);
    let inside = canvas.dialog(area, (width, form.height(width) + 1 + below), Tone::Accent, title);
    let (fields, rest) = inside.cut_bottom(below + 1);
    form.view(canvas, fields);
    canvas.line(rest.cut_left(2).1, &form.suggestions());
    canvas.paragraph(rest.cut_top(1).1, footer);
}
