//! The Log screen: who changed the cache, and why. It lists the staged loads, and then the
//! changesets among each application's plain writes, newest first. Any of them can be reverted or
//! published from here.

mod requests;
mod rows;

use std::cmp::Reverse;
use std::time::Duration;

use asof_client::{By, Moment};
use asof_commands::time;
use bytes::Bytes;

#[cfg(test)]
pub(crate) use self::requests::WriteSpan;
pub(crate) use self::requests::{ListStages, ReadLog, SampleChanges, SumWrites};
use self::rows::{Row, RowId};
use crate::context::{Component, Context};
use crate::dialogs::changes::Change;
use crate::dialogs::{Diff, forms};
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect, RectExt, cells, page};
use crate::request::{RemoteData, Reply};
use crate::text::{StyledLine, Tone};
use crate::widgets::{List, instead_of_rows};

/// How far back plain writes can be summed up, in minutes. Each one is read, so it starts short.
const SPANS: [u64; 5] = [10, 60, 6 * 60, 24 * 60, 7 * 24 * 60];
const RESUM_MS: i64 = 10_000;
const RELIST_MS: i64 = 2_000;

#[derive(Default)]
pub(super) struct Log {
    /// The author or client whose rows alone are listed.
    only: Option<String>,
    /// An index into [`SPANS`].
    span: usize,
    log: RemoteData<ReadLog>,
    stages: RemoteData<ListStages>,
    writes: RemoteData<SumWrites>,
    list: List<RowId>,
    changes: RemoteData<SampleChanges>,
    /// The row that `changes` was asked for.
    sampled: Option<RowId>,
    /// Until the user moves the cursor, it stays on the first row while the rows come in.
    has_moved: bool,
}

impl Log {
    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let stages = self.stages.response().into_iter().flatten().map(Row::Staged);
        let changesets = self.log.response().into_iter().flat_map(|page| &page.entries);
        let plain = self.writes.response().into_iter().flatten().map(Row::Plain);
        stages.chain(changesets.map(Row::Changeset)).chain(plain)
    }

    fn selected(&self) -> Option<Row<'_>> {
        let id = self.list.selected()?;
        self.rows().find(|row| row.id() == *id)
    }

    /// The name that selects a row's writer: its client's, if its author has several.
    fn writer(&self, row: Row) -> String {
        let (author, client) = row.writer();
        let is_shared = |other: Row| other.writer().0 == author && other.writer().1 != client;
        let mut plain = self.rows().filter(|other| matches!(other, Row::Plain(_)));
        if matches!(row, Row::Plain(_)) && plain.any(is_shared) { client } else { author }.into()
    }

    fn span(&self) -> Duration {
        Duration::from_secs(60 * SPANS[self.span])
    }

    /// The list, and the details of the selected row.
    fn panes(&self, area: Rect) -> (Rect, Rect) {
        match area.width {
            _ if self.list.len() == 0 => (area, Rect::ZERO),
            120.. => area.cut_left(area.width * 11 / 20),
            _ => {
                area.cut_top(cells(self.list.len() + 3).clamp(area.height / 3, area.height * 3 / 5))
            }
        }
    }

    fn relist(&mut self, context: &Context) {
        let is_shown = |row: &Row| {
            let (author, client) = row.writer();
            self.only.as_ref().is_none_or(|only| only == author || only == client)
                && context.travel.past.is_none_or(|past| row.epoch() <= past.epoch)
        };
        let mut rows = Vec::from_iter(self.rows().filter(is_shown));
        rows.sort_by_key(|row| Reverse(row.epoch()));
        let rows = rows.into_iter().map(|row| (row.id(), row.cells(context))).collect();
        self.list.set(rows::columns(), rows);
        if !self.has_moved {
            self.list.apply(Command::First, 1);
        }
    }

    fn act(&self, command: Command, row: Row, context: &mut Context) {
        let diff = row.diff(self.writer(row));
        match (command, row) {
            (Command::Publish, Row::Staged(stage)) => context.open(forms::publish(&stage.name)),
            (Command::Open, Row::Staged(stage)) => {
                context.run(&["stage", "diff", "--", &stage.name])
            }
            (Command::Delete, Row::Staged(stage)) => {
                context.run(&["stage", "drop", "--", &stage.name])
            }
            (Command::Open, _) => {
                context.open(Diff::of(diff.from, diff.to, Bytes::new()).by(diff.by))
            }
            (Command::Revert, Row::Changeset(entry)) => {
                context.run(&["revert", "--changeset", &entry.changeset.id.to_string()]);
            }
            (Command::Revert, Row::Plain(_)) => {
                context.open(forms::revert_writer(&self.writer(row), &diff.from))
            }
            _ => {}
        }
    }

    fn draw_details(&self, row: Row, context: &Context, canvas: &mut Canvas, area: Rect) {
        let (title, summary) = row.summary(context);
        let inside = canvas.frame(
            area,
            Tone::Border,
            &Tone::Strong.on_excerpt(title),
            &StyledLine::default(),
        );
        let rest = canvas.paragraph(inside, &[summary]);
        let changes = self.changes.response().map_or(&[][..], Vec::as_slice);
        if let Some(line) =
            instead_of_rows(&self.changes, changes.len(), "Nothing differs.", context)
        {
            canvas.paragraph(rest, &[line]);
            return;
        }
        let entries = Vec::from_iter(changes.iter().take(rest.height.into()).map(Change::entry));
        let keys = entries.iter().map(|entry| entry.label.width()).max().unwrap_or(0);
        let (keys, summaries) = rest.cut_left(cells(keys + 2).min(rest.width / 2));
        for (line, entry) in entries.iter().enumerate() {
            canvas.line(keys.cut_right(1).0.row(line), &entry.label);
            canvas.line(summaries.row(line), &entry.value);
        }
    }
}

impl Component for Log {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::{Back, Delete, Longer, OnlyAuthor, Open, Publish, Revert, Shorter};
        let mut commands = match self.list.selected() {
            Some(RowId::Staged(_)) => vec![Publish, Open, Delete, OnlyAuthor],
            Some(_) => vec![Revert, Open, OnlyAuthor],
            None => Vec::new(),
        };
        commands.extend(self.only.as_ref().map(|_| Back));
        commands.extend([Longer, Shorter].into_iter().chain(self.list.commands()));
        commands
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Open => Some("changes"),
            Command::Delete => Some("drop"),
            Command::OnlyAuthor if self.only.is_some() => Some("all authors"),
            _ => None,
        }
    }

    fn help(&self, command: Command) -> Option<&'static str> {
        Some(match (command, self.list.selected()) {
            (Command::Revert, Some(RowId::Plain(..))) => {
                "undo this writer's changes alone, after a preview"
            }
            (Command::Revert, _) => "undo this changeset, after a preview",
            (Command::Open, _) => "list all of this row's changes",
            (Command::Delete, _) => "drop this staged load, after asking",
            (Command::Longer, _) => "sum up plain writes over a longer time; - shorter",
            (Command::Back, _) => "list every row again",
            _ => return None,
        })
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        match command {
            Command::Longer => self.span = (self.span + 1).min(SPANS.len() - 1),
            Command::Shorter => self.span = self.span.saturating_sub(1),
            _ if self.list.execute(command, page(self.panes(context.body()).0.height), context) => {
                self.has_moved = true;
            }
            Command::Back | Command::OnlyAuthor => {
                let writer = self.selected().map(|row| self.writer(row));
                (self.only, self.has_moved) = (writer.filter(|_| self.only.is_none()), true);
                self.relist(context);
            }
            _ => self.selected().into_iter().for_each(|row| self.act(command, row, context)),
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        self.has_moved = true;
        if self.list.click(target) {
            self.execute(Command::Open, context);
        }
    }

    fn filter(&mut self, text: &str) {
        self.list.set_filter(text);
    }

    fn sync(&mut self, context: &mut Context) {
        let cache = context.cache.clone();
        if self.log.last_request().is_some_and(|read| read.cache != cache) {
            self.log.cancel(&mut context.out);
            self.writes.cancel(&mut context.out);
            self.changes.cancel(&mut context.out);
            *self = Self { span: self.span, ..Self::default() };
        }
        let by = self.only.clone().map(By::Name);
        let read = ReadLog { cache: cache.clone(), until: context.moment(), by };
        self.log.keep_fresh(read, context.generation(), &mut context.out);
        let generation = context.generation_every(RELIST_MS);
        self.stages.keep_fresh(ListStages(cache.clone()), generation, &mut context.out);
        let generation = context.generation_every(RESUM_MS);
        self.writes.keep_fresh(SumWrites(cache.clone(), self.span()), generation, &mut context.out);
        if self.sampled.as_ref() != self.list.selected() {
            self.changes.clear(&mut context.out);
            self.sampled = self.list.selected().cloned();
        }
        if let Some(diff) = self.selected().map(|row| row.diff(self.writer(row))) {
            let is_staged = diff.to == Moment::Now;
            self.changes.keep_fresh(
                SampleChanges(cache, diff),
                if is_staged { generation } else { 0 },
                &mut context.out,
            );
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        let now = context.now();
        self.changes.accept(reply, now);
        if self.log.accept(reply, now)
            || self.stages.accept(reply, now)
            || self.writes.accept(reply, now)
        {
            self.relist(context);
        }
    }

    fn view(&self, context: &Context, canvas: &mut Canvas, area: Rect) {
        let (list, details) = self.panes(area);
        let only =
            self.only.as_ref().map(|name| Tone::Plain.on(" by ") + Tone::Accent.on_excerpt(name));
        let title = Tone::Strong.on("Log") + only.unwrap_or_default();
        let plain = match (self.writes.failure(), self.writes.is_current()) {
            (Some(_), _) => Tone::Warning.on("plain writes are not known"),
            (None, false) => Tone::Dim.on("summing up plain writes…"),
            (None, true) => {
                Tone::Dim.on(format!("plain writes of the last {}", time::span(self.span())))
            }
        };
        let more = self.log.response().is_some_and(|page| page.more);
        let count =
            self.list.counts_line() + Tone::Dim.on(if more { ", and older in :log" } else { "" });
        let inside = canvas.pane(list, 0, true, &title, &StyledLine::join([plain, count], " · "));
        let none = "Nothing yet. An import, a revert or a write with a message makes a changeset.";
        let rows = self.list.len() + self.list.filter().len();
        match instead_of_rows(&self.log, rows, none, context) {
            Some(line) => canvas.message(inside, &[line]),
            None => self.list.view(canvas, inside, 0, true),
        }
        self.selected()
            .into_iter()
            .for_each(|row| self.draw_details(row, context, canvas, details));
    }
}
