//! Is time moving? The clock, what is wrong, each shard's part in the tick, and the load.

mod charts;

use std::time::Duration;

use asof_client::{ShardId, ShardStatus, Status, TickStep, WallTime};
use asof_commands::{text, time};

use super::{Screen, cluster, first_steps, page};
use crate::keymap::Command;
use crate::model::Intent;
use crate::paint::{Canvas, Column, Cut, Rect, Spot, Table, cells, height_of};
use crate::part::Part;
use crate::text::{Line, Tone, latency};
use crate::widgets::{Cell, List, MOVES};
use crate::world::World;

pub(super) const STEPS: [&str; 3] = ["open", "advance", "publish"];
/// A tick is over in milliseconds, so its steps are lit one after another at this pace. A step
/// that has not really happened stays unlit.
const PACE: Duration = Duration::from_millis(160);

/// How many steps of the newest tick may be lit by now.
pub(super) fn phase(world: &World) -> usize {
    let paces = world.now().since(world.pulse.ticked).as_millis() / PACE.as_millis();
    usize::try_from(paces).map_or(STEPS.len(), |paces| (paces + 1).min(STEPS.len()))
}

#[derive(Default)]
pub(super) struct Overview {
    shards: List<ShardId>,
    heard: Option<WallTime>,
}

struct Panes {
    clock: Rect,
    shards: Rect,
    below: Rect,
    charts: Rect,
}

fn panes(world: &World, area: Rect) -> Panes {
    let lines =
        world.status().map_or(1, |status| height_of(&clock(status, world), area.inside().width));
    let (clock, rest) = area.cut_top((lines + 2).min(area.height * 2 / 3));
    let (left, charts) = rest.cut_left((area.width * 2 / 5).max(43));
    let needed = cells(world.status().map_or(0, |status| status.shards.len()) + 3);
    let (shards, below) =
        left.cut_top(if left.height >= needed + 4 { needed } else { left.height });
    Panes { clock, shards, below, charts }
}

fn clock(status: &Status, world: &World) -> Vec<Line> {
    let holder = status.clock.clone().unwrap_or("no node".into());
    let figures = [
        Line::figure("write-time", status.write_time.to_string()),
        Line::figure("read-time", status.read_time.to_string()),
        Line::figure("horizon", status.horizon.to_string()),
        Line::figure("clock on", holder),
    ];
    let done = match status.step {
        TickStep::Advancing => 1,
        TickStep::Publishing => 2,
        TickStep::Published => 3,
    };
    let steps = STEPS.iter().zip(status.last_tick).enumerate().map(|(index, (name, took))| {
        let light = light(index < done.min(phase(world)));
        let took =
            if index < done { Tone::Dim.on(latency(took)) } else { Tone::Warning.on("waits") };
        light + format!(" {name} ") + took
    });
    let tick = Tone::Dim.on(format!("tick every {}   ", time::span(status.tick)));
    let mut lines = vec![Line::join(figures, "   "), tick + Line::join(steps, " ─ ")];
    lines.extend(
        status.problems.iter().map(|problem| Tone::Bad.on("▲ ") + Tone::Strong.on(problem)),
    );
    lines.extend(status.notes.iter().map(|note| Tone::Warning.on("· ") + note.as_str()));
    if status.healthy() {
        let (up, shards) =
            (status.nodes.iter().filter(|node| node.up).count(), status.shards.len());
        lines.push(Line::success(format!(
            "Time is moving: {} and {} up, read-time is {}.",
            text::counted(up as u64, "node"),
            text::counted(shards as u64, "shard"),
            world.clock(status.read_time_closed_at),
        )));
    }
    lines
}

fn light(lit: bool) -> Line {
    if lit { Tone::Good.on("●") } else { Tone::Dim.on("○") }
}

/// How many steps of the newest tick a shard has been through.
fn progress(shard: &ShardStatus, status: &Status) -> usize {
    let closing = status.write_time.previous();
    let advanced = shard.write_time >= status.write_time && shard.closed >= closing;
    1 + usize::from(advanced) + usize::from(advanced && status.read_time >= closing)
}

impl Part for Overview {
    fn offers(&self, _: &World) -> Vec<Command> {
        [&MOVES[..], &[Command::Sort, Command::Reverse]].concat()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        (command == Command::Sort).then_some("")
    }

    fn command(&mut self, command: Command, world: &mut World) {
        self.shards.apply(command, page(panes(world, world.body()).shards.height));
    }

    fn click(&mut self, spot: Spot, world: &mut World) {
        if self.shards.click(spot) {
            world.intents.push(Intent::Show(Screen::Cluster));
        }
    }

    fn sync(&mut self, world: &mut World) {
        let Some(status) = world.status().filter(|_| self.heard != world.pulse.heard()) else {
            return;
        };
        self.heard = world.pulse.heard();
        let columns = vec![
            Column::number("#"),
            Column::elastic("leader"),
            Column::number("write-time"),
            Column::text("tick").holding(5),
            Column::number("keys"),
            Column::number("versions"),
        ];
        let rows = status.shards.iter().map(|shard| {
            let cells = vec![
                shard.id.to_string().into(),
                cluster::leader(shard).into(),
                shard.write_time.to_string().into(),
                Cell::ranked("", progress(shard, status) as f64),
                Cell::count(shard.keys),
                Cell::count(shard.versions),
            ];
            (shard.id, cells)
        });
        self.shards.set(columns, rows.collect());
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        let Some(status) = world.status() else {
            let inside = canvas.frame(area, Tone::Border, &Line::default(), &Line::default());
            let waiting = format!("Waiting for {}…", world.pulse.endpoint);
            return canvas.message(inside, &[Tone::Dim.on(waiting)]);
        };
        let panes = panes(world, area);
        let edge = if status.healthy() { Tone::Border } else { Tone::Bad };
        let inside = canvas.frame(panes.clock, edge, &Tone::Strong.on("Clock"), &Line::default());
        canvas.paragraph(inside, &clock(status, world));

        let (title, legend) = (Tone::Strong.on("Shards"), Tone::Dim.on(STEPS.join("─")));
        let inside = canvas.pane(panes.shards, 0, false, &title, &legend);
        self.shards.view_with(canvas, inside, 0, false, |id, row| {
            let Some(shard) = status.shards.iter().find(|shard| shard.id == *id) else { return };
            let lit = progress(shard, status).min(phase(world));
            row[3] = Line::join((0..STEPS.len()).map(|step| light(step < lit)), "─");
        });

        let nodes = cells(status.nodes.len() + 3);
        let (caches, nodes) =
            panes.below.cut_bottom(if panes.below.height >= nodes + 5 { nodes } else { 0 });
        summary(canvas, caches, "Caches", cluster::caches(world));
        summary(canvas, nodes, "Nodes", cluster::nodes(status, &[]));

        let empty = !world.caches().is_empty() && world.caches().iter().all(|c| c.versions == 0);
        if empty {
            let (welcome, rest) = panes.charts.cut_top(9.max(panes.charts.height / 3));
            let inside = canvas.frame(
                welcome,
                Tone::Accent,
                &Tone::Strong.on("Start here"),
                &Line::default(),
            );
            canvas.message(inside, &first_steps(world));
            charts::memory(world, canvas, rest);
        } else {
            charts::all(world, canvas, panes.charts);
        }
    }
}

/// One of the Cluster screen's tables, as far as there is room for it.
fn summary(canvas: &mut Canvas, area: Rect, title: &str, (mut columns, rows): cluster::Listing) {
    let inside = canvas.frame(area, Tone::Border, &Tone::Strong.on(title), &Line::default());
    Cell::widen(&mut columns, rows.iter().map(|(_, cells)| cells));
    let table = Table { columns: &columns, len: rows.len(), ..Table::default() };
    canvas.table(inside, &table, |index| {
        rows[index].1.iter().map(|cell| cell.line().clone()).collect()
    });
    canvas.spot(area, Spot::Command(Command::Cluster));
}
