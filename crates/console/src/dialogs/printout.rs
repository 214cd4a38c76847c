//! What a command prints, as it comes. Closing the dialog ends the command.
//!
//! Wrapping would tear a table apart, so wide lines scroll sideways. Only an answer of one line,
//! such as a value, is wrapped.

use asof_commands::Failure;

use super::scroll;
use crate::job::{Job, MOST_LINES, Work};
use crate::keymap::Command;
use crate::paint::{Canvas, Cut, Rect, cells};
use crate::part::Part;
use crate::remote::{Reply, explain};
use crate::text::{Line, Tone};
use crate::widgets::MOVES;
use crate::world::World;

/// How many columns a move sideways goes.
const STRIDE: usize = 20;
const NARROWEST: usize = 44;

pub(crate) struct Printout {
    job: Job,
    /// The rows of an answer of one line.
    wrapped: Option<Vec<Line>>,
    top: usize,
    left: usize,
}

impl Printout {
    fn new(job: Job) -> Self {
        Self { job, wrapped: None, top: 0, left: 0 }
    }

    /// Shows the end of what a job has printed, where it says how it went.
    pub(crate) fn after(job: Job, world: &mut World) {
        let mut printout = Self::new(job);
        printout.command(Command::Last, world);
        world.open(printout);
    }

    pub(crate) fn text(title: &str, text: &str) -> Self {
        Self::new(Job::finished(title, text.lines().map(Line::from).collect()))
    }

    pub(crate) fn follow(work: Work, world: &mut World) {
        let job = Job::start(work, world);
        world.open(Self::new(job));
    }

    fn lines(&self) -> &[Line] {
        self.wrapped.as_ref().unwrap_or(&self.job.lines)
    }

    /// How many lines show at once.
    fn page(&self, area: Rect) -> usize {
        usize::from(area.inside().height).saturating_sub(self.job.is_running().into())
    }

    /// The width of the widest line that shows.
    fn widest(&self, area: Rect) -> usize {
        let shown = self.lines().iter().skip(self.top).take(self.page(area));
        shown.map(Line::width).max().unwrap_or(0)
    }

    fn goes_on_below(&self, area: Rect) -> bool {
        self.top + self.page(area) < self.lines().len()
    }

    fn goes_on_to_the_right(&self, area: Rect) -> bool {
        self.left + usize::from(area.inside().width) < self.widest(area)
    }
}

impl Part for Printout {
    fn offers(&self, world: &World) -> Vec<Command> {
        let mut offers = vec![Command::Back, Command::Copy, Command::Open, Command::Quit];
        if self.top > 0 || self.goes_on_below(world.body()) {
            offers.extend(MOVES);
        }
        if self.left > 0 || self.goes_on_to_the_right(world.body()) {
            offers.extend([Command::Left, Command::Right]);
        }
        offers
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Back if self.job.is_running() => Some("stop"),
            Command::Down => Some("scroll"),
            Command::Left => Some("sideways"),
            Command::Open | Command::Quit => Some(""),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let area = world.body();
        match command {
            Command::Back | Command::Open | Command::Quit => world.close(),
            Command::Copy => {
                let lines: Vec<String> = self.job.lines.iter().map(Line::plain).collect();
                world.copy("the output", lines.join("\n"));
            }
            Command::Left => self.left = self.left.saturating_sub(STRIDE),
            Command::Right if self.goes_on_to_the_right(area) => self.left += STRIDE,
            _ => self.top = scroll(self.top, command, self.lines().len(), self.page(area)),
        }
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        let following = self.job.is_endless() && !self.goes_on_below(world.body());
        let width = world.body().inside().width.into();
        match (self.job.accept(reply, world), &self.job.lines[..]) {
            (Some(Ok(())), [only]) => self.wrapped = Some(only.wrap(width, MOST_LINES)),
            (None | Some(Ok(()) | Err(Failure::Unhealthy)), _) => {}
            (Some(Err(failure)), _) => {
                self.job.lines.extend(Line::failure(explain(&failure)).wrap(width, MOST_LINES));
                self.command(Command::Last, world);
            }
        }
        if following {
            self.command(Command::Last, world);
        }
    }

    fn close(&mut self, world: &mut World) {
        self.job.cancel(world);
    }

    fn view(&self, _: &World, canvas: &mut Canvas, area: Rect) {
        let shown = self.lines().iter().skip(self.top).take(self.page(area));
        let mut rows: Vec<Line> = shown.map(|line| line.beyond(self.left)).collect();
        if self.job.is_running() {
            rows.push(self.job.progress());
        } else if rows.is_empty() {
            rows.push(Tone::Dim.on("Nothing to show."));
        }
        let size = match self.lines().len() > self.page(area) {
            true => (area.width, area.height),
            false => (cells(self.widest(area).max(NARROWEST)), cells(rows.len())),
        };
        let inside = canvas.dialog(area, size, Tone::Accent, &self.job.title);
        canvas.lines(inside, &rows);
        if self.goes_on_below(area) {
            let more = self.lines().len() - self.top - self.page(area);
            canvas.footing(area, &Tone::Dim.on(format!("↓ {more} more")));
        }
    }
}
