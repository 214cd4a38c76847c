//! The two lines at the top: which node, what time it is there, how it is, and what is in view.

use asof_commands::{text, time};

use crate::Origin;
use crate::keymap::Command;
use crate::paint::{Canvas, Cut, Rect, Spot, cells};
use crate::screens::Screen;
use crate::text::{Line, Tone};
use crate::world::{Link, World};

pub(crate) fn header(world: &World, shown: Screen, canvas: &mut Canvas, area: Rect) {
    let (top, tabs) = area.cut_top(1);
    let (badge, command) = badge(world, top.width >= 110);
    let room = canvas.right(top, &badge);
    canvas.spot(top.cut_left(room.width).1, Spot::Command(command));

    let clocks = world.status().map_or_else(Line::default, |status| {
        Line::figure("write", status.write_time.to_string())
            + Line::figure("  read", status.read_time.to_string())
    });
    let node = world.status().map_or(&world.pulse.endpoint, |status| &status.node);
    let node = Tone::Key.on(" asof") + Tone::Dim.on(" · ") + text::excerpt(node.as_bytes(), 24);
    let origin = Tone::Dim.on(match world.origin {
        Origin::Attached => " · attached",
        Origin::Embedded => " · embedded",
        Origin::InMemory => " · in memory",
        Origin::Demo => " · demo",
    });
    // Other programs can reach a node in this process, on a port that may have been picked for it.
    let serves = matches!(world.origin, Origin::Embedded | Origin::InMemory);
    let address =
        Tone::Dim.on(if serves { format!(" on {}", world.pulse.endpoint) } else { String::new() });
    // From the most that can be said to the least.
    let lines = [
        Line::join(
            [node.clone() + origin.clone() + address.clone(), clocks.clone(), health(world)],
            "    ",
        ),
        Line::join([node.clone() + origin.clone() + address, clocks.clone(), health(world)], "  "),
        Line::join([node.clone() + origin, clocks.clone(), health(world)], "  "),
        Line::join([node.clone(), clocks, health(world)], "  "),
    ];
    let fitting = lines.into_iter().find(|line| line.width() < room.width.into());
    canvas.line(room, &fitting.unwrap_or_else(|| Line::join([node, health(world)], "  ")));
    if world.travel.past.is_some() {
        canvas.tint(top, Tone::PastBadge);
    }

    let mut rest = tabs;
    for screen in Screen::ALL {
        let key = world.keymap.label(screen.command());
        let tab = match screen == shown {
            true => Tone::AccentBadge.on(format!(" {key} {} ", screen.title())),
            false if tabs.width < 72 => Tone::Key.on(format!(" {key} ")),
            false => Tone::Key.on(format!(" {key} ")) + screen.title() + " ",
        };
        canvas.spot(rest.cut_left(cells(tab.width())).0, Spot::Command(screen.command()));
        rest = canvas.line(rest, &tab);
    }
    let cache = Tone::Strong.on(&world.cache) + " ";
    let labelled = Tone::Dim.on("cache ") + cache.clone();
    canvas.right(rest, if labelled.width() < rest.width.into() { &labelled } else { &cache });
    canvas.spot(rest, Spot::Command(Command::Cache));
}

fn health(world: &World) -> Line {
    match (world.pulse.link(world.now()), world.status()) {
        (Link::Lost { age: Some(age), .. }, _) => {
            Tone::BadBadge.on(format!(" ✗ stale: {} old ", time::roughly(age)))
        }
        (Link::Lost { .. }, _) => Tone::BadBadge.on(" ✗ no answer "),
        (Link::Up, Some(status)) if status.healthy() => Tone::Good.on("● healthy"),
        (Link::Up, Some(status)) => {
            let problems = text::counted(status.problems.len() as u64, "problem");
            Tone::WarningBadge.on(format!(" ▲ {problems} "))
        }
        _ => Tone::Dim.on("○ connecting"),
    }
}

/// Which moment is in view, and the command that a click on that stands for.
fn badge(world: &World, roomy: bool) -> (Line, Command) {
    let guard = Tone::Dim.on(if world.read_only { "read-only " } else { "" });
    let (badge, command) = match (world.travel.past, world.travel.paused) {
        (Some(past), _) => {
            let name = text::excerpt(world.name_of(past.epoch).as_bytes(), 16);
            let time =
                if roomy { format!("· {} ", world.clock(past.closed_at)) } else { "".into() };
            (Tone::PastBadge.on(format!(" AT {name} {time}")), Command::Live)
        }
        (None, Some(_)) => (Tone::WarningBadge.on(" PAUSED "), Command::Pause),
        (None, None) => (Tone::GoodBadge.on(" LIVE "), Command::Pause),
    };
    (guard + badge, command)
}
