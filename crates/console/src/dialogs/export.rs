//! Previews an export before it writes the file.
//!
//! The columns of a file depend on all of its rows. So the preview runs the real export, captures
//! its first rows, and then stops it.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use asof_commands::grammar::{Common, Export, Format};
use asof_commands::row::{self, Columns};
use asof_commands::{Failure, Frontend, Output, Progress, Result, Session, text};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};

use crate::context::{Component, Context, Intent};
use crate::cursor::{Cursor, MOVE_COMMANDS};
use crate::job::{self, Task, progress};
use crate::keymap::Command;
use crate::paint::{Canvas, Column, Rect, Table, page};
use crate::request::{RemoteData, Reply, Request, RequestEvent};
use crate::text::{StyledLine, Tone};

/// The preview ends at this many rows, or with the page that takes it past this many bytes.
const SAMPLE_LIMITS: (usize, usize) = (100, 1 << 20);
const MAX_CELL_WIDTH: usize = 32;

#[derive(Clone)]
pub(crate) struct SampleExport {
    cache: String,
    export: Export,
}

/// The start of an export.
pub(crate) struct Sample {
    columns: Vec<Column>,
    rows: Vec<Vec<String>>,
    /// The number of rows in the whole export.
    total: u64,
    /// The size of the file that it would replace.
    replaces: Option<u64>,
}

impl Request for SampleExport {
    type Response = Sample;

    async fn send(self, session: Session) -> Result<Sample> {
        let format = self.export.format(false);
        let sink =
            Arc::new(SampleSink { caller: session.frontend.clone(), captured: Mutex::default() });
        let session = Session { cache: self.cache, frontend: sink.clone(), ..session };
        let to_the_sink = Export { output: None, format: Some(format), ..self.export.clone() };
        match asof_commands::run(&session, asof_commands::Command::Export(to_the_sink)).await {
            Ok(()) | Err(Failure::OutputClosed) => {}
            Err(failure) => return Err(failure),
        }
        let replaces = job::size_of_file(self.export.output.as_deref()).await;
        Ok(sink.with(|captured| Sample {
            replaces,
            ..Sample::of(format, &captured.text, captured.total)
        }))
    }
}

impl Sample {
    /// Parses `text`, the first complete rows of an export of `total` rows.
    pub(crate) fn of(format: Format, text: &[u8], total: u64) -> Self {
        let brief = |cell: &[u8]| text::excerpt(cell, MAX_CELL_WIDTH);
        let mut rows: Vec<Vec<String>> = match format {
            Format::Csv => {
                let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text);
                let records = reader.byte_records().flatten().take(1 + SAMPLE_LIMITS.0);
                records.map(|record| record.iter().map(brief).collect()).collect()
            }
            Format::Jsonl => {
                let lines = text.split(|&byte| byte == b'\n').take(SAMPLE_LIMITS.0);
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
            Column::text(name).min_width(widths.max().unwrap_or(0))
        });
        Self { columns: columns.collect(), rows, total, replaces: None }
    }
}

/// Captures an export's output in place of the file, and stops the export once it has enough.
struct SampleSink {
    caller: Arc<dyn Frontend>,
    captured: Mutex<Captured>,
}

#[derive(Default)]
struct Captured {
    text: Vec<u8>,
    rows: u64,
    total: u64,
}

impl SampleSink {
    fn with<T>(&self, action: impl FnOnce(&mut Captured) -> T) -> T {
        action(&mut self.captured.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Frontend for SampleSink {
    fn show(&self, output: Output) -> BoxFuture<'_, Result<()>> {
        let outcome = self.with(|captured| {
            if captured.rows >= SAMPLE_LIMITS.0 as u64 || captured.text.len() >= SAMPLE_LIMITS.1 {
                return Err(Failure::OutputClosed);
            }
            if let Output::Data(data) = output {
                captured.text.extend(data);
            }
            Ok(())
        });
        ready(outcome).boxed()
    }

    fn note(&self, _: String) {}

    /// Progress has a total only after the rows have been counted. It then follows each page.
    fn progress(&self, progress: Progress) {
        match progress.total {
            Some(total) => {
                self.with(|captured| (captured.rows, captured.total) = (progress.done, total))
            }
            None => self.caller.progress(progress),
        }
    }
}

pub(crate) struct ExportPreview {
    request: SampleExport,
    remote: RemoteData<SampleExport>,
    progress: Option<Progress>,
    cursor: Cursor,
    /// The first column that shows.
    column: usize,
}

impl ExportPreview {
    pub(crate) fn open(cache: String, export: Export, context: &mut Context) {
        let (request, mut remote) = (SampleExport { cache, export }, RemoteData::default());
        remote.send_once(request.clone(), &mut context.out);
        context.open(Self {
            request,
            remote,
            progress: None,
            cursor: Cursor::default(),
            column: 0,
        });
    }

    fn file(&self) -> Option<&PathBuf> {
        self.request.export.output.as_ref().filter(|file| file.as_os_str() != "-")
    }

    fn write(&self, context: &mut Context) {
        let SampleExport { cache, export } = self.request.clone();
        let title = format!("export of {cache}");
        let line = asof_commands::Line {
            common: Common { cache: Some(cache), json: false, yes: true },
            command: asof_commands::Command::Export(export),
        };
        context.start(Task::Run(title, Box::new(line)));
        context.intents.push(Intent::CloseAll);
    }

    fn figures(&self, sample: &Sample, context: &Context) -> StyledLine {
        let format =
            if self.request.export.format(false) == Format::Csv { "CSV" } else { "JSON Lines" };
        let shown = match sample.rows.len() as u64 {
            all if all == sample.total => String::new(),
            first => format!(", the first {first} shown"),
        };
        let size = Tone::Strong.on(text::counted(sample.total, "row"))
            + format!(" of {format}")
            + Tone::Dim.on(shown);
        let next = match (self.file(), sample.replaces) {
            (None, _) => Tone::Dim.on("no file is named"),
            (Some(_), None) => context.key(Command::Yes) + " writes the file",
            (Some(_), Some(bytes)) => {
                context.key(Command::Yes)
                    + Tone::Bad.on(format!(" replaces a file of {}", text::size(bytes)))
            }
        };
        StyledLine::join([size, next], " ─ ")
    }
}

impl Component for ExportPreview {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::{Back, Left, No, Right, Yes};
        let write = self.remote.response().and(self.file()).map(|_| Yes);
        write.into_iter().chain([Back, No, Left, Right]).chain(MOVE_COMMANDS).collect()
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

    fn execute(&mut self, command: Command, context: &mut Context) {
        let (columns, rows) = self
            .remote
            .response()
            .map_or((0, 0), |sample| (sample.columns.len(), sample.rows.len()));
        match command {
            Command::Yes => self.write(context),
            Command::Left => self.column = self.column.saturating_sub(1),
            Command::Right => self.column = (self.column + 1).min(columns.saturating_sub(1)),
            _ if self.cursor.apply(command, rows, page(context.body().height)) => {}
            _ => context.close(),
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if let Some(RequestEvent::Progress(progress)) = self.remote.event(reply) {
            self.progress = Some(progress);
        }
        if self.remote.accept(reply, context.now())
            && let Some(failure) = self.remote.failure()
        {
            context.fail(failure);
        }
    }

    fn close(&mut self, context: &mut Context) {
        self.remote.cancel(&mut context.out);
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let name = self.file().and_then(|file| file.file_name());
        let to = name.map(|name| format!(" to {}", name.display())).unwrap_or_default();
        let title = Tone::WarningBadge.on(" PREVIEW ")
            + Tone::Strong.on_excerpt(format!(" Export {}{to}", self.request.cache));
        let sample = self.remote.response();
        let place = sample.filter(|sample| sample.total > 0).map(|sample| {
            Tone::Dim.on(format!("column {} of {}", self.column + 1, sample.columns.len()))
        });
        canvas.clear(area);
        let inside = canvas.frame(area, Tone::Warning, &title, &place.unwrap_or_default());
        let Some(sample) = sample else {
            return canvas.message(inside, &[progress(self.progress)]);
        };
        canvas.footer(area, &self.figures(sample, context));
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
