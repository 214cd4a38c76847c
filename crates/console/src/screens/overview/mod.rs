//! The Overview screen: the cluster clock, problems, each shard's progress in the tick, and load.

mod charts;

use std::time::Duration;

use asof_client::{ShardId, ShardStatus, Status, TickStep, WallTime};
use asof_commands::{text, time};

use crate::context::{Component, Context, Intent, Screen};
use crate::cursor::MOVE_COMMANDS;
use crate::dialogs::forms;
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Column, Rect, RectExt, Table, cells, height_of, page};
use crate::text::{StyledLine, Tone, latency};
use crate::widgets::{Cell, List, cluster_tables, empty_cache_help, loading};

pub(super) const STEPS: [&str; 3] = ["open", "advance", "publish"];
/// The delay between lighting the steps of a tick, which is itself too fast to see. A step that has
/// not happened stays unlit.
const STEP_DELAY: Duration = Duration::from_millis(160);

/// How many steps of the newest tick the animation has reached.
pub(super) fn phase(context: &Context) -> usize {
    let steps = context.now().since(context.cluster.poller.tick_seen_at).as_millis()
        / STEP_DELAY.as_millis();
    usize::try_from(steps).map_or(STEPS.len(), |steps| (steps + 1).min(STEPS.len()))
}

#[derive(Default)]
pub(super) struct Overview {
    shards: List<ShardId>,
    received_at: Option<WallTime>,
}

struct Panes {
    clock: Rect,
    shards: Rect,
    nodes: Rect,
    caches: Rect,
    charts: Rect,
}

fn panes(context: &Context, area: Rect) -> Panes {
    let lines = context
        .cluster
        .status()
        .map_or(1, |status| height_of(&clock(status, context), area.inside().width));
    let (clock, rest) = area.cut_top((lines + 2).min(area.height * 2 / 3));
    let (left, right) = rest.cut_left((area.width * 2 / 5).max(43));
    let (caches, charts) =
        right.cut_top(cells(context.cluster.caches().len().max(1) + 3).min(right.height * 3 / 5));
    let needed = cells(context.cluster.status().map_or(0, |status| status.shards.len()) + 3);
    let (shards, nodes) =
        left.cut_top(if left.height >= needed + 4 { needed } else { left.height });
    Panes { clock, shards, nodes, caches, charts }
}

fn clock(status: &Status, context: &Context) -> Vec<StyledLine> {
    let holder = status.clock.clone().unwrap_or("no node".into());
    let figures = [
        StyledLine::labelled("write-time", status.write_time.to_string()),
        StyledLine::labelled("read-time", status.read_time.to_string()),
        StyledLine::labelled("horizon", status.horizon.to_string()),
        StyledLine::labelled("clock on", holder),
    ];
    let done = match status.step {
        TickStep::Advancing => 1,
        TickStep::Publishing => 2,
        TickStep::Published => 3,
    };
    let steps = STEPS.iter().zip(status.last_tick).enumerate().map(|(index, (name, took))| {
        let light = light(index < done.min(phase(context)));
        let took =
            if index < done { Tone::Dim.on(latency(took)) } else { Tone::Warning.on("waits") };
        light + format!(" {name} ") + took
    });
    let tick = Tone::Dim.on(format!("tick every {}   ", time::span(status.tick)));
    let mut lines = vec![StyledLine::join(figures, "   ")];
    if status.healthy() {
        lines.push(
            Tone::Dim
                .on("Writes go to write-time. Epochs from the horizon to read-time can be read."),
        );
    }
    lines.push(match status.clock {
        Some(_) => tick + StyledLine::join(steps, " ─ "),
        None => tick + Tone::Warning.on("stopped: no node runs the clock"),
    });
    if context.cluster.why_stalled().is_some() {
        let offer = format!(" backs up what can still be read, up to epoch {}.", status.read_time);
        lines.push(context.key(Command::Backup) + offer);
    }
    lines.extend(
        status.problems.iter().map(|problem| Tone::Bad.on("▲ ") + Tone::Strong.on(problem)),
    );
    lines.extend(status.notes.iter().map(|note| Tone::Warning.on("· ") + note.as_str()));
    if status.healthy() {
        let (up, shards) =
            (status.nodes.iter().filter(|node| node.up).count(), status.shards.len());
        lines.push(StyledLine::success(format!(
            "Time is moving: {} and {} up, read-time is {}.",
            text::counted(up as u64, "node"),
            text::counted(shards as u64, "shard"),
            context.format_time(status.read_time_closed_at),
        )));
    }
    lines
}

fn light(lit: bool) -> StyledLine {
    if lit { Tone::Good.on("●") } else { Tone::Dim.on("○") }
}

/// How many steps of the newest tick a shard has been through.
fn progress(shard: &ShardStatus, status: &Status) -> usize {
    let closing = status.write_time.previous();
    let advanced = shard.write_time >= status.write_time && shard.closed >= closing;
    1 + usize::from(advanced) + usize::from(advanced && status.read_time >= closing)
}

impl Component for Overview {
    fn commands(&self, _: &Context) -> Vec<Command> {
        [&MOVE_COMMANDS[..], &[Command::Sort, Command::Reverse, Command::Backup]].concat()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        (command == Command::Sort).then_some("")
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        if command == Command::Backup {
            return context.open(forms::backup());
        }
        self.shards.apply(command, page(panes(context, context.body()).shards.height));
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        if self.shards.click(target) {
            context.intents.push(Intent::Show(Screen::Cluster));
        }
    }

    fn sync(&mut self, context: &mut Context) {
        let Some(status) = context
            .cluster
            .status()
            .filter(|_| self.received_at != context.cluster.poller.received_at())
        else {
            return;
        };
        self.received_at = context.cluster.poller.received_at();
        let columns = vec![
            Column::number("#"),
            Column::elastic("leader"),
            Column::number("write-time"),
            Column::text("tick").min_width(5),
            Column::number("keys"),
            Column::number("versions"),
        ];
        let rows = status.shards.iter().map(|shard| {
            let cells = vec![
                shard.id.to_string().into(),
                cluster_tables::leader(shard).into(),
                shard.write_time.to_string().into(),
                Cell::sorted_as("", progress(shard, status) as f64),
                Cell::count(shard.keys),
                Cell::count(shard.versions),
            ];
            (shard.id, cells)
        });
        self.shards.set(columns, rows.collect());
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let Some(status) = context.cluster.status() else {
            let inside =
                canvas.frame(area, Tone::Border, &StyledLine::default(), &StyledLine::default());
            let waiting = format!("Waiting for {}…", context.cluster.poller.endpoint);
            return canvas.message(inside, &[Tone::Dim.on(waiting)]);
        };
        let panes = panes(context, area);
        let edge = if status.healthy() { Tone::Border } else { Tone::Bad };
        let backup =
            status.last_backup_age.map_or("none".into(), |age| time::roughly(age) + " ago");
        let backup = StyledLine::labelled("backup", backup);
        let inside = canvas.frame(panes.clock, edge, &Tone::Strong.on("Clock"), &backup);
        canvas.paragraph(inside, &clock(status, context));

        let (title, legend) = (Tone::Strong.on("Shards"), Tone::Dim.on(STEPS.join("─")));
        let inside = canvas.pane(panes.shards, 0, false, &title, &legend);
        self.shards.view_with(canvas, inside, 0, false, |id, row| {
            let Some(shard) = status.shards.iter().find(|shard| shard.id == *id) else { return };
            let lit = progress(shard, status).min(phase(context));
            row[3] = match shard.leader.as_ref().and(status.clock.as_ref()) {
                Some(_) => StyledLine::join((0..STEPS.len()).map(|step| light(step < lit)), "─"),
                None => Tone::Warning.on("stuck"),
            };
        });

        summary(canvas, panes.nodes, "Nodes", cluster_tables::nodes(status, &[]), context);
        summary(canvas, panes.caches, "History", cluster_tables::histories(context), context);
        let empty = !context.cluster.caches().is_empty()
            && context.cluster.caches().iter().all(|c| c.versions == 0);
        if empty {
            let (welcome, rest) = panes.charts.cut_top(9.max(panes.charts.height / 3));
            let inside = canvas.frame(
                welcome,
                Tone::Accent,
                &Tone::Strong.on("Start here"),
                &StyledLine::default(),
            );
            canvas.message(inside, &empty_cache_help(context));
            charts::memory(context, canvas, rest);
        } else {
            charts::all(context, canvas, panes.charts);
        }
    }
}

/// Draws as much of a cluster table as fits. A click on it opens the Cluster screen.
fn summary(
    canvas: &mut Canvas,
    area: Rect,
    title: &str,
    (mut columns, rows): cluster_tables::TableData,
    context: &Context,
) {
    let inside = canvas.frame(area, Tone::Border, &Tone::Strong.on(title), &StyledLine::default());
    if rows.is_empty() {
        return canvas.message(inside, &[loading(context)]);
    }
    Cell::widen(&mut columns, rows.iter().map(|(_, cells)| cells));
    let table = Table { columns: &columns, len: rows.len(), ..Table::default() };
    canvas.table(inside, &table, |index| {
        rows[index].1.iter().map(|cell| cell.line().clone()).collect()
    });
    canvas.click_target(area, ClickTarget::Command(Command::Cluster));
}
