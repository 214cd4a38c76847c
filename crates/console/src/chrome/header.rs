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
        StyledLine::labelled("write-time", status.write_time.to_string())
            + StyledLine::labelled("  read-time", status.read_time.to_string())
    });
    let node =
        context.cluster.status().map_or(&context.cluster.poller.endpoint, |status| &status.node);
    let saved = context
        .saved
        .as_ref()
        .map(|saved| format!(" {} ", text::excerpt(saved.name.as_bytes(), 20)));
    let place = match &saved {
        Some(name) => Tone::ContextBadge.on(name) + " ",
        None => " ".into(),
    } + text::excerpt(node.as_bytes(), 24);
    let node = Tone::Key.on(" asof ")
        + Tone::Dim.on(if saved.is_some() { "" } else { "·" })
        + place.clone();
    let origin = Tone::Dim.on(match context.origin {
        Origin::Attached => " · attached",
        Origin::Embedded => " · embedded",
        Origin::InMemory => " · in memory",
        Origin::Demo => " · demo",
    });
    // Other programs can reach a node in this process, on a port that may have been picked for it.
    let serves = matches!(context.origin, Origin::Embedded | Origin::InMemory | Origin::Demo);
    let address = Tone::Dim.on(if serves {
        format!(" on {}", context.cluster.poller.endpoint)
    } else {
        String::new()
    });
    // Longest first. The first one that fits is drawn.
    let (whole, none) = (node.clone() + origin.clone() + address, StyledLine::default());
    let choices = [
        (whole.clone(), &clocks, "    "),
        (whole, &clocks, "  "),
        (node.clone() + origin, &clocks, "  "),
        (node.clone(), &clocks, "  "),
        (place.clone(), &clocks, "  "),
        (node, &none, "  "),
    ];
    let mut lines = choices.into_iter().map(|(start, clocks, gap)| {
        StyledLine::join([start, clocks.clone(), health(context)], gap)
    });
    let fitting = lines.find(|line| line.width() < room.width.into());
    let line = fitting.unwrap_or_else(|| StyledLine::join([place, health(context)], "  "));
    canvas.line(room, &line);
    if context.travel.past.is_some() {
        canvas.tint(top, Tone::PastBadge);
        // The context keeps its own colour.
        let start = line.runs().take_while(|(tone, _)| *tone != Tone::ContextBadge);
        let start = cells(start.map(|(_, run)| text::width(run)).sum());
        saved
            .into_iter()
            .for_each(|name| _ = canvas.line(room.cut_left(start).1, &Tone::ContextBadge.on(name)));
    }
    tab_bar(context, shown, canvas, tabs);
}

/// The tabs give up their spacing, and then their titles, to leave room for the cache's name.
fn tab_bar(context: &Context, shown: Screen, canvas: &mut Canvas, mut area: Rect) {
    let cache = Tone::Strong.on(&context.cache) + " ";
    let tabs = |(has_title, gap): (bool, &str)| {
        Screen::ALL.map(|screen| {
            let key = context.keymap.label(screen.command());
            match screen == shown {
                true => Tone::AccentBadge.on(format!(" {key} {} ", screen.title())),
                false if has_title => Tone::Key.on(format!(" {key} ")) + screen.title() + gap,
                false => Tone::Key.on(format!(" {key} ")),
            }
        })
    };
    let fits = |tabs: &[StyledLine; 8]| {
        tabs.iter().map(StyledLine::width).sum::<usize>() + cache.width() < area.width.into()
    };
    let fitting = [(true, " "), (true, "")].into_iter().map(tabs).find(fits);
    for (tab, screen) in fitting.unwrap_or_else(|| tabs((false, ""))).iter().zip(Screen::ALL) {
        canvas.click_target(
            area.cut_left(cells(tab.width())).0,
            ClickTarget::Command(screen.command()),
        );
        area = canvas.line(area, tab);
    }
    let labelled = Tone::Dim.on("cache ") + cache.clone();
    canvas.right(area, if labelled.width() < area.width.into() { &labelled } else { &cache });
    canvas.click_target(area, ClickTarget::Command(Command::Cache));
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
        (None, None) if context.cluster.why_stalled().is_some() => {
            (Tone::BadBadge.on(" STALLED "), Command::Overview)
        }
        (None, None) => (Tone::GoodBadge.on(" LIVE "), Command::Pause),
    };
    (read_only + badge, command)
}
