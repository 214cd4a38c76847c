//! The front end of the command line: answers on stdout, and all else on stderr.

use std::io::{self, IsTerminal, Read, Write};
use std::time::{Duration, Instant};

use asof_commands::{Failure, Frontend, Output, Progress, Question, Result, Span, Tone, Unit};
use asof_server::environment::variable;
use futures_util::future::BoxFuture;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

/// Work that is over sooner than this shows no bar at all.
const PROGRESS_DELAY: Duration = Duration::from_millis(300);

pub(crate) struct Terminal {
    stdout_is_terminal: bool,
    stderr_is_terminal: bool,
    started: Instant,
    /// The bar on show, and its stage.
    bar: Mutex<Option<(&'static str, ProgressBar)>>,
}

impl Terminal {
    pub(crate) fn new() -> Self {
        Self {
            stdout_is_terminal: io::stdout().is_terminal(),
            stderr_is_terminal: io::stderr().is_terminal(),
            started: Instant::now(),
            bar: Mutex::new(None),
        }
    }

    pub(crate) fn clear_progress(&self) {
        if let Some((_, bar)) = self.bar.lock().take() {
            bar.finish_and_clear();
        }
    }

    /// Says what happened and what to do next.
    pub(crate) fn complain(&self, failure: &Failure) {
        if matches!(failure, Failure::OutputClosed | Failure::Unhealthy) {
            return;
        }
        let mut lines = vec![vec![Tone::Bad.on("error: "), Tone::Plain.on(failure.to_string())]];
        lines.extend(
            failure.advice().map(|next| vec![Tone::Strong.on(" hint: "), Tone::Plain.on(next)]),
        );
        self.write_stderr(&paint(&lines, self.stderr_is_terminal));
    }

    fn write_stderr(&self, text: &str) {
        self.clear_progress();
        // With stderr gone there is nowhere left to say so.
        let _ = io::stderr().write_all(text.as_bytes());
    }
}

impl Frontend for Terminal {
    fn show(&self, output: Output) -> BoxFuture<'_, Result<()>> {
        if self.stdout_is_terminal {
            self.clear_progress();
        }
        let bytes = match output {
            Output::Data(data) if !self.stdout_is_terminal => data,
            output => paint(&output.into_lines(), self.stdout_is_terminal).into(),
        };
        // A reader that has stalled must not keep Ctrl-C or a lease's renewal from being seen to.
        let written = tokio::task::spawn_blocking(move || write_stdout(&bytes));
        Box::pin(async { written.await.unwrap_or(Err(Failure::OutputClosed)) })
    }

    fn note(&self, text: String) {
        let note = vec![Span { text, tone: Tone::Faint }];
        self.write_stderr(&paint(&[note], self.stderr_is_terminal));
    }

    fn progress(&self, progress: Progress) {
        if !self.stderr_is_terminal || self.started.elapsed() < PROGRESS_DELAY {
            return;
        }
        let mut shown = self.bar.lock();
        if let Some((_, earlier)) = shown.take_if(|(stage, _)| *stage != progress.stage) {
            earlier.finish_and_clear();
        }
        let (_, bar) = shown.get_or_insert_with(|| (progress.stage, bar_for(&progress)));
        if let Some(total) = progress.total.filter(|total| bar.length() != Some(*total)) {
            bar.set_length(total);
        }
        bar.set_position(progress.done);
    }

    fn confirm(&self, question: Question) -> BoxFuture<'_, Option<bool>> {
        Box::pin(async move {
            if !self.stderr_is_terminal || !io::stdin().is_terminal() {
                return None;
            }
            self.write_stderr(&format!(
                "{}{} [y/N] ",
                paint(&question.preview, true),
                question.text
            ));
            let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next()).await;
            let answer = answer.ok().flatten().and_then(Result::ok).unwrap_or_default();
            Some(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
        })
    }

    fn width(&self) -> Option<usize> {
        let size = self.stdout_is_terminal.then(crossterm::terminal::size)?;
        size.ok().map(|(columns, _)| columns.into()).filter(|columns| *columns > 0)
    }

    fn stdin(&self) -> Option<Box<dyn Read + Send>> {
        Some(Box::new(io::stdin()))
    }
}

fn bar_for(progress: &Progress) -> ProgressBar {
    let template = match (progress.unit, progress.total) {
        (Unit::Bytes, Some(_)) => "{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left",
        (Unit::Bytes, None) => "{msg} {spinner} {bytes}",
        (Unit::Rows, Some(_)) => "{msg} {wide_bar} {human_pos} of {human_len} rows, {eta} left",
        (Unit::Rows, None) => "{msg} {spinner} {human_pos} rows",
        (Unit::Steps, _) => "{msg} {wide_bar} {human_pos} of {human_len}",
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::no_length().with_style(style).with_message(progress.stage)
}

pub(crate) fn write_stdout(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::io("write the output", &error),
    })
}

pub(crate) fn colour_is_welcome() -> bool {
    variable("NO_COLOR").is_none() && variable("TERM").is_none_or(|term| term != "dumb")
}

fn paint(lines: &[Vec<Span>], terminal: bool) -> String {
    let colour = terminal && colour_is_welcome();
    let mut painted = String::new();
    for line in lines {
        for Span { text, tone } in line {
            let code = match tone {
                Tone::Plain => None,
                Tone::Strong => Some(1),
                Tone::Faint => Some(2),
                Tone::Bad => Some(31),
                Tone::Good => Some(32),
                Tone::Warning => Some(33),
            };
            match code.filter(|_| colour) {
                Some(code) => painted += &format!("\x1b[{code}m{text}\x1b[0m"),
                None => painted += text,
            }
        }
        painted.push('\n');
    }
    painted
}
