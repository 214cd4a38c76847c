//! Draws the two top lines: the node, its epochs and health, the moment in view, and the tabs.

use asof_commands::{text, time};

use crate::cluster_state::Connection;
use crate::context::{Context, Screen};
use crate::keymap::Command;
use crate::options::Origin;
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, cells};
use crate::text::{StyledLine, Tone};

pub(crate) fn header(context: &Context, shown: Screen, canvas: &mut Canvas, area: Rect) {
    let (top, tabs) = area.cut_top(1);
    let (badge, command) = badge(context, top.width >= 110);
    let room = canvas.right(top, &badge);
    canvas.click_target(top.cut_left(room.width).1, ClickTarget::Command(command));

    let clocks = context.cluster.status().map_or_else(StyledLine::default, |status| {
        StyledLine::labelled("write", status.write_time.to_string())
            + StyledLine::labelled("  read", status.read_time.to_string())
    });
    let node =
        context.cluster.status().map_or(&context.cluster.poller.endpoint, |status| &status.node);
    let node = Tone::Key.on(" asof") + Tone::Dim.on(" · ") + text::excerpt(node.as_bytes(), 24);
    let origin = Tone::Dim.on(match context.origin {
        Origin::Attached => " · attached",
        Origin::Embedded => " · embedded",
        Origin::InMemory => " · in memory",
        Origin::Demo => " · demo",
    });
    // Other programs can reach a node in this process, on a port that may have been picked for it.
    let serves = matches!(context.origin, Origin::Embedded | Origin::InMemory);
    let address = Tone::Dim.on(if serves {
        format!(" on {}", context.cluster.poller.endpoint)
    } else {
        String::new()
    });
    // Longest first. The first one that fits is drawn.
    let lines = [
        StyledLine::join(
            [node.clone() + origin.clone() + address.clone(), clocks.clone(), health(context)],
            "    ",
        ),
        StyledLine::join(
            [node.clone() + origin.clone() + address, clocks.clone(), health(context)],
            "  ",
        ),
        StyledLine::join([node.clone() + origin, clocks.clone(), health(context)], "  "),
        StyledLine::join([node.clone(), clocks, health(context)], "  "),
    ];
    let fitting = lines.into_iter().find(|line| line.width() < room.width.into());
    canvas.line(room, &fitting.unwrap_or_else(|| StyledLine::join([node, health(context)], "  ")));
    if context.travel.past.is_some() {
        canvas.tint(top, Tone::PastBadge);
    }

    let mut rest = tabs;
    for screen in Screen::ALL {
        let key = context.keymap.label(screen.command());
        let tab = match screen == shown {
            true => Tone::AccentBadge.on(format!(" {key} {} ", screen.title())),
            false if tabs.width < 72 => Tone::Key.on(format!(" {key} ")),
            false => Tone::Key.on(format!(" {key} ")) + screen.title() + " ",
        };
        canvas.click_target(
            rest.cut_left(cells(tab.width())).0,
            ClickTarget::Command(screen.command()),
        );
        rest = canvas.line(rest, &tab);
    }
    let cache = Tone::Strong.on(&context.cache) + " ";
    let labelled = Tone::Dim.on("cache ") + cache.clone();
    canvas.right(rest, if labelled.width() < rest.width.into() { &labelled } else { &cache });
    canvas.click_target(rest, ClickTarget::Command(Command::Cache));
}

fn health(context: &Context) -> StyledLine {
    match (context.cluster.poller.connection(context.now()), context.cluster.status()) {
        (Connection::Lost { age: Some(age), .. }, _) => {
            Tone::BadBadge.on(format!(" ✗ stale: {} old ", time::roughly(age)))
        }
        (Connection::Lost { .. }, _) => Tone::BadBadge.on(" ✗ no answer "),
        (Connection::Up, Some(status)) if status.healthy() => Tone::Good.on("● healthy"),
        (Connection::Up, Some(status)) => {
            let problems = text::counted(status.problems.len() as u64, "problem");
            Tone::WarningBadge.on(format!(" ▲ {problems} "))
        }
        _ => Tone::Dim.on("○ connecting"),
    }
}

/// The badge for the moment in view, and the command that a click on it runs.
fn badge(context: &Context, roomy: bool) -> (StyledLine, Command) {
    let read_only = Tone::Dim.on(if context.read_only { "read-only " } else { "" });
    let (badge, command) = match (context.travel.past, context.travel.paused) {
        (Some(past), _) => {
            let name = text::excerpt(context.cluster.name_of(past.epoch).as_bytes(), 16);
            let time = if roomy {
                format!("· {} ", context.format_time(past.closed_at))
            } else {
                "".into()
            };
            (Tone::PastBadge.on(format!(" AT {name} {time}")), Command::Live)
        }
        (None, Some(_)) => (Tone::WarningBadge.on(" PAUSED "), Command::Pause),
        (None, None) => (Tone::GoodBadge.on(" LIVE "), Command::Pause),
    };
    (read_only + badge, command)
}
