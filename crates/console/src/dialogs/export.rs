//! What an export would write, shown before it writes it.
//!
//! The columns of a file depend on all of its rows, so the preview is the start of the real export,
//! which is then broken off.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use asof_commands::grammar::{Common, Export, Format};
use asof_commands::row::{self, Columns};
use asof_commands::{Failure, Frontend, Output, Progress, Result, Session, text};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};

use crate::job::{self, Work, progress};
use crate::keymap::Command;
use crate::model::Intent;
use crate::paint::{Canvas, Column, Rect, Table};
use crate::part::Part;
use crate::remote::{Aside, Question, Remote, Reply};
use crate::screens::page;
use crate::text::{Line, Tone};
use crate::widgets::{Cursor, MOVES};
use crate::world::World;

/// The preview ends at this many rows, or with the page that takes it past this many bytes.
const ENOUGH: (usize, usize) = (100, 1 << 20);
const WIDEST_CELL: usize = 32;

#[derive(Clone)]
pub(crate) struct SampleExport {
    cache: String,
    export: Export,
}

/// The start of an export.
pub(crate) struct Sample {
    columns: Vec<Column>,
    rows: Vec<Vec<String>>,
    /// How many rows the whole has.
    total: u64,
    /// The size of the file that it would replace.
    replaces: Option<u64>,
}

impl Question for SampleExport {
    type Answer = Sample;

    async fn ask(self, session: Session) -> Result<Sample> {
        let format = self.export.format(false);
        let tap = Arc::new(Tap { caller: session.frontend.clone(), taken: Mutex::default() });
        let session = Session { cache: self.cache, frontend: tap.clone(), ..session };
        let to_the_tap = Export { output: None, format: Some(format), ..self.export.clone() };
        match asof_commands::run(&session, asof_commands::Command::Export(to_the_tap)).await {
            Ok(()) | Err(Failure::OutputClosed) => {}
            Err(failure) => return Err(failure),
        }
        let replaces = job::size_of_file(self.export.output.as_deref()).await;
        Ok(tap.with(|taken| Sample { replaces, ..Sample::of(format, &taken.text, taken.total) }))
    }
}

impl Sample {
    /// Reads `text`, which is whole rows of an export that has `total`.
    pub(crate) fn of(format: Format, text: &[u8], total: u64) -> Self {
        let brief = |cell: &[u8]| text::excerpt(cell, WIDEST_CELL);
        let mut rows: Vec<Vec<String>> = match format {
            Format::Csv => {
                let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text);
                let records = reader.byte_records().flatten().take(1 + ENOUGH.0);
                records.map(|record| record.iter().map(brief).collect()).collect()
            }
            Format::Jsonl => {
                let lines = text.split(|&byte| byte == b'\n').take(ENOUGH.0);
                let objects: Vec<_> = lines.filter_map(row::fields).collect();
                let mut columns = Columns::default();
                for field in objects.iter().flatten() {
                    columns.add(&field.name);
                }
                let names = columns.names().iter().map(|name| brief(name.as_bytes())).collect();
                let cells = objects.iter().map(|fields| {
                    columns.cells(fields).iter().map(|cell| brief(cell.as_bytes())).collect()
                });
                [names].into_iter().chain(cells).collect()
            }
        };
        let names = if rows.is_empty() { Vec::new() } else { rows.remove(0) };
        let columns = names.iter().enumerate().map(|(index, name)| {
            let widths = rows.iter().filter_map(|row| row.get(index)).map(|cell| text::width(cell));
            Column::text(name).holding(widths.max().unwrap_or(0))
        });
        Self { columns: columns.collect(), rows, total, replaces: None }
    }
}

/// Stands where the file would, and stops the export once it has enough.
struct Tap {
    caller: Arc<dyn Frontend>,
    taken: Mutex<Taken>,
}

#[derive(Default)]
struct Taken {
    text: Vec<u8>,
    rows: u64,
    total: u64,
}

impl Tap {
    fn with<T>(&self, action: impl FnOnce(&mut Taken) -> T) -> T {
        action(&mut self.taken.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Frontend for Tap {
    fn show(&self, output: Output) -> BoxFuture<'_, Result<()>> {
        let outcome = self.with(|taken| {
            if taken.rows >= ENOUGH.0 as u64 || taken.text.len() >= ENOUGH.1 {
                return Err(Failure::OutputClosed);
            }
            if let Output::Data(data) = output {
                taken.text.extend(data);
            }
            Ok(())
        });
        ready(outcome).boxed()
    }

    fn note(&self, _: String) {}

    /// The total is known once the rows have been counted, and comes after each page of them.
    fn progress(&self, progress: Progress) {
        match progress.total {
            Some(total) => self.with(|taken| (taken.rows, taken.total) = (progress.done, total)),
            None => self.caller.progress(progress),
        }
    }
}

pub(crate) struct ExportPreview {
    asked: SampleExport,
    remote: Remote<SampleExport>,
    progress: Option<Progress>,
    cursor: Cursor,
    /// The first column that shows.
    column: usize,
}

impl ExportPreview {
    pub(crate) fn open(cache: String, export: Export, world: &mut World) {
        let (asked, mut remote) = (SampleExport { cache, export }, Remote::default());
        remote.ask(asked.clone(), &mut world.out);
        world.open(Self { asked, remote, progress: None, cursor: Cursor::default(), column: 0 });
    }

    fn file(&self) -> Option<&PathBuf> {
        self.asked.export.output.as_ref().filter(|file| file.as_os_str() != "-")
    }

    fn write(&self, world: &mut World) {
        let SampleExport { cache, export } = self.asked.clone();
        let title = format!("export of {cache}");
        let line = asof_commands::Line {
            common: Common { cache: Some(cache), json: false, yes: true },
            command: asof_commands::Command::Export(export),
        };
        world.start(Work::Run(title, Box::new(line)));
        world.intents.push(Intent::CloseAll);
    }

    fn figures(&self, sample: &Sample, world: &World) -> Line {
        let format =
            if self.asked.export.format(false) == Format::Csv { "CSV" } else { "JSON Lines" };
        let shown = match sample.rows.len() as u64 {
            all if all == sample.total => String::new(),
            first => format!(", the first {first} shown"),
        };
        let size = Tone::Strong.on(text::counted(sample.total, "row"))
            + format!(" of {format}")
            + Tone::Dim.on(shown);
        let next = match (self.file(), sample.replaces) {
            (None, _) => Tone::Dim.on("no file is named"),
            (Some(_), None) => world.key(Command::Yes) + " writes the file",
            (Some(_), Some(bytes)) => {
                world.key(Command::Yes)
                    + Tone::Bad.on(format!(" replaces a file of {}", text::size(bytes)))
            }
        };
        Line::join([size, next], " ─ ")
    }
}

impl Part for ExportPreview {
    fn offers(&self, _: &World) -> Vec<Command> {
        use Command::{Back, Left, No, Right, Yes};
        let write = self.remote.answer().and(self.file()).map(|_| Yes);
        write.into_iter().chain([Back, No, Left, Right]).chain(MOVES).collect()
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Yes => Some("export"),
            Command::Back => Some("cancel"),
            Command::Left => Some("columns"),
            Command::Down => Some("scroll"),
            Command::No => Some(""),
            _ => None,
        }
    }

    fn command(&mut self, command: Command, world: &mut World) {
        let (columns, rows) =
            self.remote.answer().map_or((0, 0), |sample| (sample.columns.len(), sample.rows.len()));
        match command {
            Command::Yes => self.write(world),
            Command::Left => self.column = self.column.saturating_sub(1),
            Command::Right => self.column = (self.column + 1).min(columns.saturating_sub(1)),
            _ if self.cursor.apply(command, rows, page(world.body().height)) => {}
            _ => world.close(),
        }
    }

    fn accept(&mut self, reply: &mut Reply, world: &mut World) {
        if let Some(Aside::Progress(progress)) = self.remote.aside(reply) {
            self.progress = Some(progress);
        }
        if self.remote.accept(reply, world.now())
            && let Some(failure) = self.remote.failure()
        {
            world.fail(failure);
        }
    }

    fn close(&mut self, world: &mut World) {
        self.remote.cancel(&mut world.out);
    }

    fn view(&self, world: &World, canvas: &mut Canvas, area: Rect) {
        let name = self.file().and_then(|file| file.file_name());
        let to = name.map(|name| format!(" to {}", name.display())).unwrap_or_default();
        let title = Tone::WarningBadge.on(" PREVIEW ")
            + Tone::Strong.on_start_of(format!(" Export {}{to}", self.asked.cache));
        let sample = self.remote.answer();
        let place = sample.filter(|sample| sample.total > 0).map(|sample| {
            Tone::Dim.on(format!("column {} of {}", self.column + 1, sample.columns.len()))
        });
        canvas.clear(area);
        let inside = canvas.frame(area, Tone::Warning, &title, &place.unwrap_or_default());
        let Some(sample) = sample else {
            return canvas.message(inside, &[progress(self.progress)]);
        };
        canvas.footing(area, &self.figures(sample, world));
        if sample.total == 0 {
            return canvas.message(inside, &[Tone::Dim.on("There are no rows to export.")]);
        }
        let columns = &sample.columns[self.column..];
        let (len, cursor) = (sample.rows.len(), Some(self.cursor));
        let table = Table { columns, len, cursor, focused: true, ..Table::default() };
        canvas.table(inside, &table, |index| {
            let cells = sample.rows[index].iter().skip(self.column);
            cells.take(inside.width.into()).map(|cell| cell.as_str().into()).collect()
        });
    }
}
