//! The line of hints, and the notice above the strip.

use asof_commands::time;

use crate::job::Job;
use crate::keymap::Command;
use crate::model::Model;
use crate::paint::{Canvas, Cut, Rect, Spot, cells, height_of};
use crate::text::{Line, Tone};
use crate::world::{Link, World};

/// Commands that are shown together with another, under its hint.
const PAIRS: [(Command, Command); 3] = [
    (Command::Earlier, Command::Later),
    (Command::EarlierSpike, Command::LaterSpike),
    (Command::Left, Command::Right),
];

/// Commands that need no hint, unless a part gives them one.
const OBVIOUS: [Command; 22] = {
    use Command::*;
    [
        Up,
        Down,
        Left,
        Right,
        PageUp,
        PageDown,
        First,
        Last,
        Reverse,
        Later,
        LaterSpike,
        Finer,
        PreviousField,
        Overview,
        Keys,
        Snapshots,
        Query,
        Ring,
        Cluster,
        NextScreen,
        PreviousScreen,
        Line,
    ]
};

/// As many of the keys that work here as fit, with `:` and `?` always last.
pub(crate) fn hints(model: &Model, canvas: &mut Canvas, area: Rect) {
    let (world, part, offers) = (&model.world, model.front(), model.offers());
    let hint = |command: Command| {
        let mut keys = world.keymap.label(command);
        if let Some((_, other)) = PAIRS.iter().find(|(first, _)| *first == command) {
            keys = format!("{keys} {}", world.keymap.label(*other));
        }
        let words = part.hint(command).unwrap_or(command.binding().hint);
        (command, Line::from(" ") + Tone::Key.on(keys) + format!(" {words} "))
    };
    let on_a_screen = model.dialogs.is_empty();
    let last = if on_a_screen { vec![hint(Command::Line), hint(Command::Help)] } else { vec![] };

    let mut wanted = if on_a_screen { pressing(world) } else { Vec::new() };
    let own = part.offers(world);
    let idle = [Command::Live, Command::Restore, Command::Diff, Command::Back, Command::Help];
    wanted.extend(offers.iter().filter(|command| {
        let useful = own.contains(command) || !idle.contains(command);
        useful && part.hint(**command).map_or(!OBVIOUS.contains(command), |hint| !hint.is_empty())
    }));

    let reserved: usize = last.iter().map(|(_, hint)| hint.width()).sum();
    let mut room = usize::from(area.width).saturating_sub(reserved);
    let mut shown: Vec<(Command, Line)> = Vec::new();
    for command in wanted {
        let key = world.keymap.keys(command).next();
        let works = key.and_then(|key| world.keymap.find(key, &offers)) == Some(command)
            && world.forbids(command.binding().needs).is_none();
        let (_, line) = hint(command);
        if works && line.width() <= room && shown.iter().all(|(other, _)| *other != command) {
            room -= line.width();
            shown.push((command, line));
        }
    }
    let mut rest = area;
    for (command, line) in shown.into_iter().chain(last) {
        canvas.spot(rest.cut_left(cells(line.width())).0, Spot::Command(command));
        rest = canvas.line(rest, &line);
    }
}

/// The commands that the moment in view makes more useful than any other.
fn pressing(world: &World) -> Vec<Command> {
    let travel = &world.travel;
    let mut commands = Vec::new();
    commands.extend(travel.paused.map(|_| Command::Pause));
    commands.extend(travel.marks.first().map(|_| Command::Diff));
    if travel.past.is_some() {
        commands.extend([Command::Earlier, Command::Changes, Command::Live, Command::Mark]);
        commands.extend([Command::EarlierSpike, Command::Restore]);
    }
    commands
}

/// Draws over the bottom edge of the body, and as far above it as the words need.
pub(crate) fn notice(model: &Model, canvas: &mut Canvas, body: Rect) {
    let world = &model.world;
    let jobs = world.jobs.iter().filter(|_| model.dialogs.is_empty());
    let mut lines: Vec<Line> = jobs.map(Job::state).collect();
    if let Link::Lost { age, why } = world.pulse.link(world.now()) {
        let age = age.map(|age| format!(" What you see is {} old.", time::roughly(age)));
        let words = format!("Trying again: {why}.{}", age.unwrap_or_default());
        lines.push(Tone::Bad.on("✗ ") + words);
    }
    lines.extend(world.notice.iter().map(|notice| notice.line.clone()));

    let Some(widest) = lines.iter().map(Line::width).max() else { return };
    let width = cells(widest).min(body.width.saturating_sub(4));
    let height = height_of(&lines, width).min(body.height / 2);
    let area = body.cut_bottom(height + 2).1.cut_left(body.width.saturating_sub(width + 4)).1;
    canvas.clear(area);
    let inside = canvas.frame(area, Tone::Accent, &Line::default(), &Line::default());
    canvas.paragraph(inside, &lines);
}
