//! What a command prints, as it comes. Closing the dialog ends the command.

use super::scroll;
use crate::job::{Job, Work};
use crate::keymap::Command;
use crate::paint::{Canvas, Cut, Rect, cells};
use crate::part::Part;
use crate::remote::{Reply, explain};
use crate::text::{Line, Tone};
use crate::widgets::MOVES;
use crate::world::World;

pub(crate) struct Printout {
    job: Job,
    top: usize,
}

impl Printout {
    pub(crate) fn of(job: Job) -> Self {
        Self { job, top: 0 }
    }

    pub(crate) fn text(title: &str, text: &str) -> Self {
        Self::of(Job::finished(title, text.lines().map(Line::from).collect()))
    }

    pub(crate) fn follow(work: Work, world: &mut World) {
        let job = Job::start(work, world);
        world.open(Self::of(job));
    }

    /// How many of the last lines fit on the screen, wrapped as they are.
    fn last_page(&self, area: Rect) -> usize {
        let (inside, mut rows) = (area.inside(), usize::from(self.job.is_running()));
        let fitting = self.job.lines.iter().rev().take_while(|line| {
            rows += line.wrap(inside.width.into(), inside.height.into()).len();
            rows <= inside.height.into()
        });
        fitting.count().max(1)
    }
}

impl Part for Printout {
    fn offers(&self, _: &World) -> Vec<Command> {
        [&[Command::Back, Command::Copy, Command::Open, Command::Quit], &MOVES[..]].concat()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Back if self.job.is_running() => Some("stop"),
            Command::Down => Some("scroll"),
            Command::Open | Command::Quit => Some(""),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let lines = &self.job.lines;
        match command {
            Command::Back | Command::Open | Command::Quit => world.close(),
            Command::Copy => world
                .copy("the output", lines.iter().map(Line::plain).collect::<Vec<_>>().join("\n")),
            _ => self.top = scroll(self.top, command, lines.len(), self.last_page(world.body())),
        }
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        let following = self.job.is_endless()
            && self.top + self.last_page(world.body()) >= self.job.lines.len();
        if let Some(Err(failure)) = self.job.accept(reply, world)
            && failure != asof_commands::Failure::Unhealthy
        {
            self.job.lines.push(Tone::Bad.on("✗ ") + explain(&failure));
        }
        if following {
            self.command(Command::Last, world);
        }
    }

    fn close(&mut self, world: &mut World) {
        self.job.cancel(world);
    }

    fn view(&self, _: &World, canvas: &mut Canvas, area: Rect) {
        let (lines, page) = (&self.job.lines, usize::from(area.inside().height));
        let long = lines.len() > page;
        let widest =
            if long { usize::MAX } else { lines.iter().map(Line::width).max().unwrap_or(0) };
        let width = cells(widest.max(44)).min(area.inside().width);
        let shown = lines.iter().skip(self.top).flat_map(|line| line.wrap(width.into(), page));
        let mut rows: Vec<Line> = shown.take(page).collect();
        if self.job.is_running() {
            rows.push(self.job.progress());
        } else if lines.is_empty() {
            rows.push(Tone::Dim.on("Nothing to show."));
        }
        let height = if long { area.height } else { cells(rows.len()) };
        let inside = canvas.dialog(area, (width, height), Tone::Accent, &self.job.title);
        canvas.lines(inside, &rows);
    }
}
