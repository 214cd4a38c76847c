//! The keys that work here: those for time travel on the edge above the strip, and the rest on the
//! bottom line. Each hint takes a click.

use super::Regions;
use crate::keymap::Command;
use crate::model::Model;
use crate::paint::{Canvas, Cut, Rect, Spot, cells};
use crate::text::{Line, Tone};
use crate::world::World;

/// Commands that are shown together with another, under its hint.
const PAIRS: [(Command, Command); 3] = [
    (Command::Earlier, Command::Later),
    (Command::EarlierSpike, Command::LaterSpike),
    (Command::Left, Command::Right),
];
/// What a screen's own hints are followed by, as far as there is room.
const SUGGESTED: [Command; 5] =
    [Command::Import, Command::Cache, Command::Snapshot, Command::Pause, Command::Quit];
/// How much of the edge's left end is left to the screen.
const SPARED: u16 = 33;

type Hint = (Command, Line);

pub(crate) fn hints(model: &Model, canvas: &mut Canvas, regions: &Regions) {
    let world = &model.world;
    let own = model.front().offers(world);
    if !model.dialogs.is_empty() {
        return draw(canvas, regions.hints, &fitting(model, own, regions.hints.width));
    }

    let edge = regions.body.cut_bottom(1).1.cut_left(SPARED).1.cut_right(1).0;
    let travel = travelling(world).filter(|command| !own.contains(command));
    let above = fitting(model, travel, edge.width);
    let place = edge.cut_right(width(&above)).1;
    canvas.clear(place);
    draw(canvas, place, &above);

    let last = fitting(model, [Command::Prompt, Command::Help], regions.hints.width);
    let paused = world.travel.paused.map(|_| Command::Pause);
    let wanted = paused.into_iter().chain(own).chain(travelling(world)).chain(SUGGESTED);
    let wanted = wanted.filter(|command| above.iter().all(|(shown, _)| shown != command));
    let first = fitting(model, wanted, regions.hints.width - width(&last));
    draw(canvas, regions.hints, &[first, last].concat());
}

/// The keys for time travel, those first that are of most use at the moment in view.
fn travelling(world: &World) -> impl Iterator<Item = Command> {
    use Command::{Changes, Diff, Earlier, EarlierSpike, GoTo, Live, Mark, Restore};
    let usual: &[Command] = match world.travel.past {
        None => &[Earlier, EarlierSpike, Changes, Mark, GoTo],
        Some(_) => &[Earlier, Changes, Live, EarlierSpike, Mark, Restore, GoTo],
    };
    world.travel.marks.first().map(|_| Diff).into_iter().chain(usual.iter().copied())
}

/// The hints of those of the commands whose keys work, as many as fit in `room`.
fn fitting(model: &Model, commands: impl IntoIterator<Item = Command>, room: u16) -> Vec<Hint> {
    let (world, offers) = (&model.world, model.offers());
    let mut hints = Vec::<Hint>::new();
    for command in commands {
        let words = model.hint(command);
        let key = world.keymap.keys(command).next();
        let works = key.and_then(|key| world.keymap.find(key, &offers)) == Some(command)
            && world.forbids(command.binding().needs).is_none();
        if words.is_empty() || !works || hints.iter().any(|(shown, _)| *shown == command) {
            continue;
        }
        let mut keys = world.keymap.label(command);
        if let Some((_, other)) = PAIRS.iter().find(|(first, _)| *first == command) {
            keys = format!("{keys} {}", world.keymap.label(*other));
        }
        let line = Line::from(" ") + Tone::Key.on(keys) + format!(" {words} ");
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
        canvas.spot(area.cut_left(cells(line.width())).0, Spot::Command(*command));
        area = canvas.line(area, line);
    }
}
