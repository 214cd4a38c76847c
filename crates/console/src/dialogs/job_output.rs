//! Shows the questions, output and result of a job. Closing the output dialog cancels the job.
//!
//! Wrapping would break tables, so wide lines scroll sideways. Only output of a single line, such
//! as a value, is wrapped.

use asof_commands::{Failure, Result};

use super::Confirm;
use crate::context::{Component, Context};
use crate::cursor::{MOVE_COMMANDS, scroll};
use crate::job::{Job, JobEvent, MAX_LINES, Report, Task};
use crate::keymap::Command;
use crate::paint::{Canvas, Rect, RectExt, cells};
use crate::request::{Reply, explain};
use crate::text::{StyledLine, Tone};

/// How many columns one sideways scroll moves.
const SCROLL_COLUMNS: usize = 20;
const MIN_WIDTH: usize = 44;

/// Passes `reply` to `job`, and opens a dialog if the job asks a question. Returns the job's
/// result once it has ended.
pub(crate) fn accept(
    job: &mut Job,
    reply: &mut Reply,
    context: &mut Context,
) -> Option<Result<()>> {
    match job.accept(reply, context.now())? {
        JobEvent::Confirm(question, answer) => {
            context.open(Confirm::for_question(question, answer));
            None
        }
        JobEvent::Finished(outcome) => {
            if job.changes && outcome != Err(Failure::Declined) {
                context.note_own_change();
            }
            Some(outcome)
        }
    }
}

/// Tells the user how `job` ended, in a notice or in a dialog.
pub(crate) fn report(job: Job, outcome: Result<()>, context: &mut Context) {
    match job.into_report(outcome) {
        Report::Notice(lines) => context.notify_lines(lines),
        Report::Error(reason) => context.show_error(reason),
        Report::Dialog(job) => OutputDialog::after(*job, context),
    }
}

pub(crate) struct OutputDialog {
    job: Job,
    /// The wrapped output, if it is a single line.
    wrapped: Option<Vec<StyledLine>>,
    top: usize,
    left: usize,
}

impl OutputDialog {
    fn new(job: Job) -> Self {
        Self { job, wrapped: None, top: 0, left: 0 }
    }

    /// Shows the output of a finished job, scrolled to the end, where the result is.
    fn after(job: Job, context: &mut Context) {
        let mut dialog = Self::new(job);
        dialog.execute(Command::Last, context);
        context.open(dialog);
    }

    pub(crate) fn text(title: &str, text: &str) -> Self {
        Self::new(Job::finished(title, text.lines().map(StyledLine::from).collect()))
    }

    pub(crate) fn follow(task: Task, context: &mut Context) {
        let job = Job::start(task, &mut context.out);
        context.open(Self::new(job));
    }

    fn lines(&self) -> &[StyledLine] {
        self.wrapped.as_ref().unwrap_or(&self.job.lines)
    }

    /// How many lines show at once.
    fn page(&self, area: Rect) -> usize {
        usize::from(area.inside().height).saturating_sub(self.job.is_running().into())
    }

    /// The width of the widest line that shows.
    fn widest(&self, area: Rect) -> usize {
        let shown = self.lines().iter().skip(self.top).take(self.page(area));
        shown.map(StyledLine::width).max().unwrap_or(0)
    }

    fn has_more_below(&self, area: Rect) -> bool {
        self.top + self.page(area) < self.lines().len()
    }

    fn has_more_to_the_right(&self, area: Rect) -> bool {
        self.left + usize::from(area.inside().width) < self.widest(area)
    }
}

impl Component for OutputDialog {
    fn commands(&self, context: &Context) -> Vec<Command> {
        let mut commands = vec![Command::Back, Command::Copy, Command::Open, Command::Quit];
        if self.top > 0 || self.has_more_below(context.body()) {
            commands.extend(MOVE_COMMANDS);
        }
        if self.left > 0 || self.has_more_to_the_right(context.body()) {
            commands.extend([Command::Left, Command::Right]);
        }
        commands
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

    fn execute(&mut self, command: Command, context: &mut Context) {
        let area = context.body();
        match command {
            Command::Back | Command::Open | Command::Quit => context.close(),
            Command::Copy => {
                let lines: Vec<String> = self.job.lines.iter().map(StyledLine::plain).collect();
                context.copy("the output", lines.join("\n"));
            }
            Command::Left => self.left = self.left.saturating_sub(SCROLL_COLUMNS),
            Command::Right if self.has_more_to_the_right(area) => self.left += SCROLL_COLUMNS,
            _ => self.top = scroll(self.top, command, self.lines().len(), self.page(area)),
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        let following = self.job.is_stream() && !self.has_more_below(context.body());
        let width = context.body().inside().width.into();
        match (accept(&mut self.job, reply, context), &self.job.lines[..]) {
            (Some(Ok(())), [only]) => self.wrapped = Some(only.wrap(width, MAX_LINES)),
            (None | Some(Ok(()) | Err(Failure::Unhealthy)), _) => {}
            (Some(Err(failure)), _) => {
                self.job
                    .lines
                    .extend(StyledLine::failure(explain(&failure)).wrap(width, MAX_LINES));
                self.execute(Command::Last, context);
            }
        }
        if following {
            self.execute(Command::Last, context);
        }
    }

    fn close(&mut self, context: &mut Context) {
        self.job.cancel(&mut context.out);
    }

    fn view(&self, _: &Context, canvas: &mut Canvas, area: Rect) {
        let shown = self.lines().iter().skip(self.top).take(self.page(area));
        let mut rows: Vec<StyledLine> = shown.map(|line| line.skip_columns(self.left)).collect();
        if self.job.is_running() {
            rows.push(self.job.progress());
        } else if rows.is_empty() {
            rows.push(Tone::Dim.on("Nothing to show."));
        }
        let size = match self.lines().len() > self.page(area) {
            true => (area.width, area.height),
            false => (cells(self.widest(area).max(MIN_WIDTH)), cells(rows.len())),
        };
        let inside = canvas.dialog(area, size, Tone::Accent, &self.job.title);
        canvas.lines(inside, &rows);
        if self.has_more_below(area) {
            let more = self.lines().len() - self.top - self.page(area);
            canvas.footer(area, &Tone::Dim.on(format!("↓ {more} more")));
        }
    }
}
