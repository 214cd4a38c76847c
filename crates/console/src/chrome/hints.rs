//! Draws clickable hints for the keys that work now. Those for time travel go on the border above
//! the strip, and the rest on the bottom line.

use crate::context::Context;
use crate::keymap::Command;
use crate::model::Model;
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, Regions, cells};
use crate::text::{StyledLine, Tone};

/// Commands that are shown together with another, under its hint.
const PAIRS: [(Command, Command); 4] = [
    (Command::Longer, Command::Shorter),
    (Command::Earlier, Command::Later),
    (Command::EarlierSpike, Command::LaterSpike),
    (Command::Left, Command::Right),
];
/// Global commands whose hints follow a screen's own, if there is room.
const SUGGESTED: [Command; 5] =
    [Command::Import, Command::Cache, Command::Snapshot, Command::Pause, Command::Quit];
/// The columns at the left of the border that are kept free for the screen's own footer.
const RESERVED_COLUMNS: u16 = 33;

type Hint = (Command, StyledLine);

pub(crate) fn hints(model: &Model, canvas: &mut Canvas, regions: &Regions) {
    let context = &model.context;
    let own = model.front().commands(context);
    if !model.dialogs.is_empty() {
        return draw(canvas, regions.hints, &fitting(model, own, regions.hints.width));
    }

    let edge = regions.body.cut_bottom(1).1.cut_left(RESERVED_COLUMNS).1.cut_right(1).0;
    let travel = time_travel_commands(context).filter(|command| !own.contains(command));
    let above = fitting(model, travel, edge.width);
    let place = edge.cut_right(width(&above)).1;
    canvas.clear(place);
    draw(canvas, place, &above);

    let last = fitting(model, [Command::Prompt, Command::Help], regions.hints.width);
    let paused = context.travel.paused.map(|_| Command::Pause);
    let wanted =
        paused.into_iter().chain(own).chain(time_travel_commands(context)).chain(SUGGESTED);
    let wanted = wanted.filter(|command| above.iter().all(|(shown, _)| shown != command));
    let first = fitting(model, wanted, regions.hints.width - width(&last));
    draw(canvas, regions.hints, &[first, last].concat());
}

/// The time-travel commands, ordered by how useful they are at the moment in view.
fn time_travel_commands(context: &Context) -> impl Iterator<Item = Command> {
    use Command::{Changes, Diff, Earlier, EarlierSpike, GoTo, Live, Mark, Restore};
    let usual: &[Command] = match context.travel.past {
        None => &[Earlier, EarlierSpike, Changes, Mark, GoTo],
        Some(_) => &[Earlier, Changes, Live, EarlierSpike, Mark, Restore, GoTo],
    };
    context.travel.marks.first().map(|_| Diff).into_iter().chain(usual.iter().copied())
}

/// The hints for the `commands` whose keys work now, as many as fit in `room` columns.
fn fitting(model: &Model, commands: impl IntoIterator<Item = Command>, room: u16) -> Vec<Hint> {
    let (context, bound) = (&model.context, model.commands());
    let mut hints = Vec::<Hint>::new();
    for command in commands {
        let words = model.hint(command);
        let key = context.keymap.keys(command).next();
        let works = key.and_then(|key| context.keymap.find(key, &bound)) == Some(command)
            && context.why_forbidden(command.binding().needs).is_none();
        if words.is_empty() || !works || hints.iter().any(|(shown, _)| *shown == command) {
            continue;
        }
        let mut keys = context.keymap.label(command);
        if let Some((_, other)) = PAIRS.iter().find(|(first, _)| *first == command) {
            keys = format!("{keys} {}", context.keymap.label(*other));
        }
        let line = StyledLine::from(" ") + Tone::Key.on(keys) + format!(" {words} ");
        if usize::from(width(&hints)) + line.width() <= room.into() {
            hints.push((command, line));
        }
    }
    hints
}

fn width(hints: &[Hint]) -> u16 {
    cells(hints.iter().map(|(_, line)| line.width()).sum())
}

fn draw(canvas: &mut Canvas, mut area: Rect, hints: &[Hint]) {
    for (command, line) in hints {
        canvas.click_target(area.cut_left(cells(line.width())).0, ClickTarget::Command(*command));
        area = canvas.line(area, line);
    }
}
