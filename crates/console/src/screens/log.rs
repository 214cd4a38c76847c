//! The Log screen: who changed the cache, and why. It lists the changesets, and below them every
//! writer with its totals. Either can be reverted from here. Staged loads come first in the list.

use std::time::Duration;

use asof_client::{
    Authors, Authorship, By, ChangesetId, Epoch, LogEntry, LogPage, Moment, Stage, WriterTotals,
};
use asof_commands::{Result, Session, time, who};
use bytes::Bytes;

use crate::context::{Component, Context};
use crate::dialogs::{Diff, forms};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Column, Rect, RectExt, cells, page};
use crate::request::{RemoteData, Reply, Request};
use crate::text::{StyledLine, Tone};
use crate::widgets::{Cell, List};

const CHANGESETS: usize = 0;
const WRITERS: usize = 1;
/// Counting reads every write, so it covers only this long, and is repeated only this often.
const COUNTED: Duration = Duration::from_secs(600);
const RECOUNT_MS: i64 = 10_000;
const RELIST_MS: i64 = 2_000;

#[derive(Clone, PartialEq)]
pub(crate) struct ReadLog {
    cache: String,
    until: Moment,
    by: Option<By>,
}

impl Request for ReadLog {
    type Response = LogPage;

    async fn send(self, Session { client, .. }: Session) -> Result<LogPage> {
        let log = asof_client::Log { until: self.until, by: self.by, ..Default::default() };
        Ok(client.log(&self.cache, log).await?)
    }
}

/// Lists the staged loads of a cache.
#[derive(Clone, PartialEq)]
pub(crate) struct ListStages(String);

impl Request for ListStages {
    type Response = Vec<Stage>;

    async fn send(self, Session { client, .. }: Session) -> Result<Vec<Stage>> {
        let mut stages = client.stages().await?;
        stages.retain(|stage| stage.cache == self.0);
        Ok(stages)
    }
}

/// A row of the upper list.
#[derive(Clone, PartialEq)]
enum Row {
    Staged(String),
    Changeset(ChangesetId),
}

/// Counts the recent writes of a cache.
#[derive(Clone, PartialEq)]
pub(crate) struct CountWriters(String);

impl Request for CountWriters {
    type Response = Authorship;

    async fn send(self, Session { client, .. }: Session) -> Result<Authorship> {
        let since = Some(Moment::Time(time::now().minus(COUNTED)));
        Ok(client.authors(&self.0, Authors { since, ..Authors::default() }).await?)
    }
}

#[derive(Default)]
pub(super) struct Log {
    focus: usize,
    /// The name whose changesets alone are listed.
    only: Option<String>,
    log: RemoteData<ReadLog>,
    stages: RemoteData<ListStages>,
    changesets: List<Row>,
    counts: RemoteData<CountWriters>,
    /// By author and client.
    writers: List<(String, String)>,
}

impl Log {
    fn changeset(&self) -> Option<&LogEntry> {
        let row = self.changesets.selected().filter(|_| self.focus == CHANGESETS)?;
        self.log.response()?.entries.iter().find(|entry| Row::Changeset(entry.changeset.id) == *row)
    }

    /// The name of the staged load in focus.
    fn staged(&self) -> Option<&str> {
        match self.changesets.selected().filter(|_| self.focus == CHANGESETS)? {
            Row::Staged(name) => Some(name),
            Row::Changeset(_) => None,
        }
    }

    /// The name that selects the writer in focus: its client's, if its author has several.
    fn writer(&self) -> Option<String> {
        if self.focus == CHANGESETS {
            return self.changeset().map(|entry| entry.author.clone());
        }
        let (author, client) = self.writers.selected()?;
        let all = self.counts.response()?.writers.iter();
        let is_shared = all.filter(|other| other.author.as_ref() == Some(author)).count() > 1;
        Some(if is_shared { client } else { author }.clone())
    }

    /// The epoch after which the writers' totals were counted.
    fn counted_after(&self) -> Epoch {
        self.counts.response().map(|counts| counts.after).unwrap_or_default()
    }

    fn panes(&self, area: Rect) -> (Rect, Rect) {
        area.cut_bottom(cells(self.writers.len().max(1) + 3).min(area.height * 2 / 5))
    }

    fn list_changesets(&mut self, context: &Context) {
        let columns = vec![
            Column::number("#"),
            Column::text("when"),
            Column::elastic("author"),
            Column::number("added"),
            Column::number("changed"),
            Column::number("removed"),
            Column::elastic("what"),
        ];
        let row = |entry: &LogEntry| {
            let (id, time) = (entry.changeset.id, entry.changeset.time);
            let cells = vec![
                Cell::sorted_as(Tone::Strong.on(id.to_string()), -(id.0 as f64)),
                Cell::sorted_as(context.format_time(time), time.0 as f64),
                Tone::Plain.on_excerpt(who::writer(&entry.author, &entry.client)).into(),
                Cell::count(entry.added),
                Cell::count(entry.changed),
                Cell::count(entry.removed),
                Tone::Plain.on_excerpt(who::purpose(&entry.changeset)).into(),
            ];
            (Row::Changeset(id), cells)
        };
        let staged = |Stage { name, author, created, counts, subject, .. }: &Stage| {
            let cells = vec![
                Cell::sorted_as(Tone::Accent.on("staged"), f64::MIN),
                Cell::sorted_as(context.format_time(*created), created.0 as f64),
                Tone::Plain.on_excerpt(author).into(),
                Cell::count(counts.added),
                Cell::count(counts.changed),
                Cell::count(counts.removed),
                Tone::Plain.on_excerpt(format!("{name}: {subject}")).into(),
            ];
            (Row::Staged(name.clone()), cells)
        };
        let stages =
            self.stages.response().filter(|_| context.travel.is_live()).into_iter().flatten();
        let entries = self.log.response().into_iter().flat_map(|page| &page.entries);
        self.changesets.set(columns, stages.map(staged).chain(entries.map(row)).collect());
    }

    fn list_writers(&mut self) {
        let columns = vec![
            Column::elastic("author"),
            Column::elastic("client"),
            Column::number("writes"),
            Column::number("deletes"),
        ];
        let row = |WriterTotals { author, client, writes, deletes }: &WriterTotals| {
            let (author, client) = author.clone().zip(client.clone())?;
            let names =
                [Tone::Strong.on_excerpt(&author).into(), Tone::Plain.on_excerpt(&client).into()];
            Some((
                (author, client),
                [names, [writes, deletes].map(|n| Cell::count(*n))].into_iter().flatten().collect(),
            ))
        };
        let writers = self.counts.response().into_iter().flat_map(|counts| &counts.writers);
        self.writers.set(columns, writers.filter_map(row).collect());
    }

    fn act(&mut self, command: Command, writer: String, context: &mut Context) {
        let since = Moment::Epoch(self.counted_after());
        match (command, self.changeset()) {
            (Command::OnlyAuthor, _) => self.only = self.only.is_none().then_some(writer),
            (Command::Open, Some(LogEntry { changeset, epoch, .. })) => {
                let (from, to) = (Moment::Epoch(epoch.previous()), Moment::Epoch(*epoch));
                context
                    .open(Diff::of(from, to, Bytes::new()).by(Some(By::Changeset(changeset.id))));
            }
            (Command::Open, None) => {
                context.open(Diff::of(since, Moment::Now, Bytes::new()).by(Some(By::Name(writer))))
            }
            (Command::Revert, Some(entry)) => {
                context.run(&["revert", "--changeset", &entry.changeset.id.to_string()]);
            }
            (Command::Revert, None) => context.open(forms::revert_writer(&writer, &since)),
            _ => {}
        }
    }
}

impl Component for Log {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::{Back, Delete, Left, OnlyAuthor, Open, Publish, Revert, Right};
        let mut commands = Vec::new();
        commands.extend([Publish, Open, Delete].into_iter().filter(|_| self.staged().is_some()));
        commands.extend([Revert, Open, OnlyAuthor].into_iter().filter(|_| self.writer().is_some()));
        commands.push(if self.focus == CHANGESETS { Right } else { Left });
        commands.extend(self.only.as_ref().map(|_| Back));
        match self.focus {
            CHANGESETS => commands.extend(self.changesets.commands()),
            _ => commands.extend(self.writers.commands()),
        }
        commands
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Open => Some("changes"),
            Command::Delete => Some("drop"),
            Command::Right => Some("writers"),
            Command::Left => Some("changesets"),
            Command::OnlyAuthor if self.only.is_some() => Some("all authors"),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let (upper, lower) = self.panes(context.body());
        match command {
            Command::Left => self.focus = CHANGESETS,
            Command::Right => self.focus = WRITERS,
            Command::Back if self.only.is_some() => self.only = None,
            _ if self.focus == CHANGESETS
                && self.changesets.execute(command, page(upper.height), context) => {}
            _ if self.focus == WRITERS
                && self.writers.execute(command, page(lower.height), context) => {}
            Command::Publish if let Some(name) = self.staged() => {
                context.open(forms::publish(name))
            }
            Command::Open if let Some(name) = self.staged() => {
                context.run(&["stage", "diff", "--", name])
            }
            Command::Delete if let Some(name) = self.staged() => {
                context.run(&["stage", "drop", "--", name])
            }
            _ => {
                if let Some(writer) = self.writer() {
                    self.act(command, writer, context);
                }
            }
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        let (ClickTarget::Pane(pane) | ClickTarget::Row(pane, _) | ClickTarget::Heading(pane, _)) =
            target
        else {
            return;
        };
        let was_in_focus = std::mem::replace(&mut self.focus, pane) == pane;
        let is_again = if pane == CHANGESETS {
            self.changesets.click(target)
        } else {
            self.writers.click(target)
        };
        if was_in_focus && is_again {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        match self.focus {
            CHANGESETS => self.changesets.set_filter(text),
            _ => self.writers.set_filter(text),
        }
    }

    fn sync(&mut self, context: &mut Context) {
        let cache = context.cache.clone();
        if self.log.last_request().is_some_and(|read| read.cache != cache) {
            self.log.clear(&mut context.out);
            self.stages.clear(&mut context.out);
            self.counts.clear(&mut context.out);
            (self.only, self.changesets, self.writers) = Default::default();
        }
        let read = ReadLog {
            cache: cache.clone(),
            until: context.moment(),
            by: self.only.clone().map(By::Name),
        };
        self.log.keep_fresh(read, context.generation(), &mut context.out);
        let generation = context.generation_every(RELIST_MS);
        self.stages.keep_fresh(ListStages(cache.clone()), generation, &mut context.out);
        let generation = context.generation_every(RECOUNT_MS);
        self.counts.keep_fresh(CountWriters(cache), generation, &mut context.out);
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        let is_news =
            self.log.accept(reply, context.now()) || self.stages.accept(reply, context.now());
        // The cursor stays on its row, so the first list waits for the loads that head it.
        if is_news && (self.stages.response().is_some() || self.stages.failure().is_some()) {
            self.list_changesets(context);
        }
        if self.counts.accept(reply, context.now()) {
            self.list_writers();
        }
    }

    fn view(&self, _: &Context, canvas: &mut Canvas, area: Rect) {
        let (upper, lower) = self.panes(area);
        let only =
            self.only.as_ref().map(|name| Tone::Plain.on(" by ") + Tone::Accent.on_excerpt(name));
        let title = Tone::Strong.on("Changesets") + only.unwrap_or_default();
        let more = self.log.response().is_some_and(|page| page.more);
        let count = self.changesets.counts_line()
            + Tone::Dim.on(if more { ", and older in :log" } else { "" });
        let inside = canvas.pane(upper, CHANGESETS, self.focus == CHANGESETS, &title, &count);
        let none = "None yet. An import, a revert or a write with a message makes one.";
        let staged = self.stages.response().map_or(0, Vec::len);
        let rows = self.log.response().map(|page| staged + page.entries.len());
        match instead_of_rows(&self.log, rows, none) {
            Some(line) => canvas.message(inside, &[line]),
            None => self.changesets.view(canvas, inside, CHANGESETS, self.focus == CHANGESETS),
        }

        let (title, note) = (Tone::Strong.on("Writers"), Tone::Dim.on("the last 10 minutes"));
        let inside = canvas.pane(lower, WRITERS, self.focus == WRITERS, &title, &note);
        let writers = self.counts.response().map(|counts| counts.writers.len());
        match instead_of_rows(&self.counts, writers, "Nobody has written.") {
            Some(line) => canvas.message(inside, &[line]),
            None => self.writers.view(canvas, inside, WRITERS, self.focus == WRITERS),
        }
    }
}

fn instead_of_rows<R: Request + Clone>(
    remote: &RemoteData<R>,
    rows: Option<usize>,
    none: &str,
) -> Option<StyledLine> {
    match (remote.failure(), rows) {
        (Some(failure), _) => Some(StyledLine::failure(failure)),
        (None, None) => Some(Tone::Dim.on("loading…")),
        (None, Some(0)) => Some(Tone::Dim.on(none)),
        (None, Some(_)) => None,
    }
}
